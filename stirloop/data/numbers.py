"""A column's cells as numbers, whichever decimal mark the file turns out to use."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.errors import InputError
from stirloop.data.names import tidy

MARKS = {"point": ".", "comma": ","}
_NAMES = {mark: name for name, mark in MARKS.items()}
_OTHER = {".": ",", ",": "."}
_PLAIN = {m: re.compile(rf"[-+0-9eE \n{m}]*") for m in ".,"}
_NUMBER = {
    m: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([ '\u2019{_OTHER[m]}]\d{{3}})+|\d+)([{m}]\d*)?|[{m}]\d+)"
        r"([eE][-+]?\d+)?",
        re.ASCII,
    )
    for m in ".,"
}
_EITHER_WAY = re.compile(r" *[-+]?[1-9]\d{0,2}[.,]\d{3} *")
_NO_VALUE = re.compile(r"|-+|\?+|#.*|bad.*|[-+]?(nan|inf|infinity)|n/?a|null|none", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_LONGEST_NUMBER = 100


@dataclass(frozen=True)
class Cell:
    text: str
    line: int

    def error(self, message: str, key: str) -> InputError:
        return InputError(f"{self.text[:60]!r} {message}", key, line=self.line)


def values_by_mark(text: str) -> dict[str, float]:
    """The value of a tidy cell under each decimal mark that makes it a number."""
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    return {
        mark: float(re.sub(f"[ '\u2019{_OTHER[mark]}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if len(text) < _LONGEST_NUMBER and pattern.fullmatch(text)
    }


class NumberColumn:
    """Takes cells a block at a time. Problems wait for `finish`: the column may go unused."""

    def __init__(self, header: str, unit: str) -> None:
        self.header = header
        self.marks: dict[str, Cell] = {}
        """For each decimal mark, the first cell that can be read with no other."""
        self.word: Cell | None = None
        """The first cell of text that is not a usual way to say "no value"."""
        self._unit = unit
        self._blocks: list[Array] = []
        self._count = 0
        self._unreadable: Cell | None = None
        # Cells such as 1.234 are first read as decimals, and corrected once the mark is known.
        self._ambiguous: dict[str, tuple[Cell, list[int]]] = {}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        values = self._plain(cells)
        if values is None:
            values = self._one_by_one(cells, lines)
        elif (mark := self._unproven_mark(cells)) is not None:
            for row, text in enumerate(cells):
                if mark in text and not _EITHER_WAY.fullmatch(text):
                    self.marks[mark] = Cell(text, lines[row])
                    break
                if mark in text:
                    self._note_ambiguous(mark, Cell(text, lines[row]), row)
        values[np.isinf(values)] = np.nan
        empty = np.isnan(values).all()
        self._blocks.append(np.broadcast_to(np.nan, len(cells)) if empty else values)
        self._count += len(cells)

    def finish(self, chosen: str | None, usual: str | None) -> Array:
        """The values. The mark is the `chosen` one, or the column's own, or the file's `usual`."""
        blocks, self._blocks = self._blocks, []
        if self._unreadable:
            raise self._unreadable.error("is not a number; correct or empty the cell", self.header)
        mark = chosen or next(iter(self.marks), usual)
        if mark and (odd := self.marks.get(_OTHER[mark])):
            cause = "--decimal says" if chosen else f"line {self.marks[mark].line} has"
            raise odd.error(f"does not have a decimal {_NAMES[mark]}, as {cause}", self.header)
        if self.word and all(np.isnan(block).all() for block in blocks):
            raise self.word.error("is text, and the column has no numbers", self.header)
        values = np.concatenate(blocks)
        for written, (cell, rows) in self._ambiguous.items():
            if mark is None:
                advice = "give --decimal point or --decimal comma"
                raise cell.error(f"could be a decimal or thousands; {advice}", self.header)
            if written != mark:
                values[rows] = np.round(values[rows] * 1000)
        return values

    @staticmethod
    def _plain(cells: Sequence[str]) -> Array | None:
        """The quick way, for a block of bare numbers and empty cells."""
        joined = "\n".join(cells)
        mark = "," if "," in joined else "."
        if _PLAIN[mark].fullmatch(joined):
            texts = cells if mark == "." else [text.replace(",", ".") for text in cells]
            with suppress(ValueError):
                return np.array([float(text) if text else math.nan for text in texts])
        return None

    def _unproven_mark(self, cells: Sequence[str]) -> str | None:
        joined = "".join(cells)
        return next((mark for mark in ".," if mark not in self.marks and mark in joined), None)

    def _one_by_one(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        known: dict[str, float] = {}
        values = []
        for row, text in enumerate(cells):
            value = known.get(text)
            if value is None:
                value, ambiguous = self._read(text, lines[row], row)
                if not ambiguous:
                    known[text] = value
            values.append(value)
        return np.array(values)

    def _read(self, written: str, line: int, row: int) -> tuple[float, bool]:
        mark = next(iter(self.marks), None)
        if mark and _PLAIN[mark].fullmatch(written):
            with suppress(ValueError):
                return float(written.replace(",", ".")), False
        cell = Cell(tidy(written), line)
        found = values_by_mark(cell.text) or values_by_mark(
            cell.text.removesuffix(self._unit).strip()
        )
        if len(found) == 1:
            self.marks.setdefault(next(iter(found)), cell)
        elif found and found["."] != found[","]:
            mark = "." if "." in cell.text else ","
            self._note_ambiguous(mark, cell, row)
            return found[mark], True
        elif not found and not _NO_VALUE.fullmatch(cell.text):
            if _DIGIT.search(cell.text):
                self._unreadable = self._unreadable or cell
            else:
                self.word = self.word or cell
        return next(iter(found.values()), math.nan), False

    def _note_ambiguous(self, mark: str, cell: Cell, row: int) -> None:
        self._ambiguous.setdefault(mark, (cell, []))[1].append(self._count + row)
