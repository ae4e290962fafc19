"""The served plant's nodes, and reading and writing them."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from asyncua import Node, ua
from asyncua.server.internal_server import InternalServer

from stirloop.base.errors import Problems
from stirloop.drivers.interface import Outcome, Quality
from stirloop.drivers.opcua.listener import WithholdReplyError
from stirloop.drivers.opcua.nodes import WHOLE_RANGES
from stirloop.drivers.opcua.settings import OpcUaTag
from stirloop.drivers.opcua.statuses import to_variant
from stirloop.drivers.server import ProcessImage
from stirloop.drivers.tags import Point, Role

_VALUE = ua.AttributeIds.Value
_STATUSES = {
    Quality.GOOD: ua.StatusCode(),
    Quality.UNCERTAIN: ua.StatusCode(ua.StatusCodes.UncertainSensorNotAccurate),
    Quality.BAD: ua.StatusCode(ua.StatusCodes.BadSensorFailure),
}


class PlantNodes:
    """Nothing is stored in the nodes: each read asks the process image."""

    def __init__(
        self, points: list[Point[OpcUaTag]], image: ProcessImage, application_uri: str
    ) -> None:
        self._image = image
        self._namespaces = _namespace_table(points, application_uri)
        self._points: dict[ua.NodeId, Point[OpcUaTag]] = {}
        self._live: dict[ua.NodeId, Callable[[], ua.DataValue]] = {}
        problems = Problems()
        for point in points:
            address = point.tag.address
            node = ua.NodeId(address.identifier, address.index_in(self._namespaces) or 0)
            first = self._points.setdefault(node, point)
            if node.NamespaceIndex == 0:
                problems.add(f"{point.key}.node", "cannot be served: namespace 0 is OPC UA's own")
            elif node.has_null_identifier():
                problems.add(f"{point.key}.node", "cannot be served: its identifier is zero")
            elif first.signal != point.signal:
                problems.add(f"{point.key}.node", f"cannot be served: it is {first.key} too")
        problems.raise_any()

    async def create(self, core: InternalServer) -> None:
        def standard(number: int) -> Node:
            return Node(core.isession, ua.NodeId(number))

        await standard(ua.ObjectIds.Server_NamespaceArray).write_value(self._namespaces)
        for node, point in self._points.items():
            variable = await standard(ua.ObjectIds.ObjectsFolder).add_variable(
                node,
                ua.QualifiedName(point.name, node.NamespaceIndex),
                to_variant(0, point.tag.type),
            )
            await variable.set_writable(point.writable)
            self._live[node] = partial(self._read, point)
        # The library's own clock is a task that takes a second to stop.
        status = await core.server_status_node.read_value()
        self._live[core.current_time_node.nodeid] = lambda: _stamped(datetime.now(UTC))
        self._live[core.server_status_node.nodeid] = lambda: _stamped(
            replace(status, CurrentTime=datetime.now(UTC))
        )
        for node, read in self._live.items():
            core.set_attribute_value_callback(node, partial(_ignoring_place, read))

    async def begin_request(self, items: list[ua.ReadValueId] | list[ua.WriteValue]) -> None:
        """Only requests for the plant count, so a client's keep-alive adds no delay to them."""
        if any(item.NodeId in self._points for item in items):
            await self._image.begin_request()

    def write(self, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        codes = [self._write(item) for item in items]
        if None in codes:
            raise WithholdReplyError
        return [ua.StatusCode(code) for code in codes]

    async def publish(self, core: InternalServer) -> None:
        """Offer subscribers the present values. The library passes on only the changes."""
        for node, read in self._live.items():
            subscribers = core.aspace[node].attributes[_VALUE].datachange_callbacks
            for handle in list(subscribers):
                if notify := subscribers.get(handle):
                    await notify(handle, read())

    def _read(self, point: Point[OpcUaTag]) -> ua.DataValue:
        reading, kind = self._image.read(point), point.tag.type
        if reading.quality is Quality.BAD:
            return _stamped(None, _STATUSES[Quality.BAD])
        value = reading.value
        if point.role is Role.PLANT_HEARTBEAT and kind in WHOLE_RANGES:
            value %= WHOLE_RANGES[kind].stop
        try:
            variant = to_variant(value, kind)
        except OverflowError:
            return _stamped(None, ua.StatusCode(ua.StatusCodes.BadOutOfRange))
        return _stamped(variant, _STATUSES[reading.quality])

    def _write(self, item: ua.WriteValue) -> str | None:
        """The name of the status code, or None if there must be no acknowledgement."""
        point, variant = self._points.get(item.NodeId), item.Value.Value
        if point is None or not point.writable or item.AttributeId != _VALUE:
            return "BadNotWritable"
        if item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
            return "BadWriteNotSupported"
        if variant is None or variant.is_array:
            return "BadTypeMismatch"
        if variant.VariantType.value != point.tag.type.builtin:
            return "BadTypeMismatch"
        if not math.isfinite(variant.Value):
            return "BadOutOfRange"
        outcome = self._image.write(point, float(variant.Value))
        if outcome is Outcome.UNKNOWN:
            return None
        if outcome is Outcome.REFUSED:
            return "BadRequestNotAllowed"
        return "Good"


def _namespace_table(points: list[Point[OpcUaTag]], application_uri: str) -> list[str]:
    """Every index that the tags use exists, and their URIs come after the highest of them."""
    used = [point.tag.address.namespace for point in points]
    highest = max((each for each in used if isinstance(each, int)), default=1)
    numbered = (f"urn:stirloop:namespace:{index}" for index in range(2, highest + 1))
    named = (each for each in used if isinstance(each, str))
    return list(dict.fromkeys(["http://opcfoundation.org/UA/", application_uri, *numbered, *named]))


def _stamped(value: object, status: ua.StatusCode = _STATUSES[Quality.GOOD]) -> ua.DataValue:
    now = datetime.now(UTC)
    return ua.DataValue(value, status, now, now)


def _ignoring_place(read: Callable[[], ua.DataValue], *_: object) -> ua.DataValue:
    return read()
