"""The bounds that Eker and Nikolaou tabulate, and their claims on the choice of a filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from stirloop.analysis.nonlinearity.bounds import bounds_at, smallest_filter_s
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Norm
from stirloop.analysis.nonlinearity.operating import OperatingPoint, operating_point
from stirloop.analysis.papers.claim import (
    QUOTED_FROM_A_PLOT,
    TABULATED,
    Claim,
    Verdict,
    compared,
    judged,
)
from stirloop.plants.builtin import load_model

HOLDS, APPROXIMATE, NOT_REPRODUCED = Verdict.HOLDS, Verdict.APPROXIMATE, Verdict.NOT_REPRODUCED
PAPER = "Eker and Nikolaou"


@dataclass(frozen=True)
class _Example:
    """One of Eker and Nikolaou's loops, with the unit in which they give its filter."""

    model: str
    inputs: dict[str, float]
    output: str
    unit: str
    seconds: float
    filter_order: int

    @cached_property
    def _point(self) -> OperatingPoint:
        return operating_point(load_model(self.model), self.inputs, [self.output])

    def loop(
        self, lag: float, norm: Norm = Norm.TWO, weight: float = 0.0, delay: float = 0.0
    ) -> ImcLoop:
        return ImcLoop(
            self._point,
            filter_s=lag * self.seconds,
            filter_order=self.filter_order,
            norm=norm,
            weight_s=weight * self.seconds,
            delay_s=delay * self.seconds,
        )


_SERIES = _Example("two_cstrs", {"qc": 100}, "CA2", "min", 60, 2)
_INVERSE = _Example("inverse_response_cstr", {"F": 1.133}, "T", "h", 3600, 2)
_VUSSE = _Example("van_de_vusse", {"D": 19.19}, "CB", "min", 60, 1)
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


def _tabulated(cell: _Cell) -> Claim:
    example, norm = _TABLES[cell.table]
    found = bounds_at(example.loop(cell.lag, norm, cell.weight), cell.eps)
    ours = found.eta_min, found.nu_max, found.gamma
    case = (
        f"Table {cell.table}, eps {cell.eps:g}, filter {cell.lag:g} {example.unit}: "
        f"eta_min / nu_max / gamma{f' ({cell.note})' if cell.note else ''}"
    )
    return compared(PAPER, case, cell.printed, ours, TABULATED, cell.expected)


def _design_claims() -> Iterator[Claim]:
    prompt, delayed = _SERIES.loop(1), _SERIES.loop(1, delay=5)
    found = bounds_at(prompt, 7.7793 * prompt.gain)
    case = "Example 2, qc up 7.78: open-loop measure"
    yield compared(PAPER, case, [2.8], [found.open_loop], QUOTED_FROM_A_PLOT)

    for case, loop, change, fails, works in (
        ("Table 2, qc up 9.34", prompt, 9.3351, 0.1, 1),
        ("Example 3, qc up 9.34, delay 5 min", delayed, 9.3351, 0.1, 10),
    ):
        minutes = (smallest_filter_s(loop, change * loop.gain) or 0.0) / 60
        printed, ours = f"{fails:g} min fails, {works:g} works", f"{minutes:.4g} min"
        yield judged(PAPER, f"{case}: smallest filter", printed, ours, fails < minutes < works)

    # With a linear process only the delay is unmodelled, which is the case eps = 0.
    gamma = bounds_at(_SERIES.loop(0.1, delay=5), 0.0).gamma or 0.0
    minutes = (smallest_filter_s(delayed, 0.0) or 0.0) / 60
    case = "Example 3, linear process, delay 5 min: a filter of 0.1 min is safe"
    ours = f"gamma {gamma:.3g}; needs {minutes:.4g} min"
    yield judged(PAPER, case, "stable", ours, gamma < 1, expected=NOT_REPRODUCED)
