"""A loop's trips, judged at every tick on whatever is known."""

import math
from collections.abc import Collection, Sequence

from stirloop.drivers.interface import Reading
from stirloop.models.condition import Condition
from stirloop.runtime.loop.alarms import Alarm, Consequence, Journal, Kind
from stirloop.runtime.loop.spec import BuiltLoop


class Trips:
    """They see uncertain values too: a doubtful 400 K is still a reason to stop."""

    def __init__(
        self, built: BuiltLoop, analysed: Collection[str], patience: int, journal: Journal
    ) -> None:
        self.conditions: Sequence[Condition] = built.trips
        self._trips = [(trip, built.measured_at(trip.signals)) for trip in built.trips]
        self._built, self._patience, self._journal = built, patience, journal
        self._quiet, self._undefined_run = True, 0
        self._analysed = set(built.places(analysed))
        self._results: dict[int, float] = {}
        """An analyser's result that trips stands until its next one."""
        self.fired: Alarm | None = None
        self.fired_at = -math.inf
        """When a trip last came."""
        self.fault: Alarm | None = None
        """Of a trip that has all its values and no answer, as with the root of a negative one."""
        self.distrusted: list[int] = []
        """The places of the readings that trip, which no law may see."""

    def any_holds(self, readings: list[Reading]) -> bool:
        return any(trip.holds([readings[at][0] for at in places]) for trip, places in self._trips)

    def judge(self, readings: list[Reading]) -> None:
        if self._quiet:
            for trip, places in self._trips:
                if trip.holds([readings[at][0] for at in places]) is not False:
                    break
            else:
                return
        self._quiet, self.fired, self.distrusted = True, None, []
        alarm, undefined = self._journal.alarm, None
        known = [reading[0] for reading in readings]
        known = [self._results.get(at, x) if math.isnan(x) else x for at, x in enumerate(known)]
        for trip, places in self._trips:
            values = [known[at] for at in places]
            holds = trip.holds(values)
            self._quiet = self._quiet and holds is False
            causes = sorted(trip.causes(values)) if holds else []
            self.distrusted += self._built.measured_at(causes) + self._built.places(causes)
            text, name = f"trip: {trip.text}" if holds else "", f"trip.{trip.text}"
            fired = alarm(Kind.TRIP, text, ", ".join(causes), Consequence.TRIP, name)
            if fired:
                self.fired, self.fired_at = self.fired or fired, max(self.fired_at, fired.time)
            missing = ", ".join(
                n for n, x in zip(trip.signals, values, strict=True) if math.isnan(x)
            )
            why = f"without {missing}" if missing else "for these values"
            text = f"the trip {trip.text} cannot be judged {why}" if holds is None else ""
            blind = alarm(Kind.UNJUDGED, text, missing, Consequence.FAULT, f"unjudged.{trip.text}")
            # A missing signal is a fault of its own, once its allowance is over.
            undefined = undefined or (None if missing else blind)
        self._results = {at: known[at] for at in self._analysed.intersection(self.distrusted)}
        self._undefined_run = self._undefined_run + 1 if undefined else 0
        self.fault = undefined if self._undefined_run > self._patience else None
