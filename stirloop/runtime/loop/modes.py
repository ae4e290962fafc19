"""A loop's mode from tick to tick: it puts the facts to `decide`, and tells of the result."""

from collections.abc import Mapping
from typing import Any

from stirloop.runtime.loop.actuation import Actuation
from stirloop.runtime.loop.alarms import Alarm, Consequence, Journal, Kind
from stirloop.runtime.loop.decision import (
    Action,
    Decision,
    Facts,
    Input,
    Latch,
    Mode,
    ModeState,
    Phase,
    Readings,
    decide,
    needs_person,
    ordered,
)
from stirloop.runtime.loop.spec import BuiltLoop


class Heartbeats:
    """The links whose heartbeat some loop of the run forbids."""

    def __init__(self) -> None:
        self._by_loop: dict[str, frozenset[str]] = {}
        self.forbidden: frozenset[str] = frozenset()

    def forbid(self, loop: str, links: frozenset[str]) -> None:
        self._by_loop[loop] = links
        self.forbidden = frozenset().union(*self._by_loop.values())


class ModeLogic:
    def __init__(
        self, built: BuiltLoop, actuation: Actuation, heartbeats: Heartbeats, journal: Journal
    ) -> None:
        spec = built.spec
        names = self._names = tuple(spec.settings.manipulate)
        self._loop, self._latching = spec.name, spec.settings.faults.latch
        self._limiter = built.limiter
        self._actuation, self._heartbeats, self._journal = actuation, heartbeats, journal
        self._links = [spec.links[name] for name in names]
        self._permit_places = [
            (index, built.signals.index(spec.permits[name]))
            for index, name in enumerate(names)
            if name in spec.permits
        ]
        self.permits: list[bool | None] = [None if n in spec.permits else True for n in names]
        self.has_permits = bool(self._permit_places)
        asked = Mode(built.configuration.mode)
        self.state = ModeState(asked, opening=asked is Mode.AUTO)
        self.inputs = self._inputs()
        self._facts = Facts(self.state, Readings.NOT_YET, None, False, self.inputs, False)
        self.decision = decide(self._facts)
        self._is_current = False
        """Whether the alarms and the heartbeats still follow from `_facts`."""

    def order(self, mode: Mode, by_person: bool) -> None:
        self.state = ordered(self.state, mode, by_person)
        if by_person or not needs_person(self.state):
            self._journal.clear("fault")  # if it comes back, it may be for another cause
            self._journal.alarm(Kind.RESTART, "")
            self._is_current = False

    def await_person(self) -> None:
        """After a restart that could not resume."""
        self.state = self.state._replace(latch=Latch.HELD)
        text = "the run could not resume, so it stays in advisory until a person asks for a mode"
        self._journal.alarm(Kind.RESTART, text)

    def inherit(self) -> None:
        """An earlier run was writing these inputs when it died."""
        self.state = self.state._replace(abandoned=True)
        self.decide(Readings.NOT_YET, None, False, Phase.RUNNING)

    def read_permits(self, values: list[float]) -> bool:
        """One that cannot be read stands as it was. True if any has changed."""
        changed = False
        for index, place in self._permit_places:
            if (value := values[place]) == value and self.permits[index] != (value != 0):
                self.permits[index], changed = value != 0, True
        return changed

    def review_inputs(self) -> None:
        """Call when a permit, a limit or the fate of a write may have changed."""
        self.inputs = self._inputs()

    def decide(
        self, readings: Readings, cause: Alarm | None, following: bool, phase: Phase
    ) -> Decision:
        facts = self.state, readings, cause, self._latching, self.inputs, following, phase
        if facts != self._facts or not self._is_current:  # most ticks repeat the last one's
            self._facts, self._is_current = Facts(*facts), True
            self._adopt(decide(self._facts), cause)
        self.state = self.decision[0]
        return self.decision

    def reconsider(self) -> None:
        """A write has failed, and the heartbeat must not wait for the next tick to stop."""
        self.review_inputs()
        self._forbid_beats(decide(self._facts._replace(state=self.state, inputs=self.inputs)))
        self._is_current = False

    def at_stop(self) -> Decision:
        facts = self._facts._replace(state=self.state, inputs=self._inputs())
        return decide(facts._replace(phase=Phase.STOPPING))

    def save(self) -> dict[str, Any]:
        _, latch, has_written, _, abandoned = self.state
        fault = self._journal.alarms.get("fault")
        latched = latch in (Latch.FAULT, Latch.TRIP)
        return {
            "fault": (fault.text if fault else "in fault") if latched else "",
            "cause": [fault.kind, fault.signal, fault.time] if fault and latched else None,
            "latch": latch.name.lower(),
            "has_written": has_written,
            "abandoned": abandoned,
            "restarted": Kind.RESTART in self._journal.alarms,
            "permits": list(self.permits),
        }

    def restore(self, saved: Mapping[str, Any], asked: Mode) -> None:
        """The first release saved only a fault's text, so any may hide a trip."""
        latch = Latch[saved.get("latch", "trip" if saved["fault"] else "none").upper()]
        has_written = saved.get("has_written", asked is not Mode.ADVISORY)
        self.state = ModeState(asked, latch, has_written, abandoned=saved.get("abandoned", False))
        self.permits = list(saved.get("permits", [has_written or x for x in self.permits]))
        if latch is Latch.HELD and saved["restarted"]:
            self.await_person()
        now = self._journal.time
        kind, signal, self._journal.time = saved.get("cause") or (Kind.TRIP, "", now)
        consequence = Consequence.TRIP if needs_person(self.state) else Consequence.FAULT
        self._journal.alarm(Kind(kind), saved["fault"], signal, consequence, "fault")
        self._journal.time = now
        self.review_inputs()
        self.decide(Readings.NOT_YET, None, False, Phase.RUNNING)

    def _inputs(self) -> tuple[Input, ...]:
        has_safe = [limits.safe is not None for limits in self._limiter.limits]
        return tuple(map(Input, self._links, has_safe, self.permits, self._actuation.deliveries()))

    def _adopt(self, decision: Decision, cause: Alarm | None) -> None:
        journal, before, self.decision = self._journal, self.decision, decision
        withheld = False in self.permits and decision.state.asked is not Mode.ADVISORY
        journal.alarm(Kind.PERMIT, "control is not permitted" if withheld else "")
        if decision.mode is not Mode.FAULT:
            journal.clear("fault")
        elif cause:
            text = f"in fault: {cause.text}"
            journal.alarm(cause.kind, text, cause.signal, cause.consequence, "fault")
        if decision.mode is not before.mode:
            journal.announce("mode", f"mode is {decision.mode}", mode=decision.mode)
        if decision.mode is Mode.ADVISORY and decision.actions != before.actions:
            pairs = zip(self._names, decision.actions, strict=True)
            if names := ", ".join(name for name, action in pairs if action is Action.SAFE):
                text = f"nobody has taken {names} over, so the safe value is written"
                journal.announce("warning", text, serious=True)
        self._forbid_beats(decision)

    def _forbid_beats(self, decision: Decision) -> None:
        links = frozenset(self._links[index] for index in decision.unattended) - {""}
        self._heartbeats.forbid(self._loop, links)
        for index, (name, item) in enumerate(zip(self._names, self.inputs, strict=True)):
            why = "does not take its safe value" if item.has_safe_value else "has no safe value"
            if decision.state.abandoned:
                why = "is as the last run left it, until a mode is asked for"
            then = "any heartbeat on its link stops" if item.link else "its inner loop keeps to it"
            text = f"{name} is not controlled and {why}; {then}"
            self._journal.alarm(Kind.UNATTENDED, text if index in decision.unattended else "", name)
