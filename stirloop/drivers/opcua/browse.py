"""Listing a server's variables."""

from collections import deque
from dataclasses import dataclass

from asyncua import ua

from stirloop.base import capacity
from stirloop.base.errors import InputError
from stirloop.drivers.interface import Reading, bad
from stirloop.drivers.opcua.handshake import Handshake
from stirloop.drivers.opcua.nodes import NodeAddress, NumberType
from stirloop.drivers.opcua.session import Session, attribute, value_of
from stirloop.drivers.opcua.settings import OpcUaSettings
from stirloop.drivers.opcua.statuses import to_reading
from stirloop.drivers.opcua.variables import look_up

_MOST_NODES = 20_000


@dataclass(frozen=True)
class Found:
    path: tuple[str, ...]
    node: str
    type: NumberType | None
    """None if it cannot be a tag; the reading says why."""
    writable: bool
    reading: Reading


async def list_variables(
    link: OpcUaSettings, under: NodeAddress | None
) -> tuple[list[Found], bool]:
    """The variables, and whether they are all. Writes nothing. Raises LinkError."""
    handshake = Handshake(link)
    session = Session(await handshake.open(), link.timeout)
    try:
        await session.start()
        paths, is_complete = await _walk(session, await _root(session, under))
        found = [
            Found(
                paths[node],
                str(_address(node, session.namespaces)),
                kind,
                writable=not problem,
                reading=to_reading(value) if value else bad(problem),
            )
            for node, kind, problem, value in await look_up(session, list(paths))
        ]
    finally:
        await handshake.close(session.client)
    return sorted(found, key=lambda each: each.path), is_complete


async def _root(session: Session, under: NodeAddress | None) -> ua.NodeId:
    if under is None:
        return ua.NodeId(ua.ObjectIds.ObjectsFolder)
    if (index := under.index_in(session.namespaces)) is not None:
        node = ua.NodeId(under.identifier, index)
        (node_class,) = await session.read([attribute(node, ua.AttributeIds.NodeClass)])
        if value_of(node_class) is not None:
            return node
    raise InputError(f"the server has no node {under}", "--under")


async def _walk(session: Session, root: ua.NodeId) -> tuple[dict[ua.NodeId, tuple[str, ...]], bool]:
    """Breadth first, so each variable has its shortest path. OPC UA's own nodes are left out."""
    variables: dict[ua.NodeId, tuple[str, ...]] = {}
    seen = {root}
    waiting: deque[tuple[ua.NodeId, tuple[str, ...]]] = deque([(root, ())])
    while waiting:
        parent, path = waiting.popleft()
        for child in await session.browse(
            parent, ua.ObjectIds.HierarchicalReferences, ua.BrowseDirection.Forward
        ):
            node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            is_variable = child.NodeClass == ua.NodeClass.Variable
            is_place = is_variable or child.NodeClass == ua.NodeClass.Object
            is_remote = getattr(child.NodeId, "ServerIndex", 0)
            if not is_place or is_remote or node in seen or node.NamespaceIndex == 0:
                continue
            if len(seen) > _MOST_NODES or len(variables) == capacity.TAGS:
                return variables, False
            seen.add(node)
            place = (*path, child.BrowseName.Name or "")
            waiting.append((node, place))  # a structure's members are below a variable
            if is_variable:
                variables[node] = place
    return variables, True


def _address(node: ua.NodeId, namespaces: list[str]) -> NodeAddress:
    index = node.NamespaceIndex
    return NodeAddress((index < len(namespaces) and namespaces[index]) or index, node.Identifier)
