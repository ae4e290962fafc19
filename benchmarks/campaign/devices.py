"""A plant's process and devices under a schedule. They note all that reaches them."""

import math
import struct
from collections import defaultdict
from collections.abc import Callable

from benchmarks.campaign import plants
from benchmarks.campaign.evidence import Evidence, Write
from benchmarks.campaign.plants import COARSE, START, Plant
from benchmarks.campaign.schedule import Schedule, Trouble

# A believable value under a bad status is the one that a careless loop would use.
BELIEVABLE = 33.3
FORGOTTEN_TO = 78.0
_DEVICE_FAILURE = 4


class Devices:
    def __init__(
        self, plant: Plant, schedule: Schedule, evidence: Evidence, now: Callable[[], float]
    ) -> None:
        self.now, self._plant, self._evidence = now, plant, evidence
        self._troubles: dict[str, list[Trouble]] = defaultdict(list)
        for trouble in schedule.troubles:
            self._troubles[trouble.target].append(trouble)
        self._forgetting = [item for item in schedule.troubles if item.kind == "forgotten"]
        self._values = {name: START for x in plant.channels for name in (x.input, x.output)}
        self._time, self._channels = 0.0, plant.channels
        self._frozen: dict[str, float] = {}
        self._beats: dict[str, float] = {}
        self.whole = {x.input for x in plant.channels if x.coarse == "whole"}
        self._tags = {plant.address(tag): tag for tag in plant.places}
        self._analysed = {x.analyser: x.channels[0].output for x in plant.loops.values()}
        for channel in plant.channels:
            evidence.outputs[channel.output] = [(0.0, START)]
            evidence.held[channel.input] = [(-math.inf, START)]

    def troubles(self, target: str) -> dict[str, Trouble]:
        if target not in self._troubles:
            return {}
        now = self.now()
        return {item.kind: item for item in self._troubles[target] if item.start <= now < item.end}

    def is_dead(self, tag: str) -> bool:
        link, unit = self._plant.places[tag]
        return bool(self.troubles(f"{link}/{unit}"))

    def read(self, tag: str) -> tuple[float, str]:
        """The raw value, and "good", "uncertain" or "bad"."""
        now, troubles = self.catch_up(), self.troubles(tag)
        name, _, role = tag.partition(".")
        if role == "permit":
            value = float("withheld" not in troubles)
        elif role == "heartbeat":
            value = self._beats.get(tag, 0.0)
        elif role == "plant_heartbeat":
            if tag not in self._frozen or "halted" not in self.troubles(name):
                self._frozen[tag] = math.floor(4 * now)
            value = self._frozen[tag]
        elif name[0] == "p":
            value = 1.0
        elif name[0] == "a":
            if now % plants.ANALYSER_CYCLE >= plants.ANALYSER_SHOWS:
                return BELIEVABLE, "bad"
            value = self._values[self._analysed[name]] / START
        else:
            value = self._values[name]
        if "false" in troubles:
            value = troubles["false"].size
        if tag in self._evidence.outputs:
            self._evidence.outputs[tag].append((now, self._values[tag]))
            value += 0.004 * math.sin(now * now)  # or a process at rest would look frozen
            value = self._frozen[tag] = (
                self._frozen.get(tag, value) if "frozen" in troubles else value
            )
        if "bad" in troubles:
            return BELIEVABLE, "bad"
        if "out_of_range" in troubles:
            return 2 * plants.VALID, "good"
        raw = round(value / COARSE) if tag in self.whole else value
        return raw, "uncertain" if "uncertain" in troubles else "good"

    def write(self, tag: str, raw: float) -> str:
        """The reply: "applied", "refused", or none."""
        now, troubles = self.catch_up(), self.troubles(tag)
        if tag.endswith(".heartbeat"):
            if raw != self._beats.get(tag):
                self._beats[tag] = raw
                self._evidence.beats[self._plant.places[tag][0]].append(now)
            return "applied"
        value = raw * COARSE if tag in self.whole else raw
        self._evidence.writes[tag].append(Write(now, value, self._values[tag]))
        if "refused" in troubles:
            return "refused"
        if "dropped" not in troubles and math.isfinite(value):
            self._hold(tag, value)
        return "" if "unacknowledged" in troubles else "applied"

    def answer(self, frame: bytes) -> bytes:
        """The reply to a Modbus TCP request, which is empty if none comes."""
        code, address, count = struct.unpack_from(">BHH", frame, 7)
        tags = [self._tags[at] for at in range(address, address + (count if code == 3 else 1), 2)]
        if self.is_dead(tags[0]):
            return b""
        failure = bytes([code | 128, _DEVICE_FAILURE])
        if code == 3:
            readings = [(tag, *self.read(tag)) for tag in tags]
            data = b"".join(
                struct.pack(">h", int(raw))
                if tag in self.whole
                else struct.pack(">f", math.nan if quality != "good" else raw)
                for tag, raw, quality in readings
            )[: 2 * count]
            broken = any(tag in self.whole and quality != "good" for tag, _, quality in readings)
            reply = failure if broken else bytes([code, len(data)]) + data
        else:
            layout, place = (">h", 10) if code == 6 else (">h" if count == 1 else ">f", 13)
            outcome = self.write(tags[0], struct.unpack_from(layout, frame, place)[0])
            if not outcome:
                return b""
            reply = frame[7:12] if outcome == "applied" else failure
        return frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6]) + reply

    def catch_up(self) -> float:
        now = self.now()
        while self._forgetting and self._forgetting[0].start <= now:
            trouble = self._forgetting.pop(0)
            self._advance(trouble.start)
            self._hold(trouble.target, FORGOTTEN_TO)
        self._advance(now)
        return now

    def _hold(self, tag: str, value: float) -> None:
        if value != self._values[tag]:
            self._values[tag] = value
            self._evidence.held[tag].append((self._time, value))

    def _advance(self, time: float) -> None:
        if time > self._time:
            values = self._values
            for channel in self._channels:
                share = -math.expm1((self._time - time) / channel.lag)
                values[channel.output] += share * (values[channel.input] - values[channel.output])
            self._time = time
