import numpy as np
import pytest

from stirloop.controllers.law import LawError
from stirloop.controllers.qp import solve_qp


def test_a_variable_that_weighs_very_little_is_still_solved_for():
    hessian, ones = np.diag([1, 1e-12]), np.ones(2)
    best = solve_qp(hessian, -hessian @ [2, 0.5], np.zeros((0, 2)), -ones, ones)
    assert best == pytest.approx([1, 0.5], abs=1e-3)


def test_a_small_row_still_binds():
    high = np.array([9, 9, 1e-7])
    best = solve_qp(np.eye(2), np.full(2, -3.0), np.array([[1e-7, 0]]), -high, high)
    assert best == pytest.approx([1, 3])


@pytest.mark.parametrize(("entry", "bound"), [(np.nan, 1), (np.inf, 1), (1, np.nan)])
def test_a_constraint_that_is_not_a_number_is_not_dropped(entry, bound):
    high = np.array([9.0, 9, bound])
    with pytest.raises(LawError, match="not finite"):
        solve_qp(np.eye(2), np.full(2, -3.0), np.array([[entry, 1.0]]), np.full(3, -9.0), high)
