"""The core's C source for one model. It does not depend on the horizon, weights or parameters."""

from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources
from typing import Any

import casadi as ca

from stirloop.models.model import Model

_PARTS = ("problem", "integration", "prediction", "look_ahead", "riccati", "qp", "descent")


def source(model: Model, manipulated: Sequence[str], outputs: Sequence[str]) -> str:
    variables, seen = (
        ca.vertcat(model.x, model.input_vector(manipulated)),
        model.output_vector(outputs),
    )
    slopes, sensed = ca.jacobian(model.rhs, variables), ca.jacobian(seen, variables)
    square = slopes[:, : len(model.states)]
    # Unlike a norm, this measure of the fastest pole does not depend on the states' units.
    fastest_squared = ca.mmax(ca.densify(ca.sum2(ca.fabs(square * square.T))))
    growth = ca.mmax(ca.densify(ca.diag(square)))
    summary = [ca.sum1(_nonzeros(slopes)), fastest_squared, growth]
    generator = ca.CodeGenerator("model", {"include_math": False, "with_export": False})
    generator.add(model.function("model_rates", [model.rhs]))
    generator.add(model.function("model_slopes", [model.rhs, _nonzeros(slopes), *summary]))
    generator.add(model.function("model_outputs", [seen, _nonzeros(sensed)]))
    sizes = {
        "NX": len(model.states),
        "NU": len(manipulated),
        "NI": len(model.inputs),
        "NY": len(outputs),
        "NJ": slopes.nnz(),
        "NH": sensed.nnz(),
    }
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    lines.append(_table("SLOTS", map(model.input_names.index, manipulated)))
    for name, matrix in (("RATE", slopes), ("OUTPUT", sensed)):
        rows, columns = matrix.sparsity().get_triplet()
        lines += [_table(f"{name}_ROWS", rows), _table(f"{name}_COLUMNS", columns)]
    return "\n".join([generator.dump(), *lines, _algorithm()])


def _nonzeros(matrix: Any) -> Any:
    """C has no empty arrays, so each of these, like each table, ends with a spare 0."""
    return ca.vertcat(*matrix.nonzeros(), ca.SX(0))


def _table(name: str, values: Iterable[int]) -> str:
    return f"static const int {name}[] = {{{', '.join(map(str, [*values, 0]))}}};"


@cache
def _algorithm() -> str:
    folder = resources.files(__package__) / "native"
    return "\n".join((folder / f"{part}.c").read_text(encoding="utf-8") for part in _PARTS)
