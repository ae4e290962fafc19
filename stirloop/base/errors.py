"""The errors a user can meet, and a way to report all of a file's problems together."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

MOST_PROBLEMS = 50


class StirloopError(Exception):
    """A failure whose message is meant for the user."""


class PlantUnreachableError(StirloopError):
    """A link or some of its tags could not be reached."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input, and where it is."""

    message: str
    key: str = ""
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.file and self.line else self.file
        return ": ".join(part for part in (place, self.key, self.message) if part)


class InputError(StirloopError, ValueError):
    """A file, argument or command that cannot be used, with one line per problem."""

    def __init__(
        self,
        message: str | Iterable[Problem],
        key: str = "",
        file: str = "",
        line: int | None = None,
    ) -> None:
        found = [Problem(message, key, file, line)] if isinstance(message, str) else message
        self.problems = tuple(dict.fromkeys(found))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Problems:
    """Gathers problems so that one error can report them all."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, key: str, message: str) -> None:
        self._keep([Problem(message, key)])

    def require_known(
        self, key: str, names: Iterable[str], known: Iterable[str], kind: str
    ) -> None:
        """Note each of `names`, the keys of the table at `key`, that is not `known`."""
        choices = dict.fromkeys(known)
        for name in names:
            if name not in choices:
                self.add(f"{key}.{name}" if key else name, unknown(kind, name, choices))

    @contextmanager
    def under(self, key: str = "") -> Iterator[None]:
        """Keep the problems that the block raises, with their keys placed below `key`."""
        try:
            yield
        except InputError as error:
            self._keep(_below(key, problem) for problem in error.problems)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(self.found)

    def _keep(self, problems: Iterable[Problem]) -> None:
        self.found.extend(problems)
        if len(self.found) >= MOST_PROBLEMS:  # looking for suggestions would take long
            self.raise_any()


@contextmanager
def under(key: str) -> Iterator[None]:
    """Place the keys of the problems that the block raises below `key`."""
    try:
        yield
    except InputError as error:
        raise InputError(_below(key, problem) for problem in error.problems) from None


def _below(key: str, problem: Problem) -> Problem:
    if problem.file:  # it belongs to another file, where its key is already whole
        return problem
    return replace(problem, key=".".join(part for part in (key, problem.key) if part))


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `kind`, with the nearest match or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name[:100].strip().casefold(), by_folded, n=1)
    if nearest:
        advice = f"did you mean {by_folded[nearest[0]]!r}?"
    elif choices:
        advice = "choose from " + ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    else:
        advice = "there are none"
    return f"unknown {kind} {name[:100]!r}; {advice}"
