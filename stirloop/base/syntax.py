"""Why a text is not TOML, in words that name the slip."""

import re
import tomllib

from stirloop.base import capacity
from stirloop.base.errors import MOST_PROBLEMS, InputError, Problem

_HINTS = (
    (r"^\s*```", "this line belongs to the page that the text was copied from; remove it"),
    (r"[\u201c\u201d\u2018\u2019\u201e]", 'curly quotes are not TOML; use straight ones (")'),
    (r"[\u00a0\u202f\u200b]", "the line has a no-break space; use an ordinary one"),
    (r"[\u2212\u2013]", "the line has a typographic dash; use the minus sign (-)"),
    (r"=\s*[-+]?\d+,\d", "numbers take a decimal point, not a comma"),
    (r"=\s*[-+]?[\d.]+\s*[a-df-zA-DF-Z]", 'a duration needs quotes, as in "10 s"'),
    (r"=\s*[-+]?(\.\d|\d+\.(\D|$))", "a number needs a digit on both sides of its point"),
    (r'"[^"]*\\', "write a backslash as / or put the text in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z(]", 'text and expressions need quotes, as in "text"'),
)


def syntax_errors(first: tomllib.TOMLDecodeError, text: str, name: str) -> InputError:
    """The parser stops at its first error, so each wrong line is left out to find the next."""
    lines, message = text.split("\n"), str(first)
    problems: list[Problem] = []
    most = min(MOST_PROBLEMS, 1 + capacity.SETTINGS_FILE_CHARACTERS // len(text))
    while message and len(problems) < most:
        place = re.search(r"at line (\d+)", message)
        number = int(place[1]) if place else len(lines)
        hint = _hint(lines[number - 1])
        if re.search("overwrite|twice", message):
            hint = "" if problems else "this key or table is already given above"
        if problems and not hint:  # it may be no more than the gap that the last one left
            break
        cause = hint or message.partition(" (at ")[0]
        problems.append(Problem(f"not valid TOML: {cause}", file=name, line=number))
        lines[number - 1] = ""
        message = _parse_error("\n".join(lines))
    return InputError(problems)


def _parse_error(text: str) -> str:
    try:
        tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        return str(error)
    return ""


def _hint(line: str) -> str:
    # What a whole string holds is no mistake, unless it is a backslash.
    code = re.sub(r"""("[^"\\]*"|'[^']*')|#.*""", lambda m: "''" * bool(m[1]), line[:1000])
    return next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
