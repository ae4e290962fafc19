"""Reading users' text files, however an editor saved them, and writing without overwriting."""

import codecs
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stirloop.base.errors import InputError


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    # Digits and ASCII names read the same in every Windows code page.
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stirloop.windows", _as_windows_text)


def as_text(file: io.BufferedReader) -> TextIO:
    """UTF-8, UTF-16 or UTF-32, marked or not, or a Windows code page. Line ends are kept."""
    # JSON's rule for telling them apart suits any text that starts with ASCII.
    return io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "stirloop.windows", "")


def read_text(path: Path, most: int) -> str:
    """The file's text, with every kind of line end turned into a line feed."""
    try:
        with path.open("rb") as file, as_text(file) as stream:
            text = stream.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {reason(error)}", file=str(path)) from None
    if len(text) > most:
        raise InputError(f"is larger than the limit of {most:,} characters", file=str(path))
    if "\0" in text:
        raise InputError("is not text; save it as UTF-8 text", file=str(path))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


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
