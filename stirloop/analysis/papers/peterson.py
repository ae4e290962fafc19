"""The results of Peterson, Hernandez, Arkun and Schork (1992), on a reconstructed reactor."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from stirloop.analysis.papers.cases import Cases, Response
from stirloop.analysis.papers.claim import Claim, Verdict, judged
from stirloop.base.arrays import Array
from stirloop.models.integrator import Integrator
from stirloop.models.model import Model
from stirloop.plants.builtin import load_model

_claim = partial(judged, "Peterson 1992")
_FAILS = Verdict.NOT_REPRODUCED


def claims(case: Cases) -> Iterator[Claim]:
    yield from _temperature(case)
    yield from _open_loop(case("peterson_isothermal"), load_model("mma_semibatch"))
    yield from _molecular_weight(case)


def _temperature(case: Cases) -> Iterator[Claim]:
    held, ramp = case("peterson_isothermal"), case("peterson_ramp")
    peak = held.time[held.record["Q.true"].argmax()] / 3600
    ours = f"{peak:.2f} h; the charge was chosen for it"
    yield _claim("340 K", "the heat peaks at 3 h", ours, abs(peak - 3) < 0.15)
    worst = max(np.abs(held.error).max(), np.abs(ramp.error).max())
    yield _claim(
        "340 K and ramp", "on setpoint at each sample", f"within {worst:.0e} K", worst < 1e-3
    )
    weak, tight = (np.abs(case(f"peterson_{n}_pi").error).max() for n in ("weak", "tight"))
    yield _claim(
        "PI on the ramp",
        "sluggish, then unstable after 2 h",
        f"a weak PI is {weak:.1f} K off; a tight one only {tight:.2f} K",
        min(weak, tight) > 2,
        nearly=weak > 2,
        expected=Verdict.APPROXIMATE,
    )


def _open_loop(run: Response, model: Model) -> Iterator[Claim]:
    """Short experiments on the model, from the states that the closed loop passed through."""
    states = np.column_stack(run.record.numbers(*(f"{name}.true" for name in model.state_names)))
    flow = Integrator(model)

    def temperature_after(row: int, seconds: float, nudge: float = 0.0) -> float:
        flow.state[:], flow.inputs[0] = states[row], run.u[row] + nudge
        flow.advance(seconds)
        return float(flow.state[0])

    rows, peak = range(0, len(states) - 1, 20), int(run.record["Q.true"].argmax())
    runaway = temperature_after(int(np.searchsorted(run.time, 9000)), 1500) - 340
    ours = f"{runaway:+.1f} K, 25 min after freezing Tj at 2.5 h"
    yield _claim("gel region", "unstable in open loop", ours, runaway > 2)
    ripple = max(abs(temperature_after(row, 6) - 340) for row in rows)
    printed = "ripple between samples of tenths of a kelvin"
    yield _claim("340 K", printed, f"{ripple:.0e} K", ripple > 0.05, expected=_FAILS)
    drift = abs(temperature_after(peak, 36) - 340)
    printed = "runs away if Tj is held over two samples"
    yield _claim("heat peak", printed, f"{drift:.0e} K after three", drift > 1, expected=_FAILS)
    gains = [temperature_after(row, 12, 1.0) - temperature_after(row, 12) for row in rows]
    yield _claim(
        "340 K",
        "the gain rises by 2.5 decades",
        f"{min(gains):.4f} to {max(gains):.4f} over one sample",
        math.log10(max(gains) / min(gains)) > 1,
        expected=_FAILS,
    )
    weights = [_final_weight(model, pulse) for pulse in (0, 20, 40)]
    yield _claim(
        "one pulse",
        "the final Mn rises with its height",
        "falls: " + ", ".join(f"{weight:,.0f}" for weight in weights) + " at 0, 20, 40 mL/min",
        weights[0] < weights[1] < weights[2],
        expected=_FAILS,
    )


def _final_weight(model: Model, pulse: float) -> float:
    """Mn at 85% conversion of an isothermal batch, after a first pulse of 12 min."""
    model = model.with_state_as_input("T")
    flow, outputs = Integrator(model), model.function("end", [model.output_vector(["X", "Mn"])])
    rows: list[Array] = []
    while not rows or rows[-1][0] < 0.85:
        flow.inputs[model.input_names.index("q")] = pulse if len(rows) < 60 else 0.0
        flow.advance(12)
        rows.append(outputs(flow.state, flow.inputs, flow.parameters).full().ravel())
    return float(np.interp(0.85, *np.array(rows).T))


def _molecular_weight(case: Cases) -> Iterator[Claim]:
    def final(name: str) -> float:
        return float(case(f"peterson_{name}", "weight").y[-1])

    for target in (195_000, 175_000):
        weight = final(str(target))
        yield _claim(
            "multirate", f"Mn {target:,}", f"{weight:,.0f}", abs(weight / target - 1) < 2e-3
        )
    excess = final("inhibitor_open") - final("175000")
    yield _claim(
        "inhibitor, no feedback",
        "Mn about 2,000 too high",
        f"{excess:+,.0f}",
        abs(excess - 2000) < 500,
        nearly=500 < excess < 10_000,
        expected=Verdict.APPROXIMATE,
    )
    for name, label, expected in (
        ("inhibitor_bias", "inhibitor, offset feedback (eq 30)", _FAILS),
        ("inhibitor", "inhibitor, state corrected (our extension)", Verdict.HOLDS),
    ):
        weight = final(name)
        holds = abs(weight / 175_000 - 1) < 2e-3
        yield _claim(label, "feedback restores 175,000", f"{weight:,.0f}", holds, expected=expected)
