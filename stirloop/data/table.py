"""Plant data as read: a time axis and named columns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stirloop.base.arrays import Array
from stirloop.base.errors import InputError
from stirloop.base.logs import log
from stirloop.data import names
from stirloop.data.numbers import Cell

GOOD, UNCERTAIN, BAD = range(3)


@contextmanager
def in_file(file: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(replace(problem, file=file) for problem in error.problems) from None


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Names match whatever their letter case, spaces and bracketed unit; an exact match wins."""

    file: str
    time: Array
    """Seconds from the first row, increasing."""
    headers: tuple[str, ...]
    time_headers: tuple[str, ...]
    _units: Sequence[str]
    _columns: Sequence[Array | InputError]
    _words: Sequence[Cell | None]
    _qualities: Mapping[int, NDArray[np.int8]]

    def has(self, name: str) -> bool:
        return bool(names.matching(name, self.headers))

    def header(self, name: str) -> str:
        """The name as the file has it."""
        return self.headers[self._place(name)]

    def unit(self, name: str) -> str:
        place = self._place(name)
        return names.split_unit(self.headers[place])[1] or self._units[place]

    def column(self, name: str) -> Array:
        """A value for each time: NaN for a gap, a cell such as "Bad", or a quality of bad."""
        place = self._place(name)
        values = self._columns[place]
        if isinstance(values, InputError):
            with in_file(self.file):
                raise values
        if word := self._words[place]:
            where = {"file": self.file, "line": word.line, "column": self.headers[place]}
            log.warning("text is read as a gap", text=word.text[:60], **where)
        return np.where(self._qualities.get(place, GOOD) == BAD, np.nan, values)

    def uncertain(self, name: str) -> NDArray[np.bool_]:
        """The rows that the column NAME.quality, if there is one, calls neither good nor bad."""
        quality = self._qualities.get(self._place(name), GOOD)
        return np.full(len(self.time), quality == UNCERTAIN)

    def _place(self, name: str) -> int:
        with in_file(self.file):
            return names.find(name, self.headers)
