"""The work of `analyze gramians` and `analyze bounds`, apart from their options."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from stirloop.analysis.nonlinearity.bounds import CAVEAT, BoundsReport
from stirloop.analysis.nonlinearity.gramians import GramianReport
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop
from stirloop.analysis.nonlinearity.operating import OperatingPoint, operating_point
from stirloop.analysis.nonlinearity.wording import Wording, describe_bounds, describe_gramians
from stirloop.base.errors import InputError
from stirloop.base.plain import plain
from stirloop.cli.options import number
from stirloop.cli.output import out, print_json, print_notes, print_table
from stirloop.plants.builtin import load_model


def chosen_point(
    source: str, inputs: Sequence[str] | None, outputs: Sequence[str] | None, *, single: bool
) -> OperatingPoint:
    """With `single`, the defaults are the first input and the first output or else last state."""
    model, values = load_model(source), input_values(inputs or ())
    if single:
        values = values or dict.fromkeys(model.input_names[:1])
        outputs = outputs or model.output_names[len(model.states) :][:1] or model.state_names[-1:]
    return operating_point(model, values, outputs or ())


def input_values(texts: Iterable[str]) -> dict[str, float | None]:
    values: dict[str, float | None] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if name in values:
            raise InputError(f"{name} is given twice", "--input")
        values[name] = number(value, "--input") if equals else None
    return values


def show_gramians(
    point: OperatingPoint, report: GramianReport, html: Path | None, as_json: bool
) -> None:
    if html:
        from stirloop.web.nonlinearity import add_gramians
        from stirloop.web.page import Page

        page = Page(point.model.source.name)
        add_gramians(page, point, report)
        page.write(html)
    if as_json:
        fields = plain(report)
        print_json(_signals(point) | {"class": fields.pop("kind")} | fields)
    else:
        _print(describe_gramians(point, report))
    print_notes(report.warnings, [html])


def show_bounds(loop: ImcLoop, report: BoundsReport, html: Path | None, as_json: bool) -> None:
    if html:
        from stirloop.web.nonlinearity import add_bounds
        from stirloop.web.page import Page

        page = Page(loop.point.model.source.name)
        add_bounds(page, loop, report)
        page.write(html)
    if as_json:
        fields = plain(report)
        design = {"filter_s": loop.filter_s, "filter_order": loop.filter_order, "norm": loop.norm}
        named = fields.pop("at") | {"range": fields.pop("over"), "note": CAVEAT}
        print_json(_signals(loop.point) | design | named | fields)
    else:
        _print(describe_bounds(loop, report))
        out.print(CAVEAT)
    print_notes(report.warnings, [html])


def _signals(point: OperatingPoint) -> dict[str, Any]:
    values = point.steady.inputs[point.input_indices]
    return {
        "inputs": dict(zip(point.inputs, values, strict=True)),
        "outputs": {name: point.steady.outputs[name] for name in point.outputs},
    }


def _print(wording: Wording) -> None:
    out.print("\n".join(wording.setting), end="\n\n")
    print_table(wording.header, wording.rows)
    out.print("\n" + "\n".join(wording.findings))
