"""Guards that can be removed on purpose, to show that the campaign notices."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from stirloop.controllers.limits import Limiter
from stirloop.drivers.link import Link
from stirloop.drivers.screening import Screen
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.loop.modes import Modes
from stirloop.runtime.loop.pacing import ClockPacer
from stirloop.runtime.loop.sensing import Sensing
from stirloop.runtime.loop.supervision import Supervision

_update, _accept = Modes.update, Sensing.accept

GUARDS: dict[str, list[tuple[type, str, Callable[..., Any]]]] = {
    "limits": [
        (Limiter, "limit", lambda self, requested: [x if x == x else math.inf for x in requested]),
        (Link, "_encode", lambda self, demand: demand.value),
    ],
    "transfer": [(Limiter, "begin_transfer", lambda self: None)],
    "advisory": [(Loop, "_safe_values", lambda self: [x.safe for x in self.limiter.limits])],
    "permit": [
        (Modes, "update", lambda self, **flags: _update(self, **flags | {"permitted": True}))
    ],
    "latch": [(Modes, "update", lambda self, **flags: _update(self, **flags | {"latch": False}))],
    "quality": [
        (
            Sensing,
            "accept",
            lambda self, items, *when: _accept(self, [x._replace(quality=0) for x in items], *when),
        )
    ],
    "screening": [(Screen, "judge", lambda self, reading, time: reading)],
    "ride_through": [(Supervision, "_plant_fault", lambda self: "")],
    "law_watch": [(Supervision, "_law_fault", lambda self, missed: "")],
    "trip": [(Supervision, "_tripped", lambda self, readings: "")],
    "old_output": [(ClockPacer, "is_stale", lambda self, time: False)],
    "heartbeat": [(Loop, "_beats", lambda self: True)],
}


@contextmanager
def without(guard: str) -> Iterator[None]:
    with ExitStack() as stack:
        for owner, name, replacement in GUARDS[guard]:
            stack.enter_context(patch.object(owner, name, replacement))
        yield
