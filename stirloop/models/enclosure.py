"""Interval arithmetic: the range of an expression whose signals are only known to lie in ranges."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

Interval = tuple[float, float]
ANYTHING: Interval = -math.inf, math.inf
TRUE: Interval = 1.0, 1.0
FALSE: Interval = 0.0, 0.0
_EITHER: Interval = 0.0, 1.0

_Operation = Callable[[Interval, Interval], Interval]


class Enclosure:
    """It may be wider than the true range, never narrower. What is undefined may be anything."""

    def __init__(self, expression: Any, symbols: Sequence[Any]) -> None:
        function = ca.Function("enclosed", [ca.vertcat(*symbols)], [ca.densify(expression)])
        self._constants: list[Interval] = []
        self._steps: list[tuple[_Operation, int, int]] = []
        count = range(function.n_instructions())
        codes = [function.instruction_id(k) for k in count]
        first_step = len(symbols) + codes.count(ca.OP_CONST)
        places: dict[int, int] = {}  # CasADi reuses its cells, and here each result has its own
        for k, code in enumerate(codes):
            sources, target = function.instruction_input(k), function.instruction_output(k)[0]
            if code == ca.OP_OUTPUT:
                self._result = places[sources[0]]
            elif code == ca.OP_INPUT:
                places[target] = sources[1]
            elif code == ca.OP_CONST:
                places[target] = len(symbols) + len(self._constants)
                self._constants.append((function.instruction_constant(k),) * 2)
            else:
                step = _OPERATIONS.get(code, _unknown), places[sources[0]], places[sources[-1]]
                places[target] = first_step + len(self._steps)
                self._steps.append(step)

    @property
    def constants(self) -> list[float]:
        return [low for low, _ in self._constants]

    def __call__(self, ranges: list[Interval]) -> Interval:
        cells = ranges + self._constants
        for operation, left, right in self._steps:
            cells.append(operation(cells[left], cells[right]))
        return cells[self._result]


def truth(value: Interval) -> bool | None:
    """Whether it is other than zero; None if it may be either."""
    return False if value == FALSE else True if value[0] > 0 or value[1] < 0 else None


def _unknown(a: Interval, b: Interval) -> Interval:
    return ANYTHING


def _at_corners(function: Callable[[float, float], float]) -> _Operation:
    """For a function that is monotonic in each argument."""

    def operation(a: Interval, b: Interval) -> Interval:
        try:
            values = [function(x, y) for x in a for y in b]
        except (ArithmeticError, ValueError):
            return ANYTHING
        return ANYTHING if any(map(math.isnan, values)) else (min(values), max(values))

    return operation


def _monotonic(function: Callable[[float], float]) -> _Operation:
    return _at_corners(lambda x, _: function(x))


def _absolute(a: Interval, _: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _square(a: Interval, _: Interval) -> Interval:
    low, high = _absolute(a, a)
    return low * low, high * high


def _divide(a: Interval, b: Interval) -> Interval:
    if b == FALSE and truth(a):  # as the hardware has it
        return _at_corners(lambda x, y: x * math.copysign(math.inf, y))(a, b)
    return _at_corners(operator.truediv)(a, b) if truth(b) else ANYTHING


def _power(a: Interval, b: Interval) -> Interval:
    monotonic = a[0] >= 0 or (a[0] == a[1] and b[0] == b[1])
    return _at_corners(_raised)(a, b) if monotonic else ANYTHING


def _raised(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 else math.inf


def _wave(function: Callable[[float], float]) -> _Operation:
    return lambda a, b: _monotonic(function)(a, b) if a[0] == a[1] else (-1.0, 1.0)


def _equal(a: Interval, b: Interval) -> Interval:
    return (
        FALSE if a[1] < b[0] or b[1] < a[0] else TRUE if a[0] == a[1] == b[0] == b[1] else _EITHER
    )


def _not(a: Interval, _: Interval) -> Interval:
    return {True: FALSE, False: TRUE, None: _EITHER}[truth(a)]


def _and(a: Interval, b: Interval) -> Interval:
    return FALSE if FALSE in (a, b) else TRUE if truth(a) and truth(b) else _EITHER


def _or(a: Interval, b: Interval) -> Interval:
    return FALSE if a == b == FALSE else TRUE if truth(a) or truth(b) else _EITHER


def _if_else_zero(a: Interval, b: Interval) -> Interval:
    return {True: b, False: FALSE, None: (min(b[0], 0.0), max(b[1], 0.0))}[truth(a)]


_OPERATIONS: dict[int, _Operation] = {
    ca.OP_ADD: _at_corners(operator.add),
    ca.OP_SUB: _at_corners(operator.sub),
    ca.OP_MUL: _at_corners(lambda x, y: x * y if x and y else 0.0),
    ca.OP_DIV: _divide,
    ca.OP_INV: lambda a, _: _divide(TRUE, a),
    ca.OP_NEG: _monotonic(operator.neg),
    ca.OP_TWICE: _monotonic(lambda x: 2 * x),
    ca.OP_SQ: _square,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_EXP: _monotonic(lambda x: math.exp(x) if x < 709.78 else math.inf),
    ca.OP_LOG: _monotonic(lambda x: math.log(x) if x else -math.inf),
    ca.OP_SQRT: _monotonic(math.sqrt),
    ca.OP_TANH: _monotonic(math.tanh),
    ca.OP_SIN: _wave(math.sin),
    ca.OP_COS: _wave(math.cos),
    ca.OP_FABS: _absolute,
    ca.OP_FMIN: _at_corners(min),
    ca.OP_FMAX: _at_corners(max),
    ca.OP_LT: lambda a, b: TRUE if a[1] < b[0] else FALSE if a[0] >= b[1] else _EITHER,
    ca.OP_LE: lambda a, b: TRUE if a[1] <= b[0] else FALSE if a[0] > b[1] else _EITHER,
    ca.OP_EQ: _equal,
    ca.OP_NE: lambda a, b: _not(_equal(a, b), a),
    ca.OP_NOT: _not,
    ca.OP_AND: _and,
    ca.OP_OR: _or,
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}
