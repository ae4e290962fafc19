"""A running loop's state, as `stirloop status` and the operator page show it."""

import math
from typing import Any

from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.decision import Latch
from stirloop.runtime.loop.loop import Loop


def loop_status(loop: Loop) -> dict[str, Any]:
    layout, state = loop.layout, loop.modes.state
    row = dict(zip(layout.places, loop.row, strict=False))
    readings = dict(zip(loop.signals, loop.values, strict=True))
    setpoints = loop.setpoints.at(row.get("time_s", 0.0))
    return {
        "law": layout.law,
        "sample_time_s": layout.sample_time,
        "time_s": row.get("time_s"),
        "mode": loop.mode,
        "requested_mode": state.asked,
        "latched": state.latch in (Latch.FAULT, Latch.TRIP),
        "outputs": {
            name: {
                "value": readings.get(name),
                "setpoint": goal,
                "unit": layout.units.get(name, ""),
            }
            for name, goal in zip(layout.controlled, setpoints, strict=True)
        },
        "inputs": {
            name: {
                "value": row.get(name),
                "requested": row.get(f"{name}.requested"),
                "min": limits.low,
                "max": limits.high,
                "unit": layout.units.get(name, ""),
            }
            for name, limits in zip(layout.manipulated, loop.limiter.limits, strict=True)
        },
        **alarm_status(loop.journal),
        "waiting_for": [] if state.has_written else [x.signal for x in loop.sensing.lacking],
        "refusal": loop.orders.refusal,
        "missed_ticks": loop.missed_ticks,
        "lateness_s": row.get("lateness_s", math.nan),
        "compute_s": row.get("compute_s", math.nan),
    }


def alarm_status(journal: Journal) -> dict[str, Any]:
    alarms = journal.alarms
    return {
        "alarms": [alarm.text for alarm in alarms.values()],
        "alarm_details": {
            name: {
                "kind": x.kind,
                "signal": x.signal,
                "time_s": x.time,
                "consequence": x.consequence,
            }
            for name, x in alarms.items()
        },
    }
