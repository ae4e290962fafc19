"""Asking the server what a node is: its number type, and whether we may write it."""

from collections.abc import Sequence
from typing import NamedTuple

from asyncua import ua

from stirloop.drivers.opcua.nodes import NUMBER_TYPES, NumberType
from stirloop.drivers.opcua.session import ServiceFaultError, Session, attribute, value_of
from stirloop.drivers.opcua.statuses import ARRAY, describe, not_a_number

_ATTRIBUTES = (
    ua.AttributeIds.DataType,
    ua.AttributeIds.ValueRank,
    ua.AttributeIds.AccessLevel,
    ua.AttributeIds.UserAccessLevel,
    ua.AttributeIds.Value,
)
_MAY_WRITE = 1 << ua.AccessLevel.CurrentWrite
_LAST_CONCRETE_TYPE = ua.ObjectIds.DataValue
_DEEPEST_TYPE = 16
# What to send to an abstract type while it has no value to go by.
_ABSTRACT_TYPES = {
    ua.ObjectIds.BaseDataType: NumberType.FLOAT64,
    ua.ObjectIds.Number: NumberType.FLOAT64,
    ua.ObjectIds.Integer: NumberType.INT32,
    ua.ObjectIds.UInteger: NumberType.UINT32,
    ua.ObjectIds.Enumeration: NumberType.INT32,
}


class Variable(NamedTuple):
    node: ua.NodeId
    type: NumberType | None = None
    """None if the node is of no use as a tag."""
    problem: str = ""
    """Why it is of no use, or else why it cannot be written."""
    value: ua.DataValue | None = None


async def look_up(session: Session, nodes: Sequence[ua.NodeId]) -> list[Variable]:
    session.make_room_for(nodes)
    results = await session.read([attribute(node, each) for node in nodes for each in _ATTRIBUTES])
    size = len(_ATTRIBUTES)
    return [
        await _interpret(session, node, results[place * size : (place + 1) * size])
        for place, node in enumerate(nodes)
    ]


async def _interpret(session: Session, node: ua.NodeId, results: list[ua.DataValue]) -> Variable:
    data_type, rank, access, user_access, value = results
    if data_type.StatusCode and data_type.StatusCode.is_bad():
        return Variable(node, problem=describe(data_type.StatusCode.value))
    held = value.Value if value.Value is not None else ua.Variant()
    if held.is_array or (held.Value is None and value_of(rank) not in (None, -1, -2, -3)):
        return Variable(node, problem=ARRAY)
    kind = await _number_type(session, value_of(data_type), held)
    if not isinstance(kind, NumberType):
        return Variable(node, problem=kind)
    problem = ""
    if _forbids_writing(access):
        problem = "the node is read-only"
    elif _forbids_writing(user_access):
        problem = "this user may not write the node"
    return Variable(node, kind, problem, value)


def _forbids_writing(level: ua.DataValue) -> bool:
    return isinstance(bits := value_of(level), int) and not bits & _MAY_WRITE


async def _number_type(session: Session, declared: object, held: ua.Variant) -> NumberType | str:
    """The declared type decides. A derived or abstract one is told by its value or its parents."""
    for _ in range(_DEEPEST_TYPE):
        number = None
        if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
            number = declared.Identifier
        if isinstance(number, int) and 0 < number <= _LAST_CONCRETE_TYPE:
            return _builtin(number)
        if held.Value is not None:
            return _builtin(held.VariantType.value)
        if isinstance(number, int) and number in _ABSTRACT_TYPES:
            return _ABSTRACT_TYPES[number]
        if not isinstance(declared, ua.NodeId):
            break
        try:
            parents = await session.browse(
                declared, ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
            )
        except ServiceFaultError:
            break
        declared = parents[0].NodeId if parents else None
    return "the node's type is not known"


def _builtin(number: int) -> NumberType | str:
    return NUMBER_TYPES.get(number) or not_a_number(ua.ObjectIdNames.get(number, "special type"))
