"""Requests on one open session: each with a deadline, and split at the server's limits."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary, struct_from_binary

from stirloop.drivers.interface import Outcome, Written
from stirloop.drivers.opcua.connection import Connection
from stirloop.drivers.opcua.statuses import explain, no_reply, to_written
from stirloop.drivers.transport import LinkError

_MOST_PER_REQUEST = 1000
_REQUEST_OVERHEAD, _ITEM_OVERHEAD = 1024, 18  # bytes, at most, besides those of the node ids
_TIMEOUTS_UNTIL_LOST = 2
_TOO_MUCH = (
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
    ua.StatusCodes.BadEncodingLimitsExceeded,
)


class NoReplyError(LinkError):
    """One request went unanswered. The session may still be sound."""


class ServiceFaultError(LinkError):
    """The server turned down a whole request."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


def attribute(node: ua.NodeId, which: int = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=which)


def value_of(data: ua.DataValue) -> Any:
    """None unless the status is good."""
    is_good = data.StatusCode is None or data.StatusCode.is_good()
    return data.Value.Value if is_good and data.Value is not None else None


class Session:
    """Every method raises LinkError, and nothing else, when a request fails."""

    def __init__(self, client: Connection, timeout: float) -> None:
        self.client = client
        self.lost = ""
        """Why the session is of no more use."""
        self.timeouts = 0
        """Requests in a row that went unanswered."""
        self.namespaces: list[str] = []
        self._timeout = timeout
        self._read_limit = self._write_limit = _MOST_PER_REQUEST

    async def start(self) -> None:
        """Learn the server's limits and namespaces."""
        limits = await self.read(
            [
                attribute(ua.NodeId(number))
                for number in (
                    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
                    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
                )
            ]
        )
        per_read, per_write = (
            limit if isinstance(limit := value_of(data), int) and limit > 0 else _MOST_PER_REQUEST
            for data in limits
        )
        self._read_limit = min(self._read_limit, per_read)
        self._write_limit = min(self._write_limit, per_write)
        self.namespaces = await self.read_namespaces()

    async def read_namespaces(self) -> list[str]:
        (data,) = await self.read([attribute(ua.NodeId(ua.ObjectIds.Server_NamespaceArray))])
        return uris if isinstance(uris := value_of(data), list) else []

    def make_room_for(self, nodes: Sequence[ua.NodeId]) -> None:
        """Keep requests for these nodes short enough: a server hangs up on one that is not."""
        longest = max((len(nodeid_to_binary(node)) for node in nodes), default=0)
        room = self.client.largest_request - _REQUEST_OVERHEAD
        most = max(room // (longest + _ITEM_OVERHEAD), 1)
        self._read_limit = min(self._read_limit, most)
        self._write_limit = min(self._write_limit, most)

    async def renew_channel(self) -> None:
        try:
            await self.client.renew_if_due()
        except Exception as error:
            self.lost = f"the channel was not renewed: {explain(error, self._timeout)}"
            raise LinkError(self.lost) from None

    async def read(self, items: list[ua.ReadValueId]) -> list[ua.DataValue]:
        results: list[ua.DataValue] = []
        while part := items[len(results) : len(results) + self._read_limit]:
            request = ua.ReadRequest(Parameters=ua.ReadParameters(NodesToRead=part))
            try:
                results += _one_each(part, (await self.call(request, ua.ReadResponse)).Results)
            except ServiceFaultError as fault:
                if fault.code not in _TOO_MUCH or len(part) == 1:
                    raise
                self._read_limit = len(part) // 2  # it takes fewer than it says
        return results

    async def write(self, items: list[ua.WriteValue]) -> list[Written]:
        """After a part without a reply the rest is held back, and the heartbeat with it."""
        results: list[Written] = []
        while part := items[len(results) : len(results) + self._write_limit]:
            request = ua.WriteRequest(Parameters=ua.WriteParameters(NodesToWrite=part))
            try:
                statuses = _one_each(part, (await self.call(request, ua.WriteResponse)).Results)
                results += [to_written(status.value) for status in statuses]
            except NoReplyError as error:
                results += [Written(Outcome.UNKNOWN, str(error))] * len(part)
                unsent = Written(Outcome.REFUSED, "not sent, as the write before it had no reply")
                return results + [unsent] * (len(items) - len(results))
            except ServiceFaultError as fault:
                if fault.code == ua.StatusCodes.BadTooManyOperations and len(part) > 1:
                    self._write_limit = len(part) // 2  # none of them was carried out
                elif (refusal := to_written(fault.code)).outcome is Outcome.REFUSED:
                    results += [refusal] * len(part)
                else:
                    raise
        return results

    async def browse(
        self, node: ua.NodeId, reference: int, direction: ua.BrowseDirection
    ) -> list[ua.ReferenceDescription]:
        """The references of one kind, and of its subtypes, to or from a node."""
        wanted = ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=direction,
            ReferenceTypeId=ua.NodeId(reference),
            IncludeSubtypes=True,
            ResultMask=ua.BrowseResultMask.All,
        )
        # The library stamps the view with the present, which strict servers take as a real view.
        view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
        first = ua.BrowseRequest(Parameters=ua.BrowseParameters(view, _MOST_PER_REQUEST, [wanted]))
        (page,) = _one_each([node], (await self.call(first, ua.BrowseResponse)).Results)
        found = list(page.References or ())
        while page.ContinuationPoint and page.References:
            more = ua.BrowseNextRequest()
            more.Parameters.ReleaseContinuationPoints = False
            more.Parameters.ContinuationPoints = [page.ContinuationPoint]
            reply = await self.call(more, ua.BrowseNextResponse)
            (page,) = _one_each([node], reply.Parameters.Results)
            found += page.References or ()
        return found

    async def call(self, request: object, reply_type: type) -> Any:
        protocol = self.client.uaclient.protocol
        if self.lost or protocol is None:
            raise LinkError(self.lost)
        timeouts = self.timeouts
        try:
            data = await protocol.send_request(request, self._timeout)
            reply: Any = struct_from_binary(reply_type, data)
            reply.ResponseHeader.ServiceResult.check()
        except TimeoutError:
            if self.timeouts == timeouts:  # one stall hits all requests in flight, and counts once
                self.timeouts += 1
            if self.timeouts < _TIMEOUTS_UNTIL_LOST:
                raise NoReplyError(no_reply(self._timeout)) from None
            self.lost = no_reply(self._timeout)
            raise LinkError(self.lost) from None
        except Exception as error:  # a strange reply can make the library raise anything
            cause = explain(error, self._timeout)
            is_open = protocol.transport is not None and not protocol.transport.is_closing()
            if isinstance(error, ua.UaStatusCodeError) and is_open:
                self.timeouts = 0
                raise ServiceFaultError(cause, error.code) from None
            self.lost = cause
            raise LinkError(cause) from None
        self.timeouts = 0
        return reply


def _one_each(asked: Sequence[object], results: list[Any] | None) -> list[Any]:
    if results is None or len(results) != len(asked):
        raise LinkError("the server's reply has the wrong number of results")
    return results
