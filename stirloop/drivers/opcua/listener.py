"""The server's socket and connections, which can all be dropped and the address used again."""

# mypy: allow-subclassing-any

import asyncio
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import ServiceError
from asyncua.crypto.security_policies import SecurityPolicyFactory
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.server.internal_server import InternalServer
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import uatcp_to_binary

from stirloop.base.logs import log
from stirloop.drivers.opcua.access_control import AccessControl

_DISCOVERY = (
    ua.ObjectIds.GetEndpointsRequest_Encoding_DefaultBinary,
    ua.ObjectIds.FindServersRequest_Encoding_DefaultBinary,
    ua.ObjectIds.CloseSecureChannelRequest_Encoding_DefaultBinary,
)
_REGISTRATION = (
    ua.ObjectIds.RegisterServerRequest_Encoding_DefaultBinary,
    ua.ObjectIds.RegisterServer2Request_Encoding_DefaultBinary,
)
_LIMITS = TransportLimits(max_chunk_count=256, max_message_size=1 << 24)


class WithholdReplyError(Exception):
    """Raised by a service to leave its request unanswered."""


class Listener:
    def __init__(
        self, core: InternalServer, policies: list[SecurityPolicyFactory], access: AccessControl
    ) -> None:
        self.core, self.policies, self.access = core, policies, access
        self.connections: list[OPCUAProtocol] = []
        self.closing: list[asyncio.Task[Any]] = []
        self.is_open = False
        self._socket: asyncio.Server | None = None
        self._last_failure = ""

    async def open(self, host: str, port: int) -> int:
        """Returns the port, which the system chooses if given 0."""
        loop = asyncio.get_running_loop()
        self._socket = await loop.create_server(
            lambda: _Connection(self), host, port, start_serving=False
        )
        self.is_open = True
        await self._socket.start_serving()
        return int(self._socket.sockets[0].getsockname()[1])

    async def close(self) -> None:
        socket, self._socket, self.is_open = self._socket, None, False
        if socket is None:
            return
        socket.close()
        for connection in self.connections:
            if connection.transport:
                connection.transport.abort()
        await asyncio.sleep(0)  # each connection now learns that it is lost
        await asyncio.gather(*self.closing, return_exceptions=True)
        # A session with subscriptions outlives its connection.
        for session in list(self.core._external_sessions.values()):
            await session.close_session()
        await socket.wait_closed()

    @contextmanager
    def logging_failures(self) -> Iterator[None]:
        """The library would tell only its own log, which is off."""
        try:
            yield
        except (ServiceError, ua.UaStatusCodeError):
            raise
        except Exception as error:
            # Neither its text nor its traceback, since a request can hold a password.
            place = traceback.extract_tb(error.__traceback__)[-1]
            failure = f"{type(error).__name__} in {place.filename}, line {place.lineno}"
            if failure != self._last_failure:
                log.error("OPC UA request failed", reason=failure)
            self._last_failure = failure
            raise ServiceError(ua.StatusCodes.BadInternalError) from None


class _Connection(OPCUAProtocol):
    def __init__(self, listener: Listener) -> None:
        listener.closing[:] = [task for task in listener.closing if not task.done()]
        super().__init__(
            listener.core, listener.policies, listener.connections, listener.closing, _LIMITS
        )
        self._listener = listener

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if not self._listener.is_open:  # accepted just as the listener closed
            transport.close()
            return
        super().connection_made(transport)
        if self.transport:  # unless there are too many connections
            self.processor = _Processor(self._listener, transport)


class _Processor(UaProcessor):
    """The library opens an unsecured channel even where none is offered, as discovery needs
    one, and then serves sessions on it. This lets nothing but discovery through.
    """

    def __init__(self, listener: Listener, transport: asyncio.BaseTransport) -> None:
        super().__init__(listener.core, transport, _LIMITS)
        self.set_policies(listener.policies)
        self._access = listener.access
        self._logging_failures = listener.logging_failures

    async def process(self, header: Any, body: Any) -> bool:
        """False closes the connection. The library would leave a refused client waiting."""
        try:
            return bool(await super().process(header, body))
        except ServiceError as refusal:
            code = refusal.code
        except Exception as error:
            # Our own code has been through `logging_failures`, so this is the library failing
            # to decrypt or decode a message, for which it has no one kind of exception.
            code = ua.StatusCodes.BadSecurityChecksFailed
            cause = f"its message is damaged or not secured as required ({type(error).__name__})"
            self._access.refusal(cause, code)
        status = ua.StatusCode(code)
        message = ua.ErrorMessage(status, status.name)
        self._transport.write(uatcp_to_binary(ua.MessageType.Error, message))
        return False

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        policy = self._connection.security_policy
        if policy.Mode != ua.MessageSecurityMode.None_:
            with self._logging_failures():
                self._access.check_certificate(policy.peer_certificate)
        super().open_secure_channel(algohdr, seqhdr, body)

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        with self._logging_failures():
            if typeid.Identifier in _REGISTRATION:
                raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
            if typeid.Identifier not in _DISCOVERY:
                channel = self._connection
                mode = channel.security_policy.Mode if channel.is_open() else None
                self._access.check_mode(mode)
            try:
                return await super()._process_message(typeid, requesthdr, seqhdr, body)
            except WithholdReplyError:
                return True
