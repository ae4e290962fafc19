"""The one decision, against the rules, for every combination of facts on two links."""

import itertools

from stirloop.runtime.loop.alarms import Alarm, Consequence, Kind
from stirloop.runtime.loop.decision import (
    Action,
    Delivery,
    Facts,
    Input,
    Latch,
    Mode,
    ModeState,
    Phase,
    Readings,
    decide,
    ordered,
)

ASKED = Mode.ADVISORY, Mode.MANUAL, Mode.AUTO
TRIP = Alarm(Kind.TRIP, "T", 0.0, Consequence.TRIP, "trip")
UNREAD = Alarm(Kind.READING, "T", 0.0, Consequence.FAULT, "bad")
FAILED = Alarm(Kind.LAW, "", 0.0, Consequence.FAULT, "failed")
YES_NO = True, False


def everything():
    firsts = itertools.product(["a"], YES_NO, (True, False, None), Delivery)
    seconds = [Input("b", True, permit, Delivery.ACCEPTED) for permit in YES_NO]
    inputs = list(itertools.product(itertools.starmap(Input, firsts), seconds))
    standings = itertools.starmap(ModeState, itertools.product(ASKED, Latch, YES_NO))
    causes = None, TRIP, UNREAD, FAILED
    for facts in itertools.product(standings, Readings, causes, YES_NO, inputs, [True], Phase):
        yield Facts(*facts)


def test_no_combination_of_facts_breaks_a_rule():
    controlled = 0
    for facts in everything():
        (asked, latch, has_written, *_), made = facts.state, decide(facts)
        controls = Action.CONTROL in made.actions
        controlled += controls
        if facts.cause is TRIP or latch is Latch.TRIP:
            assert (made.mode, made.state.latch, controls) == ("fault", Latch.TRIP, False), facts
        if not has_written and facts.readings is not Readings.COMPLETE:
            assert set(made.actions) == {Action.NOTHING}, facts
            assert facts.cause is not UNREAD or made.state.latch is latch, facts
        if not has_written and (asked is Mode.ADVISORY or facts.phase is Phase.STOPPING):
            assert set(made.actions) == {Action.NOTHING}, facts
        assert not (made.beats and (made.mode is Mode.FAULT or asked is Mode.ADVISORY)), facts
        resuming = facts.readings is Readings.NOT_YET and made.mode is not Mode.FAULT
        resuming = resuming and asked is not Mode.ADVISORY
        owed = facts.phase is Phase.STOPPING or (facts.phase is Phase.RUNNING and not resuming)
        for number, (item, action) in enumerate(zip(facts.inputs, made.actions, strict=True)):
            assert item.permit or action is Action.NOTHING, facts
            if has_written and item.permit and owed and not controls:
                arrives = item.delivery in (Delivery.ACCEPTED, Delivery.SAFE)
                assert (action is Action.SAFE) == item.has_safe_value, facts
                assert (number in made.unattended) != (item.has_safe_value and arrives), facts
    assert controlled


def test_with_nothing_in_the_way_a_loop_controls_and_beats():
    inputs = (Input("a", True, True, Delivery.ACCEPTED), Input("", True, True, Delivery.ACCEPTED))
    for asked, has_written in itertools.product(ASKED[1:], YES_NO):
        state = ModeState(asked, has_written=has_written)
        made = decide(Facts(state, Readings.COMPLETE, None, True, inputs, following=False))
        assert made[1:] == (asked, (Action.CONTROL,) * 2, asked is Mode.AUTO, {"a"}, ())


def test_only_a_person_ends_a_trip_or_the_wait_after_a_restart():
    for latch, mode in itertools.product(Latch, ASKED):
        before = ModeState(Mode.AUTO, latch, True)
        kept, advising = latch in (Latch.TRIP, Latch.HELD), mode is Mode.ADVISORY
        left = Latch.HELD if kept and advising else Latch.NONE
        assert ordered(before, mode, True) == ModeState(mode, left, not advising)
        assert ordered(before, mode, False) == (
            before if kept else ModeState(mode, Latch.NONE, True)
        )
