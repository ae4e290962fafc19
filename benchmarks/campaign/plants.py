"""Whole plants, drawn from a seed, and the run file that describes each.

Every input drives one output through a lag with a gain of one, and all start at rest.
"""

import random
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

START, SAFE, LOW, HIGH = 50.0, 14.0, 10.0, 90.0
COARSE = 2.0
"""The step of a whole-number tag, and the size of a deadband."""
TIMEOUT, STALE_AFTER, RESUME_WITHIN = 0.3, 3.0, 20.0
OUTPUT_LIMIT, VALID = 85.0, 5000.0
ANALYSER_CYCLE, ANALYSER_SHOWS, ANALYSER_INTERVAL = 8.0, 2.5, 9.0
SETPOINTS = 43.0, 57.0, 61.0

_SQUARE_LAWS = "shortest_horizon", "model_state_feedback", "imc", "nonlinear_dmc", "dmc"
_SINGLE_LAWS = (*_SQUARE_LAWS, *["pid"] * 6, "nonlinear_imc", "batch_target")


@dataclass(frozen=True)
class Link:
    name: str
    heartbeat: bool
    permit: bool
    counter: bool


@dataclass(frozen=True)
class Channel:
    """An input and the output that it drives."""

    input: str
    output: str
    setpoint: float
    safe: float | None = SAFE
    rate: float | None = None
    coarse: str = ""
    """"whole", "deadband" or "min_interval"."""
    readback: bool = False
    inner: str = ""
    """The loop whose setpoint the input is."""

    @property
    def lag(self) -> float:
        return 8.0 if self.inner else 3.0

    @property
    def read_at(self) -> str:
        return f"{self.input}.readback" if self.readback else self.input


@dataclass(frozen=True)
class Loop:
    name: str
    law: str
    estimator: str
    sample: float
    channels: tuple[Channel, ...]
    mode: str
    ride_through: int
    latch: bool
    readback: str
    fallback: bool
    trip: tuple[tuple[str, ...], ...]
    """It holds if, in any one group, every signal is over its threshold."""
    analyser: str

    @cached_property
    def wired(self) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if not channel.inner)


@dataclass(eq=False)
class Plant:
    seed: int
    modbus: bool
    links: dict[str, Link]
    loops: dict[str, Loop] = field(default_factory=dict)
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    """Each tag's link and unit."""
    events: list[tuple[float, str, dict[str, Any]]] = field(default_factory=list)

    @property
    def channels(self) -> list[Channel]:
        return [channel for loop in self.loops.values() for channel in loop.channels]

    def address(self, tag: str) -> int:
        return 2 * list(self.places).index(tag)

    def reads(self, loop: Loop) -> set[str]:
        """The tags that the loop needs."""
        tags = {name for group in loop.trip for name in group} | {loop.analyser}
        tags |= {channel.output for channel in loop.channels}
        for channel in loop.wired:
            tags |= {channel.read_at, f"{self.places[channel.input][0]}.permit"}
        return tags & self.places.keys()


def threshold(signal: str) -> float:
    return {"p": 5.0, "a": 3.0}.get(signal[0], 95.0)


def draw_plant(seed: int, modbus: bool | None = None) -> Plant:
    chance = random.Random(f"plant {seed}")
    links = [
        Link(f"link{n}", chance.random() < 0.75, chance.random() < 0.4, chance.random() < 0.3)
        for n in range(chance.choice((1, 1, 2, 2, 3)))
    ]
    plant = Plant(seed, seed % 4 == 0 if modbus is None else modbus, {x.name: x for x in links})
    for link in links:
        has = {"heartbeat": link.heartbeat, "permit": link.permit, "plant_heartbeat": link.counter}
        plant.places |= {f"{link.name}.{role}": (link.name, 1) for role in has if has[role]}
    for number in range(chance.choice((1, 1, 2, 2, 2, 3, 4))):
        loop = _draw_loop(chance, plant, number)
        plant.loops[loop.name] = loop
    for number in range(chance.choice((0, 0, 1, 2, 4))):
        loop = chance.choice(list(plant.loops.values()))
        change = draw_change(chance, plant, loop, 22.0 + 2 * number)
        plant.events.append((float(chance.randrange(1, 30)), loop.name, change))
    plant.events.sort(key=lambda event: event[0])
    return plant


def draw_change(chance: random.Random, plant: Plant, loop: Loop, value: float) -> dict[str, Any]:
    """A sound order or event. `value` is a manual value that no other one has."""
    channel = chance.choice(loop.channels)
    choices: list[dict[str, Any]] = [
        *[{"mode": "auto"}] * 4,
        {"mode": "advisory"},
        {"mode": "manual"},
        *[{"mode": "manual", "manual": {channel.input: value}}] * 2,
    ]
    if all(other.input != channel.output for other in plant.channels):
        choices += [{"setpoint": {channel.output: chance.choice(SETPOINTS)}}] * 2
    return chance.choice(choices)


def _draw_loop(chance: random.Random, plant: Plant, number: int) -> Loop:
    home = chance.choice(list(plant.links))

    def place(tag: str, beside: str = "") -> str:
        link = home if chance.random() < 0.65 else chance.choice(list(plant.links))
        plant.places[tag] = plant.places.get(beside) or (link, chance.choice((1, 1, 2, 3)))
        return tag

    driven = {channel.inner for channel in plant.channels}
    free = [
        loop
        for loop in plant.loops.values()
        if loop.name not in driven and loop.sample < 2 and loop.channels == loop.wired
    ]
    channels = []
    for index in range(chance.choice((1, 1, 1, 2, 2, 3))):
        suffix, setpoint = f"{number}{index}", chance.choice(SETPOINTS)
        safe = SAFE if chance.random() < 0.85 else None
        if free and not index and chance.random() < 0.35:
            inner = chance.choice(free)
            driver, output = inner.channels[0].output, place(f"z{suffix}")
            channels.append(Channel(driver, output, setpoint, safe, inner=inner.name))
            continue
        coarse = chance.choice(("", "", "", "", "whole", "deadband", "min_interval"))
        rate, readback = chance.choice((None, None, 6.0)), chance.random() < 0.3
        name = place(f"u{suffix}")
        output = place(f"y{suffix}", beside=name if chance.random() < 0.6 else "")
        channels.append(Channel(name, output, setpoint, safe, rate, coarse, readback))
        place(channels[-1].read_at, beside=name)
    law = chance.choice(_SINGLE_LAWS if len(channels) == 1 else _SQUARE_LAWS)
    corrects = law in _SQUARE_LAWS and chance.random() < 0.5
    first = channels[0].input if channels[0].inner else channels[0].output
    pressure, analyser = f"p{number}", f"a{number}"
    trip = chance.choice(
        (
            (),
            ((first,),),
            ((first,),),
            ((first,), (analyser,)),
            ((pressure,), (channels[-1].output,)),
            ((first, pressure), (analyser,)),
        )
    )
    names = {name for group in trip for name in group}
    for name in sorted(names - plant.places.keys()):
        place(name)
    return Loop(
        name=f"loop{number}",
        law=law,
        estimator=chance.choice(("measured", "measured", "ekf")) if corrects else "model",
        sample=2.0 if channels[0].inner else chance.choice((0.5, 1.0, 1.0, 1.0, 2.0, 2.0)),
        channels=tuple(channels),
        mode=chance.choice(("auto", "auto", "auto", "auto", "manual", "advisory")),
        ride_through=chance.choice((0, 1, 3, 3)),
        latch=chance.random() < 0.65,
        readback=chance.choice(("alarm", "alarm", "fault")),
        fallback=len(channels) == 1 and chance.random() < 0.2,
        trip=trip,
        analyser=analyser if analyser in names else "",
    )


def run_file(plant: Plant, urls: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of the run file, and those of its model files by name."""
    tables = {
        "resume_within": f"{RESUME_WITHIN} s",
        "loops": {name: _loop_table(loop) for name, loop in plant.loops.items()},
        "links": {name: _link_table(plant, name, urls[name]) for name in plant.links},
        "events": [{"at": f"{at} s", "loop": loop, **keys} for at, loop, keys in plant.events],
    }
    return tables, {f"{name}.toml": _model(loop) for name, loop in plant.loops.items()}


def tuning(loop: Loop, eager: bool = False) -> dict[str, Any]:
    if loop.law == "pid":
        gentle = loop.channels[0].coarse or loop.sample > 1
        return {"gain": (0.4 if gentle else 1.0) + 0.05 * eager, "integral_time": "3 s"}
    if loop.law == "batch_target":
        return {"until": "age >= 1", "filter": 0.6 - 0.2 * eager}
    if loop.law.endswith("dmc"):
        limits = {loop.channels[0].output: {"max": OUTPUT_LIMIT}}
        weights = {channel.input: 1.5 - 0.2 * eager for channel in loop.channels}
        horizons = {"prediction_horizon": 6, "move_horizon": 2}
        return {**horizons, "move_weights": weights, "output_limits": limits}
    return {"time_constant": f"{4 - 0.5 * eager} s"}


def _loop_table(loop: Loop) -> dict[str, Any]:
    groups = (" and ".join(f"{name} > {threshold(name)}" for name in group) for group in loop.trip)
    table: dict[str, Any] = {
        "law": loop.law,
        "model": f"{loop.name}.toml",
        "estimator": loop.estimator,
        "mode": loop.mode,
        "sample_time": f"{loop.sample} s",
        "setpoint": {channel.output: channel.setpoint for channel in loop.channels},
        "manipulate": {},
        "faults": {
            "ride_through": loop.ride_through,
            "latch": loop.latch,
            "readback": loop.readback,
            "trip": [" or ".join(groups)] if loop.trip else [],
        },
        **tuning(loop),
    }
    for channel in loop.channels:
        keys = {"safe": channel.safe, "max_rate": channel.rate, "cascade": channel.inner}
        given = {key: value for key, value in keys.items() if value}
        table["manipulate"][channel.input] = {"min": LOW, "max": HIGH, **given}
    if loop.analyser:
        interval = {loop.analyser: f"{ANALYSER_INTERVAL} s"}
        table |= {"measure": [loop.analyser], "interval": interval}
    if loop.fallback:
        table["fallback"] = {"law": "pid", "gain": 0.4, "integral_time": "3 s"}
    return table


def _model(loop: Loop) -> dict[str, Any]:
    model: dict[str, Any] = {
        "time_unit": "s",
        "states": {channel.output: START for channel in loop.channels},
        "inputs": {x.input: {"initial": START, "min": 0, "max": 100} for x in loop.channels},
        "derivatives": {x.output: f"({x.input} - {x.output}) / {x.lag}" for x in loop.channels},
    }
    if loop.analyser:
        model["outputs"] = {loop.analyser: f"{loop.channels[0].output} / {START}"}
    if loop.law == "batch_target":
        model["states"]["age"], model["derivatives"]["age"] = 0.0, "1 / 8"
    return model


def _link_table(plant: Plant, link: str, url: str) -> dict[str, Any]:
    def tag(name: str) -> dict[str, Any]:
        return {"unit": plant.places[name][1], "address": plant.address(name)}

    here = [name for name, place in plant.places.items() if place[0] == link]
    tags = {name: tag(name) for name in here if "." not in name}
    for channel in plant.channels:
        if channel.output in tags:
            tags[channel.output] |= {"valid": [-VALID, VALID], "stale_after": f"{STALE_AFTER} s"}
        if channel.input in tags and not channel.inner:
            tags[channel.input] |= {
                "whole": {"type": "int16", "scale": COARSE},
                "deadband": {"deadband": COARSE},
                "min_interval": {"min_interval": "3 s"},
            }.get(channel.coarse, {})
            if channel.readback:
                tags[channel.input]["readback"] = tag(channel.read_at)
    specials = {name.partition(".")[2]: tag(name) for name in here if name.startswith(f"{link}.")}
    if "plant_heartbeat" in specials:
        specials["plant_heartbeat"]["stale_after"] = f"{STALE_AFTER} s"
    return {"url": url, "timeout": f"{TIMEOUT} s", "tags": tags, **specials}
