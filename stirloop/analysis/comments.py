"""Comments at the head of the TOML files that the analyses write."""

from collections.abc import Iterable


def as_comments(notes: Iterable[str]) -> str:
    """A line for each note. A line break in a user's text must not end the comment."""
    lines = ("".join(c if c.isprintable() else " " for c in note) for note in notes)
    return "".join(f"# {line}\n" for line in lines)
