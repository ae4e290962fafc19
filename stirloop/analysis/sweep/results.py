"""A sweep's table: kept on disk as it grows, and ranked."""

import csv
import json
import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

from stirloop.analysis.outcome import Outcome, Result
from stirloop.analysis.run_files import run_file_text
from stirloop.analysis.sweep.cases import Case, Sweep
from stirloop.base.files import cannot_create, create_text
from stirloop.runtime.recording.export import spreadsheet_safe

_RAN = [Result.PASSED, Result.FAILED, Result.FAULT, Result.DIVERGED]


class Results:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.finished: list[tuple[Case, Outcome]] = []

    def collect(
        self, finishing: Iterable[tuple[Case, Outcome]], path: Path, advance: Callable[[], None]
    ) -> None:
        """Each row is written as it comes, so even a kill keeps it. They are sorted at the end."""
        with create_text(path) as file:
            _write(file, [self.header()])
        try:
            with path.open("a", encoding="utf-8", newline="") as file:
                for item in finishing:
                    self.finished.append(item)
                    _write(file, [self.row(*item)])
                    advance()
        except OSError as error:
            raise cannot_create(path, error) from None
        finally:
            self.finished.sort(key=lambda item: item[0].number)
        with create_text(ordered := path.with_suffix(".sorting")) as file:
            _write(file, [self.header(), *(self.row(*item) for item in self.finished)])
        ordered.replace(path)

    def header(self) -> list[str]:
        sweep = self.sweep
        return [
            "case",
            *(["variant"] if sweep.variants else []),
            *sweep.axes,
            "result",
            *(f"iae.{name}" for name in sweep.scored),
            *(f"expect.{name}" for name in sweep.expectations),
            "reason",
        ]

    def row(self, case: Case, outcome: Outcome) -> list[Any]:
        sweep = self.sweep
        verdicts: list[str | None] = ["pass" if held else "fail" for held in outcome.expectations]
        return [
            case.number,
            *([case.variant] if sweep.variants else []),
            *(case.values.get(key) for key in sweep.axes),
            str(outcome.result),
            *(outcome.iae.get(name) for name in sweep.scored),
            *(verdicts or [None] * len(sweep.expectations)),
            outcome.reason,
        ]

    def counts(self, variant: str | None = None) -> dict[str, int]:
        found = Counter(o.result for case, o in self.finished if variant in (None, case.variant))
        return {str(result): found[result] for result in Result}

    def worst_first(self) -> list[tuple[Case, Outcome]]:
        """The cases that ran: by result, then unmet expectations, then IAE over its median."""
        typical = {
            name: statistics.median(self.errors(name) or [1.0]) or 1.0 for name in self.sweep.scored
        }

        def badness(item: tuple[Case, Outcome]) -> tuple[int, int, float]:
            outcome = item[1]
            error = sum(value / typical[name] for name, value in outcome.iae.items())
            unmet = outcome.expectations.count(False)
            return _RAN.index(outcome.result), unmet, math.inf if math.isnan(error) else error

        ran = [item for item in self.finished if item[1].result in _RAN]
        return sorted(ran, key=badness, reverse=True)

    def write_run_file(self, case: Case, path: Path) -> None:
        sources = self.sweep.sources
        comment = f"Case {case.number} of a sweep of {sources.document.name}: {describe(case)}"
        with create_text(path) as file:
            file.write(run_file_text(self.sweep.tables(case), sources.folder, path.parent, comment))

    def errors(self, name: str, variant: str | None = None) -> list[float]:
        chosen = (outcome for case, outcome in self.finished if variant in (None, case.variant))
        return [o.iae[name] for o in chosen if math.isfinite(o.iae.get(name, math.nan))]


def describe(case: Case) -> str:
    values = [f"{key} = {value_text(value)}" for key, value in case.values.items()]
    return ", ".join(filter(None, [case.variant, *values]))


def value_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _write(file: TextIO, rows: Iterable[Iterable[object]]) -> None:
    def cell(value: object) -> object:
        if value is None or value != value:
            return ""
        return value if type(value) in (int, float) else spreadsheet_safe(value_text(value))

    csv.writer(file, lineterminator="\n").writerows(map(cell, row) for row in rows)
    file.flush()
