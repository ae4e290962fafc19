"""The tick: read, advance, compute, limit, write, record."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from stirloop.base.errors import InputError
from stirloop.base.plain import plain
from stirloop.controllers.law import Status
from stirloop.controllers.setpoints import Setpoints
from stirloop.drivers.interface import Driver, Outcome, Written
from stirloop.runtime.loop import rows
from stirloop.runtime.loop.actuation import Actuation
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.blueprint import Blueprint, Parts
from stirloop.runtime.loop.changes import Prepared, prepare
from stirloop.runtime.loop.engagement import Engagement
from stirloop.runtime.loop.modes import Mode, Modes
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
        settings = blueprint.settings
        self.name, self.sample_time = blueprint.name, settings.sample_time
        self.follows = blueprint.follows
        self.finished = False
        self.signals, self.setpoints, self.limiter = parts.signals, parts.setpoints, parts.limiter
        self.configuration = parts.configuration
        self.modes = Modes(Mode(self.configuration.mode))
        self.journal = Journal(self.name, recorder.event)
        policy = self._policy = settings.faults
        self.sensing = Sensing(
            self.signals, parts.essential, settings.interval, policy.accept_uncertain, self.journal
        )
        self.actuation = Actuation(
            settings.manipulate, self.limiter, policy.ride_through, self.journal
        )
        self.laws = [
            Engagement(
                regulator, self.signals, plugs.pacer(index), {} if index else policy.model_error
            )
            for index, regulator in enumerate(parts.regulators)
        ]
        self.law = self.laws[0]
        """The one in charge."""
        self.values = [math.nan] * len(self.signals)
        self.remote_setpoints: dict[str, float] = {}
        """From an outer loop, for the next tick."""
        self.row: list[float] = []
        self.missed_ticks = 0
        self.layout = rows.layout(blueprint, parts, plugs.truth_names)

        self._driver, self._truth = plugs.driver, plugs.truth
        self._supervision = Supervision(policy, self.sensing, self.actuation, self.journal)
        self._trips = [(trip, self._places(trip.signals)) for trip in parts.trips]
        self._stop_when = parts.stop_when
        self._permits, self._permitted = self._places(blueprint.permits), not blueprint.permits
        self._scheduled = deque(parts.scheduled)
        self._pending: deque[Prepared] = deque()
        self._history: list[tuple[float, str, Mapping[str, Any]]] = []
        self._manual = dict(settings.manual)
        self._nothing = [math.nan] * len(settings.manipulate)
        # A run that starts in auto applies the law's own first move.
        self._first_move = self.modes.requested is Mode.AUTO
        self._steering: Engagement | None = None
        self._make_row = rows.row_maker(self, blueprint, parts)
        self._recorder, self._save_due = recorder, 0.0 if plugs.saves_state else math.inf
        self._record = recorder.add_loop(self.name, self.layout)
        self._note_limits()

    async def tick(self, time: float, lateness: float, missed: int, closing: bool) -> None:
        self.journal.time = time
        self.missed_ticks += missed
        readings = await self._driver.read(self.signals, time)
        truth = self._truth()
        began = perf_counter()
        if self._pending or self.remote_setpoints or self._scheduled:
            self._take_changes(time)
        self.values = values = self.sensing.accept(readings, time)
        applied = self.actuation.since_last_tick(values[: len(self._nothing)])
        if self.sensing.ready:
            for law in self.laws:
                # A law that has handed over keeps its model up to date, but is not asked again.
                setpoints = self.setpoints if law is self.law or law is self.laws[-1] else None
                await law.think(time, values, applied, setpoints, law is self._steering)
        before = self.modes.actual, self.modes.may_write
        self._decide_mode([reading[0] for reading in readings] if self._trips else values, missed)
        commands = self._nothing if closing else self._commands()
        computed = perf_counter() - began

        urgent = before != (self.modes.actual, True) or self.modes.actual is Mode.FAULT
        demands, beat = self.actuation.demands(commands, urgent), not closing and self._beats()
        if self.modes.actual is not Mode.FAULT and self.law.pacer.is_stale(time):
            results = [_TOO_LATE] * len(demands)
        else:
            results = await self._driver.write(demands, time, beat) if demands or beat else []
        self.actuation.conclude(commands, results)

        self.row = self._make_row(time, lateness, computed, missed, closing, readings, truth)
        self._record(self.row)
        if began > self._save_due:
            self._save_due = began + _SAVE_EVERY_S
            self._recorder.save_state(self.name, self._state(time))
        if self._stop_when:
            places = self._places(self._stop_when.signals)
            self.finished = self._stop_when.holds([values[place] for place in places])

    async def stop(self, time: float) -> bool:
        """Write the safe values, if the loop was writing. False if one did not arrive."""
        self.journal.time = time
        safe = self._safe_values() if self.modes.may_write else self._nothing
        demands, arrived = self.actuation.demands(safe, urgent=True), True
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

    def prepare(self, table: Mapping[str, Any], source: str) -> Prepared:
        """Check a change against what the loop will be once the waiting ones have been made."""
        regulator, planned = self.laws[0].regulator, self.configuration
        for waiting in tuple(self._pending):
            planned = planned.after(waiting.change, regulator)
        prepared = prepare(table, source, planned, regulator)[0]
        if prepared.change.setpoint or prepared.law:
            coming = Setpoints(self.setpoints.schedules)
            coming.change(prepared.change.setpoint, self.journal.time)
            for setpoint in coming.corners():
                regulator.check_setpoint(setpoint, prepared.law)
        return prepared

    def submit(self, prepared: Prepared) -> None:
        """The change takes effect at the next tick."""
        self._pending.append(prepared)

    def _state(self, time: float) -> dict[str, Any]:
        return {
            "time": time,
            "changes": self._history,
            "requested": self.modes.requested,
            "latched": self.modes.latched,
            "fallback": self.law is not self.laws[0],
            "laws": [
                law.regulator.save() if law.regulator.started and not law.timed_out else None
                for law in self.laws
            ],
        }

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Before the first tick, become the loop whose state was saved."""
        for time, source, table in saved["changes"]:
            self.journal.time = time
            scheduled = source == "event"
            self._apply(self._scheduled.popleft()[1] if scheduled else self.prepare(table, source))
        self.modes.requested, self.modes.latched = Mode(saved["requested"]), saved["latched"]
        if saved["latched"]:
            self.journal.alarm("fault", "the loop was in fault before the restart")
        if saved["fallback"]:
            self._hand_over("it had before the restart")
        self._manual, self._first_move = {}, False
        for law, state in zip(self.laws, saved["laws"], strict=True):
            if state:
                law.regulator.resume(state)

    def close(self) -> None:
        for law in self.laws:
            law.pacer.close()

    def _decide_mode(self, raw_values: list[float], missed: int) -> None:
        """Trips see uncertain values too: a doubtful 400 K is still a reason to stop."""
        modes, supervision, journal = self.modes, self._supervision, self.journal
        if self._permits:
            permits = [self.values[place] for place in self._permits]
            if 0 in permits or not math.isnan(sum(permits)):
                self._permitted = 0 not in permits
            waiting = not self._permitted and modes.requested is not Mode.ADVISORY
            journal.alarm("permit", "control is not permitted" if waiting else "")
        trip = supervision.tripped(self._trips, raw_values) if self._trips else ""
        failure = supervision.law_fault(self.law, missed)
        if modes.requested is not Mode.AUTO or not self._permitted or modes.latched:
            failure = ""  # only advice depends on the law
        elif failure and self.law is not self.laws[-1]:
            self._hand_over(failure)
            failure = ""
        cause, before = trip or supervision.plant_fault() or failure, modes.actual
        mode = modes.update(
            ready=self.sensing.ready,
            permitted=self._permitted,
            faulty=bool(cause),
            latch=self._policy.latch or bool(trip),
        )
        if failure and not modes.latched:
            self.law.restart = self.law.restart or self.law.status is Status.HELD
        if cause or mode is not before:
            journal.alarm("fault", f"in fault: {cause}" if cause and mode is Mode.FAULT else "")
        if mode is not before:
            journal.announce("mode", f"mode is {mode}", mode=mode)
            if before is Mode.MANUAL:
                self._manual = {}  # an old manual value must never come back

    def _commands(self) -> list[float]:
        mode, limiter = self.modes.actual, self.limiter
        if mode is Mode.AUTO:
            if self._steering is not self.law and not self._first_move:
                limiter.begin_transfer()
            self._steering, self._first_move = self.law, False
            return limiter.limit(limiter.ease(self.law.requested))
        self._steering = None
        self._first_move = self._first_move and not self.sensing.ready and mode is not Mode.FAULT
        if mode is Mode.MANUAL:
            inputs = zip(self.configuration.inputs, limiter.previous, strict=True)
            return limiter.limit([self._manual.setdefault(name, value) for name, value in inputs])
        return self._safe_values() if self.modes.may_write else self._nothing

    def _safe_values(self) -> list[float]:
        return [math.nan if item.safe is None else item.safe for item in self.limiter.limits]

    def _beats(self) -> bool:
        """A beat says that this cycle was computed and that the last one's write arrived."""
        modes = self.modes
        asked = modes.requested is not Mode.ADVISORY and modes.actual is not Mode.FAULT
        return asked and self.sensing.ready and not self.actuation.failed_run

    def _hand_over(self, cause: str) -> None:
        self.law = self.laws[-1]
        self._supervision.forgive()
        self.journal.alarm("fallback", f"the fallback law has taken over: {cause}")

    def _take_changes(self, time: float) -> None:
        while self._scheduled and self._scheduled[0][0] <= time:
            self._apply(self._scheduled.popleft()[1])
        while self._pending:
            self._apply(self._pending.popleft())
        if self.remote_setpoints:
            self.setpoints.change({n: [(0.0, value)] for n, value in self.remote_setpoints.items()})
            self.remote_setpoints = {}

    def _apply(self, prepared: Prepared) -> None:
        change, journal, primary = prepared.change, self.journal, self.laws[0]
        self._history.append((journal.time, prepared.source, prepared.table))
        try:
            self.configuration = self.configuration.after(change, primary.regulator)
        except InputError as error:  # another change has come between its check and now
            journal.announce("refused", f"change refused: {error}", serious=True)
            return
        text = f"{prepared.source} changed {', '.join(prepared.table)}: {plain(prepared.table)}"
        journal.announce("change", text, source=prepared.source, change=plain(prepared.table))
        if change.setpoint:
            self.setpoints.change(change.setpoint, journal.time)
        if change.limits:
            self.limiter.limits = self.configuration.limits
            self._note_limits()
        if prepared.law:
            primary.regulator.replace_law(prepared.law)
            self._steering = None if self._steering is primary else self._steering
        if change.mode:
            self._request(Mode(change.mode))
        self._manual |= change.manual

    def _request(self, mode: Mode) -> None:
        primary = self.laws[0]
        if mode is not self.modes.requested:
            self._first_move = self._first_move and not self.row and mode is Mode.AUTO
            self._manual = {}
        self.modes.request(mode)
        self._supervision.forgive()
        self.law = primary
        self.journal.alarm("fallback", "")
        for law in self.laws:
            law.restart = law.restart or law.regulator.status is Status.HELD

    def _note_limits(self) -> None:
        pairs = zip(self.configuration.inputs, self.limiter.limits, strict=True)
        self.journal.note("limits", limits={name: plain(item[:2]) for name, item in pairs})

    def _places(self, names: Sequence[str]) -> list[int]:
        return [self.signals.index(name) for name in names]
