"""A false reading leaves no lasting mark, and a true one is never taken back."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest

import stirloop
from stirloop.controllers.law import Law
from stirloop.controllers.registry import LAWS
from stirloop.controllers.settings import LawSettings
from stirloop.models.integrator import Integrator
from tests.building import model, model_tables, run

REACTOR = {
    "derivatives": {
        "C": "(2 - C) / 1200 - rate",
        "T": "(feed - T) / 1200 + 20 * rate + cooling * (Tj - T)",
    },
    "states": {"C": {"initial": 1, "min": 0}, "T": 330},
    "inputs": {"Tj": {"initial": 330, "min": 290, "max": 350}, "feed": 310},
    "parameters": {"cooling": 0.005},
    "definitions": {"rate": "exp(6000 * (1 / 330 - 1 / T)) * C / 1200"},
}
RESPONSE = {"time_constant": "3 min"}
TUNINGS = {
    "shortest_horizon": RESPONSE,
    "model_state_feedback": RESPONSE,
    "nonlinear_dmc": {"prediction_horizon": 20},
    "dmc": {"prediction_horizon": 20},
    "imc": RESPONSE | {"filter_order": 2},
    "nonlinear_imc": RESPONSE,
}
MEASURED = {"estimator": "measured"}
ESTIMATORS = [
    {},
    {"reset": {"T": "T"}},
    MEASURED,
    {"estimator": "ekf"},
    {"estimator": "ekf", "estimate": ["cooling"]},
]
PID = {"gain": 3, "integral_time": "5 min", "derivative_time": "20 s"}


@dataclass
class Trace:
    moves: np.ndarray
    errors: np.ndarray
    retracted: dict[int, tuple[str, ...]]

    def wrongly_limited(self, start):
        """Samples on a limit with an error that calls for the other one."""
        moves, errors = self.moves[start:], self.errors[start:]
        return int((((moves >= 350) & (errors > 1)) | ((moves <= 290) & (errors < -1))).sum())


class Rig:
    """The reactor under `Controller.step`, with readings that can be tampered with."""

    def __init__(self, law="shortest_horizon", delay=0, **keys):
        keys = TUNINGS.get(law, {}) | keys | ({"deadtime": {"T": f"{delay}0 s"}} if delay else {})
        loop = {"sample_time": "10 s", "setpoint": {"T": 335}, "manipulate": {"Tj": {}}}
        self.run = run(model_tables(**REACTOR), law=law, **loop | keys)
        self.controller = self.run.controller()
        self.compensator = self.controller._compensator
        self._model, self._delay = model(**REACTOR), delay
        self._plant = Integrator(self._model)

    def go(self, samples, false=None, forced=(), real=None, noise=0.0, watch=None):
        """`false` and `real` give, by sample, wrong readings and the plant's own inputs."""
        plant, random = self._plant, np.random.default_rng(1)
        plant.state[:], plant.inputs[:] = self._model.initial_state, self._model.initial_inputs
        c, t = map(self._model.state_names.index, ("C", "T"))
        jacket, feed = map(self._model.input_names.index, ("Tj", "feed"))
        self.compensator.started, self.compensator.sample.limiter.previous = False, [330.0]
        moves, past, retracted = [], [], {}
        for k in range(samples):
            changes = (real or {}).get(k, {})
            plant.inputs[feed] = changes.get("feed", 310)
            past.append(plant.state[t])
            readings = dict(zip(self._model.input_names, plant.inputs, strict=True))
            readings["C"] = plant.state[c] + noise / 30 * random.normal()
            readings["T"] = past[max(k - self._delay, 0)] + noise * random.normal()
            move = self.controller.step(readings | (false or {}).get(k, {})).inputs["Tj"]
            if k < len(forced):
                self.compensator.sample.limiter.previous = [move := forced[k]]
            if self.compensator.retracted:
                retracted[k] = self.compensator.retracted
            if watch:
                watch(k)
            plant.inputs[jacket] = changes.get("Tj", move)
            plant.advance(10)
            moves.append(move)
        return Trace(np.array(moves), np.array(past) - 335, retracted)

    def mark(self, false, wait=0, **keys):
        """The run, and how far its moves are from those with the false readings marked bad.

        Both plants get the same inputs until the verdict, so only memory can differ.
        """
        end = max(false) + 1 + wait
        trace = self.go(end + 40, false, **keys)
        bad = {k: dict.fromkeys(readings) for k, readings in false.items()}
        twin = self.go(end + 40, bad, trace.moves[:end], **keys)
        return trace, np.abs(trace.moves - twin.moves).max()


def stretch(start, count, **readings):
    return dict.fromkeys(range(start, start + count), readings)


@pytest.mark.parametrize("keys", ESTIMATORS, ids=str)
@pytest.mark.parametrize("law", TUNINGS)
def test_every_law_and_estimator_is_as_if_the_reading_had_been_bad(law, keys):
    rig = Rig(law, **keys)
    for value, count in ((3276.7, 1), (0, 5), (360, 2)):
        trace, mark = rig.mark(stretch(40, count, T=value), noise=0.1)
        assert trace.retracted == {40 + count: ("T",)}
        # A law that keeps its target from `compute` misses those of the stretch.
        assert mark < (0.5 if law in ("imc", "nonlinear_imc") else 0.01)


@pytest.mark.parametrize("value", [32767, -32767, 1e30])
@pytest.mark.parametrize("count", [1, 30, 500])
def test_a_pid_with_a_derivative_does_not_stay_on_its_limit(value, count):
    trace = Rig("pid", **PID).go(count + 140, stretch(40, count, T=value))
    assert trace.retracted == {40 + count: ("T",)}
    assert trace.wrongly_limited(40 + count) == 0


def test_a_plain_integral_winds_up_on_a_limit_but_not_on_a_false_reading():
    rig = Rig(integral="plain", **MEASURED)
    assert rig.go(200, stretch(40, 5, T=3276.7)).wrongly_limited(45) == 0
    assert rig.go(300, forced=[290.0] * 100).wrongly_limited(100) > 30


def test_a_plug_in_law_is_covered(monkeypatch):
    class Summing(Law[LawSettings]):
        Settings = LawSettings

        def start(self):
            self.memory.setdefault("sum", np.zeros(1))[0] = self.sample.applied[0]

        def compute(self):
            error = self.sample.setpoint[0] - self.sample.predicted[0] - self.sample.offset[0]
            self.memory["sum"] += 0.1 * error
            return [self.memory["sum"].item() + 3 * error]

    monkeypatch.setattr(LAWS, "get", lambda name: Summing)
    trace, mark = Rig("summing").mark(stretch(60, 1, T=32767))
    assert trace.retracted == {61: ("T",)} and mark < 0.1


@pytest.mark.parametrize(
    "values",
    [
        [3276.7, None, None, 3276.7],
        [32767, -32767, 0, 5000],
        [1000, 1700, 2400, 3000, 3000],
        [335 + 3000 * 0.5**k for k in range(10)],
    ],
    ids=["with bad ones", "garbage", "rising", "filtered"],
)
def test_a_false_stretch_of_any_shape(values):
    false = {60 + k: {"T": value} for k, value in enumerate(values)}
    trace = Rig(**MEASURED).go(200, false)
    assert trace.wrongly_limited(60 + len(values)) == 0
    assert abs(trace.errors[-1]) < 0.1


def test_repeated_spikes_do_not_come_to_pass_for_noise():
    false = {k: {"T": 3276.7} for k in range(40, 100, 2)}
    trace, mark = Rig(**MEASURED).mark(false)
    assert list(trace.retracted) == [k + 1 for k in false] and mark < 0.01


def test_two_signals_false_at_overlapping_times():
    false = stretch(40, 3, C=50) | stretch(43, 2, C=50, T=0) | stretch(45, 3, T=0)
    trace, mark = Rig("model_state_feedback", **MEASURED).mark(false)
    assert trace.retracted == {45: ("C",), 48: ("T",)} and mark < 0.01


def test_a_late_and_slow_reading():
    rig = Rig("imc", delay=6, estimator="ekf", interval={"T": "40 s"}, filter_order=1)
    held = {k: {"T": None} for k in range(120) if k % 4}
    trace = rig.go(120, held | {60: {"T": 0}})
    twin = rig.go(120, held | {60: {"T": None}}, trace.moves[:64])
    assert trace.retracted == {64: ("T",)}
    assert trace.moves == pytest.approx(twin.moves, abs=0.01)


@pytest.mark.parametrize(
    "false",
    [
        stretch(0, 1, T=3276.7),
        stretch(0, 30, T=0),
        stretch(40, 1100, T=0),
        {40 + k: {"T": 335 + 4 * k} for k in range(200)},
        stretch(40, 200, T=331),
    ],
    ids=["first", "from the start", "beyond the log", "drift", "frozen"],
)
def test_a_stretch_whose_beginning_was_not_seen(false):
    end = max(false) + 1
    trace = Rig(integral="plain", **MEASURED).go(end + 3, false)
    fresh = Rig(integral="plain", **MEASURED)

    def restart(k):
        fresh.compensator.started &= k != end - 1

    assert trace.moves == pytest.approx(fresh.go(end + 3, false, watch=restart).moves)


@pytest.mark.parametrize("delay", [0, 6])
@pytest.mark.parametrize("start", [0, 40])
@pytest.mark.parametrize("readings", [{"feed": 3276.7}, {"feed": 0}, {"Tj": 3276.7}, {"Tj": 0}])
def test_false_disturbances_and_readbacks(readings, start, delay):
    rig = Rig("model_state_feedback", delay, estimator="ekf")
    trace, mark = rig.mark(stretch(start, 5, **readings), wait=delay)
    # A readback this far out needs no word from the delayed output.
    assert trace.retracted == {start + 5 + delay * ("feed" in readings): tuple(readings)}
    # Nothing says what the input was before the first sample.
    assert mark < (0.01 if start or "feed" in readings else 3)


@pytest.mark.parametrize("keys", [{}, MEASURED, {"estimator": "ekf", "delay": 6}], ids=str)
def test_real_pulses_and_noise_change_no_bit(keys):
    real = stretch(40, 1, feed=500) | stretch(80, 20, feed=100) | stretch(130, 3, Tj=200)
    rig = Rig("model_state_feedback", **keys)
    trace = rig.go(200, real=real, noise=0.3)
    rig = Rig("model_state_feedback", **keys)
    rig.compensator._retractor.passes = lambda *readings: True
    assert trace.retracted == {}
    assert trace.moves.tolist() == rig.go(200, real=real, noise=0.3).moves.tolist()


@pytest.mark.parametrize("keys", [{"law": "pid", "gain": 0.3, "integral_time": "1 s"}, {}], ids=str)
def test_a_fast_noisy_process_near_zero_is_believed(keys):
    tables = model_tables({"y": "2 * u - y"})
    keys = keys or {"law": "nonlinear_dmc", "estimator": "measured"}
    loop = {"sample_time": "1 s", "setpoint": {"y": 0}, "manipulate": {"u": {}}}
    controller = run(tables, **loop | keys).controller()
    random, y = np.random.default_rng(2), 0.0
    for k in range(2000):
        u = controller.step({"y": y + 0.05 * random.normal()}, {"y": k // 100 % 2}).inputs["u"]
        y += -math.expm1(-1) * (2 * u - y)
        assert controller._compensator.retracted == ()


@pytest.mark.parametrize("law", ["model_state_feedback", "nonlinear_dmc", "imc"])
def test_an_excursion_that_the_model_missed_is_not_learnt_as_drift(law):
    trace = Rig(law, **MEASURED).go(
        300,
        stretch(40, 100, T=None, C=None, feed=310),
        real=stretch(40, 100, feed=450),
    )
    assert trace.errors[140] > 15 and trace.retracted == {}
    assert trace.errors[140:].min() > -2


def test_a_fresh_start_forgets_a_doubt():
    rig = Rig(**MEASURED)
    first = rig.go(60, stretch(50, 10, T=3276.7))
    again = rig.go(60, stretch(50, 10, T=3276.7))
    assert again.retracted == {} and again.moves.tolist() == first.moves.tolist()


def test_the_state_saved_during_an_absurd_reading_is_the_one_before_it():
    rig, saved = Rig(**MEASURED), []
    rig.go(45, stretch(40, 5, T=3276.7), watch=lambda k: saved.append(rig.compensator.save()))
    assert json.dumps(saved[44]) == json.dumps(saved[39]) != json.dumps(saved[38])


def test_a_batch_keeps_its_reference():
    tables = model_tables({"X": "0.01", "y": "u"}, states={"X": 0, "y": 10})
    loop = {"sample_time": "5 s", "setpoint": {"y": 20}, "manipulate": {"u": {"min": 0, "max": 1}}}
    controller = run(tables, law="batch_target", until="X >= 1", **loop).controller()
    y = 10.0
    for k in range(19):
        y += 5 * controller.step({"y": -32767 if k == 1 else y}).inputs["u"]
    assert y == pytest.approx(20, abs=0.01)


def test_a_spike_in_the_inner_loop_of_a_cascade():
    outer = {"law": "pid", "sample_time": "10 s", "gain": -40, "integral_time": "10 min"}
    outer |= {"setpoint": {"C": 0.9}, "manipulate": {"T": {"min": 315, "max": 350, "cascade": "b"}}}
    inner = {"law": "shortest_horizon", "sample_time": "10 s", "time_constant": "2 min"}
    inner |= {"setpoint": {"T": 330}, "manipulate": {"Tj": {}}, "model": model_tables(**REACTOR)}
    text = json.dumps(model_tables(**REACTOR)).replace("T)", "temp)").replace('"T"', '"temp"')
    plant = json.loads(text) | {"outputs": {"T": "temp + glitch"}}
    plant["parameters"]["glitch"] = 0
    events = [{"at": "1 h", "plant": {"glitch": 32000}}, {"at": "3605 s", "plant": {"glitch": 0}}]
    outer["model"] = inner["model"]
    tables = {"model": plant, "duration": "90 min", "loops": {"a": outer, "b": inner}}
    record = stirloop.Run(tables | {"events": events}).simulate()["b"]
    assert record["T"].max() > 32000
    assert np.abs(record["temp.true"][360:] - record["temp.true"][359]).max() < 3
