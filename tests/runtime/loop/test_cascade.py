import asyncio

import numpy as np
import pytest

from stirloop.runtime.recording.reader import Store
from tests.runtime.rig import assert_replays, at, limited, modes, reactor, simulate


def cascade(*events, law="pid", **inner):
    """The outer loop holds y, a lag of T, through the setpoint of T."""
    run = reactor(law, *events, top={"duration": "300 s"}, **inner)
    run["model"]["states"]["y"] = {"initial": 50.0}
    run["model"]["derivatives"]["y"] = "(T - y) / 20"
    outer = {"law": "pid", "sample_time": "2 s", "gain": 1.0, "integral_time": "20 s"}
    outer |= {"setpoint": {"y": 60}, "manipulate": {"T": {"min": 0, "max": 100, "cascade": "heat"}}}
    return run | {"loops": {"outer": outer, **run["loops"]}}


def test_the_outer_loop_reaches_its_setpoint_through_the_inner_one(tmp_path):
    recording = simulate(tmp_path, cascade())
    assert recording["outer"]["y"][-1] == pytest.approx(60, abs=0.01)
    assert recording["heat"]["T.setpoint"][::2].tolist() == recording["outer"]["T"].tolist()


def test_it_does_not_wind_up_while_the_inner_loop_is_limited(tmp_path):
    lifted = at(150, loop="heat", limits={"u": {"max": 90}})
    outer = simulate(tmp_path, cascade(lifted, manipulate=limited(max=52)))["outer"]
    # A plain integral of this error of 7.7 would have reached 100.
    assert outer["T"][75] == pytest.approx(outer["y"][75] + 1.1 * (60 - outer["y"][75]), abs=0.1)
    assert outer["y"].max() < 60.5


def test_it_stands_by_while_the_inner_loop_is_out_of_auto(tmp_path):
    events = at(21, loop="heat", mode="manual", manual={"u": 40}), at(151, loop="heat", mode="auto")
    recording = simulate(tmp_path, cascade(*events))
    outer, inner = recording["outer"], recording["heat"]
    assert modes(outer) == [(0, "auto"), (22, "advisory"), (152, "auto")]
    assert np.ptp(inner["T.setpoint"][20:153]) == 0
    assert inner["u"][151] == 40
    assert outer["y"].max() < 61
    assert outer["y"][-1] == pytest.approx(60, abs=0.1)


def test_a_cascade_replays_also_where_the_inner_loop_previews_a_ramp_of_its_own(tmp_path):
    events = [
        at(10, loop="outer", mode="advisory"),
        at(12, loop="heat", setpoint={"T": [["20 s", 40]]}),
        at(24, loop="outer", mode="auto"),
    ]
    recording = simulate(tmp_path, cascade(*events, law="nonlinear_dmc") | {"duration": "41 s"})
    asyncio.run(assert_replays(Store(recording.path)))
