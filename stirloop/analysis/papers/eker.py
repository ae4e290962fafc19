"""The results of Eker and Nikolaou: linear IMC on nonlinear reactors."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stirloop.analysis.papers import eker_bounds
from stirloop.analysis.papers.cases import Cases, Response
from stirloop.analysis.papers.claim import Claim, Verdict, judged

_claim = partial(judged, eker_bounds.PAPER)


def _late_error(run: Response) -> float:
    """The largest error over the run's last quarter, as a share of the step."""
    return float(np.abs(run.error[run.time >= 0.75 * run.time[-1]]).max() / abs(run.error[0]))


def claims(case: Cases) -> Iterator[Claim]:
    yield from _closed_loop(case)
    yield from eker_bounds.claims()


def _closed_loop(case: Cases) -> Iterator[Claim]:
    for name, label, printed, settles, expected in (
        ("tracked", "two CSTRs, step 4.2e-3", "tracked", True, Verdict.HOLDS),
        ("limit_cycle", "two CSTRs, step 5.2e-3", "fails", False, Verdict.HOLDS),
        ("delay_slow", "5 min delay, filter 10 min", "works", True, Verdict.HOLDS),
        ("delay_linear", "same, 0.1 min, linear plant", "stable", True, Verdict.NOT_REPRODUCED),
    ):
        error = _late_error(case(f"eker_{name}"))
        ours = f"late error {error:.1%} of the step" if error < 10 else "grows without bound"
        yield _claim(label, printed, ours, (error < 0.02) == settles, expected=expected)
    fast = case("eker_delay_fast")
    minutes = fast.first_time(fast.u < 0) / 60
    ours = f"asks for a negative flow at {minutes:.1f} min"
    yield _claim("same, 0.1 min, two CSTRs", "fails", ours, minutes < 10)
    held, lost = case("eker_inverse_held"), case("eker_inverse_escapes")
    yield _claim(
        "unstable inverse, step 5.5 K",
        "escapes to -174.3 K",
        f"5.5 K ends at {held.y[-1] - held.y[0]:+.2f}; 5.6 K at {lost.y[-1] - lost.y[0]:+.1f}",
        held.y[-1] - held.y[0] < -170,
        nearly=lost.y[-1] - lost.y[0] < -170,
        expected=Verdict.APPROXIMATE,
    )
