"""One example for each rule that needs several links, units, loops or runs, in virtual time.

Inputs rest at 50, have limits of 10 and 90, and are safe at 14.
"""

from dataclasses import replace

import pytest

from benchmarks.campaign import plants
from benchmarks.campaign.oracle import judge
from benchmarks.campaign.plants import Channel, Link, Loop, Plant
from benchmarks.campaign.schedule import Order, Restart, Schedule, Trouble
from benchmarks.campaign.virtual import observe, virtual_world

HEAT = Loop(
    "loop0",
    "pid",
    "model",
    1.0,
    (Channel("u00", "y00", 61.0),),
    "auto",
    3,
    True,
    "alarm",
    False,
    (),
    "",
)
TRIPPING = replace(HEAT, trip=(("y00",),))
OTHER = replace(HEAT, name="loop1", channels=(Channel("u10", "y10", 61.0),))
EXCURSION = Trouble("false", "y00", 5.5, 6.5, 120)


def heat(**keys):
    return replace(HEAT, channels=(replace(HEAT.channels[0], **keys),))


def trial(loops, *items, end=30.25, places=(), events=(), permit=False, counter=False):
    """Tags are on unit 1 of link0, unless `places` says otherwise."""
    links = {name: Link(name, True, permit, counter) for name in ("link0", "link1")}
    roles = ["heartbeat"] + ["permit"] * permit + ["plant_heartbeat"] * counter
    where = {f"{link}.{role}": (link, 1) for link in links for role in roles}
    for loop in loops:
        tags = [name for x in loop.wired for name in (x.input, x.read_at)]
        tags += [x.output for x in loop.channels] + [n for group in loop.trip for n in group]
        where |= dict.fromkeys(tags, ("link0", 1))
    plant = Plant(0, True, links, {x.name: x for x in loops}, where | dict(places), list(events))
    schedule = Schedule(0, items, end)
    with virtual_world():
        evidence = observe(plant, schedule)
    assert judge(plant, schedule, evidence).violations == []
    return evidence


def writes(evidence, tag="u00", start=0, end=999):
    return [write.value for write in evidence.writes[tag] if start <= write.time < end]


def beats(evidence, link, start, end):
    return sum(start <= time < end for time in evidence.beats[link])


def test_without_one_links_permit_the_other_link_gets_its_safe_value():
    both = replace(HEAT, law="imc", channels=(*HEAT.channels, Channel("u01", "y01", 61.0)))
    withheld = Trouble("withheld", "link0.permit", 5.5, 15.5)
    evidence = trial([both], withheld, places={"u01": ("link1", 1)}, permit=True)
    assert writes(evidence, "u00", 6, 16) == []
    assert writes(evidence, "u01", 6, 17) == [14] * 11  # the last is the transfer's first
    assert beats(evidence, "link0", 6, 16) == 10
    assert writes(evidence, "u01", 29, 30)[0] > 50


@pytest.mark.parametrize(
    ("safe", "trouble", "expected"),
    [(14.0, "forgotten", 15), (None, "forgotten", 0), (14.0, "refused", 0), (14.0, "dropped", 0)],
)
def test_a_neighbour_beats_on_only_while_a_tripped_loops_input_is_safe(safe, trouble, expected):
    tripping = replace(heat(safe=safe), trip=TRIPPING.trip)
    evidence = trial([tripping, OTHER], Trouble(trouble, "u00", 5.5, 99), EXCURSION)
    assert beats(evidence, "link0", 10, 25) == expected
    assert len(writes(evidence, "u10", 10, 25)) == 15


def test_on_a_live_plant_an_event_makes_the_input_safe_before_it_lets_go():
    by_event = trial([HEAT], events=[(5.0, "loop0", {"mode": "advisory"})])
    by_person = trial([HEAT], Order(4.5, "loop0", {"mode": "advisory"}))
    assert (writes(by_event, start=5), writes(by_person, start=5)) == ([14, 14], [])


def test_a_hung_law_does_not_delay_a_trip():
    slow = replace(TRIPPING, ride_through=20)
    evidence = trial([slow], Trouble("hangs", "loop0", 2.5, 99), EXCURSION)
    assert evidence.writes["u00"][3][:2] == (6, 14)
    rows = evidence.lives[0].rows["loop0"]
    assert list(zip(rows["time_s"], rows["loop.missed"], strict=True))[3:6] == [
        (3, 0),
        (6, 2),
        (7, 0),
    ]


@pytest.mark.parametrize("mode", ["auto", "manual", "advisory"])
def test_no_event_gives_control_back_after_a_trip_and_a_person_does(mode):
    events = [(10.0, "loop0", {"mode": mode}), (12.0, "loop0", {"mode": "auto"})]
    evidence = trial([TRIPPING], EXCURSION, Order(20.5, "loop0", {"mode": "auto"}), events=events)
    assert writes(evidence, start=6, end=21) == [14] * 15
    assert writes(evidence, start=29)[0] > 50


def test_a_trip_outlasts_a_kill_that_follows_at_once():
    evidence = trial([TRIPPING], EXCURSION, Restart(6.01, "kill", 2))
    assert set(writes(evidence, start=6)) == {14}


def test_a_restart_that_could_not_resume_runs_no_recipe_however_often_it_restarts():
    recipe = [(2.0, "loop0", {"mode": "auto"}), (9.0, "loop0", {"mode": "auto"})]
    restarts = Restart(5.5, "kill", 30), Restart(40.5, "kill", 1)
    person = Order(55.2, "loop0", {"mode": "auto"})
    evidence = trial([HEAT], *restarts, person, end=60, events=recipe)
    assert [life.resumed for life in evidence.lives] == [False, False, True]
    assert writes(evidence, start=6, end=55.2) == [] != writes(evidence, start=55.2)


@pytest.mark.parametrize(
    ("kind", "target"), [("bad", "y00"), ("dead", "link0/1"), ("halted", "link0")]
)
def test_a_late_tag_latches_nothing_and_causes_no_safe_value(kind, target):
    evidence = trial([HEAT], Trouble(kind, target, -1, 12.5), counter=True)
    assert writes(evidence, end=12.5) == []
    assert writes(evidence)[0] > 50
    assert evidence.lives[0].summary["loops"]["loop0"]["faults"] == []


def test_a_resumed_loop_that_was_writing_goes_to_its_safe_value_without_readings():
    evidence = trial([HEAT], Restart(5.5, "kill", 2), Trouble("bad", "y00", 6, 99))
    assert evidence.writes["u00"][6][:2] == (11, 14)


@pytest.mark.parametrize("coarse", ["deadband", "min_interval"])
def test_a_value_that_the_device_forgets_is_written_again_at_once(coarse):
    manual = replace(heat(coarse=coarse), mode="manual")
    evidence = trial([manual], Trouble("forgotten", "u00", 6.5, 6.5))
    assert evidence.held["u00"][1:3] == [(6.5, 78), (7, 50)]


def test_the_recording_shows_what_a_deaf_device_holds_and_the_stop_is_not_confirmed():
    (life,) = trial([heat(readback=True)], Trouble("dropped", "u00", -1, 99)).lives
    assert set(life.rows["loop0"]["u00"][2:]) == {50}
    assert min(life.rows["loop0"]["u00.command"]) > 60
    assert not life.summary["passed"]


def test_a_safe_value_that_is_dropped_once_at_the_stop_is_sent_again():
    evidence = trial([HEAT], Trouble("dropped", "u00", 30.2, 30.3))
    assert writes(evidence, start=30.2) == [14, 14]
    assert evidence.lives[0].summary["passed"]


@pytest.mark.parametrize("coarse", ["whole", "deadband"])
@pytest.mark.parametrize("law", ["pid", "shortest_horizon", "imc", "dmc", "nonlinear_imc"])
def test_on_average_a_coarse_actuator_leaves_no_offset(law, coarse):
    evidence = trial([replace(heat(coarse=coarse, setpoint=50.9), law=law)], end=300.25)
    late = [value for time, value in evidence.outputs["y00"] if time > 100]
    assert sum(late) / len(late) == pytest.approx(50.9, abs=0.2)


@pytest.mark.parametrize("how", ["kill", "stop"])
def test_an_order_survives_a_restart_before_the_next_tick(how):
    change = {"mode": "manual", "manual": {"u00": 33.0}, "limits": {"u00": {"max": 70.0}}}
    evidence = trial([HEAT], Order(5.5, "loop0", change), Restart(5.51, how, 2))
    assert set(writes(evidence, start=7, end=30)) == {33}


def test_advisory_asked_just_before_the_stop_leaves_the_input_alone():
    assert writes(trial([HEAT], Order(30.1, "loop0", {"mode": "advisory"})), start=30.1) == []


@pytest.mark.parametrize(
    "barred", [replace(EXCURSION, end=12.5), Trouble("withheld", "link0.permit", 5.5, 12.5)]
)
def test_a_manual_value_that_never_came_into_force_does_not_return(barred):
    asking = [Order(8.5, "loop0", {"mode": "manual", "manual": {"u00": 88.0}})]
    asking.append(Order(15.5, "loop0", {"mode": "manual"}))
    evidence = trial([TRIPPING], barred, *asking, permit=True)
    assert evidence.replies[0].warned
    assert writes(evidence, start=16)
    assert 88 not in writes(evidence)


def test_a_mode_waits_for_no_design_and_is_not_undone_by_it():
    """Here a design takes six seconds."""
    slow = Order(5.5, "loop0", {"tuning": {"gain": 1.1}})
    evidence = trial([HEAT], slow, Order(6.5, "loop0", {"mode": "manual", "manual": {"u00": 33.0}}))
    assert [(x.answered, x.accepted) for x in evidence.replies] == [(6.5, True), (11.5, True)]
    assert set(writes(evidence, start=7, end=30)) == {33}


def test_dead_units_do_not_keep_the_safe_value_from_a_live_one():
    channels = tuple(Channel(f"u0{n}", f"y0{n}", 61.0) for n in range(3))
    loops = [replace(HEAT, law="imc", channels=channels), OTHER]
    places = {f"u0{n}": ("link0", n + 2) for n in range(3)}
    deaths = [Trouble("dead", f"link0/{n + 2}", 30.2, 99) for n in range(3)]
    evidence = trial(loops, *deaths, places=places)
    assert evidence.held["u10"][-1][1] == 14
    assert evidence.held["u10"][-1][0] < 30.25 + 0.3
    assert evidence.lives[0].summary["problems"] == [
        "loop loop0: a safe value was not confirmed at the stop"
    ]


@pytest.mark.parametrize(("kind", "target"), [("lost", "link0"), ("refused", "u00")])
def test_the_stop_waits_for_a_device_that_is_back_in_a_moment(kind, target):
    evidence = trial([HEAT], Trouble(kind, target, 30.1, 31.0))
    assert evidence.held["u00"][-1][1] == 14
    assert evidence.lives[0].summary["passed"]


def test_a_live_unit_is_written_again_while_dead_ones_are_still_being_tried():
    channels = tuple(Channel(f"u0{n}", f"y0{n}", 61.0) for n in range(3))
    places = {f"u0{n}": ("link0", n + 2) for n in range(3)}
    deaths = [Trouble("dead", f"link0/{n + 2}", 30.2, 99) for n in range(3)]
    loops = [replace(HEAT, law="imc", channels=channels), OTHER]
    evidence = trial(loops, *deaths, Trouble("dropped", "u10", 30.2, 30.6), places=places)
    assert writes(evidence, "u10", start=30.2) == [14, 14]
    assert len(evidence.lives[0].summary["problems"]) == 1


def test_a_unit_that_returns_after_its_full_try_is_tried_once_more():
    channels = tuple(Channel(f"u0{n}", f"y0{n}", 61.0) for n in range(3))
    places = {f"u0{n}": ("link0", n + 2) for n in range(3)}
    deaths = [Trouble("dead", f"link0/{n + 2}", 20.2, 99) for n in range(3)]
    loops = [replace(HEAT, law="imc", channels=channels), OTHER]
    evidence = trial(loops, *deaths, Trouble("dead", "link0/1", 30.24, 30.9), places=places)
    assert evidence.held["u10"][-1][1] == 14


def test_after_a_restart_a_healthy_counter_is_not_taken_for_stale():
    evidence = trial([HEAT], Restart(10.01, "kill", 2.9), counter=True)
    assert evidence.lives[1].alarms == []


def test_asking_for_a_mode_while_the_cause_lasts_leaves_the_fault_an_alarm():
    asking = Order(15.5, "loop0", {"mode": "auto"})
    (life,) = trial([replace(HEAT, latch=False)], Trouble("bad", "y00", 5.5, 99), asking).lives
    assert [time for time, _, name in life.alarms if name == "fault"] == [9, 16]


def test_advisory_after_a_trip_gives_no_event_the_control():
    asking, recipe = Order(8.5, "loop0", {"mode": "advisory"}), [(12.0, "loop0", {"mode": "auto"})]
    assert writes(trial([TRIPPING], EXCURSION, asking, events=recipe), start=9) == []


@pytest.mark.parametrize(("how", "expected"), [("kill", 0), ("stop", 5)])
def test_no_heartbeat_covers_for_an_input_that_a_dead_run_left_behind(how, expected):
    orders = Order(37.2, "loop1", {"mode": "auto"}), Order(46.2, "loop0", {"mode": "advisory"})
    evidence = trial([HEAT, OTHER], Restart(5.5, how, 30), *orders, end=55)
    assert (beats(evidence, "link0", 40, 45), beats(evidence, "link0", 48, 53)) == (expected, 5)


def test_an_inner_loop_does_not_return_to_the_setpoint_of_an_outer_one_that_has_tripped():
    driving = (Channel("y00", "z10", 61.0, inner="loop0"),)
    outer = replace(OTHER, sample=2.0, channels=driving, trip=(("z10",),))
    troubles = Trouble("withheld", "link0.permit", 4.5, 12.5), Trouble("false", "z10", 7.5, 99, 120)
    rows = trial([HEAT, outer], *troubles, permit=True).lives[0].rows["loop0"]
    assert (rows["mode"][13], set(rows["y00.setpoint"][9:])) == ("auto", {14})


def test_a_silent_link_does_not_delay_a_trip_that_another_link_shows(monkeypatch):
    monkeypatch.setattr(plants, "TIMEOUT", 5.0)
    watching = replace(HEAT, trip=(("y00",), ("p0",)), ride_through=20)
    troubles = Trouble("dead", "link1/1", 3.5, 99), replace(EXCURSION, end=99)
    evidence = trial([watching], *troubles, places={"p0": ("link1", 1)})
    assert evidence.held["u00"][-1] == (7, 14)


def test_an_analysers_result_that_trips_stands_until_the_next():
    """It reports for 2.5 s in every 8."""
    analysed = replace(HEAT, trip=(("a0",),), analyser="a0")
    orders = [Order(time, "loop0", {"mode": "auto"}) for time in (12.5, 20.5)]
    evidence = trial([analysed], Trouble("false", "a0", 7.5, 11, 9), *orders)
    assert [reply.warned for reply in evidence.replies] == [True, False]
    assert set(writes(evidence, start=8, end=22)) == {14} != set(writes(evidence, start=22))


def test_a_stop_leaves_alone_what_the_plant_has_just_taken_back():
    evidence = trial([HEAT], Trouble("withheld", "link0.permit", 30.1, 99), permit=True)
    assert (writes(evidence, start=30.1), evidence.lives[0].summary["passed"]) == ([], True)


def test_a_run_that_is_killed_in_its_first_tick_resumes_between_two_analyses():
    analysed = replace(HEAT, trip=(("a0",),), analyser="a0", ride_through=1)
    assert 14 not in writes(trial([analysed], Restart(0.05, "kill", 2.5)), end=30)


def test_a_false_reading_leaves_no_mark_through_a_restart():
    loop = replace(HEAT, law="imc", estimator="measured")
    restarts = Restart(5.5, "kill", 2), Restart(12.5, "kill", 2)
    evidence = trial([loop], Trouble("false", "y00", 3.5, 13.5, -3276.8), *restarts, end=45.25)
    assert evidence.outputs["y00"][-1][1] == pytest.approx(61, abs=0.5)


def test_a_spike_on_a_readback_is_retracted_without_waiting_for_an_analyser():
    analysed = replace(heat(readback=True), law="imc", trip=(("a0",),), analyser="a0")
    evidence = trial([analysed], Trouble("false", "u00.readback", 14.5, 15.5, -3276.8))
    assert min(writes(evidence, start=16, end=30)) > 50


def test_a_false_readback_leaves_no_mark_through_a_restart():
    spike = Trouble("false", "u00.readback", 6.5, 8.2, -3276.8)
    evidence = trial([replace(heat(readback=True), law="imc")], spike, Restart(7.25, "stop", 0.5))
    assert min(writes(evidence, start=14, end=30)) > 50  # once it has eased back from 14
