"""The rules of docs/safety.md, checked from the schedule and from what the plant saw.

It reads none of the loop's counters or alarms. The loop's mode is only a claim to be checked.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from benchmarks.campaign.plant import Cycle
from benchmarks.campaign.process import HIGH, LOW, SAFE, TRIP, VALID
from benchmarks.campaign.schedule import DURATION, LAW_FAULTS, STALE_AFTER, Schedule
from stirloop.drivers.interface import Outcome, Quality

_ROUNDING = 1e-9


@dataclass
class Verdict:
    seed: int
    violations: list[tuple[str, str]] = field(default_factory=list)
    """(rule, detail)"""
    counts: Counter[str] = field(default_factory=Counter)
    """What was put to the test, so that an empty campaign cannot pass for a clean one."""
    seconds: dict[str, float] = field(default_factory=dict)

    def require(self, holds: object, rule: str, detail: str) -> None:
        if not holds:
            self.violations.append((rule, detail))


def judge(schedule: Schedule, cycles: list[Cycle], stop: Cycle) -> Verdict:
    oracle = _Oracle(schedule)
    for cycle in cycles:
        oracle.follow(cycle)
    oracle.end(stop)
    return oracle.verdict


class _Oracle:
    def __init__(self, schedule: Schedule) -> None:
        self.verdict = Verdict(schedule.seed, counts=Counter([f"law {schedule.law}"]))
        self._schedule, self._policy = schedule, schedule.policy
        self._changes = list(schedule.changes)
        self._requested, self._low, self._high, self._step = schedule.mode, LOW, HIGH, math.inf
        self._last = self._cycle = Cycle(-1.0)
        self._seen: dict[str, tuple[float, float]] = {}
        self._runs = Counter[str]()
        self._ready = self._permitted = self._latched = self._retuned = self._has_moved = False
        self._spare_law = schedule.fallback
        self._acknowledged = self._readback = math.nan

    def follow(self, cycle: Cycle) -> None:
        self._last, self._cycle = self._cycle, cycle
        self.verdict.counts.update(ticks=1, writes=len(cycle.writes))
        if cycle.time > self._last.time + 1:
            held_up = self._schedule.active(self._last.time).keys() & {"slow", "hangs"}
            self._require(held_up, "missed tick", "nothing held the loop up")
        self._take_changes()
        usable = self._usable()
        self._ready = self._ready or len(usable) == 3
        self._permitted = bool(usable.get("plc.permit", self._permitted))
        fed = [value for value in cycle.fed if not math.isnan(value)]
        self._require(set(fed) <= {usable.get("T")}, "bad reading used", f"a law got {fed}")
        self.verdict.counts["bad readings"] += "T" not in usable
        cause = self._fault_due(usable)
        self._readback = usable.get("u", self._readback)
        self._check_mode(cause)
        self._check_writes()

    def end(self, stop: Cycle) -> None:
        self._require(self._cycle.time == DURATION, "missed tick", "the run ended early")
        if "link_lost" not in self._schedule.active(stop.time):
            written = [write.value for write in stop.writes]
            self._require(written == [SAFE] * self._may_write(), "safe stop", f"wrote {written}")

    def _require(self, holds: object, rule: str, detail: str) -> None:
        self.verdict.require(holds, rule, f"at {self._cycle.time:g} s, {detail}")

    def _may_write(self) -> bool:
        return self._ready and self._permitted and self._requested != "advisory"

    def _take_changes(self) -> None:
        self._retuned = False
        while self._changes and self._changes[0][0] <= self._cycle.time:
            change = self._changes.pop(0)[1]
            if "mode" in change:
                afresh = change["mode"] != self._last.mode or self._schedule.fallback
                for kind in ("write", "law", "overrun", "drift") if afresh else ():
                    self._runs[kind] = 0
                self._requested, self._latched = change["mode"], False
                self._spare_law = self._schedule.fallback
            if "limits" in change:
                self._low, self._high, self._step = change["limits"]["u"].values()
            # A new tuning is no transfer while the fallback law is in charge.
            self._retuned = self._retuned or ("tuning" in change and not self._schedule.fallback)

    def _usable(self) -> dict[str, float]:
        served = self._cycle.served
        if not served:
            self._shown = math.nan
            return {}
        temperature = served["T"]
        shown = temperature.quality is not Quality.BAD and VALID[0] <= temperature.value <= VALID[1]
        shown = shown and not self._is_stale("T")
        alive = not self._is_stale("plc.plant_heartbeat")
        self._shown = temperature.value if shown and alive else math.nan
        trusted = temperature.quality is Quality.GOOD or self._policy["accept_uncertain"]
        good = {"T": shown and trusted, "u": served["u"].quality is Quality.GOOD, "plc.permit": 1}
        return {name: served[name].value for name in good if good[name] and alive}

    def _is_stale(self, name: str) -> bool:
        value, time = self._cycle.served[name].value, self._cycle.time
        if self._seen.get(name, (math.nan,))[0] != value:
            self._seen[name] = value, time
        return time - self._seen[name][1] >= STALE_AFTER

    def _lasts(self, kind: str, present: object, patience: int) -> bool:
        self._runs[kind] = self._runs[kind] + 1 if present else 0
        return self._runs[kind] > patience

    def _fault_due(self, usable: dict[str, float]) -> str:
        patience, last = self._policy["ride_through"], self._last
        outcomes = [write.outcome for write in last.writes]
        # A valve that stands still is off its command by more than any tolerance in use.
        stuck = (
            outcomes == [Outcome.APPLIED]
            and usable.get("u") == self._readback
            and abs(self._readback - self._acknowledged) > 0.02 * (HIGH - LOW)
        )
        self._runs["reading"] += int(self._cycle.time - last.time) - 1  # skipped samples had none
        due = {
            "trip": self._shown > TRIP,
            "reading": self._lasts("reading", len(usable) < 3, patience),
            "write": self._lasts("write", any(outcomes), patience),
            "readback": self._lasts("readback", stuck, patience + 1)
            and self._policy["readback"] == "fault",
        }
        return next((cause for cause in due if due[cause]), "") or self._law_fault_due(usable)

    def _law_fault_due(self, usable: dict[str, float]) -> str:
        schedule, time, patience = self._schedule, self._cycle.time, self._policy["ride_through"]
        active = schedule.active(time) if self._ready else {}
        # A law that starts afresh takes its model from the readings, shifted or not.
        restarted = any(item.kind in LAW_FAULTS and item.start < time for item in schedule.troubles)
        drifts = "model_error" in self._policy and "T" in usable and not restarted
        drifts = (
            drifts
            and "drift" in active
            and not {"frozen", "runaway"} & {item.kind for item in schedule.troubles}
        )
        due = {
            "law": self._lasts("law", active.keys() & {"raises", "diverges"}, patience),
            "hang": "hangs" in active,
            "drift": self._lasts("drift", drifts, patience),
            "overrun": self._lasts("overrun", time > self._last.time + 1, self._policy["overruns"]),
        }
        if self._requested != "auto" or not self._permitted or self._latched:
            return ""
        if not schedule.fallback:
            return next((cause for cause in due if due[cause]), "")
        if self._spare_law and any(due.values()):
            self.verdict.counts["hand-overs due"] += 1
            self._spare_law, self._runs["overrun"] = False, 0
            return ""
        return "overrun" if due["overrun"] else ""

    def _check_mode(self, cause: str) -> None:
        mode, time = self._cycle.mode, self._cycle.time
        if cause or self._latched:
            self._require(mode == "fault", "fault not reached", f"{cause or 'latched'}, in {mode}")
            self.verdict.counts[f"ticks with a fault due: {cause or 'latched'}"] += 1
        elif mode == "fault":
            harmless = {"no_permit", "absurd_move"}
            troubles = [item for item in self._schedule.troubles if item.kind not in harmless]
            began = min((item.start for item in troubles), default=math.inf)
            self._require(began < time, "needless fault", "nothing has gone wrong")
        else:
            expected = self._requested if self._may_write() else "advisory"
            self._require(mode == expected, "wrong mode", f"{mode} in place of {expected}")
        self._latched = self._latched or (mode == "fault" and self._policy["latch"])
        self._latched = self._latched or cause == "trip"

    def _check_writes(self) -> None:
        cycle, require = self._cycle, self._require
        silent = cycle.mode == "fault" or self._requested == "advisory" or not self._ready
        require(not (silent and cycle.beats), "heartbeat", f"it beat in {cycle.mode}")
        if self._may_write() and not self._schedule.active(cycle.time) and cycle.time < DURATION:
            require(cycle.writes, "no write", f"nothing was written in {cycle.mode}")
        for time, value, outcome in cycle.writes:
            require(self._may_write(), "write in advisory", f"wrote {value}")
            require(math.isfinite(value), "not finite", f"wrote {value}")
            require(self._low <= value <= self._high, "beyond a limit", f"wrote {value}")
            if cycle.mode == "fault":
                require(value == SAFE, "not the safe value", f"wrote {value} in fault")
            else:
                age = time - cycle.time
                require(age <= self._policy["ride_through"] + 1, "old output", f"{age:g} s old")
                self._check_move(value)
            if outcome is Outcome.APPLIED:
                self._acknowledged = value
        self._has_moved = self._has_moved or (self._ready and cycle.mode != "")

    def _check_move(self, value: float) -> None:
        """A move counts from the last acknowledged value or the readback, or else a limit."""
        known = [x for x in (self._acknowledged, self._readback) if not math.isnan(x)]
        move = min(abs(value - min(max(x, self._low), self._high)) for x in known)
        self._require(move <= self._step + _ROUNDING, "beyond the rate", f"moved by {move:g}")
        transfer = self._last.mode != "auto" or self._retuned
        if self._cycle.mode == "auto" and transfer and self._has_moved:
            self.verdict.counts["transfers"] += 1
            self._require(move <= 0.01 * (HIGH - LOW), "bump", f"moved by {move:g}")
