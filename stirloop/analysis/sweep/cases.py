"""A sweep's cases, drawn from its description and checked before any of them runs."""

import itertools
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stirloop.analysis.run_files import LINKS_LEFT_OUT, Tables, for_simulation, read_named_files
from stirloop.analysis.sweep.edits import edited
from stirloop.analysis.sweep.settings import (
    Span,
    SweepSettings,
    Values,
    flattened,
    from_command_line,
    parse_values,
)
from stirloop.base.capacity import SWEEP_CASES, require_at_most
from stirloop.base.durations import parse_duration
from stirloop.base.errors import InputError, Problem, Problems, under
from stirloop.controllers.registry import law_keys
from stirloop.runtime.loop.settings import parse_loop
from stirloop.runtime.plan.building import build_loops
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.plan.settings import RunSettings
from stirloop.runtime.sources import Sources

_BUILDS_PER_NAME = 4


@dataclass(frozen=True)
class Case:
    number: int
    variant: str
    values: dict[str, Any]
    """By varied key. A key of one law is missing from the cases of another."""


class Sweep:
    """`vary` (KEY to text), `samples` and `seed` come from the command line, and win."""

    def __init__(
        self,
        sources: Sources,
        vary: Mapping[str, str] = {},
        samples: int | None = None,
        seed: int | None = None,
    ) -> None:
        self.sources = sources
        self._typed = vary
        self.warnings = [LINKS_LEFT_OUT] if sources.document.data.get("links") else []
        with sources.document.locating():
            self._base = _base_tables(sources)
            with under("sweep"):
                settings = SweepSettings.parse(sources.document.data.get("sweep", {}))
        self.variants = {name: flattened(keys) for name, keys in settings.variants.items()}
        self.axes = self._axes(flattened(settings.vary))
        self.samples = samples or settings.samples
        self.seed = settings.seed if seed is None else seed
        if seed is not None and not self.samples:
            raise InputError("is for a random sample; give --samples too", "--seed")
        self.scored: dict[str, None] = {}
        """Every LOOP.OUTPUT that some case controls, in order."""
        self.expectations = [
            item.get("name") or str(number)
            for number, item in enumerate(self._base.get("expect", ()), start=1)
        ]
        if not self.expectations:
            self.warnings.append("the file has no [[expect]], so a case passes unless it faults")
        self.cases = self._cases()
        self._check()

    def tables(self, case: Case) -> Tables:
        return edited(self._base, self.variants.get(case.variant, {}) | case.values)

    def contents(self, case: Case) -> dict[str, bytes]:
        """All that another machine needs to run the case."""
        return self.sources.with_tables(self.tables(case)).contents

    def _axes(self, written: Mapping[str, Any]) -> dict[str, Values]:
        problems, axes = Problems(), {}
        for key in {**written, **self._typed}:
            with problems.under(), self._locating(""), under(key):
                typed = key in self._typed
                axes[key] = parse_values(
                    from_command_line(self._typed[key]) if typed else written[key]
                )
        for name, keys in self.variants.items():
            with problems.under(), self.sources.document.locating():
                if both := sorted(keys.keys() & axes.keys()):
                    raise InputError("is also varied; keep one", f"sweep.variants.{name}.{both[0]}")
        problems.raise_any()
        if not axes and not self.variants:
            advice = "add [sweep.vary], or give --vary KEY=A,B,C or --vary KEY=FROM..TO"
            raise InputError(f"has nothing to vary; {advice}", file=self.sources.document.name)
        return axes

    def _cases(self) -> list[Case]:
        variants = list(self.variants) or [""]
        axes = self.axes.values()
        count = self.samples or math.prod(a.steps if isinstance(a, Span) else len(a) for a in axes)
        require_at_most(count * len(variants), SWEEP_CASES, "cases", "sweep")
        rows: Iterable[tuple[Any, ...]]
        if self.samples:
            columns = [_drawn(key, item, count, self.seed) for key, item in self.axes.items()]
            rows = zip(*columns, strict=True) if columns else [()]
        else:
            rows = itertools.product(*(a.grid() if isinstance(a, Span) else a for a in axes))
        # Every variant meets the same plants, and an interrupted sweep has some of each.
        drafts = [(v, dict(zip(self.axes, row, strict=True))) for row in rows for v in variants]
        used = {key for draft in drafts for key in self._tuning_keys(*draft)}
        cases: dict[object, Case] = {}
        for index, (variant, values) in enumerate(drafts):
            foreign = used - self._tuning_keys(variant, values)
            values = {key: value for key, value in values.items() if key not in foreign}
            identity = index if self.samples else (variant, repr(values))
            cases.setdefault(identity, Case(len(cases) + 1, variant, values))
        return list(cases.values())

    def _tuning_keys(self, variant: str, values: Mapping[str, Any]) -> set[str]:
        """Those of the varied keys that belong to the laws of this case."""
        changes = self.variants.get(variant, {}) | dict(values)
        own = tuple(
            f"loops.{name}.{key}."
            for name, loop in self._base["loops"].items()
            for key in law_keys(changes.get(f"loops.{name}.law", loop["law"]))
        )
        return {key for key in values if f"{key}.".startswith(own)}

    def _check(self) -> None:
        """A malformed value or an unknown name is an error. Any other refusal is a result."""
        builds: Counter[object] = Counter()
        for case in self.cases:
            with self._locating(case.variant):
                tables = self.tables(case)
                RunSettings.parse(tables)
                for name, loop in tables["loops"].items():
                    with under(f"loops.{name}"):
                        outputs = parse_loop(loop).setpoint
                    self.scored |= dict.fromkeys(f"{name}.{output}" for output in outputs)
                read_named_files(tables, self.sources)
                names = [
                    (case.variant, key, repr(value) if as_number(value) is None else "")
                    for key, value in [("", 0), *case.values.items()]
                ]
                if any(builds[name] < _BUILDS_PER_NAME for name in names):
                    # A refusal can hide an unknown name, so then another case gets its turn.
                    accepted = _can_be_built(self.sources.with_tables(tables))
                    builds.update(dict.fromkeys(names, _BUILDS_PER_NAME if accepted else 1))

    @contextmanager
    def _locating(self, variant: str) -> Iterator[None]:
        """Point a problem at the place where the user wrote the key that caused it."""
        try:
            yield
        except InputError as error:
            with self.sources.document.locating():
                raise InputError(self._located(item, variant) for item in error.problems) from None

    def _located(self, problem: Problem, variant: str) -> Problem:
        document = self.sources.document
        if problem.file not in ("", document.name):
            return problem
        places = {
            **dict.fromkeys(self.variants.get(variant, ()), f"sweep.variants.{variant}."),
            **dict.fromkeys(
                flattened(document.data.get("sweep", {}).get("vary", {})), "sweep.vary."
            ),
            **dict.fromkeys(self._typed, ""),
        }
        ranked = sorted(places, key=lambda key: not f"{problem.key}.".startswith(f"{key}."))
        for key in ranked if problem.key else ():
            short, long = sorted((key, problem.key), key=len)
            if f"{long}.".startswith(f"{short}."):
                source = "" if places[key] else "--vary"
                return Problem(problem.message, places[key] + long, source)
        note = f" (in variant {variant})" if variant else ""
        return replace(problem, message=problem.message + note, file="", line=None)


def as_number(value: object) -> float | None:
    """A number as it is, and a duration in seconds."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    with suppress(ValueError):
        return parse_duration(value)
    return None


def _base_tables(sources: Sources) -> Tables:
    settings = Plan(sources, offline=True).settings
    problems = Problems()
    for key, missing in (
        ("model", settings.model is None),
        ("loops", not settings.loops),
        ("duration", settings.duration == math.inf),
    ):
        if missing:
            problems.add(key, "is required for a sweep, which simulates each case to its end")
    problems.raise_any()
    return for_simulation(sources.document.data)


def _drawn(key: str, values: Values, count: int, seed: int) -> list[Any]:
    """Each key has its own stream, so that adding a key or more samples keeps the others."""
    shares = np.random.default_rng([seed, zlib.crc32(key.encode())]).random(count).tolist()
    if isinstance(values, Span):
        return [values.at(share) for share in shares]
    return [values[int(share * len(values))] for share in shares]


def _can_be_built(sources: Sources) -> bool:
    """Whether the run can be built. Raises InputError only for names that do not exist."""
    try:
        plan = Plan(sources)
        build_loops(plan, plan.first_modes(over_links=False), simulated=True)
    except InputError as error:
        if unknown := [item for item in error.problems if item.message.startswith("unknown ")]:
            raise InputError(unknown) from None
        return False
    return True
