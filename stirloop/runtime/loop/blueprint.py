"""A loop as its table describes it, checked and ready to be built any number of times."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from stirloop.base.errors import InputError, Problems, under
from stirloop.controllers.build import build_compensator, controller_model, resolve_limits
from stirloop.controllers.compensator import Compensator
from stirloop.controllers.limits import InputLimits, Limiter
from stirloop.controllers.setpoints import Setpoints
from stirloop.controllers.settings import ControllerSettings
from stirloop.models.condition import Condition
from stirloop.models.model import Model
from stirloop.runtime.loop.changes import Configuration, Prepared, prepare
from stirloop.runtime.settings import Change, LoopSettings, parse_loop
from stirloop.runtime.sources import Sources

# A fallback law controls the same signals, on the same clock, within the same limits.
_FIXED_FOR_FALLBACK = ("sample_time", "setpoint", "manipulate")
_LENT_TO_FALLBACK = ("model", "parameters", "initial", "hold")
_MOST_CHECKED_SETPOINTS = 24


def measured(name: str) -> str:
    """The signal under which an outer loop reads the measurement of an input of its own."""
    return f"{name}.measured"


@dataclass(frozen=True)
class ScheduledChange:
    time: float
    key: str
    table: Mapping[str, Any]


@dataclass
class Parts:
    """The things with state that one run of a loop needs."""

    limiter: Limiter
    compensators: list[Compensator]
    """The law, then the fallback law if there is one."""
    setpoints: Setpoints
    configuration: Configuration
    scheduled: list[tuple[float, Prepared]]
    trips: list[Condition]
    stop_when: Condition | None
    signals: tuple[str, ...]
    """All that the loop reads, the manipulated inputs first."""
    essential: set[str]
    warnings: list[str]

    def places(self, names: Sequence[str]) -> list[int]:
        return [self.signals.index(name) for name in names if name in self.signals]

    def measured_at(self, names: Sequence[str]) -> list[int]:
        """The same, but for an inner loop's setpoint the place of its measurement."""
        return self.places([measured(n) if measured(n) in self.signals else n for n in names])


@dataclass
class Blueprint:
    name: str
    table: Mapping[str, Any]
    settings: LoopSettings
    model: Model | None
    limits: tuple[InputLimits, ...]
    sources: Sources
    changes: list[ScheduledChange] = field(default_factory=list)
    stop_when: str | None = None
    links: Mapping[str, str] = field(default_factory=dict)
    """Input to the link that it is written on, which is empty for an inner loop's setpoint."""
    permits: Mapping[str, str] = field(default_factory=dict)
    """Input to the signal that permits writing it, if there is one."""
    counter_waits: Mapping[str, float] = field(default_factory=dict)
    """Signal to how long its link's counter may take to show that the plant is alive."""
    follows: Sequence[str] = ()
    cascaded: dict[str, str] = field(default_factory=dict)
    """Controlled output to the loop that sets its setpoint."""

    @classmethod
    def parse(
        cls, name: str, table: Mapping[str, Any], run_model: str | None, sources: Sources
    ) -> "Blueprint":
        problems = Problems()
        settings = None
        with problems.under():
            settings = parse_loop(table)
        settings = settings or LoopSettings.salvage(table, {"law": "", "sample_time": "1 s"})
        if settings is None:
            raise InputError(problems.found)
        with problems.under():
            model = _model(settings, run_model, sources)
            limits = resolve_limits(settings.manipulate, model, settings.sample_time, "manipulate")
        problems.raise_any()
        return cls(name, table, settings, model, limits, sources)

    def build(
        self,
        mode: str,
        plant: Model | None,
        tagged: Collection[str] | None,
        recorded: Collection[str] | None = None,
    ) -> Parts:
        """`tagged` are the signals that the links offer, if any; `recorded` those of a replay."""
        source = plant or self.model
        offers = recorded, tagged, source.output_names if source else ()
        readable = next(names for names in offers if names is not None)
        with under(f"loops.{self.name}"):
            settings, limits = self.settings, self.limits
            limiter = Limiter(limits, settings.transfer_samples)
            visited = self._setpoints_visited()
            compensators = [
                build_compensator(
                    settings, self.model, limiter, visited, self.sources.file, readable
                )
            ]
            if settings.fallback is not None:
                with under("fallback"):
                    compensators.append(self._fallback(limiter, visited, readable))
            configuration = Configuration(
                self.table, settings.manipulate, limits, mode, self.model, settings.sample_time
            )
            configuration.after(Change.model_construct(manual=settings.manual), compensators[0])
            trips = self._trips(plant, tagged, compensators[0])
        scheduled, planned, problems = [], configuration, Problems()
        for item in self.changes:
            with problems.under(item.key):
                prepared, planned = prepare(item.table, "event", planned, compensators[0])
                scheduled.append((item.time, prepared))
        stop_when = None
        with problems.under("stop_when"):
            stop_when = self._condition(self.stop_when, plant, tagged) if self.stop_when else None
        problems.raise_any()

        warnings = [text for compensator in compensators for text in compensator.design.warnings]
        disturbances = [name for compensator in compensators for name in compensator.disturbances]
        for name in dict.fromkeys(disturbances):
            if tagged is not None and name not in tagged and name not in settings.hold:
                warnings.append(f"{name} has no tag, so it is taken to stay at its initial value")
                disturbances = [other for other in disturbances if other != name]
        essential = [
            *settings.manipulate,
            *(name for compensator in compensators for name in compensator.essential),
            *disturbances,
            *(self._measurement(name) for trip in trips for name in trip.signals),
            *self.permits.values(),
        ]
        signals = (
            *settings.manipulate,
            *(name for compensator in compensators for name in compensator.outputs),
            *essential,
            *map(self._measurement, stop_when.signals if stop_when else ()),
        )
        return Parts(
            limiter,
            compensators,
            Setpoints(settings.setpoint),
            configuration,
            scheduled,
            trips,
            stop_when,
            tuple(dict.fromkeys(signals)),
            set(essential),
            [f"loops.{self.name}: {text}" for text in dict.fromkeys(warnings)],
        )

    def plausible(self) -> list[tuple[float, float]]:
        """For each input, the readings that a right scale and offset could give: up to a span
        beyond its limits, and any that the model allows for.
        """
        variables = {item.name: item for item in self.model.inputs} if self.model else {}
        ranges = []
        for (name, item), limits in zip(self.settings.manipulate.items(), self.limits, strict=True):
            margin = math.inf if item.cascade else limits.span
            values = [limits.low - margin, limits.high + margin]
            if known := variables.get(name):
                values += filter(math.isfinite, (known.value, known.min, known.max))
            ranges.append((min(values), max(values)))
        return ranges

    def _measurement(self, name: str) -> str:
        item = self.settings.manipulate.get(name)
        return measured(name) if item and item.cascade else name

    def _setpoints_visited(self) -> list[dict[str, float]]:
        setpoints = Setpoints(self.settings.setpoint)
        visited = setpoints.corners()
        for item in self.changes:
            change = Change.parse(item.table).setpoint
            setpoints.change(
                {n: p for n, p in change.items() if n in setpoints.schedules}, item.time
            )
            visited += [corner for corner in setpoints.corners() if corner not in visited]
        if len(visited) > _MOST_CHECKED_SETPOINTS:  # a long profile is checked at its extremes
            ends = [
                pick(visited, key=lambda row: row[name])
                for name, pick in itertools.product(setpoints.schedules, (min, max))
            ]
            return [visited[0], *ends, visited[-1]]
        return visited

    def _fallback(
        self, limiter: Limiter, visited: list[dict[str, float]], readable: Collection[str]
    ) -> Compensator:
        own = self.settings.fallback or {}
        problems = Problems()
        for key in own:
            if key in _FIXED_FOR_FALLBACK or key in LoopSettings.model_fields.keys() - set(
                ControllerSettings.model_fields
            ):
                problems.add(key, "belongs to the loop, and cannot differ for its fallback")
        problems.raise_any()
        lent = _FIXED_FOR_FALLBACK + (() if "model" in own else _LENT_TO_FALLBACK)
        settings = parse_loop({key: self.table[key] for key in lent if key in self.table} | own)
        model = _model(settings, self.sources.document.data.get("model"), self.sources)
        return build_compensator(settings, model, limiter, visited, self.sources.file, readable)

    def _trips(
        self, plant: Model | None, tagged: Collection[str] | None, compensator: Compensator
    ) -> list[Condition]:
        policy, problems, trips = self.settings.faults, Problems(), []
        known = compensator.outputs if compensator.estimator else ()
        problems.require_known("faults.model_error", policy.model_error, known, "modelled output")
        for text in policy.trip:
            with problems.under("faults.trip"):
                trips.append(self._condition(text, plant, tagged))
        problems.raise_any()
        return trips

    def _condition(
        self, text: str, plant: Model | None, tagged: Collection[str] | None
    ) -> Condition:
        model = plant or self.model
        signals = [*(model.output_names + model.input_names if model else ()), *(tagged or ())]
        constants = {item.name: item.value for item in self.model.parameters} if self.model else {}
        return Condition(text, signals, constants)


def _model(settings: LoopSettings, run_model: str | None, sources: Sources) -> Model | None:
    name = settings.model or run_model
    with under("model"):
        model = sources.model(name) if name else None
    if model and set(settings.hold) >= set(model.state_names):
        raise InputError("leaves the model no state", "hold")
    return controller_model(settings, model)
