"""How long a loop puts up with each kind of trouble, and what it does then."""

from stirloop.models.condition import Condition
from stirloop.runtime.loop.actuation import Actuation
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.engagement import Engagement
from stirloop.runtime.loop.sensing import Sensing
from stirloop.runtime.settings import FaultPolicy

_OVERRUNS_TO_ALARM = 2


class Supervision:
    """Trouble with the plant's signals is a fault. Trouble with the law may go to a fallback."""

    def __init__(
        self, policy: FaultPolicy, sensing: Sensing, actuation: Actuation, journal: Journal
    ) -> None:
        self._policy, self._journal = policy, journal
        self._sensing, self._actuation = sensing, actuation
        self._runs = {"law": 0, "model": 0, "overrun": 0}

    def tripped(self, trips: list[tuple[Condition, list[int]]], values: list[float]) -> str:
        cause = ""
        for trip, places in trips:
            text = f"trip: {trip.text}" if trip.holds([values[place] for place in places]) else ""
            self._journal.alarm(f"trip.{trip.text}", text)
            cause = cause or text
        return cause

    def plant_fault(self) -> str:
        patience, sensing, actuation = self._policy.ride_through, self._sensing, self._actuation
        if sensing.bad_run > patience:
            return sensing.trouble
        if actuation.failed_run > patience:
            return actuation.write_trouble
        return actuation.readback_trouble if self._policy.readback == "fault" else ""

    def law_fault(self, law: Engagement, missed: int) -> str:
        """Call once per tick, for the law in charge."""
        runs, policy = self._runs, self._policy
        if not (law.trouble or law.model_trouble or missed or any(runs.values())):
            return ""
        overrun = "ticks keep overrunning the sample time" if missed else ""
        cause = ""
        for kind, text, quiet, patience in (
            ("overrun", overrun, min(_OVERRUNS_TO_ALARM, policy.overruns), policy.overruns),
            ("model", law.model_trouble, 0, policy.ride_through),
            # A law that timed out has already used up the ride-through.
            ("law", law.trouble, 0, 0 if law.timed_out else policy.ride_through),
        ):
            runs[kind] = runs[kind] + 1 if text else 0
            self._journal.alarm(kind, text if runs[kind] > quiet else "")
            if runs[kind] > patience:
                cause = text
        return cause

    def forgive(self) -> None:
        """Another law, or the operator, gets a fresh count."""
        for kind in self._runs:
            self._runs[kind] = 0
            self._journal.alarm(kind, "")
        self._actuation.failed_run = min(self._actuation.failed_run, 1)
