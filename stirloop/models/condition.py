"""A user's condition on signals, such as "T > 360"."""

from collections.abc import Iterable, Mapping

import casadi as ca

from stirloop.base.errors import InputError
from stirloop.models.expressions import Expression
from stirloop.models.kernel import Kernel


def parse_condition(text: str) -> Expression:
    if not any(sign in text for sign in ("<", ">", "==", "!=")):
        raise InputError(f'{text[:60]!r} compares nothing; write a condition such as "T > 360"')
    return Expression(text)


class Condition:
    """It may use any of `signals`, whose values `holds` is given, and the `constants`."""

    def __init__(self, text: str, signals: Iterable[str], constants: Mapping[str, float]) -> None:
        expression = parse_condition(text)
        symbols = {name: ca.SX.sym(name) for name in signals}
        truth = expression.build(
            {name: ca.SX(value) for name, value in constants.items()} | symbols
        )
        self.text = text
        self.signals = tuple(name for name in expression.names if name in symbols)
        if not self.signals:
            raise InputError(f"{text[:60]!r} uses no signal, so it would never change")
        column = ca.vertcat(*(symbols[name] for name in self.signals))
        self._kernel = Kernel(ca.Function("condition", [column], [ca.densify(truth)]))

    def holds(self, values: list[float]) -> bool:
        """False while any of the values, in the order of `signals`, is missing (NaN)."""
        return all(value == value for value in values) and bool(self._kernel(values)[0][0])
