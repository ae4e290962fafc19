"""The results of Eker and Nikolaou and of Hahn and Edgar (2001), beside what they print."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stirloop.analysis.nonlinearity.bounds import bounds_at, smallest_filter_s
from stirloop.analysis.nonlinearity.gramians import MILD_BELOW, GramianReport, measure_gramians
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Norm
from stirloop.analysis.nonlinearity.operating import OperatingPoint, operating_point
from stirloop.analysis.papers.claim import Claim, Verdict
from stirloop.plants.builtin import load_model

HOLDS, APPROXIMATE, NOT_REPRODUCED = Verdict.HOLDS, Verdict.APPROXIMATE, Verdict.NOT_REPRODUCED
_EKER, _HAHN = "Eker and Nikolaou", "Hahn and Edgar 2001"

# The largest relative gaps at which a value holds, and at which it is approximate.
_TABULATED = 0.015, 0.05
_QUOTED_FROM_A_PLOT = 0.05, 0.35


@dataclass(frozen=True)
class _Reactor:
    model: str
    input: str
    value: float
    outputs: tuple[str, ...]

    def point(self) -> OperatingPoint:
        return operating_point(load_model(self.model), {self.input: self.value}, self.outputs)


@dataclass(frozen=True)
class _Example:
    """One of Eker and Nikolaou's loops, with the unit in which they give its filter."""

    reactor: _Reactor
    unit: str
    seconds: float
    filter_order: int

    def loop(
        self, lag: float, norm: Norm = Norm.TWO, weight: float = 0.0, delay: float = 0.0
    ) -> ImcLoop:
        return ImcLoop(
            self.reactor.point(),
            filter_s=lag * self.seconds,
            filter_order=self.filter_order,
            norm=norm,
            weight_s=weight * self.seconds,
            delay_s=delay * self.seconds,
        )


_SERIES = _Example(_Reactor("two_cstrs", "qc", 100, ("CA2",)), "min", 60, 2)
_INVERSE = _Example(_Reactor("inverse_response_cstr", "F", 1.133, ("T",)), "h", 3600, 2)
_VUSSE = _Example(_Reactor("van_de_vusse", "D", 19.19, ("CB",)), "min", 60, 1)
_TABLES = {
    2: (_SERIES, Norm.TWO),
    4: (_INVERSE, Norm.TWO),
    6: (_VUSSE, Norm.TWO),
    7: (_SERIES, Norm.INFINITY),
    8: (_INVERSE, Norm.INFINITY),
    9: (_VUSSE, Norm.INFINITY),
    10: (_SERIES, Norm.TWO),
}


@dataclass(frozen=True)
class _Cell:
    table: int
    eps: float
    lag: float
    printed: tuple[float | None, float | None, float]
    """eta_min, nu_max and gamma."""
    expected: Verdict
    note: str = ""
    weight: float = 0.0


_NEAR_ONE = "nu_max magnifies a small gap in gamma"
_CELLS = (
    _Cell(2, 1.25e-3, 1, (0.1693, 0.3091, 0.2923), HOLDS),
    _Cell(2, 1.75e-3, 0.1, (None, None, 1.2625), HOLDS),
    _Cell(2, 2.75e-3, 5, (0.3067, 3.1014, 0.82), APPROXIMATE),
    _Cell(2, 2.5e-3, 1, (0.3206, 1.9065, 0.5488), NOT_REPRODUCED, "gamma is misprinted"),
    _Cell(2, 2.5e-3, 5, (0.2831, 1.6836, 0.4847), NOT_REPRODUCED, "gamma is misprinted"),
    _Cell(4, 2.5, 1, (0.184, 0.3216, 0.2751), APPROXIMATE),
    _Cell(4, 11.75, 5, (0.3513, 12.11, 0.9436), HOLDS),
    _Cell(4, 12.75, 1, (None, None, 1.0024), HOLDS),
    _Cell(6, 0.03, 10, (0.207, 4.009, 0.9018), NOT_REPRODUCED, _NEAR_ONE),
    _Cell(6, 0.033, 1, (None, None, 1.0247), HOLDS),
    _Cell(7, 1.5e-3, 1, (0.2978, 0.6331, 0.3601), HOLDS),
    _Cell(7, 3.25e-3, 1, (None, None, 1.565), NOT_REPRODUCED, "fits an integral cut short"),
    _Cell(8, 11.75, 1, (0.579, 19.921, 0.9435), HOLDS),
    _Cell(8, 11.75, 0.1, (0.592, 20.361, 0.9435), NOT_REPRODUCED, "cause unknown"),
    _Cell(9, 0.03, 10, (0.294, 5.8338, 0.904), APPROXIMATE),
    _Cell(9, 0.033, 1, (None, None, 1.0363), HOLDS),
    _Cell(10, 1.25e-3, 1, (0.0382, 0.0697, 0.2923), HOLDS, "weight 10 min", 10),
    _Cell(10, 1.25e-3, 5, (0.0377, 0.0688, 0.2923), NOT_REPRODUCED, "weight 10 min as printed", 10),
    _Cell(10, 1.25e-3, 5, (0.0377, 0.0688, 0.2923), HOLDS, "weight 10 filters", 50),
)


def claims() -> Iterator[Claim]:
    yield from map(_tabulated, _CELLS)
    yield from _design_claims()
    yield from _gramian_claims()


def _verdict(
    printed: Sequence[float | None], ours: Sequence[float | None], gaps: tuple[float, float]
) -> Verdict:
    pairs = list(zip(printed, ours, strict=True))
    if any((theirs is None) != (mine is None) for theirs, mine in pairs):
        return NOT_REPRODUCED
    gap = max(abs(mine / theirs - 1) for theirs, mine in pairs if theirs and mine is not None)
    return HOLDS if gap <= gaps[0] else APPROXIMATE if gap <= gaps[1] else NOT_REPRODUCED


def _whether(true: bool) -> Verdict:
    return HOLDS if true else NOT_REPRODUCED


def _shown(*values: float | None, digits: int = 4) -> str:
    return " / ".join("-" if value is None else f"{value:.{digits}g}" for value in values)


def _tabulated(cell: _Cell) -> Claim:
    example, norm = _TABLES[cell.table]
    found = bounds_at(example.loop(cell.lag, norm, cell.weight), cell.eps)
    ours = found.eta_min, found.nu_max, found.gamma
    case = (
        f"Table {cell.table}, eps {cell.eps:g}, filter {cell.lag:g} {example.unit}: "
        f"eta_min / nu_max / gamma{f' ({cell.note})' if cell.note else ''}"
    )
    verdict = _verdict(cell.printed, ours, _TABULATED)
    return Claim(
        _EKER, case, _shown(*cell.printed, digits=6), _shown(*ours), verdict, cell.expected
    )


def _design_claims() -> Iterator[Claim]:
    prompt, delayed = _SERIES.loop(1), _SERIES.loop(1, delay=5)
    found = bounds_at(prompt, 7.7793 * prompt.gain)
    verdict = _verdict([2.8], [found.open_loop], _QUOTED_FROM_A_PLOT)
    case = "Example 2, qc up 7.78: open-loop measure"
    yield Claim(_EKER, case, "2.8", _shown(found.open_loop), verdict, HOLDS)

    for case, loop, change, fails, works in (
        ("Table 2, qc up 9.34", prompt, 9.3351, 0.1, 1),
        ("Example 3, qc up 9.34, delay 5 min", delayed, 9.3351, 0.1, 10),
    ):
        minutes = (smallest_filter_s(loop, change * loop.gain) or 0.0) / 60
        printed, verdict = (
            f"{fails:g} min fails, {works:g} works",
            _whether(fails < minutes < works),
        )
        yield Claim(
            _EKER, f"{case}: smallest filter", printed, f"{minutes:.4g} min", verdict, HOLDS
        )

    # With a linear process only the delay is unmodelled, which is the case eps = 0.
    gamma = bounds_at(_SERIES.loop(0.1, delay=5), 0.0).gamma or 0.0
    minutes = (smallest_filter_s(delayed, 0.0) or 0.0) / 60
    case = "Example 3, linear process, delay 5 min: a filter of 0.1 min is safe"
    ours = f"gamma {gamma:.3g}; needs {minutes:.4g} min"
    yield Claim(_EKER, case, "stable", ours, _whether(gamma < 1), NOT_REPRODUCED)


def _gramians(reactor: _Reactor, pulse_s: float, step_s: float, samples: int) -> GramianReport:
    """At the sizes 0.1, 0.2, ... 0.9, on the paper's grid."""
    point = reactor.point()
    return measure_gramians(point, 0.9, pulse_s=pulse_s, step_s=step_s, samples=samples, points=9)


def _gramian_claims() -> Iterator[Claim]:
    mild = _gramians(_Reactor("dimensionless_cstr", "u", 1, ("x2",)), 1, 0.01, 2000)
    vusse = _gramians(_Reactor("van_de_vusse_isothermal", "u", 34.3, ("CB",)), 60, 0.06, 5000)
    a, b = (
        _gramians(_Reactor("cyclopentanol_cstr", "u", flow, ("CB", "T")), 60, 0.72, 5000)
        for flow in (800, 92.5)
    )
    for case, printed, ours, expected in (
        ("Example 1: phi_o reached by size 0.5", 0.1, mild.curve[4].phi_o, APPROXIMATE),
        ("Example 2: phi_c at size 0.5", 0.15, vusse.curve[4].phi_c, APPROXIMATE),
        ("Example 3, point A: phi_c at size 0.9", 8, a.phi_c, NOT_REPRODUCED),
        ("Example 3, point B: phi_c at size 0.9", 94, b.phi_c, NOT_REPRODUCED),
    ):
        verdict = _verdict([printed], [ours], _QUOTED_FROM_A_PLOT)
        yield Claim(_HAHN, case, _shown(printed), _shown(ours, digits=3), verdict, expected)
    for case, values, expected in (
        ("Example 1: largest phi_c", [item.phi_c for item in mild.curve], HOLDS),
        ("Example 2: largest phi_o", [item.phi_o for item in vusse.curve], HOLDS),
        ("Example 3: largest phi_o", [item.phi_o for item in a.curve + b.curve], NOT_REPRODUCED),
    ):
        printed_text, largest = f"small (below {MILD_BELOW:g})", max(values)
        verdict = _whether(largest < MILD_BELOW)
        yield Claim(_HAHN, case, printed_text, _shown(largest, digits=3), verdict, expected)
