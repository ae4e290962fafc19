"""Guards that can be removed on purpose, to show that the campaign notices."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

from stirloop.controllers.limits import Limiter
from stirloop.drivers.link import Link
from stirloop.drivers.screening import Screen
from stirloop.models.condition import Condition
from stirloop.runtime.loop import actuation, decision, modes, orders
from stirloop.runtime.loop.alarms import Kind
from stirloop.runtime.loop.decision import Action, Facts, Mode, decide
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.loop.output_limits import OutputLimits
from stirloop.runtime.loop.sensing import Sensing
from stirloop.runtime.loop.spec import LoopSpec
from stirloop.runtime.operation import live_changes
from stirloop.runtime.operation.stopping import SafeStop
from stirloop.runtime.recording import summary


class Guard(NamedTuple):
    rule: str
    """That which is broken without it."""
    removal: list[tuple[Any, str, Any]]


_holds, _accept, _demands = Condition.holds, Sensing.accept, actuation.Actuation.demands


def _nothing(*_: object, **__: object) -> None:
    pass


async def _never(*_: object) -> bool:
    return False


def _deciding(facts: Callable[[Facts], Facts]) -> list[tuple[Any, str, Any]]:
    return [(modes, "decide", lambda given: decide(facts(given)))]


def _no_standby(facts: Facts) -> decision.Decision:
    made = decide(facts)
    idle = (Action.NOTHING,) * len(made.actions)
    return made._replace(actions=idle) if made.mode is Mode.ADVISORY else made


def _no_excuse(facts: Facts) -> Facts:
    return facts._replace(cause=facts.cause._replace(kind=Kind.LAW)) if facts.cause else facts


def _all_permitted(facts: Facts) -> Facts:
    return facts._replace(inputs=tuple(item._replace(permit=True) for item in facts.inputs))


def _never_permitted(facts: Facts) -> Facts:
    return facts._replace(inputs=tuple(item._replace(permit=False) for item in facts.inputs))


def _only_faults_of_others(facts: Facts) -> Facts:
    return facts._replace(cause=None) if facts.cause and facts.cause.kind is Kind.READING else facts


async def _all_at_once(stop: SafeStop, link: object, values: list[Any]) -> None:
    await asyncio.gather(*(stop._send(value, stop._time) for value in values))
    await stop._see_through(None, [value for value in values if value.is_sent], 1.0, None)


async def _taken_on_trust(stop: SafeStop, value: Any, time: float) -> None:
    value.trouble = ""


def _as_if_good(sensing: Sensing, readings: list[Any], *when: Any) -> list[float]:
    return _accept(
        sensing, [x._replace(value=33.3, quality=0) if x.quality else x for x in readings], *when
    )


GUARDS = {
    "standby": Guard("rule 1", [(modes, "decide", _no_standby)]),
    "heartbeat_veto": Guard("rule 1", [(modes.Heartbeats, "forbid", _nothing)]),
    "left_behind": Guard("rule 1", [(modes.ModeLogic, "inherit", _nothing)]),
    "partial_knowledge": Guard(
        "rule 2", [(Condition, "holds", lambda self, x: math.isfinite(sum(x)) and _holds(self, x))]
    ),
    "cascade_measurement": Guard("rule 2", [(LoopSpec, "measurement", lambda self, name: name)]),
    "trip_scan": Guard("rule 2", [(Loop, "_scan_trips", _never)]),
    "person_after_trip": Guard(
        "rule 3", [(module, "needs_person", lambda _: False) for module in (decision, orders)]
    ),
    "person_after_restart": Guard("rule 3", [(modes.ModeLogic, "await_person", _nothing)]),
    "late_readings": Guard("rule 4", _deciding(_no_excuse)),
    "counter": Guard("rule 4", [(Link, "_require_counting", lambda self, pulse: pulse)]),
    "rewrite": Guard(
        "rule 5",
        [
            (
                actuation.Actuation,
                "demands",
                lambda self, x, urgent: self._lost.clear() or _demands(self, x, urgent),
            )
        ],
    ),
    "confirmation": Guard("rule 5", [(SafeStop, "_read_back", _taken_on_trust)]),
    "tripping_reading": Guard("rule 6", [(Condition, "causes", lambda self, values: set())]),
    "coarse_actuator": Guard("rule 7", [(actuation, "_FINE", math.inf)]),
    "lasting_order": Guard("rule 8", [(Loop, "_save_orders", _nothing)]),
    "lapse": Guard("rule 8", [(orders.Orders, "let_lapse", _nothing)]),
    "plausibility": Guard("rule 9", [(live_changes.LiveChanges, "_refuse_implausible", _nothing)]),
    "stop_in_turn": Guard("rule 10", [(SafeStop, "_make_safe", _all_at_once)]),
    "incidents": Guard("rule 11", [(summary, "incidents", lambda store: {})]),
    "limit_alarm": Guard("rule 11", [(OutputLimits, "watch", _nothing)]),
    "limits": Guard(
        "limits",
        [
            (Limiter, "limit", lambda self, requested: [x if x == x else 1e9 for x in requested]),
            (Link, "_encode", lambda self, demand: demand.value),
        ],
    ),
    "transfer": Guard("transfer", [(Limiter, "begin_transfer", _nothing)]),
    "permit": Guard("permit", _deciding(_all_permitted)),
    "quality": Guard("fault", [(Sensing, "accept", _as_if_good)]),
    "screening": Guard("fault", [(Screen, "judge", lambda self, reading, time: reading)]),
    "ride_through": Guard("fault", _deciding(_only_faults_of_others)),
    "willingness": Guard("control", _deciding(_never_permitted)),
}


@contextmanager
def without(guard: str) -> Iterator[None]:
    with ExitStack() as stack:
        for owner, name, replacement in GUARDS[guard].removal:
            stack.enter_context(patch.object(owner, name, replacement))
        yield
