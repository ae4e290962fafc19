"""A loop's mode and the law in charge: how long it puts up with trouble, and what it does then."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stirloop.controllers.law import Status
from stirloop.drivers.interface import Reading
from stirloop.runtime.loop.actuation import Actuation
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.blueprint import Blueprint, Parts
from stirloop.runtime.loop.engagement import Engagement
from stirloop.runtime.loop.modes import Mode, Modes
from stirloop.runtime.loop.sensing import Sensing

_OVERRUNS_TO_ALARM = 2
# A fast loop would otherwise raise and clear this alarm many times a second.
_OVERRUN_ALARM_S = 5.0


class Supervision:
    """Trouble with the plant's signals is a fault. Trouble with the law may go to a fallback."""

    def __init__(
        self,
        blueprint: Blueprint,
        parts: Parts,
        laws: Sequence[Engagement],
        sensing: Sensing,
        actuation: Actuation,
        journal: Journal,
    ) -> None:
        self.modes = Modes(Mode(parts.configuration.mode))
        self.law = laws[0]
        """The one in charge."""
        self.obstacle = ""
        self._laws, self._policy, self._journal = laws, blueprint.settings.faults, journal
        self._sensing, self._actuation = sensing, actuation
        self._trips = [(trip, parts.places(trip.signals)) for trip in parts.trips]
        self._permits, self._permitted = parts.places(blueprint.permits), not blueprint.permits
        self._runs = {"law": 0, "model": 0, "overrun": 0}
        self._overrun_until = 0.0

    def decide(self, readings: list[Reading], values: list[float], missed: int) -> Mode:
        """Call once per tick, after the laws. `values` are the readings that may be used."""
        modes, journal = self.modes, self._journal
        if self._permits:
            self._watch_permits(values)
        trip = self._tripped(readings) if self._trips else ""
        failure = self._law_fault(missed)
        if modes.requested is not Mode.AUTO or not self._permitted or modes.latched:
            failure = ""  # only advice depends on the law
        elif failure and self.law is not self._laws[-1]:
            self._hand_over(failure)
            failure = ""
        cause, before = trip or self._plant_fault() or failure, modes.actual
        mode = modes.update(
            ready=self._sensing.ready,
            permitted=self._permitted,
            faulty=bool(cause),
            latch=self._policy.latch or bool(trip),
        )
        if failure and not modes.latched:
            self.law.restart = self.law.restart or self.law.status is Status.HELD
        self.obstacle = cause and (trip or self._sensing.trouble)
        if cause:
            journal.alarm("fault", f"in fault: {cause}")
        if mode is not before:
            if mode is not Mode.FAULT:
                journal.alarm("fault", "")
            journal.announce("mode", f"mode is {mode}", mode=mode)
        return mode

    def request(self, mode: Mode) -> None:
        """Also resumes from a fault, and puts the first law back in charge."""
        modes, primary = self.modes, self._laws[0]
        if modes.actual is Mode.FAULT:
            self._journal.alarm("fault", "")  # if it comes back, it may be for another cause
            self._actuation.failed_run = min(self._actuation.failed_run, 1)
        # Asking again for what is in force must not put off a fault.
        if mode is not modes.actual or self.law is not primary:
            self._put_in_charge(primary)
            self._journal.alarm("fallback", "")
            for law in self._laws:
                law.restart = law.restart or law.regulator.status is Status.HELD
        modes.request(mode)

    def save(self) -> dict[str, Any]:
        fault = self._journal.alarms.get("fault", "in fault") if self.modes.latched else ""
        return {"fault": fault, "fallback": self.law is not self._laws[0]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.modes.latched = bool(saved["fault"])
        self._journal.alarm("fault", saved["fault"])
        if saved["fallback"]:
            self._hand_over("it had before the restart")

    def _watch_permits(self, values: list[float]) -> None:
        permits = [values[place] for place in self._permits]
        if 0 in permits or not math.isnan(sum(permits)):
            self._permitted = 0 not in permits
        waiting = not self._permitted and self.modes.requested is not Mode.ADVISORY
        self._journal.alarm("permit", "control is not permitted" if waiting else "")

    def _tripped(self, readings: list[Reading]) -> str:
        """Trips see uncertain values too: a doubtful 400 K is still a reason to stop."""
        cause = ""
        for trip, places in self._trips:
            holds = trip.holds([readings[place][0] for place in places])
            text = f"trip: {trip.text}" if holds else ""
            self._journal.alarm(f"trip.{trip.text}", text)
            cause = cause or text
        return cause

    def _plant_fault(self) -> str:
        patience, sensing, actuation = self._policy.ride_through, self._sensing, self._actuation
        if sensing.bad_run > patience:
            return sensing.trouble
        if actuation.failed_run > patience:
            return actuation.write_trouble
        return actuation.readback_trouble if self._policy.readback == "fault" else ""

    def _law_fault(self, missed: int) -> str:
        law, runs, policy = self.law, self._runs, self._policy
        troubled = law.trouble or law.model_trouble or missed or self._overrun_until
        if not (troubled or any(runs.values())):
            return ""
        cause = self._overruns(missed)
        for kind, text, patience in (
            ("model", law.model_trouble, policy.ride_through),
            # A law that timed out has already used up the ride-through.
            ("law", law.trouble, 0 if law.timed_out else policy.ride_through),
        ):
            runs[kind] = runs[kind] + 1 if text else 0
            self._journal.alarm(kind, text)
            if runs[kind] > patience:
                cause = text
        return cause

    def _overruns(self, missed: int) -> str:
        journal, patience = self._journal, self._policy.overruns
        text = "ticks keep overrunning the sample time"
        run = self._runs["overrun"] = self._runs["overrun"] + 1 if missed else 0
        if run > min(_OVERRUNS_TO_ALARM, patience):
            self._overrun_until = journal.time + _OVERRUN_ALARM_S
            journal.alarm("overrun", text)
        elif journal.time >= self._overrun_until:
            self._overrun_until = 0.0
            journal.alarm("overrun", "")
        return text if run > patience else ""

    def _hand_over(self, cause: str) -> None:
        self._put_in_charge(self._laws[-1])
        self._journal.alarm("fallback", f"the fallback law has taken over: {cause}")

    def _put_in_charge(self, law: Engagement) -> None:
        """It gets a fresh count of trouble."""
        self.law = law
        for kind in self._runs:
            self._runs[kind] = 0
            self._journal.alarm(kind, "")
