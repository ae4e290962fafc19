"""The benchmarks that also run by themselves, as sections. Their `measure()` returns a table."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

from benchmarks.report import Figure, NotMeasuredError, Result, detail, title


def gramians(quick: bool) -> Result:
    module = _module("gramians")
    facts = module.measure(1) if quick else module.measure()
    ours, peer, ratio, most = (
        facts.pop(key) for key in ("ours_s", "solve_ivp_s", "ratio", "target_ratio")
    )
    target = f"ours / peer at most {most:g}"
    figure = Figure("The whole curve", ours, "s", peer, ratio, target, ratio <= most)
    return Result(module.__doc__.strip(), [figure], [facts])


def pages(quick: bool) -> Result:
    module = _module("pages")
    return Result(module.__doc__.strip(), [], list(_flattened(module.measure(quick))))


def _module(name: str) -> Any:
    try:
        return importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        raise NotMeasuredError(f"{error.name} is not installed") from None


def _flattened(facts: Mapping[str, Any], prefix: str = "") -> Iterator[dict[str, str]]:
    for key, value in facts.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{title(key)}: ")
        else:
            yield {"what": prefix + title(key), "value": detail(key, value)}
