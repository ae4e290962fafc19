"""What a loop may do. This is the only place that decides it: facts in, a decision out.

The numbers are those of the rules in docs/safety.md.
"""

from enum import Enum, IntEnum, StrEnum, auto
from typing import NamedTuple

from stirloop.runtime.loop.alarms import Alarm, Consequence, Kind


class Mode(StrEnum):
    ADVISORY = "advisory"
    MANUAL = "manual"
    AUTO = "auto"
    FAULT = "fault"


class Latch(IntEnum):
    """What keeps a loop from control after its cause has gone."""

    NONE = 0
    FAULT = 1
    HELD = 2
    """In advisory after a trip or a restart that could not resume, until a person gives control."""
    TRIP = 3


class Readings(Enum):
    NOT_YET = auto()
    """Those that the loop needs have never all been there."""
    LACKING = auto()
    COMPLETE = auto()


class Delivery(Enum):
    """What became of the last value for an input."""

    ACCEPTED = auto()
    """Also if there was none."""
    FAILED = auto()
    IGNORED = auto()
    """It was acknowledged, and the readback does not follow."""
    SAFE = auto()
    """The readback has the safe value, and no other was sent."""


class Action(Enum):
    NOTHING = auto()
    CONTROL = auto()
    """The law's value in auto, and the operator's in manual."""
    SAFE = auto()


class Phase(Enum):
    RUNNING = auto()
    LAST_ROW = auto()
    """The end of the run falls between two ticks, and is only recorded."""
    STOPPING = auto()


class Input(NamedTuple):
    link: str
    """Empty for the setpoint of an inner loop."""
    has_safe_value: bool
    permit: bool | None
    """As last read from its own link, or whether its inner loop is in auto. None if never read."""
    delivery: Delivery


class ModeState(NamedTuple):
    """All that one decision leaves to the next."""

    asked: Mode
    latch: Latch = Latch.NONE
    has_written: bool = False
    """And has not handed its inputs back since."""
    opening: bool = False
    """The run starts in auto, and its law has not yet had the chance to move."""
    abandoned: bool = False
    """A run that could not be resumed has left the inputs as they stood."""


class Facts(NamedTuple):
    state: ModeState
    readings: Readings
    cause: Alarm | None
    """A trip that holds, or else a fault that has outlasted its ride-through."""
    latching: bool
    inputs: tuple[Input, ...]
    following: bool
    """The inputs stand where the law in charge has put them."""
    phase: Phase = Phase.RUNNING


class Decision(NamedTuple):
    state: ModeState
    mode: Mode
    actions: tuple[Action, ...]
    transfer: bool
    """The law takes over now, and must be eased in."""
    beats: frozenset[str]
    """The links whose heartbeat this tick advances."""
    unattended: tuple[int, ...]
    """Inputs that are neither controlled nor safe. No loop may advance their link's heartbeat."""


def decide(facts: Facts) -> Decision:
    asked, latch, has_written, opening, abandoned = facts.state
    _, readings, cause, latching, inputs, following, phase = facts

    # 4: readings that are missing before the first write latch nothing and cause no safe value.
    waits = readings is Readings.NOT_YET or (readings is Readings.LACKING and not has_written)
    excused = cause is not None and cause.kind is Kind.READING and not has_written
    # 2, 3: a trip always latches.
    if cause and cause.consequence is Consequence.TRIP:
        latch = Latch.TRIP
    elif cause and latching and not excused:
        latch = max(latch, Latch.FAULT)
    in_fault = latch in (Latch.FAULT, Latch.TRIP) or (
        cause is not None and not (excused and readings is Readings.NOT_YET)
    )

    able = asked is not Mode.ADVISORY and not waits and all(item.permit for item in inputs)
    mode = Mode.FAULT if in_fault else asked if able else Mode.ADVISORY
    stopping = phase is Phase.STOPPING
    controls = able and not in_fault and not stopping
    # 1, 10: what was written and is no longer controlled is owed its safe value. Only a loop that
    # has just resumed may wait for its readings first, for as long as it would ride through.
    barred = asked is Mode.ADVISORY or any(item.permit is False for item in inputs)
    may_wait = waits and not in_fault and not barred
    owes = has_written if stopping else not controls and (able or (has_written and not may_wait))

    actions, unattended = [], []
    for number, item in enumerate(inputs):
        if item.link:  # 1: the permit of an input's own link hands it back
            owed = owes and item.permit
        else:  # an inner loop attends to itself, but must never return to a tripped loop's setpoint
            owed = owes and asked is not Mode.ADVISORY and (item.permit or in_fault or stopping)
        safe = Action.SAFE if owed and item.has_safe_value else Action.NOTHING
        actions.append(Action.CONTROL if controls else safe)
        # 1, 5: if it cannot be made safe, the plant's watchdog must take over.
        arrives = item.has_safe_value and item.delivery in (Delivery.ACCEPTED, Delivery.SAFE)
        if (owed and has_written and not arrives) or (abandoned and _is_exposed(item)):
            unattended.append(number)

    # A beat says that this cycle was computed, and that the link's last writes arrived.
    alive = asked is not Mode.ADVISORY and not in_fault and readings is not Readings.NOT_YET
    failing = {item.link for item in inputs if item.delivery is Delivery.FAILED}
    beats = frozenset(item.link for item in inputs if alive and item.link) - failing

    if phase is Phase.LAST_ROW:
        actions, beats = [Action.NOTHING] * len(inputs), frozenset()
    # 1: in an advisory that no person asked for, the inputs are let go once they are safe.
    exposed = any(map(_is_exposed, inputs))
    has_written = has_written or any(action is not Action.NOTHING for action in actions)
    has_written = has_written and (exposed or asked is not Mode.ADVISORY)
    transfer = mode is Mode.AUTO and not following and not opening
    opening = opening and asked is Mode.AUTO and not in_fault and readings is Readings.NOT_YET
    state = ModeState(asked, latch, has_written, opening, abandoned and exposed)
    return Decision(state, mode, tuple(actions), transfer, beats, tuple(unattended))


def _is_exposed(item: Input) -> bool:
    """It acts on the plant, at another value than its safe one."""
    return bool(item.link) and item.permit is not False and item.delivery is not Delivery.SAFE


def needs_person(state: ModeState) -> bool:
    """3: after a trip, or a restart that could not resume."""
    return state.latch >= Latch.HELD


def ordered(state: ModeState, mode: Mode, by_person: bool) -> ModeState:
    """After a mode is asked for. A fault whose cause is still there comes back at once."""
    if not by_person:
        return state if needs_person(state) else state._replace(asked=mode, latch=Latch.NONE)
    if mode is Mode.ADVISORY:  # 1, 3: this hands the inputs back, and gives no control
        return ModeState(mode, Latch.HELD if needs_person(state) else Latch.NONE)
    return ModeState(mode, Latch.NONE, state.has_written, state.opening)


def relies_on_law(state: ModeState, readings: Readings, inputs: tuple[Input, ...]) -> bool:
    """Otherwise only advice depends on the law, and its failure is no more than an alarm."""
    facts = Facts(state, readings, None, False, inputs, True)
    return decide(facts).mode is Mode.AUTO
