"""The part of OPC UA's standard nodes that a server of plain variables needs.

Adding all six thousand takes seconds, and most describe services that this server lacks.
"""

from collections import defaultdict
from functools import cache

from asyncua import ua
from asyncua.server.address_space import NodeManagementService
from asyncua.server.standard_address_space.standard_address_space import PostponeReferences
from asyncua.server.standard_address_space.standard_address_space_services import (
    create_standard_address_space_Services,
)

_LAST_BASIC_NODE = ua.ObjectIds.ReferenceTypesFolder  # built-in types, base types, top folders
_WITH_CHILDREN = (
    ua.ObjectIds.Server_ServerArray,
    ua.ObjectIds.Server_NamespaceArray,
    ua.ObjectIds.Server_ServerStatus,
    ua.ObjectIds.Server_ServiceLevel,
    ua.ObjectIds.Server_Auditing,
    ua.ObjectIds.Server_ServerCapabilities,
    ua.ObjectIds.Server_ServerDiagnostics,
    ua.ObjectIds.Server_VendorServerInfo,
    ua.ObjectIds.Server_ServerRedundancy,
    ua.ObjectIds.BaseEventType_EventId,
)
_LEFT_OUT = (ua.ObjectIds.Server_ServerCapabilities_RoleSet,)


class _Catalogue:
    """Stands in for a server, to note what the library would add to it."""

    def __init__(self) -> None:
        self.nodes: dict[ua.NodeId, ua.AddNodesItem] = {}
        self.references: list[ua.AddReferencesItem] = []

    def add_nodes(self, nodes: list[ua.AddNodesItem]) -> None:
        self.nodes.update((node.RequestedNewNodeId, node) for node in nodes)

    def add_references(self, references: list[ua.AddReferencesItem]) -> None:
        self.references += references


def add_standard_nodes(service: NodeManagementService) -> None:
    nodes, references = _selection()
    with PostponeReferences(service) as server:
        server.add_nodes(nodes)
        server.add_references(references)


@cache
def _selection() -> tuple[list[ua.AddNodesItem], list[ua.AddReferencesItem]]:
    catalogue = _Catalogue()
    create_standard_address_space_Services(catalogue)
    needed = _needed(catalogue.nodes)
    return (
        [item for node, item in catalogue.nodes.items() if node in needed],
        [each for each in catalogue.references if {each.SourceNodeId, each.TargetNodeId} <= needed],
    )


def _needed(items: dict[ua.NodeId, ua.AddNodesItem]) -> set[ua.NodeId]:
    children = defaultdict(list)
    for node, item in items.items():
        if node.Identifier not in _LEFT_OUT:
            children[item.ParentNodeId].append(node)
    wanted = [ua.NodeId(number) for number in _WITH_CHILDREN]
    for node in wanted:  # grows as it goes
        wanted += children[node]
    wanted += [ua.NodeId(number) for number in range(1, _LAST_BASIC_NODE + 1)]
    wanted += [node for node, item in items.items() if item.NodeClass == ua.NodeClass.ReferenceType]
    needed = set()
    while wanted:
        node = wanted.pop()
        if node in items and node not in needed:
            needed.add(node)
            item = items[node]
            data_type = getattr(item.NodeAttributes, "DataType", item.TypeDefinition)
            wanted += [item.ParentNodeId, item.TypeDefinition, data_type]
    return needed
