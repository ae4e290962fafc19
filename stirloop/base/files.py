"""Writing files without overwriting."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stirloop.base.errors import InputError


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


def unused_path(wanted: Path) -> Path:
    others = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([wanted], others) if not path.exists())


def cannot_create(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileExistsError):
        message = "already exists and is never overwritten; choose another name or remove it"
        return InputError(message, file=str(path))
    return InputError(f"cannot be written: {reason(error)}", file=str(path))


def cannot_read(path: Path, error: Exception) -> InputError:
    return InputError(f"cannot be read: {reason(error)}", file=str(path))


def reason(error: BaseException) -> str:
    """An exception's cause in a few words."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
