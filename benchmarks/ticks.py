"""How well the runtime keeps time: alone, beside a long solve, in a crowd and at high rates."""

import asyncio
import math
from functools import partial
from time import perf_counter

import numpy as np

import stirloop
from benchmarks.paced import Ticks, execute, summary, with_cpu_share
from benchmarks.reactors import PATIENT, Tables, light_loop, run_of, two_by_two
from benchmarks.report import Figure, Result, faster, quantity, under
from benchmarks.timing import in_rounds

_LOOP = "model_state_feedback on a simulated cold_feed_cstr"
_MISSED_SHARE = 1e-3
_DRIFT_S = 10e-6
_SOLVE_S, _SLOW_SAMPLE_S = 2, 3
_RATES_HZ = (100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000)
_HOPELESS_SHARE = 0.5
_READY_S = 30


def lateness(quick: bool) -> Result:
    period, seconds = 0.01, 2 if quick else 10
    run = stirloop.Run(run_of({"light": light_loop(period)}, seconds))
    contenders = {
        "stirloop": lambda: execute(run, seconds)["light"],
        "asyncio.sleep": lambda: _sleeper(period, seconds),
    }
    rounds = in_rounds(contenders, 2 if quick else 4)
    ours, peer = rows = [{"contender": name, **summary(ticks)} for name, ticks in rounds.items()]
    quarters = [np.array_split(item.lateness, 4) for item in rounds["stirloop"]]
    drift = np.median([np.median(parts[-1]) - np.median(parts[0]) for parts in quarters])
    figures = [
        faster("Median lateness", ours["lateness_median_s"], peer["lateness_median_s"], 20),
        faster("99th percentile", ours["lateness_p99_s"], peer["lateness_p99_s"], 1),
        under("Drift, first to last quarter of a run", abs(float(drift)), "s", _DRIFT_S),
        under("Share of a core", ours["CPU_share"], "share", 0.1)._replace(peer=peer["CPU_share"]),
    ]
    method = (
        f"Ours is the whole runtime, with {_LOOP}, in rounds of {seconds} s. The peer only sleeps "
        "to absolute deadlines. Both skip a slot that they have missed."
    )
    return Result(method, figures, rows)


def isolation(quick: bool) -> Result:
    seconds = _SLOW_SAMPLE_S * (2 if quick else 6)
    light = {"light": light_loop(0.1, "_light")}
    both = run_of(light | {"heavy": _heavy_loop()}, seconds)
    steps = range(_SLOW_SAMPLE_S, seconds + 1, _SLOW_SAMPLE_S)
    goals = {"CB": 0.9, "T": 110}, {"CB": 1.05, "T": 114}
    both["events"] = [{"at": f"{t} s", "setpoint": goals[t // _SLOW_SAMPLE_S % 2]} for t in steps]
    # The plant is the same in both, so that they differ in the heavy loop alone.
    runs = {"beside the long solve": both, "alone": both | {"loops": light, "events": []}}
    contenders = {name: partial(execute, stirloop.Run(run), seconds) for name, run in runs.items()}
    rounds = in_rounds(contenders, 1 if quick else 3)
    beside, alone = rows = [
        {"100 ms loop": name, **summary([loops["light"] for loops in outcomes])}
        for name, outcomes in rounds.items()
    ]
    solves = np.hstack([loops["heavy"].compute for loops in rounds["beside the long solve"]])
    solve_s = float(np.median(solves))
    met = beside["ticks_missed"] <= alone["ticks_missed"] and solve_s >= _SOLVE_S
    figures = [
        Figure(
            "Missed ticks", beside["ticks_missed"], "", alone["ticks_missed"], None, "no more", met
        ),
        Figure(
            "99th percentile of lateness", beside["lateness_p99_s"], "s", alone["lateness_p99_s"]
        ),
        Figure("Median long solve", solve_s, "s", None, None, "at least 2 s", solve_s >= _SOLVE_S),
    ]
    method = (
        f"The 100 ms loop is {_LOOP}; the peer is the same loop alone. The other loop is "
        "nonlinear_dmc's fixed point, with 20 states and horizons of 100. It gets a setpoint every "
        f"sample of {_SLOW_SAMPLE_S} s and a tolerance that it cannot reach, so it iterates "
        f"until its time budget of {_SOLVE_S} s ends. Its {len(solves)} solves took from "
        f"{quantity(solves.min(), 's')} to {quantity(solves.max(), 's')}."
    )
    return Result(method, figures, rows)


def many_loops(loop_count: str, quick: bool) -> Result:
    count, seconds = int(loop_count), 3 if quick else 60
    loops = {f"loop{number}": light_loop(0.1, f"_{number}") for number in range(count)}
    began = perf_counter()
    ticks = execute(stirloop.Run(run_of(loops, seconds)), seconds).values()
    row = summary(list(ticks))
    later = row["ticks_missed"] - sum(item.missed_at_start for item in ticks)
    figures = [
        under("Missed ticks", row["missed_share"], "share", _MISSED_SHARE),
        Figure("Those after each loop's first tick", later / (row["ticks"] + later), "share"),
        under("All but the run itself", perf_counter() - began - seconds, "s", _READY_S),
    ]
    method = (
        f"Each loop is {_LOOP} of its own, in one process for {seconds} s. All are due at the same "
        "instants, so a loop's lateness includes the ticks of those before it."
    )
    return Result(method, figures, [row])


def highest_rate(quick: bool) -> Result:
    seconds, rows = 1 if quick else 10, []
    for rate in _RATES_HZ:
        run = stirloop.Run(run_of({"light": light_loop(1 / rate)}, seconds))
        rows.append({"rate_in_Hz": rate, **summary([execute(run, seconds)["light"]])})
        if rows[-1]["missed_share"] > _HOPELESS_SHARE:
            break
    figures = [
        Figure(
            f"Highest rate with under {quantity(share, 'share')} of ticks missed",
            max((row["rate_in_Hz"] for row in rows if row["missed_share"] < share), default=0),
            "Hz",
        )
        for share in (_MISSED_SHARE, 10 * _MISSED_SHARE)
    ]
    return Result(f"One loop of {_LOOP}, recorded, for {seconds} s at each rate.", figures, rows)


def _heavy_loop() -> Tables:
    tables = two_by_two(
        zones=5,
        sample_time=f"{_SLOW_SAMPLE_S} s",
        prediction_horizon=100,
        move_horizon=100,
        iteration="fixed_point",
        tolerance=1e-300,
        max_iterations=10_000,
        time_budget=f"{_SOLVE_S} s",
        faults=PATIENT,
    )
    return {**tables["loops"]["reactor"], "model": tables["model"]}


def _sleeper(period: float, seconds: float) -> Ticks:
    slots = round(seconds / period) + 1

    async def sleep() -> list[float]:
        origin, slot, late = perf_counter() + period, 0, []
        while slot < slots:
            deadline = origin + slot * period
            await asyncio.sleep(deadline - perf_counter())
            if (delay := perf_counter() - deadline) < period:
                late.append(delay)
            slot = max(slot + 1, math.ceil((perf_counter() - origin) / period))
        return late

    late, share = asyncio.run(with_cpu_share(sleep(), seconds))
    return Ticks(np.array(late), slots - len(late), share)
