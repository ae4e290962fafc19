"""What a loop has been asked to do, and the changes to it that are waiting for a tick."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from stirloop.base.errors import InputError
from stirloop.base.plain import plain
from stirloop.controllers.setpoints import Setpoints
from stirloop.controllers.settings import LimitSettings
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.blueprint import Parts
from stirloop.runtime.loop.changes import Prepared, prepare
from stirloop.runtime.loop.modes import Mode


class Orders:
    """Setpoints, limits, tuning and manual values. A mode is passed on to `request`."""

    def __init__(
        self,
        parts: Parts,
        manual: Mapping[str, float],
        request: Callable[[Mode], None],
        journal: Journal,
    ) -> None:
        self.configuration = self._original = parts.configuration
        self.manual = dict(manual)
        self.scheduled = deque(parts.scheduled)
        self.pending: deque[Prepared] = deque()
        self.refusal = ""
        """Why a change that had been accepted was not made. It stands until the next live one."""
        self.remote: dict[str, float] = {}
        """Setpoints from an outer loop, for the next tick."""
        self.remote_taken: dict[str, float] = {}
        """Those that this tick took."""
        self._setpoints, self._limiter = parts.setpoints, parts.limiter
        self._file_schedules = dict(parts.setpoints.schedules)
        self._regulator = parts.regulators[0]
        self._request, self._journal = request, journal
        self._note_limits()

    def prepare(self, table: Mapping[str, Any], source: str) -> Prepared:
        """Check a change against what the loop will be once the waiting ones have been made."""
        regulator, planned = self._regulator, self.configuration
        for waiting in tuple(self.pending):
            planned = planned.after(waiting.change, regulator)
        prepared = prepare(table, source, planned, regulator)[0]
        if prepared.change.setpoint or prepared.law:
            coming = Setpoints(self._setpoints.schedules)
            coming.change(prepared.change.setpoint, self._journal.time)
            for setpoint in coming.corners():
                regulator.check_setpoint(setpoint, prepared.law)
        return prepared

    def take(self, time: float) -> bool:
        """Make the changes that are due. True if there were any, an outer loop's aside."""
        changed = bool(self.pending)
        while self.scheduled and self.scheduled[0][0] <= time:
            changed = True
            self._make(self.scheduled.popleft()[1], time)
        while self.pending:
            self._make(self.pending.popleft(), time)
        if self.remote or self.remote_taken:
            self.remote_taken, self.remote = self.remote, {}
            self._setpoints.change({n: [(0.0, value)] for n, value in self.remote_taken.items()})
        return changed

    def save(self) -> dict[str, Any]:
        """Where the changes have led, which is as large after a million of them as after one."""
        now, change = self.configuration, {}
        if now.inputs is not self._original.inputs:
            keys = set(LimitSettings.model_fields)
            change["limits"] = {
                name: item.model_dump(include=keys, exclude_none=True)
                for name, item in now.inputs.items()
            }
        if now.table != self._original.table:
            tunable = self._regulator.law.Settings.model_fields
            change["tuning"] = {key: value for key, value in now.table.items() if key in tunable}
        return {
            "change": change | {"mode": now.mode},
            "setpoints": {
                name: points
                for name, points in self._setpoints.schedules.items()
                if points is not self._file_schedules[name]  # a profile may be long
            },
            "events_left": len(self.scheduled),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """A manual value is not restored: the loop holds the input that it finds."""
        self._apply(prepare(saved["change"], "resume", self.configuration, self._regulator)[0], 0.0)
        schedules = {name: list(map(tuple, points)) for name, points in saved["setpoints"].items()}
        self._setpoints.schedules |= schedules
        self._setpoints.change({})
        while len(self.scheduled) > saved["events_left"]:
            self.scheduled.popleft()
        self.manual = {}

    def _make(self, prepared: Prepared, time: float) -> None:
        journal, table = self._journal, plain(prepared.table)
        try:
            self.configuration.after(prepared.change, self._regulator)
        except InputError as error:  # another change has come between its check and now
            self.refusal = str(error)
            journal.announce("refused", f"change refused: {error}", serious=True)
            return
        text = f"{prepared.source} changed {', '.join(table)}: {table}"
        journal.announce("change", text, source=prepared.source, change=table)
        self._apply(prepared, time)

    def _apply(self, prepared: Prepared, time: float) -> None:
        change, before = prepared.change, self.configuration
        self.configuration = now = before.after(change, self._regulator)
        if change.setpoint:
            self._setpoints.change(change.setpoint, time)
        if change.limits:
            self._limiter.limits = now.limits
            self._note_limits()
            for name, limits in zip(now.inputs, now.limits, strict=True):
                if name in self.manual:  # or it would come back when the limit is lifted
                    self.manual[name] = min(max(self.manual[name], limits.low), limits.high)
        if prepared.law:
            # An event's law was built before the run, and knows no tuning that came live.
            self.configuration = replace(now, table=prepared.law_table)
            self._regulator.replace_law(prepared.law)
        if change.mode:
            if change.mode != before.mode:
                self.manual = {}
            self._request(Mode(change.mode))
        self.manual |= change.manual

    def _note_limits(self) -> None:
        pairs = zip(self.configuration.inputs, self._limiter.limits, strict=True)
        self._journal.note("limits", limits={name: plain(item[:2]) for name, item in pairs})
