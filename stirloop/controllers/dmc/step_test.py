"""Step-response coefficients from the records of step tests."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.base.errors import InputError, Problem, Problems, under
from stirloop.controllers.law import Design
from stirloop.data import Table, read_table

EVERY_INPUT = ""
# An input may wander by this share of its step, as a readback does.
_WANDER = 0.1


def measured_response(
    files: Mapping[str, str], sizes: Mapping[str, float], design: Design, outputs: Sequence[str]
) -> Array:
    """(samples, outputs, inputs) per unit of input, from the instant of the step."""
    problems = Problems()
    problems.require_known("step_size", sizes, design.manipulated, "input")
    problems.require_known(
        "step_response", files.keys() - {EVERY_INPUT}, design.manipulated, "input"
    )
    problems.raise_any()
    columns = []
    for name in design.manipulated:
        with under("step_response"):
            file = files.get(name, files.get(EVERY_INPUT))
            if file is None or (name not in files and len(design.manipulated) > 1):
                raise InputError(f'needs a file for each input, as in {{ {name} = "test.csv" }}')
            table = _read(design.find_file(file))
            columns.append(_unit_response(table, name, sizes.get(name), design, outputs))
    length = max(map(len, columns))
    return np.stack(
        [np.pad(c, ((0, length - len(c)), (0, 0)), mode="edge") for c in columns], axis=2
    )


def _read(path: Path) -> Table:
    try:
        return read_table(path)
    except InputError as error:
        if " --" not in str(error):
            raise
        # The reader suggests command-line options, which a run file does not have.
        advice = "save the record with a first column time_s and with decimal points"
        raise InputError([*error.problems, Problem(advice)]) from None


def _unit_response(
    table: Table, name: str, size: float | None, design: Design, outputs: Sequence[str]
) -> Array:
    first, size = (0, size) if size else _find_step(table, name)
    time = table.time - table.time[first]
    samples = int(time[-1] / design.sample_time + 1e-6)
    if samples < 2:
        raise InputError(f"the test of {name} ends less than two samples after its step")
    capacity.require_at_most(samples, 50 * capacity.HORIZON_SAMPLES, "samples")
    grid = design.sample_time * np.arange(samples + 1)
    responses = []
    for output in outputs:
        values = table.column(output)
        good = np.isfinite(values)
        if not good[: first + 1].any() or good[first:].sum() < 2:
            raise InputError(f"{output} needs good values both up to and after the step of {name}")
        change = np.interp(grid, time[good], values[good]) - np.nanmean(values[: first + 1])
        change[0] = 0.0
        tenths = [part.mean() for part in np.array_split(change, min(10, len(change)))]
        if abs(tenths[-1] - tenths[-2]) > 0.02 * np.abs(change).max():
            design.warn(f"{output} has not settled by the end of the step test of {name}")
        responses.append(change / size)
    return np.column_stack(responses)


def _find_step(table: Table, name: str) -> tuple[int, float]:
    """The first row with the new input, and the size of the step."""
    values = table.column(name) if table.has(name) else np.zeros(0)
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 2 or np.ptp(values[rows]) == 0:
        raise InputError(
            f"the record shows no step in {name}; if it came at the first row, "
            f"give step_size = {{ {name} = ... }}"
        )
    values = values[rows]
    first = int(np.argmax(np.abs(values - values[0]) > np.ptp(values) / 2))
    size = values[first:].mean() - values[:first].mean()
    if first == 0 or max(np.ptp(values[first:]), np.ptp(values[:first])) > 2 * _WANDER * abs(size):
        raise InputError(f"{name} must make exactly one step; for other tests use `stirloop fit`")
    return int(rows[first]), float(size)
