"""How fast a loop should be, from the process's own time scales. Times are in seconds."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stirloop.analysis.summary.process import Kind, Process
from stirloop.base.durations import SECONDS_PER, format_duration
from stirloop.models.linear import LinearModel

_SHORTEST_LAG = 1e-3
_LARGEST_SPEEDUP = 20
_ROUND_SECONDS = (1, 2, 3, 5, 10, 15, 20, 30, 45)


@dataclass(frozen=True)
class ResponseTime:
    response: float
    """The closed loop's time constants, added up."""
    why: str
    slowest: float
    """The slowest mode that may show in the closed loop."""
    without_loads: float
    """The response if there were no load to meet."""


def choose_response_time(process: Process, for_loads: float, duration: float) -> ResponseTime:
    """`for_loads` is the quickest response that the file's own disturbances call for."""
    linear, seconds = process.linear, process.model.seconds_per_unit
    if process.growth_rate:
        growth = seconds / process.growth_rate
        response = growth / 4
        why = f"a quarter of the {format_duration(growth)} in which an upset grows e-fold"
    elif process.kind is Kind.CONTINUOUS and linear.poles().real.max() < 0:
        lag = seconds * _lag(linear)
        response, why = lag / 2, f"half the process's own lag of {format_duration(lag)}"
    else:
        response, why = _without_steady_gain(process)
    if process.kind is Kind.BATCH and duration < math.inf:
        within = min(max(response, duration / 1000), duration / 40)
        response, why = within, why if within == response else "what suits the length of the batch"
    without_loads = response
    if for_loads < response and not process.growth_rate:
        response, why = (
            max(for_loads, response / _LARGEST_SPEEDUP),
            "what the file's loads call for",
        )
    zeros = linear.zeros() if process.minimum_phase is not None else np.zeros(0, complex)
    floors = [(process.deadtime, "the deadtime")]
    if len(zeros) and len(unstable := linear.unstable_zeros()):
        floors.append((seconds / np.abs(unstable).min(), "the inverse response"))
    for floor, cause in floors if not process.growth_rate else ():
        if floor > response:
            response, why = float(floor), f"that of {cause}, {format_duration(floor)}"
    rates = np.abs(np.concatenate([linear.poles(), zeros]).real)
    rates = rates[rates > 1e-9 * rates.max()] if process.equilibria else rates[:0]
    slowest = float(seconds / rates.min(initial=seconds / response))
    return ResponseTime(response, why, slowest, max(without_loads, response))


def _lag(linear: LinearModel) -> float:
    """A third of the time that the step response takes to stay within 5% of its largest move."""
    poles = linear.poles()
    times = np.geomspace(0.01 / np.abs(poles).max(), -10 / poles.real.max(), 200)
    start = np.linalg.solve(linear.a, linear.b)
    left = np.array([linear.c @ scipy.linalg.expm(linear.a * time) @ start for time in times])
    largest = np.maximum(np.abs(left).max(axis=0), np.abs(left - left[0]).max(axis=0))
    unsettled = (np.abs(left) > 0.05 * largest).any(axis=(1, 2))
    return float(times[unsettled].max() / 3 if unsettled.any() else -1 / poles.real.max())


def _without_steady_gain(process: Process) -> tuple[float, str]:
    linear, spans, seconds = process.linear, process.spans, process.model.seconds_per_unit
    lags, pushes = [], []
    for row, name in zip(linear.c, process.outputs, strict=True):
        order = process.relative_orders[name] or 1
        row = row @ np.linalg.matrix_power(linear.a, order - 1)
        first, second = np.abs(row @ linear.b) @ spans, np.abs(row @ linear.a @ linear.b) @ spans
        if first > 0:
            pushes.append(order * (4 * process.size(name) / first) ** (1 / order))
            lags += [order * first / second] if second > 0 else []
    if lags and process.kind is Kind.BATCH:
        lag = seconds * float(max(lags))
        return lag / 10, f"a tenth of the lag of {format_duration(lag)} at the start of the batch"
    why = "what a quarter of the input's range takes to make the move"
    return seconds * float(max(pushes, default=1.0)), why


def round_down(seconds: float) -> float:
    """To a time that a person would choose."""
    if seconds < 1 or seconds >= 3600:
        unit = 3600 if seconds >= 1 else 1
        decade = unit * 10.0 ** math.floor(math.log10(seconds / unit))
        return max(digit * decade for digit in (1, 2, 3, 5) if digit * decade <= seconds * 1.001)
    unit = 60 if seconds >= 60 else 1
    return max(unit * value for value in _ROUND_SECONDS if unit * value <= seconds * 1.001)


def time_constant(process: Process, response: float) -> float:
    """A round one, for the equal lags that the requested response consists of."""
    return round_down(max(1.2 * response / process.order, _SHORTEST_LAG))


def written(seconds: float) -> str:
    """As a duration in a run file, with no digit lost."""
    whole = (u for u in ("h", "min") if seconds and seconds % SECONDS_PER[u] == 0)
    unit = next(whole, "s")
    return f"{seconds / SECONDS_PER[unit]:.10g} {unit}"
