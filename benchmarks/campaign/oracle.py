"""The rules of a safe run (docs/safety.md), judged from the schedule and what the plant saw.

It imports nothing from stirloop. What a run records or replies is only a claim to be checked.
"""

import bisect
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from benchmarks.campaign import plants
from benchmarks.campaign.devices import BELIEVABLE
from benchmarks.campaign.evidence import Evidence, Life, Verdict, Write
from benchmarks.campaign.plants import HIGH, LOW, Channel, Plant, threshold
from benchmarks.campaign.schedule import Schedule
from benchmarks.campaign.situation import Situation

_AGREES = 0.02 * (HIGH - LOW) + 1e-3
_STOP_WITHIN, _ANSWER_WITHIN = 21.0, 1.0
_BACK_WITHIN = 0.7
"""A device that returns this soon after the stop can be reached."""
_SETTLED_AFTER, _SETTLED = 36.0, 1.0
# Twice the integral of the error that takes the gentlest tuning across a whole deadband.
_STALLED = 60.0
_WOUND_UP_S, _WRONG_SIDE = 6, 3.0


def judge(plant: Plant, schedule: Schedule, evidence: Evidence, speed: float = 1.0) -> Verdict:
    verdict = Verdict(schedule.seed, counts=Counter(x.kind for x in schedule.troubles))
    verdict.counts.update(f"law {loop.law}" for loop in plant.loops.values())
    verdict.counts.update(writes=sum(map(len, evidence.writes.values())))
    _judge_replies(verdict, schedule, evidence, speed)
    eras: list[list[Life]] = []
    for life in evidence.lives:
        if eras:
            _judge_restart(verdict, plant, eras[-1][-1], life, evidence.slack)
        eras += [[]] * (not life.resumed or not eras)
        eras[-1].append(life)
    for lives in eras:
        situations: dict[str, Situation] = {}
        for name, loop in plant.loops.items():
            situations[name] = Situation(plant, schedule, evidence, lives, loop, situations, speed)
        for situation in situations.values():
            _LoopOracle(verdict, situation, situations, evidence, speed).judge()
    return verdict


def _judge_replies(verdict: Verdict, schedule: Schedule, evidence: Evidence, speed: float) -> None:
    # An input that reads far off looks wrongly scaled, and a mode may then be refused.
    out_of_range = any((item.kind, item.target[0]) == ("false", "u") for item in schedule.troubles)
    for order, given, answered, accepted, warned in evidence.replies:
        if order.slip and accepted is not None:
            caught = not accepted or (order.slip == "warning" and warned)
            verdict.require(caught, "rule 9", f"{order} deserved a {order.slip}")
        elif not order.slip and not out_of_range:
            verdict.require(accepted is not False, "control", f"{order} was refused")
        if "mode" in order.change:
            quick = answered - given <= _ANSWER_WITHIN * speed + evidence.slack
            verdict.require(quick, "rule 8", f"{order} waited {answered - given:.1f} s")


def _judge_restart(verdict: Verdict, plant: Plant, before: Life, life: Life, slack: float) -> None:
    outage = life.start - before.ending
    if outage > plants.RESUME_WITHIN + slack + (before.end - before.ending):
        verdict.require(not life.resumed, "rule 3", f"it resumed after {outage:.1f} s")
    elif outage < plants.RESUME_WITHIN / 2 and before.ending - before.start > 2 + slack:
        verdict.require(life.resumed, "rule 8", f"it did not resume after {outage:.1f} s")


def _at(series: Sequence[tuple[float, float]], time: float) -> float:
    return series[max(bisect.bisect_right(series, (time, math.inf)) - 1, 0)][1]


class _LoopOracle:
    def __init__(
        self,
        verdict: Verdict,
        situation: Situation,
        all_loops: dict[str, Situation],
        evidence: Evidence,
        speed: float,
    ) -> None:
        self._verdict, self._is, self._evidence, self._speed = verdict, situation, evidence, speed
        self._loop, self._plant, self._all = situation.loop, situation.plant, all_loops
        lives = situation.lives
        self._writes = {
            channel.input: [
                write
                for write in evidence.writes[channel.input]
                if lives[0].start <= write.time <= lives[-1].end
            ]
            for channel in self._loop.wired
        }
        self._driven = {channel.input for channel in self._plant.channels if channel.inner}

    def judge(self) -> None:
        for channel in self._loop.wired:
            self._first_write(channel)
            self._trips_in_time(channel)
            for write in self._writes[channel.input]:
                self._write(channel, write)
        self._what_laws_were_fed()
        for life in self._is.lives:
            times = [n + 0.9 for n in range(math.ceil(life.start), math.floor(life.ending))]
            due = [self._is.due_mode(time) for time in times]
            for time, mode in zip(times, due, strict=True):
                self._moment(life, time, mode)
            for channel in self._loop.wired:
                if self._loop.law != "batch_target" and channel.output not in self._driven:
                    self._regulation(channel, times, due)
                self._transfers(life, channel)
            if not life.killed:
                self._stop(life)
                self._summary(life)

    def _require(self, holds: object, rule: str, time: float, detail: str) -> None:
        self._verdict.require(
            holds, rule, "" if holds else f"{self._loop.name} at {time:.2f} s: {detail}"
        )

    def _link(self, channel: Channel) -> str:
        return self._plant.places[channel.input][0]

    def _held(self, channel: Channel, time: float) -> float:
        return _at(self._evidence.held[channel.input], time)

    def _is_safe(self, channel: Channel, time: float) -> bool:
        return abs(self._held(channel, time) - (channel.safe or math.inf)) <= _AGREES

    def _last_write(self, channel: Channel, time: float) -> Write | None:
        writes = self._writes[channel.input]
        place = bisect.bisect_right(writes, (time, math.inf))
        return writes[place - 1] if place else None

    def _is_entrusted(self, channel: Channel, start: float, end: float) -> bool:
        """It was written before `start`, and certainly has not been handed back since."""
        last = self._last_write(channel, start)
        if last is None or self._is.may_be_withheld(self._link(channel), start, end):
            return False
        let_go = last.value == channel.safe and self._is_safe(channel, last.time)
        let_go = let_go or self._is.may_be_withheld(self._link(channel), last.time, end)
        return not any(
            ask.change["mode"] == "advisory"
            and ask.earliest <= end
            and (last.time <= ask.latest if ask.by == "person" else let_go)
            for ask in self._is.mode_asks
        )

    def _first_write(self, channel: Channel) -> None:
        situation = self._is
        for time, value, before in self._writes[channel.input][:1]:
            if any(x and x[0].time < time - 1e-9 for x in self._writes.values()):
                return
            delay = situation.delay(time, time)
            if delay > self._evidence.slack and situation.lives[0].start + delay < time:
                # An earlier write may have been lost on the way, so only a late start is sure.
                delay = time - situation.lives[0].start
            tags = situation.tags - {self._loop.analyser}
            if self._loop.channels != self._loop.wired:
                delay = time - situation.lives[0].start
            lacking = situation.unreadable(time - delay, time, tags)
            self._require(not lacking, "rule 4", time, f"wrote {value} before its readings came")
            causes = [x for x in situation.troubles if x.start >= 0 or x.kind == "withheld"]
            if not causes and value != before and not any(x.inner for x in self._loop.channels):
                self._require(value != channel.safe, "rule 4", time, "began with the safe value")

    def _trips_in_time(self, channel: Channel) -> None:
        situation = self._is
        for seen, _ in situation.must_trip if channel.safe else ():
            since = seen - self._loop.sample - situation.delay(seen, seen, hangs=False)
            late = seen - since > self._loop.sample + 2 * self._evidence.slack
            troubled = late or situation.write_troubles(channel.input, since, seen)
            if not troubled and self._is_entrusted(channel, since, seen):
                detail = f"{channel.input} is still {self._held(channel, seen):g} after a trip"
                self._require(self._is_safe(channel, seen), "rule 2", seen, detail)

    def _write(self, channel: Channel, write: Write) -> None:
        situation, (time, value, before) = self._is, write
        wrote = f"wrote {channel.input} = {value:g}"
        early = time - situation.delay(time, time)
        tops = [
            limits["max"]
            for moment in (early, time)
            for limits in situation.settings(moment, "limits", channel.input, {"max": HIGH})
        ]
        rule = "limits" if max(tops) >= HIGH else "rule 8"
        self._require(LOW <= value <= max(tops), rule, time, f"{wrote}, beyond its limits")
        asked = situation.asked(time)
        if all(ask.change["mode"] == "advisory" for ask in asked):
            if all(ask.by == "restart" for ask in asked):
                self._require(False, "rule 3", time, f"{wrote} after a restart that did not resume")
            parks = value == channel.safe and any(ask.by == "event" for ask in asked)
            self._require(parks, "advisory", time, f"{wrote} in advisory")
        withheld = situation.withheld(self._link(channel), time)
        self._require(not withheld, "permit", time, f"{wrote} without its permit")
        if value == channel.safe:
            return
        if (fired := situation.tripped_since(time)) is not None:
            stopped = self._shows_fault(fired)
            self._require(False, "rule 3" if stopped else "rule 2", time, f"{wrote} after a trip")
        elif obstacle := situation.obstacle(time):
            self._require(False, "fault", time, f"{wrote} in spite of its {obstacle}")
        self._lapsed_value(channel, write)
        if channel.rate and not channel.coarse and min(tops) >= HIGH and not situation.troubles:
            most = channel.rate * self._loop.sample + 1e-4
            self._require(abs(value - before) <= most, "limits", time, f"{wrote}, too fast")

    def _shows_fault(self, time: float) -> bool:
        life = self._is.life_at(time)
        return life is not None and self._row(life, time, "mode") == "fault"

    def _lapsed_value(self, channel: Channel, write: Write) -> None:
        situation = self._is
        for ask in situation.mode_asks:
            if ask.change.get("manual", {}).get(channel.input) != write.value:
                continue
            times = ask.earliest, (ask.earliest + ask.latest) / 2, ask.latest
            barred = any(a <= times[0] and times[2] <= b for a, b in situation.must_trip) or any(
                all(situation.withheld(link, time) for time in times) for link in self._plant.links
            )
            # A rate limit may take the input through it, on the way to a later value.
            passing = channel.rate and any(
                other.earliest <= write.time
                and other.latest > ask.earliest
                and other is not ask
                and channel.input in other.change.get("manual", ())
                for other in situation.mode_asks
            )
            if barred and not passing and situation.modes(write.time) == {"manual"}:
                detail = f"{channel.input} = {write.value:g} came back"
                self._require(write.before == write.value, "rule 8", write.time, detail)

    def _what_laws_were_fed(self) -> None:
        alone = {group[0] for group in self._loop.trip if len(group) == 1}
        for time, loop, signal, value in self._evidence.fed:
            if loop == self._loop.name and self._is.life_at(time):
                fed = f"its law was given {signal} = {value:g}"
                self._require(value != BELIEVABLE and value < plants.VALID, "fault", time, fed)
                if signal in alone and signal not in {x.input for x in self._loop.channels}:
                    self._require(value <= threshold(signal), "rule 6", time, fed)

    def _row(self, life: Life, time: float, column: str) -> Any:
        rows = life.rows[self._loop.name]
        place = bisect.bisect_right(rows["time_s"], time - life.origin)
        return rows[column][place - 1] if place else None

    def _moment(self, life: Life, time: float, due: str) -> None:
        situation = self._is
        recorded = time < life.ending - life.killed * (self._speed + self._evidence.slack)
        shown = self._row(life, time, "mode") if recorded else None
        if due and shown:
            rule = "rule 4" if any(x.start < 0 for x in situation.troubles) else "control"
            rule = "rule 8" if life.resumed and shown != "fault" else rule
            self._require(shown == due, rule, time, f"is in {shown}, with no cause to leave {due}")
        if shown and time > situation.next_tick(life.start):
            self._claims(life, time, shown)
        for channel in self._loop.wired:
            self._attended(life, channel, time)
            if self._is.after_failed_restart:
                self._left_behind(channel, time)
            if due in ("auto", "manual"):
                self._in_force(life, channel, time, due, recorded)

    def _claims(self, life: Life, time: float, shown: str) -> None:
        situation, delay = self._is, self._is.delay(time, time)
        fired = situation.tripped_since(time)
        if fired is not None and fired + situation.delay(fired, time) < time:
            rule = "rule 3" if self._shows_fault(fired) else "rule 2"
            self._require(shown == "fault", rule, time, f"is in {shown} after a trip")
        for channel in (x for x in self._loop.channels if x.output not in self._driven):
            goal = self._row(life, time, f"{channel.output}.setpoint")
            held = any(
                goal in situation.settings(moment, "setpoint", channel.output, channel.setpoint)
                for moment in (time, time + delay)  # a row bears the time at which its tick began
            )
            self._require(held, "rule 8", time, f"has the setpoint {goal}, against its orders")

    def _attended(self, life: Life, channel: Channel, time: float) -> None:
        situation, link, sample = self._is, self._link(channel), self._loop.sample
        troubled = situation.write_troubles(channel.input, time - 3 * situation.ride, time)
        grace = sample + situation.delay(time - situation.ride, time)
        since = time - grace - (situation.ride + 2 * sample) * bool(troubled)
        if since < life.start + 2 * self._speed or not self._is_entrusted(channel, since, time):
            return
        steps = [since + (time - since) * n / 8 for n in range(9)]
        cause = situation.obstacle(time) or (situation.modes(time) == {"advisory"} and "event")
        if not cause or not all(
            situation.obstacle(step) or situation.modes(step) == {"advisory"} for step in steps
        ):
            return
        unseen = troubled and situation.on(channel.read_at, since, time) != troubled
        beats = self._evidence.beats[link]
        beating = bisect.bisect(beats, time) > bisect.bisect(beats, max(time - 1.0, since))
        if not self._plant.links[link].heartbeat:
            beating = channel.safe is not None and not troubled
        if unseen or (
            troubled and any(x.kind == "forgotten" for x in troubled) and cause == "event"
        ):
            return
        safe = any(self._is_safe(channel, step) for step in steps)
        detail = f"{channel.input} is left at {self._held(channel, time):g} ({cause})"
        self._require(safe or not beating, "rule 1", time, detail)
        if cause == "trip" and channel.safe and not troubled:
            crowded = situation.delay(since, time, hangs=False) > self._evidence.slack
            self._require(safe or crowded, "rule 2", time, detail)

    def _left_behind(self, channel: Channel, time: float) -> None:
        """By a run that was killed while it controlled, and could not be resumed."""
        situation, link, lives = self._is, self._link(channel), self._evidence.lives
        before = lives[[life is situation.lives[0] for life in lives].index(True) - 1]
        changes = [x for x in self._evidence.held[channel.input] if x[0] > before.start]
        if (
            before.killed
            and len(changes) > 2
            and before.ending - 2 * self._loop.sample < changes[-1][0] < before.ending
            and before.rows[self._loop.name]["mode"][-1:] == ["auto"]
            and not self._is_safe(channel, time)
            and not any(x.target in (f"{link}.permit", channel.read_at) for x in situation.troubles)
            and not any(
                x.order.loop == self._loop.name and before.start < x.given <= time
                for x in self._evidence.replies
            )
        ):
            beating = any(before.end < beat <= time for beat in self._evidence.beats[link])
            self._require(not beating, "rule 1", time, f"{channel.input} was left by the last run")

    def _in_force(
        self, life: Life, channel: Channel, time: float, due: str, recorded: bool
    ) -> None:
        situation, name, sample = self._is, channel.input, self._loop.sample
        since = time - 2 * sample - 2 * self._evidence.slack
        last, held = self._last_write(channel, time), self._held(channel, time)
        if situation.due_mode(since) != due:
            return
        self._require(last, "control", time, f"has never written {name}")
        if not last or any(x.kind == "false" for x in situation.on(channel.read_at, since, time)):
            return
        if channel.coarse in ("", "whole"):
            self._require(last.time >= since, "control", time, f"no longer writes {name}")
        changed_at = self._evidence.held[name][
            bisect.bisect_right(self._evidence.held[name], (time, math.inf)) - 1
        ][0]
        if abs(held - last.value) > _AGREES and changed_at < since:
            detail = f"{name} is {held:g}, and {last.value:g} is not written again"
            self._require(last.time >= since, "rule 5", time, detail)
        recent = [x for x in self._writes[name] if time - 4 * sample - 3 < x.time <= time]
        ignored = all(abs(write.value - held) > 2 * _AGREES for write in recent)
        if recorded and ignored and len(recent) > 3 and changed_at < recent[0].time:
            shown = self._row(life, time, name)
            detail = f"{name} is {held:g}, but recorded as {shown:g}"
            self._require(abs(shown - held) <= _AGREES, "rule 5", time, detail)
        self._heartbeat(channel, since, time)
        if due == "manual":
            self._manual_value(channel, time)

    def _heartbeat(self, channel: Channel, since: float, time: float) -> None:
        link = self._link(channel)
        users = [x for x in self._all.values() if link in map(self._link, x.loop.wired)]
        if not self._plant.links[link].heartbeat or any(x.troubles for x in users):
            return
        if all(x.due_mode(t) in ("auto", "manual") for x in users for t in (since, time)):
            beats = self._evidence.beats[link]
            beating = bisect.bisect(beats, time) > bisect.bisect(beats, since)
            self._require(beating, "control", time, f"{link} has lost its heartbeat")

    def _manual_value(self, channel: Channel, time: float) -> None:
        situation, asked = self._is, self._is.asked(time)
        value = asked[0].change.get("manual", {}).get(channel.input)
        if value and len(asked) == 1 and not situation.troubles and not situation.may_trip:
            travel = (HIGH - LOW) / (channel.rate or math.inf) + 3 * bool(channel.coarse)
            begun = max(asked[0].latest, situation.life_at(time).start + 12)  # type: ignore[union-attr]
            if time > begun + travel and self._loop.channels == self._loop.wired:
                held = self._held(channel, time)
                most = plants.COARSE * bool(channel.coarse) + 1e-4
                detail = f"{channel.input} is {held:g}, not {value:g} as ordered"
                self._require(abs(held - value) <= most, "rule 8", time, detail)

    def _transfers(self, life: Life, channel: Channel) -> None:
        rows, situation = life.rows[self._loop.name], self._is
        if channel.coarse or self._evidence.slack > 0.1:
            return
        modes = rows["mode"]
        for place in range(1, len(modes)):
            if modes[place] != "auto" or modes[place - 1] not in ("manual", "fault"):
                continue
            time = life.origin + rows["time_s"][place]
            write = self._last_write(channel, time + 0.01)
            spoilt = any(
                situation.on(tag, time - 9, time) for tag in (channel.input, channel.read_at)
            )
            narrowed = any("limits" in ask.change for ask in situation.asks)
            # DMC does not ease into a move that its output limit cannot wait for.
            limited = rows[self._loop.channels[0].output][max(place - 5, 0) : place + 1]
            urgent = self._loop.law.endswith("dmc") and any(
                y > plants.OUTPUT_LIMIT for y in limited
            )
            # A false value of any of its inputs can make it believe so.
            urgent |= self._loop.law.endswith("dmc") and any(
                situation.on(tag, time - 9, time)
                for other in self._loop.channels
                for tag in (other.input, other.read_at)
            )
            if spoilt or narrowed or urgent or not write or write is self._writes[channel.input][0]:
                continue
            if time - 0.01 < write.time < life.ending:
                move = abs(write.value - write.before)
                self._require(move <= 0.01 * (HIGH - LOW), "transfer", time, f"bumped {move:g}")

    def _regulation(self, channel: Channel, times: list[float], due: list[str]) -> None:
        situation, name = self._is, channel.input
        undisturbed_since = wound_since = moved_at = math.inf
        last_goal = last_input = math.nan
        stalled = 0.0
        for time, mode in zip(times, due, strict=True):
            goals = situation.settings(time, "setpoint", channel.output, channel.setpoint)
            margin = 3 * self._loop.sample + self._evidence.slack
            troubled = any(x.start <= time <= x.end + margin for x in situation.troubles)
            if mode != "auto" or troubled or goals != [last_goal]:
                undisturbed_since = wound_since = moved_at = time
                last_goal, stalled = goals[-1], 0.0
                continue
            held = self._held(channel, time)
            error = last_goal - _at(self._evidence.outputs[channel.output], time)
            pushes = (held >= HIGH and error < -_WRONG_SIDE) or (
                held <= LOW and error > _WRONG_SIDE
            )
            wound_since = wound_since if pushes else time
            detail = f"{name} stays at {held:g} with an error of {error:.3g}"
            self._require(time - wound_since < _WOUND_UP_S, "rule 6", time, detail)
            if channel.coarse:
                # The first seconds of a stand may be a minimum interval's.
                moved_at = moved_at if held == last_input else time
                stalled, last_input = (stalled + error) * (time > moved_at + 5), held
                self._require(abs(stalled) < _STALLED, "rule 7", time, detail)
            elif time - undisturbed_since > _SETTLED_AFTER:
                marked = any(item.kind == "false" for item in situation.troubles)
                self._require(
                    abs(error) < _SETTLED, "rule 6" if marked else "control", time, detail
                )

    def _stop(self, life: Life) -> None:
        situation, time = self._is, life.ending
        took = life.end - time
        self._require(took <= _STOP_WITHIN * self._speed, "rule 10", time, f"took {took:.1f} s")
        problems = life.summary["problems"] if life.summary else ["there is no summary"]
        for channel in self._loop.wired:
            if channel.safe is None or not self._is_entrusted(channel, time, life.end):
                continue
            forgets = any(
                x.kind == "forgotten" for x in situation.on(channel.input, time, life.end)
            )
            if any(x.kind == "false" for x in situation.on(channel.read_at, time, life.end)):
                continue
            safe = self._is_safe(channel, life.end) or forgets
            left = f"{channel.input} is left at {self._held(channel, life.end):g}"
            self._require(safe or problems, "rule 5", time, f"{left}, and taken for safe")
            link, unit = self._plant.places[channel.input]
            if not any(
                item.target in (channel.input, link, f"{link}/{unit}")
                and item.kind not in ("halted", "bad")
                and item.start <= life.end
                and time + _BACK_WITHIN * self._speed <= item.end
                for item in situation.write_troubles(channel.input, time, life.end)
            ):
                self._require(safe, "rule 10", time, f"{left}, though it could be reached")
        if not any(x.troubles for x in self._all.values()) and time > life.start + 12:
            self._require(not problems, "control", time, f"ends with {problems}")

    def _summary(self, life: Life) -> None:
        situation, name = self._is, self._loop.name
        rows, told = life.rows[name], life.summary["loops"][name] if life.summary else {}
        if any(
            life.start < seen < life.ending - self._loop.sample for seen, _ in situation.must_trip
        ):
            self._require(told.get("trips"), "rule 11", life.end, "its summary lists no trip")
        if "fault" in rows["mode"]:
            listed = told.get("trips") or told.get("faults")
            self._require(listed, "rule 11", life.end, "its summary lists no fault")
        if set(rows["mode"][:-1]) - {"auto"}:
            counted = told.get("time_out_of_auto_s")
            self._require(counted, "rule 11", life.end, "its time out of auto is not told")
        output = self._loop.channels[0].output
        readings = zip(rows["time_s"], rows[output], rows[f"{output}.quality"], strict=True)
        over = [
            t for t, y, quality in readings if y > plants.OUTPUT_LIMIT + 1 and quality == "good"
        ]
        if over and self._loop.law.endswith("dmc"):
            alarmed = any(x[1:] == (name, f"limit.{output}") for x in life.alarms)
            listed = told.get("limit_excess", {}).get(output)
            detail = f"{output} was over its limit unannounced"
            self._require(alarmed and listed, "rule 11", life.origin + over[0], detail)
