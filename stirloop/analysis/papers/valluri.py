"""The closed-loop results of Valluri, Soroush and Nikravesh (1998)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stirloop.analysis.papers.cases import Cases
from stirloop.analysis.papers.claim import Claim, judged
from stirloop.plants.builtin import load_model

_claim = partial(judged, "Valluri 1998")


def claims(case: Cases) -> Iterator[Claim]:
    free = case("valluri_linear")
    gap = np.abs(free.y - (1 - np.exp(-free.time / 20))).max()
    yield _claim("example 1", "y follows 1/(20 s + 1)", f"within {gap:.3f} at Ts = 1 s", gap < 0.02)
    aware, clipped = case("valluri_linear_limited").iae, case("valluri_linear_clipped").iae
    yield _claim(
        "example 1, limited",
        "clipping degrades ordinary IMC",
        f"IAE {clipped:.1f}, against {aware:.1f}",
        clipped > 1.2 * aware,
    )
    yield from _bioreactor(case)
    yield from _reactor(case)


def _bioreactor(case: Cases) -> Iterator[Claim]:
    for letter in "ab":
        free, plain, modified, conditional = (case(f"valluri_{letter}{n}") for n in (1, 2, 3, 4))
        label = f"{letter.upper()}1 to {letter.upper()}4"
        yield _claim(
            label,
            "best is no limit, then modified, conditional, plain",
            f"IAE {free.iae:.3g}, {modified.iae:.3g}, {conditional.iae:.3g}, {plain.iae:.3g}",
            free.iae < modified.iae < conditional.iae < plain.iae,
        )
        times = [item.at_upper_limit_s for item in (conditional, modified, plain)]
        yield _claim(
            label,
            "conditional leaves the limit first, plain last",
            f"{times[0]:.0f}, {times[1]:.0f} and {times[2]:.0f} s at the limit",
            times[0] < times[1] < times[2],
        )
    wound, unwound = case("valluri_a2").y.max(), case("valluri_a3").y.max()
    yield _claim(
        "A2, A3",
        "plain overshoots; modified does not",
        f"S peaks at {wound:.3f} and {unwound:.3f}",
        wound > 0.42 and unwound < 0.404,
    )


def _reactor(case: Cases) -> Iterator[Claim]:
    free = case("valluri_c1")
    # The solution of y + 110 y' + 1000 y'' = 1.32 from y = 0.1 and the plant's first slope.
    start = load_model("parallel_reactions_cstr").with_values(initial={"CA": 0.1, "T": 295.2})
    rate = start.function("rate", [start.rhs[0]])
    slope = float(rate(start.initial_state, start.initial_inputs, start.parameter_values))
    weights = np.linalg.solve(np.array([[1, 1], [-0.01, -0.1]]), np.array([0.1 - 1.32, slope]))
    gap = np.abs(1.32 + np.exp(np.outer(free.time, [-0.01, -0.1])) @ weights - free.y).max()
    yield _claim(
        "C1",
        "the requested response, at an extreme heat input",
        f"within {gap:.4f} over 20 s at Ts = 10 ms; Q(0) = {free.u[0]:.3g}",
        gap < 0.005,
    )
    for name, printed in (("c2", "overshoots, then reaches"), ("d2", "with model error, reaches")):
        run = case(f"valluri_{name}")
        temperature = run.record["T.true"][-1]
        yield _claim(
            name.upper(),
            f"error feedback {printed} (1.3, 400) at Q = -1.03",
            f"peak {run.y.max():.2f}; ({run.y[-1]:.3f}, {temperature:.2f}) at Q = {run.u[-1]:.3f}",
            abs(run.error[-1]) < 0.01 and abs(temperature - 400) < 1 and run.y.max() > 1.5,
        )
    cold = case("valluri_c3")
    yield _claim(
        "C3, D4",
        "clipped IMC ends at low conversion",
        f"CA = {cold.y[-1]:.2f}, T = {cold.record['T.true'][-1]:.1f}",
        cold.y[-1] > 7,
    )
    broken = case("valluri_d3")
    when = broken.first_time(broken.record["law.status"] == "held")
    yield _claim(
        "D3",
        "clipped IMC with model error breaks down after 3000 s",
        f"its inverse diverges at {when:.0f} s",
        3000 < when < 4000,
    )
