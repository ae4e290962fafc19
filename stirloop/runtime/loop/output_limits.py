"""Watching the limits that a law is meant to keep its outputs within."""

import math

from stirloop.base.plain import plain
from stirloop.models.kernel import Kernel
from stirloop.runtime.loop.alarms import Journal, Kind
from stirloop.runtime.loop.spec import BuiltLoop

# A soft limit that is at work is passed by a little. This share of its size is no alarm.
_MARGIN = 1e-3


class OutputLimits:
    """An output that is not read is judged by the law's model."""

    def __init__(self, built: BuiltLoop, journal: Journal) -> None:
        self._compensator, self._journal = built.compensators[0], journal
        self._places = {name: place for place, name in enumerate(built.signals)}
        self._sizes: dict[str, float] = {}
        self._broken: set[str] = set()
        self.limits: dict[str, tuple[float, float]] = {}
        self.modelled: dict[str, float] = {}
        self._model: Kernel | None = None
        compensator = self._compensator
        if compensator.estimator and "output_limits" in compensator.law.Settings.model_fields:
            model, sample = compensator.design.model, compensator.sample
            self._unread = [name for name in model.output_names if name not in self._places]
            function = model.output_function(self._unread)
            self._model = Kernel(function, [sample.state, sample.inputs, sample.parameters])
        self.refresh()

    def refresh(self) -> None:
        """Take the limits of the present tuning."""
        limits = dict(self._compensator.law.settings.limited_outputs())
        if limits != self.limits:
            for name in self._broken - limits.keys():
                self._journal.alarm(Kind.LIMIT, "", name)
            self.limits = limits
            self._needs_model = not limits.keys() <= self._places.keys()
            self._journal.note("output_limits", limits=plain(limits))

    def watch(self, values: list[float], model_is_current: bool) -> None:
        if self._needs_model and self._model:
            outputs = self._model()[0].tolist() if model_is_current else []
            self.modelled = dict(zip(self._unread, outputs, strict=False))
        for name, (low, high) in self.limits.items():
            place = self._places.get(name)
            value = self.modelled.get(name, math.nan) if place is None else values[place]
            if low <= value <= high:
                if name in self._broken:
                    self._broken.remove(name)
                    self._journal.alarm(Kind.LIMIT, "", name)
                self._sizes.setdefault(name, abs(value))
            elif value == value:
                limit, side = (high, "above") if value > high else (low, "below")
                if abs(value - limit) > _MARGIN * (abs(limit) or self._sizes.get(name, 0.0)):
                    self._broken.add(name)
                    source = " by the model" if place is None else ""
                    text = f"{name} is {value:.6g}{source}, {side} its limit of {limit:g}"
                    self._journal.alarm(Kind.LIMIT, text, name)
