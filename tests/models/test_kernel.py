import casadi as ca
import numpy as np
import pytest

from stirloop.models.kernel import Kernel

X = ca.SX.sym("x", 2)


def test_a_matrix_keeps_its_rows_and_columns():
    slopes = ca.densify(ca.jacobian(ca.vertcat(X[0] * X[1], X[1], 3 * X[0]), X))
    (result,) = Kernel(ca.Function("slopes", [X], [slopes]))([2, 5])
    assert result.tolist() == [[5, 2], [0, 1], [3, 0]]


@pytest.mark.parametrize(
    ("result", "argument"),
    [(X, np.array([1, 2])), (X, np.zeros(3)), (ca.jacobian(X**2, X), np.zeros(2))],
    ids=["integers", "too long", "sparse"],
)
def test_memory_that_casadi_would_misread_is_refused(result, argument):
    with pytest.raises(ValueError, match="dense"):
        Kernel(ca.Function("f", [X], [result]), [argument])
