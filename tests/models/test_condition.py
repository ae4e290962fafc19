"""Conditions on signals of which some are unknown, against Python's own arithmetic."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stirloop.models.condition import Condition

NAN = math.nan
ANY = -math.inf, math.inf


def condition(text):
    return Condition(text, "abc", {"limit": 3.0})


def holds(text, **known):
    made = condition(text)
    return made.holds([known.get(name, NAN) for name in made.signals])


@pytest.mark.parametrize(
    ("text", "a", "expected"),
    [
        ("a > 1 or b > limit", 2, True),
        ("a > 1 or b > limit", 0, None),
        ("a > 1 and b > 3", 2, None),
        ("a > 1 and b > 3", 0, False),
        ("not (a <= 1 and b <= 3)", 2, True),
        ("max(a, b) > 1", 2, True),
        ("min(a, b) > 1", 0, False),
        ("a + abs(b) > 1", 2, True),
        ("a - b > 1", 2, None),
        ("where(a > 1, 5, b) > 3", 2, True),
        ("1 < a < b", 0, False),
        ("sqrt(a) > 1", -1, None),
        ("1 / a > 1", 0, True),
        ("10^a > 5", 400, True),
        ("exp(a) > 5", 3276, True),
    ],
)
def test_it_is_judged_on_what_is_known(text, a, expected):
    assert holds(text, a=a) is expected


FUNCTIONS = {name: getattr(math, name) for name in ("exp", "tanh", "sin", "cos", "sqrt", "log10")}
NUMBERS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.5", "(-3)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "abs", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("({})**{}".format, inner, st.sampled_from(["2", "3", "1.5"])),
    ),
    max_leaves=4,
)
TRUTHS = st.recursive(
    st.builds("a + {} {} {}".format, NUMBERS, st.sampled_from(["<", ">", "<=", ">="]), NUMBERS),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner),
        st.builds("(not {})".format, inner),
    ),
    max_leaves=3,
)


@given(TRUTHS, st.randoms(use_true_random=True), st.sets(st.sampled_from("abc")))
def test_an_answer_without_some_signals_is_the_answer_for_all_their_values(text, chance, unknown):
    for _ in range(20):
        values = {name: chance.uniform(-4, 4) for name in "abc"}
        try:
            expected = bool(eval(text, FUNCTIONS | values))
        except (ArithmeticError, ValueError, TypeError):
            continue
        known = {name: value for name, value in values.items() if name not in unknown}
        assert holds(text, **known) in (expected, None)
        assert holds(text, **values) is expected or "**1.5" in text  # Python has complex roots


def test_the_signals_that_cause_it_are_those_of_the_alternatives_that_hold():
    assert condition("a > 1 or b > 1 and c > 1").causes([0, 2, 2]) == {"b", "c"}


@pytest.mark.parametrize(
    ("text", "ranges", "expected"),
    [
        ("a > 360 and a < 300", [ANY], [["a"]]),
        ("a > 300 and a < 360", [ANY], []),
        ("a > 500 or b > 3", [(250, 450), ANY], [["a"]]),
        ("a >= 450", [(250, 450)], []),
        ("a - b > 300", [(250, 450), (250, 450)], [["a", "b"]]),
        ("abs(a) < -1", [ANY], [["a"]]),
    ],
)
def test_it_finds_the_alternatives_that_can_never_hold(text, ranges, expected):
    assert condition(text).never_holding(ranges) == expected
