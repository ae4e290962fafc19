"""Durations, which users always write with a unit."""

import re

SECONDS_PER = {
    name: seconds
    for seconds, names in {
        1e-6: "us \u00b5s \u03bcs",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
_LONGEST = 1e10
_DURATION = re.compile(r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*([^\W\d]+)")


def parse_duration(text: object) -> float:
    """Seconds in a duration such as "10 s" or "0.25 h", to the nanosecond."""
    if isinstance(text, int | float) and not isinstance(text, bool):
        raise ValueError(f'{text} has no unit; write a duration such as "{text} s" or "{text} min"')
    written = text.strip().lower() if isinstance(text, str) and len(text) < 100 else ""
    match = _DURATION.fullmatch(written)
    if match is None or match[2] not in SECONDS_PER:
        advice = 'write a number and a unit (ms, s, min, h or d), such as "10 s"'
        if re.match(r"\d+,\d", written):
            advice = "use a decimal point, not a comma"
        elif written.startswith("-"):
            advice = "it cannot be negative"
        raise ValueError(f"{repr(text)[:60]} is not a duration; {advice}")
    seconds = float(match[1]) * SECONDS_PER[match[2]]
    if seconds > _LONGEST:
        raise ValueError(f"{text!r} is too long; the limit is {_LONGEST:g} s")
    return round(seconds, 9)


def format_duration(seconds: float) -> str:
    """A duration in its most readable unit, in a form that `parse_duration` accepts."""
    for unit, least in (("h", 3600), ("min", 120), ("s", 1), ("ms", 1e-3)):
        if abs(seconds) >= least:
            return f"{seconds / SECONDS_PER[unit]:.4g} {unit}"
    return f"{seconds * 1e6:.3g} us" if seconds else "0 s"
