"""What a design finds out about an expression, which holds for every loop of the same structure."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from stirloop.controllers.law import Design
from stirloop.models.sharing import Shared
from stirloop.models.steady import SteadyState

T = TypeVar("T")

_VERDICTS = Shared[Any](1000)


def shared_verdict(
    design: Design,
    question: Hashable,
    expression: Any,
    points: Sequence[SteadyState],
    judge: Callable[[], T],
) -> T:
    """`judge` may use the model, the loop's signals and its sample time, but not their names."""
    model = design.model
    key = (
        question,
        model.digest(expression),
        model.equations,
        model.values,
        tuple(map(model.input_names.index, design.manipulated)),
        tuple(map(model.output_names.index, design.controlled)),
        (design.sample_time, design.model_step),
        tuple(point.state.tobytes() + point.inputs.tobytes() for point in points),
    )
    verdict: T = _VERDICTS.get(key, judge)
    return verdict
