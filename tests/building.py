"""Small runs and models for tests, written as Python tables."""

import copy

import numpy as np

import stirloop
from stirloop.base.document import Document
from stirloop.models.model_file import build_model
from stirloop.runtime.sources import Sources


def model_tables(derivatives, states=None, inputs=None, **more):
    return {
        "time_unit": "s",
        "states": states or dict.fromkeys(derivatives, 0),
        "inputs": inputs or {"u": 0},
        "derivatives": derivatives,
        **more,
    }


def model(derivatives, states=None, inputs=None, **more):
    return build_model(Document.of(model_tables(derivatives, states, inputs, **more), "test"))


def run(model, duration="1 s", plant=None, events=(), **loop):
    """A run with one loop, named main."""
    tables = {"model": model, "duration": duration, "plant": plant, "events": list(events)}
    return stirloop.Run(tables | {"loops": {"main": loop}})


def simulate(*arguments, **keywords):
    return run(*arguments, **keywords).simulate()["main"]


def shipped(name, plant=None, duration=None, **loop):
    """A shipped run file with one loop, with some of its keys changed."""
    tables = copy.deepcopy(Sources.read(name).document.data)
    (table,) = tables["loops"].values()
    table.update(loop)
    tables.setdefault("plant", {}).update(plant or {})
    tables["duration"] = duration or tables["duration"]
    (record,) = stirloop.Run(tables).simulate().values()
    return record


def iae(record, column):
    """In seconds, by the trapezoid rule."""
    error = record[column.partition(".")[0] + ".setpoint"] - record[column]
    return np.trapezoid(np.abs(error), record["time_s"])


def settling(record, column, band):
    error = record[column.partition(".")[0] + ".setpoint"] - record[column]
    return record["time_s"][np.flatnonzero(np.abs(error) > band)[-1] + 1]


def at(record, column, time):
    return np.interp(time, record["time_s"], record[column])
