import math

import casadi as ca
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirloop import InputError
from stirloop.models.expressions import Expression


def value(text, **names):
    return float(Expression(text).build({name: ca.SX(number) for name, number in names.items()}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4", 14),
        ("2 * 3^2", 18),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2^-1 * 4", 2),
        ("2**3 / 4 / 2", 1),
        ("10 - 3 - 2", 5),
        ("1.5e1 + .5 + 1.", 16.5),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("where(1 < 2, 7, 1 / 0)", 7),
        ("(1 < 2 < 3) + (3 > 2 > 2)", 1),
        ("not 1 > 2 and (1 == 2 or 1 != 2)", 1),
        ("log10(1000) + log(exp(2)) + sqrt(16) + abs(-1)", 10),
        ("sin(0) + cos(0) + tanh(0)", 1),
        ("3 \u2212 1 \u00d7 2", 1),
    ],
)
def test_follows_the_rules_of_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_python_keywords_and_greek_letters_are_ordinary_names():
    assert value("lambda * in + \u03c4", **{"lambda": 2, "in": 3, "\u03c4": 1}) == 7


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "expected an operator"),
        ("[x for x in x]", "expected a number"),
        ("2 x", "expected an operator"),
        ("0,5 * x", "decimal point"),
        ("x(1 + x)", "to multiply"),
        ("X + 1", "did you mean 'x'"),
        ("exp(1, 2)", "takes 1"),
        ("(x", "found the end"),
        ("", "found the end"),
        ("1e999", "too large"),
        ("(" * 500 + "x" + ")" * 500, "levels of nesting"),
        ("x+" * 20_000 + "x", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refuses_with_advice(text, advice):
    with pytest.raises(InputError, match=advice):
        value(text, x=1)


_numbers = st.floats(0.5, 3).map(repr)
_formulas = st.recursive(
    _numbers,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/"]), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        st.tuples(_numbers, inner.map("tanh({})".format)).map("**".join),
    ),
    max_leaves=10,
)


@given(_formulas)
def test_agrees_with_python(text):
    try:
        expected = eval(text, {"tanh": math.tanh})
    except ZeroDivisionError:
        return
    assert value(text.replace("**", "^")) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@settings(max_examples=400)
@given(st.text("xe019.+-*/^(),<>=! \u00b2\u0663") | st.text())
def test_any_text_is_an_expression_or_a_clear_error(text):
    try:
        built = Expression(text).build({"x": ca.SX.sym("x")})
    except InputError as error:
        assert str(error)
    else:
        assert built.shape == (1, 1)
