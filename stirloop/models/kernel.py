"""CasADi functions called through preallocated buffers, at about a microsecond a call."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stirloop.base.arrays import Array
from stirloop.models.compiler import compiled


class Kernel:
    """A function bound to its arrays. Results are overwritten by the next call.

    Leading `arguments` and `results` may be arrays that the caller already keeps, which saves
    copying on the hot path: change them in place, then `run()`. With `compile`, it runs as
    machine code where a compiler is present.
    """

    def __init__(
        self,
        function: Any,
        arguments: Sequence[Array] = (),
        results: Sequence[Array] = (),
        *,
        compile: bool = False,
    ) -> None:
        # Plain arithmetic cannot fail, and asking whether it did costs as much as a small kernel.
        parts = [function, *function.find_functions()]
        arithmetic = all(part.class_name() in ("SXFunction", "MXFunction") for part in parts)
        self._function = function = compiled(function) if compile else function
        self._buffer, self._evaluate = function.buffer()
        self.run: Callable[[], None] = self._evaluate if arithmetic else self._run_checked
        """Evaluate at the present arguments. A failure leaves NaN in every result."""
        self.arguments = _arrays(arguments, map(function.sparsity_in, range(function.n_in())))
        self.results = _arrays(results, map(function.sparsity_out, range(function.n_out())))
        for index, array in enumerate(self.arguments):
            if array.size:
                self._buffer.set_arg(index, cells(array))
        for index, array in enumerate(self.results):
            if array.size:
                self._buffer.set_res(index, cells(array))

    def _run_checked(self) -> None:
        self._evaluate()
        if self._buffer.ret():
            for result in self.results:
                result.fill(np.nan)

    def __call__(self, *values: ArrayLike) -> list[Array]:
        """Set the leading arguments, evaluate, and return the results."""
        for argument, value in zip(self.arguments, values, strict=False):
            argument[...] = value
        self.run()
        return self.results


def _arrays(given: Sequence[Array], patterns: Iterable[Any]) -> list[Array]:
    """A column becomes a vector; a matrix is column-major, as CasADi stores it."""
    arrays = list(given)
    for index, pattern in enumerate(patterns):
        rows, columns = pattern.shape
        if index == len(arrays):
            arrays.append(np.zeros(rows if columns == 1 else (rows, columns), order="F"))
        # CasADi takes any memory that is large enough, and packs the nonzeros at its start.
        if (
            arrays[index].dtype != float
            or not arrays[index].size == rows * columns == pattern.nnz()
        ):
            raise ValueError(f"a kernel needs a dense {rows} x {columns} matrix of floats")
    return arrays


def cells(array: Array) -> Any:
    """The array's memory, in which one entry is read or set three times as fast as by numpy."""
    return array.reshape(-1, order="A", copy=False).data
