"""The tick: read, advance, compute, limit, write, record."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from stirloop.controllers.law import Law, Status
from stirloop.drivers.interface import Driver, Outcome, Written
from stirloop.runtime.loop import rows
from stirloop.runtime.loop.actuation import Actuation
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.blueprint import Blueprint, Parts
from stirloop.runtime.loop.engagement import Engagement
from stirloop.runtime.loop.modes import Mode
from stirloop.runtime.loop.orders import Orders
from stirloop.runtime.loop.pacing import Pacer
from stirloop.runtime.loop.sensing import Sensing
from stirloop.runtime.loop.supervision import Supervision
from stirloop.runtime.recording.writer import Recorder

_SAVE_EVERY_S = 0.5
_TOO_LATE = Written(Outcome.REFUSED, "its readings were too old by then")


@dataclass(frozen=True)
class Plugs:
    """All that differs between simulation, a plant and a replay."""

    driver: Driver
    pacer: Callable[[int], Pacer]
    """Makes the pacer for the law (0) or the fallback law (1)."""
    truth_names: Sequence[str] = ()
    truth: Callable[[], list[float]] = list
    saves_state: bool = False


class Loop:
    def __init__(
        self, blueprint: Blueprint, parts: Parts, plugs: Plugs, recorder: Recorder
    ) -> None:
        settings, policy = blueprint.settings, blueprint.settings.faults
        self.name, self.sample_time = blueprint.name, settings.sample_time
        self.follows = blueprint.follows
        self.finished = False
        self.signals, self.setpoints, self.limiter = parts.signals, parts.setpoints, parts.limiter
        self.trips = parts.trips
        self.journal = journal = Journal(self.name, recorder.event)
        self.sensing = Sensing(
            self.signals, parts.essential, settings.interval, policy.accept_uncertain, journal
        )
        self.actuation = Actuation(
            settings.manipulate, self.limiter, blueprint.plausible(), policy.ride_through, journal
        )
        self.laws = [
            Engagement(
                regulator, self.signals, plugs.pacer(index), {} if index else policy.model_error
            )
            for index, regulator in enumerate(parts.regulators)
        ]
        self._supervision = Supervision(
            blueprint, parts, self.laws, self.sensing, self.actuation, journal
        )
        self.modes = self._supervision.modes
        self.orders = Orders(parts, settings.manual, self._supervision.request, journal)
        self.values = [math.nan] * len(self.signals)
        self.row: list[float] = []
        self.missed_ticks = 0
        self.layout = rows.layout(blueprint, parts, plugs.truth_names)

        self._driver, self._truth = plugs.driver, plugs.truth
        self._stop_when = parts.stop_when
        self._stop_places = parts.places(parts.stop_when.signals if parts.stop_when else ())
        self._nothing = [math.nan] * len(settings.manipulate)
        # A run that starts in auto applies the law's own first move.
        self._first_move = self.modes.requested is Mode.AUTO
        self._steering: Law[Any] | None = None
        """The law, with its tuning, whose request was sent at the last tick."""
        self._make_row = rows.row_maker(self, blueprint, parts)
        self._recorder, self._saves_state, self._save_due = recorder, plugs.saves_state, 0.0
        self._record = recorder.add_loop(self.name, self.layout)

    @property
    def law(self) -> Engagement:
        """The one in charge."""
        return self._supervision.law

    @property
    def obstacle(self) -> str:
        """What would put the loop back in fault if it were resumed now."""
        return self._supervision.obstacle

    async def tick(self, time: float, lateness: float, missed: int, closing: bool) -> None:
        modes, actuation, supervision = self.modes, self.actuation, self._supervision
        self.journal.time = time
        self.missed_ticks += missed
        readings = await self._driver.read(self.signals, time)
        truth = self._truth()
        began = perf_counter()
        changed = self.orders.take(time)
        self.values = values = self.sensing.accept(readings, time, missed)
        applied = actuation.since_last_tick(values[: len(self._nothing)], missed)
        if actuation.overridden:
            self._steering = None
        if self.sensing.ready:
            for law in self.laws:
                # A law that has handed over keeps its model up to date, but is not asked again.
                asked = law is supervision.law or law is self.laws[-1]
                steering = law.regulator.law is self._steering
                await law.think(time, values, applied, self.setpoints if asked else None, steering)
        before, was_writing = modes.actual, modes.may_write
        mode = supervision.decide(readings, values, missed)
        if before is Mode.MANUAL and mode is not before:
            self.orders.manual = {}  # an old manual value must never come back
        commands = self._nothing if closing else self._commands(mode)
        computed = perf_counter() - began

        urgent = mode is not before or mode is Mode.FAULT or not was_writing or actuation.overridden
        demands, beat = actuation.demands(commands, urgent), not closing and self._beats()
        if mode is not Mode.FAULT and supervision.law.pacer.is_stale(time):
            results = [_TOO_LATE] * len(demands)
        else:
            results = await self._driver.write(demands, time, beat) if demands or beat else []
        actuation.conclude(commands, results)

        self.row = self._make_row(time, lateness, computed, missed, closing, readings, truth)
        self._record(self.row)
        if self._saves_state and (began > self._save_due or changed or mode is not before):
            self._save_due = began + _SAVE_EVERY_S
            self._recorder.save_state(self.name, self._state(time))
        if self._stop_when:
            self.finished = self._stop_when.holds([values[place] for place in self._stop_places])

    async def stop(self, time: float) -> bool:
        """Write the safe values, if the loop was writing. False if one did not arrive."""
        self.journal.time = time
        demands, arrived = self.actuation.demands(self._safe_values(), urgent=True), True
        results = await self._driver.write(demands, time, False) if demands else []
        for demand, written in zip(demands, results, strict=True):
            failed = written.outcome is not Outcome.APPLIED
            text = f"safe value {demand.name} = {demand.value:g} "
            text += f"NOT confirmed: {written.reason}" if failed else "written"
            self.journal.announce(
                "safe", text, serious=failed, name=demand.name, applied=not failed
            )
            arrived = arrived and not failed
        return arrived

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Before the first tick, become the loop whose state was saved."""
        self.journal.time, self._first_move = saved["time"], False
        self.orders.restore(saved["orders"])
        self._supervision.restore(saved["supervision"])
        for law, state in zip(self.laws, saved["laws"], strict=True):
            if state:
                law.regulator.resume(state)
        # The first tick may be a whole sample away, and another crash may come before it.
        self._recorder.save_state(self.name, saved)

    def close(self) -> None:
        for law in self.laws:
            law.pacer.close()

    def _state(self, time: float) -> dict[str, Any]:
        return {
            "time": time,
            "orders": self.orders.save(),
            "supervision": self._supervision.save(),
            "laws": [
                law.regulator.save() if law.regulator.started and not law.restart else None
                for law in self.laws
            ],
        }

    def _commands(self, mode: Mode) -> list[float]:
        limiter, law = self.limiter, self._supervision.law
        if mode is Mode.AUTO:
            if self._steering is not law.regulator.law:
                if not self._first_move:
                    limiter.begin_transfer()
                self._steering, self._first_move = law.regulator.law, False
            elif limiter.easing and (self.actuation.failed_run or law.status is Status.HELD):
                limiter.begin_transfer()  # or the easing would pass with the plant standing still
            return limiter.limit(limiter.ease(law.requested))
        self._steering = None
        if self.sensing.ready or mode is Mode.FAULT or self.modes.requested is not Mode.AUTO:
            self._first_move = False
        if mode is Mode.MANUAL:
            held = zip(self.layout.manipulated, limiter.limit(limiter.previous), strict=True)
            return limiter.limit([self.orders.manual.setdefault(n, value) for n, value in held])
        return self._safe_values()

    def _safe_values(self) -> list[float]:
        if not self.modes.may_write:
            return self._nothing
        return [math.nan if item.safe is None else item.safe for item in self.limiter.limits]

    def _beats(self) -> bool:
        """A beat says that this cycle was computed and that the last one's write arrived."""
        modes = self.modes
        asked = modes.requested is not Mode.ADVISORY and modes.actual is not Mode.FAULT
        return asked and self.sensing.ready and not self.actuation.failed_run
