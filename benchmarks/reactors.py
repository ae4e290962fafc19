"""Models and loops that several sections use, and plain-float equations for their peers."""

import math
import re
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

from stirloop.base.arrays import Array

RUN_FILE = Path(__file__).parents[1] / "configs" / "two_by_two.toml"
Tables = dict[str, Any]

# A loaded machine may make a loop miss ticks, and that is to be counted, not to end its control.
PATIENT = {"ride_through": 1000, "overruns": 1_000_000}

_MIXING_PER_H = 5


def parallel_reactions(_: float, state: Array, heat: float) -> list[float]:
    """`parallel_reactions_cstr`, per second."""
    a, temperature = state.tolist()
    rt = 8.345 * temperature
    r1 = 2.0e3 * math.exp(-4.9e4 / rt) * a**3
    r2 = 3.4e6 * math.exp(-6.5e4 / rt) * math.sqrt(max(a, 1e-12))
    r3 = 2.63e5 * math.exp(-5.7e4 / rt) * a
    released = (4.5e4 * r1 + 5.0e4 * r2 + 6.0e4 * r3) / 4200
    return [(10 - a) / 300 - r1 - r2 - r3, released + (295.2 - temperature) / 300 + heat / 42]


def cold_feed(_: float, state: Array, flow: float) -> list[float]:
    """`cold_feed_cstr`, per second."""
    a, temperature = state.tolist()
    rate = 7.2e6 * math.exp(-4.1e4 / (8.345 * temperature)) * a
    cooling = (flow / 0.1 + 4) * (temperature - 300)
    return [(flow / 0.1 * (10 - a) - rate) / 3600, (7e4 / 4200 * rate - cooling) / 3600]


def light_loop(sample_s: float, suffix: str = "") -> Tables:
    """The demo's law on `cold_feed_cstr`, for benchmarks of the runtime."""
    return {
        "model": renamed("cold_feed_cstr", suffix),
        "law": "model_state_feedback",
        "mode": "auto",
        "sample_time": f"{sample_s} s",
        "setpoint": {f"T{suffix}": 322},
        "manipulate": {f"F{suffix}": {"min": 0, "max": 0.4}},
        "time_constant": "0.25 h",
        "faults": PATIENT,
    }


def run_of(loops: Tables, seconds: float) -> Tables:
    """A run in real time whose plant is the loops' own models side by side."""
    model = _merged([loop["model"] for loop in loops.values()])
    return {"model": model, "duration": f"{seconds} s", "speed": 1, "loops": loops}


def two_by_two(zones: int = 1, **keys: Any) -> Tables:
    """The 2x2 problem's tables, with the reactor cut into zones and some loop keys replaced."""
    tables = tomllib.loads(RUN_FILE.read_text("utf-8"))
    tables["loops"]["reactor"] |= keys
    return tables | {"model": _zoned(zones)}


def renamed(name: str, suffix: str, shared: tuple[str, ...] = ()) -> Tables:
    """A built-in model, with a suffix to each of its names that is not `shared`."""
    model = tomllib.loads(
        (files("stirloop.plants") / "library" / f"{name}.toml").read_text("utf-8")
    )
    tables = {key: table for key, table in model.items() if isinstance(table, dict)}
    own = {key for table in tables.values() for key in table}.difference(shared)

    def rename(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        return re.sub(r"\w+", lambda word: word[0] + suffix * (word[0] in own), text)

    return model | {
        key: {rename(name): rename(value) for name, value in table.items()}
        for key, table in tables.items()
    }


def _zoned(zones: int) -> Tables:
    """`van_de_vusse` as a row of zones that share the inputs and mix with their neighbours."""
    suffixes = ["", *(f"_{number}" for number in range(1, zones))]
    model = _merged([renamed("van_de_vusse", suffix, ("D", "QK")) for suffix in suffixes])
    for number, here in enumerate(suffixes):
        model["parameters"][f"CA0{here}"]["value"] *= 1 + 0.01 * number  # so that they differ
        for there in suffixes[max(0, number - 1) : number] + suffixes[number + 1 : number + 2]:
            for name in ("CA", "CB", "T"):
                mixing = f" + {_MIXING_PER_H} * ({name}{there} - {name}{here})"
                model["derivatives"][name + here] += mixing
    return model


def _merged(models: list[Tables]) -> Tables:
    whole: Tables = {}
    for model in models:
        for key, value in model.items():
            whole[key] = whole.get(key, {}) | value if isinstance(value, dict) else value
    return whole
