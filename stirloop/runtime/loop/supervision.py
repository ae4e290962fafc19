"""Which of a loop's laws is in charge, and for how long the loop puts up with its trouble."""

from collections.abc import Callable, Sequence

from stirloop.controllers.law import Status
from stirloop.runtime.loop.alarms import Alarm, Consequence, Journal, Kind
from stirloop.runtime.loop.law_task import LawTask
from stirloop.runtime.loop.settings import FaultPolicy

_OVERRUNS_TO_ALARM = _UNCONVERGED_TO_ALARM = 2
# A fast loop would otherwise raise and clear this alarm many times a second.
_OVERRUN_ALARM_S = 5.0
_COUNTED = Kind.LAW, Kind.MODEL, Kind.OVERRUN, Kind.UNCONVERGED, Kind.INFEASIBLE, Kind.GIVING_WAY
_UNCONVERGED, _INFEASIBLE = Status.UNCONVERGED, Status.INFEASIBLE
# On a limit, noise makes it unavoidable every few samples. That is one alarm, not many.
_FEASIBLE_TO_CLEAR = 10


class Supervision:
    def __init__(self, laws: Sequence[LawTask], policy: FaultPolicy, journal: Journal) -> None:
        self.law = laws[0]
        """The one in charge."""
        self.laws, self._policy, self._journal = laws, policy, journal
        self._runs = dict.fromkeys(_COUNTED, 0)
        self._calm = True
        self._overrun_until = 0.0

    @property
    def has_fallen_back(self) -> bool:
        return self.law is not self.laws[0]

    def fault(self, missed: int, is_relied_on: Callable[[], bool]) -> Alarm | None:
        """Call once per tick, after the laws. It is the failure that no fallback law can take."""
        law = self.law
        has_trouble = missed or law.trouble or law.model_trouble or law.compensator.law.caution
        if self._calm and not (has_trouble or law.status in (_UNCONVERGED, _INFEASIBLE)):
            return None
        failure = self._failure(missed)
        self._calm = not (self._overrun_until or any(self._runs.values()))
        if failure is None or not is_relied_on():
            return None
        if law is not self.laws[-1]:
            self.fall_back(failure.text)
            return None
        if not self._policy.latch:
            law.restart = law.restart or law.status is Status.HELD
        return failure

    def fall_back(self, cause: str) -> None:
        self._put_in_charge(self.laws[-1])
        self._journal.alarm(Kind.FALLBACK, f"the fallback law has taken over: {cause}")

    def start_over(self) -> None:
        """The first law is in charge again, and any that had failed starts afresh."""
        self._put_in_charge(self.laws[0])
        self._journal.alarm(Kind.FALLBACK, "")
        for law in self.laws:
            law.restart = law.restart or law.compensator.status is Status.HELD

    def _failure(self, missed: int) -> Alarm | None:
        law, patience, alarm = self.law, self._policy.ride_through, self._journal.alarm
        failure = self._overruns(missed)
        for kind, text, most in (
            (Kind.MODEL, law.model_trouble, patience),
            # A law that timed out has already used up the ride-through.
            (Kind.LAW, law.trouble, 0 if law.timed_out else patience),
        ):
            raised = alarm(kind, text, consequence=Consequence.FAULT)
            if self._count(kind, bool(text)) > most:
                failure = raised
        lasts = self._count(Kind.UNCONVERGED, law.status is _UNCONVERGED) > _UNCONVERGED_TO_ALARM
        alarm(Kind.UNCONVERGED, "the law keeps stopping before it has converged" if lasts else "")
        self._count(Kind.GIVING_WAY, bool(law.compensator.law.caution))
        alarm(Kind.GIVING_WAY, law.compensator.law.caution)
        if law.status is _INFEASIBLE:
            self._runs[Kind.INFEASIBLE] = _FEASIBLE_TO_CLEAR
            alarm(Kind.INFEASIBLE, law.compensator.reason)
        elif self._runs[Kind.INFEASIBLE]:
            self._runs[Kind.INFEASIBLE] -= 1
            if not self._runs[Kind.INFEASIBLE]:
                alarm(Kind.INFEASIBLE, "")
        return failure

    def _overruns(self, missed: int) -> Alarm | None:
        journal, patience = self._journal, self._policy.overruns
        run = self._count(Kind.OVERRUN, missed > 0)
        if run > min(_OVERRUNS_TO_ALARM, patience):
            self._overrun_until = journal.time + _OVERRUN_ALARM_S
            text = "ticks keep overrunning the sample time"
            raised = journal.alarm(Kind.OVERRUN, text, consequence=Consequence.FAULT)
            return raised if run > patience else None
        if journal.time >= self._overrun_until:
            self._overrun_until = 0.0
            journal.alarm(Kind.OVERRUN, "")
        return None

    def _count(self, kind: Kind, present: bool) -> int:
        run = self._runs[kind] = self._runs[kind] + 1 if present else 0
        return run

    def _put_in_charge(self, law: LawTask) -> None:
        """It gets a fresh count of trouble."""
        self.law = law
        for kind in _COUNTED:
            self._runs[kind] = 0
            self._journal.alarm(kind, "")
