"""A data file's lines, one at a time, since the whole text could be too large to hold."""

import codecs
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stirloop.base import capacity
from stirloop.base.errors import InputError
from stirloop.base.files import reason

LINE_CHARACTERS = 1_000_000
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    # Digits and ASCII names read the same in every Windows code page.
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stirloop.windows", _as_windows_text)


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    try:
        with path.open("rb") as file:
            head = file.peek(4096)
            if head.startswith(_WORKBOOK_MARKS):
                raise InputError("is a workbook or an archive; save the sheet as CSV")
            capacity.require_at_most(path.stat().st_size, capacity.DATA_FILE_BYTES, "bytes")
            # JSON's rule covers UTF-8, UTF-16 and UTF-32, with and without a byte-order mark.
            encoding = json.detect_encoding(head)
            with io.TextIOWrapper(file, encoding, "stirloop.windows", newline="") as text:
                yield _lines(text)
    except OSError as error:
        raise InputError(f"cannot be read: {reason(error)}") from None


def _lines(text: TextIO) -> Iterator[str]:
    previous, size = "", 0
    while line := text.readline(LINE_CHARACTERS + 1):
        size += len(line)
        if len(line) > LINE_CHARACTERS or size > capacity.DATA_FILE_BYTES:
            capacity.require_at_most(len(line), LINE_CHARACTERS, "characters in a line")
            capacity.require_at_most(size, capacity.DATA_FILE_BYTES, "bytes")
        if line != "\r\n" or not previous.endswith("\r"):  # CR CR LF is one line end
            yield line
        previous = line
