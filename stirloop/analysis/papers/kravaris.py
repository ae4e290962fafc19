"""The closed-loop results of Kravaris, Daoutidis and Wright (1994)."""

from collections.abc import Iterator
from functools import partial

from stirloop.analysis.papers.cases import Cases
from stirloop.analysis.papers.claim import Claim, judged

_claim = partial(judged, "Kravaris 1994")


def claims(case: Cases) -> Iterator[Claim]:
    step = case("kravaris_step")
    yield _claim(
        "step to 322 K",
        "inverse response, then the setpoint at high conversion",
        f"rises to {step.y.max():.2f} K; ends at {step.y[-1]:.2f} K, F = {step.u[-1]:.4f}",
        step.y.max() > 333 and abs(step.error[-1]) < 0.02 and step.u[-1] < 0.44,
    )
    for name, label, printed in (
        ("wrong_start", "wrong initial state", "copes"),
        ("model_error", "10% model error", "copes"),
        ("feed_temperature", "feed 5 K warmer", "returns to the setpoint"),
        ("feed_concentration", "feed 15% richer", "returns to the setpoint"),
        ("deadtime_ignored", "deadtime 1000 s, ignored", "still satisfactory"),
    ):
        run = case(f"kravaris_{name}")
        hours = run.settling_s(0.2) / 3600
        ours = f"within 0.2 K after {hours:.2f} h; IAE {run.iae:.2f} K h"
        yield _claim(label, printed, ours, hours < 6 and run.u[-1] < 0.44)
    delayed = case("kravaris_deadtime")
    gap = abs(delayed.u - step.u).max()
    yield _claim(
        "deadtime 1000 s, known",
        "the same response, delayed",
        f"F is {gap:.1g} from the run without deadtime",
        gap < 1e-3,
    )
