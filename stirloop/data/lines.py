"""A data file's lines, one at a time, since the whole text could be too large to hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stirloop.base import capacity
from stirloop.base.errors import InputError
from stirloop.base.files import cannot_read
from stirloop.base.text import as_text, open_bytes

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    try:
        with open_bytes(path) as file:
            head = file.peek(4096)
            if head.startswith(_WORKBOOK_MARKS):
                raise InputError("is a workbook or an archive; save the sheet as CSV")
            capacity.require_at_most(path.stat().st_size, capacity.DATA_FILE_BYTES, "bytes")
            with as_text(file) as text:
                yield _lines(text)
    except OSError as error:
        raise cannot_read(path, error) from None


def _lines(text: TextIO) -> Iterator[str]:
    previous, size = "", 0
    while line := text.readline(capacity.LINE_CHARACTERS + 1):
        size += len(line)
        if len(line) > capacity.LINE_CHARACTERS or size > capacity.DATA_FILE_BYTES:
            capacity.require_at_most(len(line), capacity.LINE_CHARACTERS, "characters in a line")
            capacity.require_at_most(size, capacity.DATA_FILE_BYTES, "bytes")
        if line != "\r\n" or not previous.endswith("\r"):  # CR CR LF is one line end
            yield line
        previous = line
