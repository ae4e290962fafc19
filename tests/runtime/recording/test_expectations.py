from xml.etree import ElementTree

import pytest

from stirloop.base.errors import InputError
from tests.runtime.rig import fault, simulate, write

# y = 2 (1 - exp(-t / 100 s)) comes within 0.1 of 2 at 299.6 s, and its IAE is 198.65.
HOLDS_AND_FAILS = [
    ({"signal": "y", "band": 0.1}, "settling_time", "300 s", "299 s"),
    ({"signal": "y", "band": 0.1}, "start", "300 s", "299 s"),
    ({"signal": "y"}, "max_iae", 198.7, 198.6),
    ({"signal": "y", "end": "100 s"}, "max", 1.27, 1.26),
    ({"signal": "y.true", "start": "100 s"}, "min", 1.26, 1.27),
    ({"signal": "y", "min": 0}, "end", "500 s", "501 s"),
    ({}, "mode", "manual", "auto"),
    ({}, "max_missed_ticks", 2, 1),
]


def step_test(expect, *events):
    model = {"time_unit": "s", "states": {"y": {"initial": 0}}, "inputs": {"u": {"initial": 1}}}
    loop = {"law": "pid", "gain": 1, "sample_time": "1 s", "mode": "manual"}
    return {
        "model": model | {"derivatives": {"y": "(2 * u - y) / 100"}},
        "duration": "500 s",
        "loops": {"lag": loop | {"setpoint": {"y": 2}, "manipulate": {"u": {}}}},
        "events": [fault(400, "slow", 1, delay="2.5 s"), *events],
        "expect": expect,
    }


def test_each_kind_passes_and_fails_at_the_closed_form_value(tmp_path):
    expect = [{**base, key: value} for base, key, *values in HOLDS_AND_FAILS for value in values]
    verdicts = simulate(tmp_path, step_test(expect)).summary["expectations"]
    assert [verdict["passed"] for verdict in verdicts] == [True, False] * len(HOLDS_AND_FAILS)


def test_an_unknown_signal_is_refused_before_the_run(tmp_path):
    with pytest.raises(InputError, match=r"expect\.1\.signal.*did you mean 'y'"):
        simulate(tmp_path, step_test([{"signal": "Y", "max": 1}]))


@pytest.mark.parametrize(
    ("most", "events", "failed"),
    [(3, [], []), (1, [], ["<a> & b"]), (3, [fault(9, "bad", 9)], ["ends without a fault"])],
)
def test_the_status_and_the_junit_file_say_what_failed(tmp_path, cli, most, events, failed):
    file = write(tmp_path, step_test([{"name": "<a> & b", "signal": "y", "max": most}], *events))
    result = cli("run", file, "--junit", "out.xml")
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    assert result.status == result.out.count("FAIL") == len(failed)
    assert (suite.get("tests"), suite.get("failures")) == ("2", str(len(failed)))
    assert [case.get("name") for case in suite.findall("testcase[failure]")] == failed


def test_a_recording_is_never_overwritten_even_by_a_restart_with_the_same_line(tmp_path, cli):
    line = "run", write(tmp_path, step_test([])), "--record", "a.sqlite", "--junit", "a.xml"
    assert [cli(*line).status, cli(*line).status, cli(*line, "--resume").status] == [0, 2, 0]
    assert {path.stem for path in tmp_path.glob("a*")} == {"a", "a-2"}
