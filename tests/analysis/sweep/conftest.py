from pathlib import Path

import pytest

MODEL = """
time_unit = "s"
parameters = { gain = 2, tau = 10, runaway = 0 }
states = { x = 0 }
inputs = { u = 0 }
derivatives = { x = "(gain * u - x) / tau + runaway * x^2" }
"""
RUN = """model = "models/lag.toml"
duration = "100 s"

[plant]
noise = { x = 0.001 }

[loops.x]
law = "shortest_horizon"
sample_time = "0.5 s"
setpoint = { x = 1 }
manipulate = { u = { min = -5, max = 5 } }
time_constant = "5 s"

[[expect]]
name = "settles"
signal = "x.true"
band = 0.02
settling_time = "60 s"
"""


@pytest.fixture
def run_file(monkeypatch, tmp_path):
    """Writes run.toml, with more text at its end, and its model, in the working folder."""
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    Path("models/lag.toml").write_text(MODEL)

    def write(more=""):
        Path("run.toml").write_text(RUN + more)
        return "run.toml"

    return write
