"""Reading users' text files, however an editor saved them, and writing without overwriting."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stirloop.base.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with every kind of line end turned into a line feed."""
    try:
        with path.open("rb") as file:
            data = file.read(min(max_bytes, max(path.stat().st_size, 1 << 24)) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {reason(error)}", file=str(path)) from None
    if len(data) > max_bytes:
        raise InputError(f"is larger than the limit of {max_bytes:,} bytes", file=str(path))
    try:
        text = _decode(data)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("is not text; save it as UTF-8 text", file=str(path))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    if head.count(0) > len(head) // 4:  # UTF-16 without its mark
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and ASCII names read the same in every Windows code page.
        return data.decode("cp1252", errors="replace")


@contextmanager
def create_text(path: Path) -> Iterator[TextIO]:
    """Open a new UTF-8 file. An existing one is refused, and a half-written one is removed."""
    try:
        file = path.open("x", encoding="utf-8", newline="")
    except OSError as error:
        raise cannot_create(path, error) from None
    try:
        with file:
            yield file
    except BaseException as error:
        path.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise cannot_create(path, error) from None
        raise


def require_new(path: Path) -> None:
    """Refuse, before any long work, an output path that cannot be created."""
    with create_text(path):
        pass
    path.unlink()


def cannot_create(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileExistsError):
        message = "already exists and is never overwritten; choose another name or remove it"
        return InputError(message, file=str(path))
    return InputError(f"cannot be written: {reason(error)}", file=str(path))


def reason(error: BaseException) -> str:
    """An exception's cause in a few words."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
