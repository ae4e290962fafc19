"""The results of Hahn and Edgar (2001): empirical gramians of three reactors."""

from collections.abc import Iterator, Mapping

from stirloop.analysis.nonlinearity.gramians import MILD_BELOW, GramianResult, measure_gramians
from stirloop.analysis.nonlinearity.operating import operating_point
from stirloop.analysis.papers.claim import QUOTED_FROM_A_PLOT, Claim, Verdict, compared, judged
from stirloop.plants.builtin import load_model

_PAPER = "Hahn and Edgar 2001"
_NEARLY, _FAILS = Verdict.APPROXIMATE, Verdict.NOT_REPRODUCED
# Model, steady input and outputs; then pulse and step in seconds, and samples.
_EXAMPLES = {
    "1": ("dimensionless_cstr", 1, ["x2"], 1, 0.01, 2000),
    "2": ("van_de_vusse_isothermal", 34.3, ["CB"], 60, 0.06, 5000),
    "3A": ("cyclopentanol_cstr", 800, ["CB", "T"], 60, 0.72, 5000),
    "3B": ("cyclopentanol_cstr", 92.5, ["CB", "T"], 60, 0.72, 5000),
}


def measure(example: str, size: float = 0.9, points: int = 9) -> GramianResult:
    """On the paper's grid."""
    model, flow, outputs, pulse, step, samples = _EXAMPLES[example]
    point = operating_point(load_model(model), {"u": flow}, outputs)
    return measure_gramians(point, size, pulse_s=pulse, step_s=step, samples=samples, points=points)


def claims() -> Iterator[Claim]:
    return judge({example: measure(example) for example in _EXAMPLES})


def judge(reports: Mapping[str, GramianResult]) -> Iterator[Claim]:
    """The reports are by example, at the sizes 0.1, 0.2, ... 0.9."""
    mild, vusse, a, b = (reports[example] for example in _EXAMPLES)
    for case, printed, ours, expected in (
        ("Example 1: phi_o reached by size 0.5", 0.1, mild.curve[4].phi_o, _NEARLY),
        ("Example 2: phi_c at size 0.5", 0.15, vusse.curve[4].phi_c, _NEARLY),
        ("Example 3, point A: phi_c at size 0.9", 8, a.phi_c, _FAILS),
        ("Example 3, point B: phi_c at size 0.9", 94, b.phi_c, _FAILS),
    ):
        yield compared(_PAPER, case, [printed], [ours], QUOTED_FROM_A_PLOT, expected, digits=3)
    for case, largest, expected in (
        ("Example 1: largest phi_c", max(item.phi_c for item in mild.curve), Verdict.HOLDS),
        ("Example 2: largest phi_o", max(item.phi_o for item in vusse.curve), Verdict.HOLDS),
        ("Example 3: largest phi_o", max(item.phi_o for item in a.curve + b.curve), _FAILS),
    ):
        small = f"small (below {MILD_BELOW:g})"
        yield judged(_PAPER, case, small, f"{largest:.3g}", largest < MILD_BELOW, expected=expected)
