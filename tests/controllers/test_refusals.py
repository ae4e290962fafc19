"""A law asked to do what it cannot says why, and what to use instead."""

import re

import pytest

from stirloop import InputError
from tests.building import model_tables, run

COLD = {"model": "cold_feed_cstr", "setpoint": {"T": 322}, "manipulate": {"F": {}}}
BIO = {"model": "bioreactor", "setpoint": {"S": 0.4}, "manipulate": {"D": {}}}
LAG = {"model": "first_order", "setpoint": {"y": 1}, "manipulate": {"u": {}}}
BOTH = {"model": "van_de_vusse", "setpoint": {"CB": 1, "T": 112}, "manipulate": {"D": {}, "QK": {}}}
SHORTEST = {"law": "shortest_horizon", "time_constant": "15 min"}
FEEDBACK = {"law": "model_state_feedback", "time_constant": "15 min"}
DMC = {"law": "nonlinear_dmc"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (COLD | SHORTEST, r"nonminimum phase at T = 322 \(zero at \+4.94.*model_state_feedback"),
        (COLD | SHORTEST | {"law": "nonlinear_imc"}, "nonminimum phase"),
        (COLD | FEEDBACK | {"setpoint": {"T": 350}}, "nearest is T = 346.1.*nonlinear_dmc"),
        (COLD | FEEDBACK | {"events": [{"at": "1 h", "setpoint": {"T": 350}}]}, "no steady state"),
        (COLD | FEEDBACK | {"auxiliary_output": "T"}, "auxiliary_output: .*unstable zero"),
        (COLD | FEEDBACK | {"auxiliary_output": "T + cA"}, "not statically equivalent"),
        (COLD | FEEDBACK | {"auxiliary_output": "T + Ca"}, "auxiliary_output: .*did you mean 'cA'"),
        (BIO | SHORTEST, 'estimator: the model is unstable at S = 0.4.*"ekf" or "measured"'),
        (BIO | FEEDBACK, "unstable"),
        (BIO | DMC, "unstable"),
        (BIO | {"law": "dmc"}, "unstable"),
        (BIO | SHORTEST | {"law": "imc"}, "unstable"),
        (BIO | SHORTEST | {"initial": {"S": 0, "X": 0.01}}, "unstable"),
        (BOTH | SHORTEST, "decoupling matrix is singular.*nonlinear_dmc"),
        (BOTH | {"law": "pid", "gain": 1}, "one input and one output"),
        (BOTH | SHORTEST | {"setpoint": {"T": 112}}, "as many inputs as setpoints"),
        (BOTH | DMC | {"deadtime": {"D": "1 min"}}, "share one deadtime"),
        (LAG | {"law": "shortest_horizon", "gamma": [1, 2]}, "relative order of y is 1"),
        (LAG | SHORTEST | {"gamma": [1]}, "either gamma or time_constant"),
        (LAG | SHORTEST | {"estimator": "measured", "deadtime": {"y": "5 s"}}, '"ekf"'),
        (LAG | SHORTEST | {"estimate": ["tau"]}, 'is for estimator = "ekf"'),
        (LAG | SHORTEST | {"estimator": "ekf", "estimate": ["taw"]}, "did you mean 'tau'"),
        (LAG | DMC | {"prediction_horizon": 3, "move_horizon": 4}, "above the prediction horizon"),
        (LAG | DMC | {"move_weights": {"y": 1}}, "unknown input 'y'"),
        (LAG | SHORTEST | {"model": model_tables({"y": "-y"})}, "u has no effect on y"),
        (LAG | {"law": "batch_target", "until": "x > 5"}, "until: .*does not end"),
    ],
)
def test_refusal(keys, message):
    with pytest.raises(InputError, match=message):
        run(sample_time="10 s", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (LAG | SHORTEST | {"manipulate": {"u": {"max": 0.3}}}, "y = 1 needs u = 0.5, beyond"),
        (
            COLD | FEEDBACK | {"setpoint": {"T": 350}, "manipulate": {"F": {"max": 0.3}}},
            "no steady",
        ),
        (LAG | SHORTEST | {"time_constant": "15 s"}, "sample_time is long.*about 1.5 s"),
    ],
)
def test_warning(keys, message):
    assert re.search(message, "\n".join(run(sample_time="10 s", **keys).warnings))
