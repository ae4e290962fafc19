"""Modbus over TCP: the client's channel and the server."""

import asyncio
import contextlib
import struct

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from stirloop.base.errors import InputError
from stirloop.drivers.modbus.device import Device
from stirloop.drivers.modbus.messages import Request
from stirloop.drivers.request_errors import LineBusyError, NoReplyError, WrongReplyError
from stirloop.drivers.server import Server
from stirloop.drivers.sockets import cause, discard_on_close
from stirloop.drivers.transport import LinkError

_FRAMER = FramerSocket(DecodePDU(is_server=False))
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_LONGEST_PDU = 253


def _read_header(data: bytes) -> tuple[int, int, int]:
    """Transaction, unit and the PDU's size. Raises WrongReplyError if it is not Modbus."""
    transaction, protocol, length, unit = _HEADER.unpack_from(data)
    if protocol or not 1 <= length - 1 <= _LONGEST_PDU:
        raise WrongReplyError("the reply is not Modbus TCP")
    return transaction, unit, length - 1


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self) -> None:
        self._heard = b""
        self._reply: asyncio.Future[bytes] | None = None

    def send(self, frame: bytes) -> asyncio.Future[bytes]:
        self._reply = asyncio.get_running_loop().create_future()
        self.transport.write(frame)
        return self._reply

    def fail(self, error: Exception) -> None:
        if self._reply and not self._reply.done():
            self._reply.set_exception(error)

    def data_received(self, data: bytes) -> None:
        if self._reply is None or self._reply.done():
            self.transport.abort()  # it speaks unasked, so nothing more from it can be trusted
            return
        self._heard += data
        if len(self._heard) < _HEADER.size:
            return
        try:
            size = _HEADER.size + _read_header(self._heard)[2]
        except WrongReplyError as error:
            self.fail(error)
            return
        if len(self._heard) > size:
            self.fail(WrongReplyError())
        elif len(self._heard) == size:
            self._reply.set_result(self._heard)
            self._heard = b""

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(LinkError("the device closed the connection"))


class TcpChannel:
    """A request that ends without its reply takes its connection with it, and the next request
    opens another. Neither it nor its reply can then arrive late.
    """

    def __init__(self, host: str, port: int, timeout: float) -> None:
        self._host, self._port = host, port
        self._timeout = timeout
        self._turn = asyncio.Lock()
        self._connection: _Connection | None = None
        self._is_open = False
        self._transaction = 0

    async def open(self) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self._connect()
        except TimeoutError:
            raise LinkError(f"no connection within {self._timeout:g} s") from None
        self._is_open = True

    async def close(self) -> None:
        self._is_open = False
        self._drop()
        await asyncio.sleep(0)  # the event loop closes the socket

    async def exchange(self, request: Request, reply_timeout: float) -> bytes:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._timeout
        try:
            # With less time left than this, a request would only blame a healthy unit.
            async with asyncio.timeout_at(deadline - self._timeout / 10):
                await self._turn.acquire()
        except TimeoutError:
            raise LineBusyError from None
        try:
            connection = await self._usable_connection(deadline)
            self._transaction = sent = _FRAMER.next_transaction_id(self._transaction)
            reply = connection.send(_FRAMER.encode(request.pdu, request.unit, sent))
            # Unlike asyncio.timeout, this loses to a reply that came while the loop was held up.
            timer = loop.call_at(
                min(deadline, loop.time() + reply_timeout), lambda: connection.fail(NoReplyError())
            )
            try:
                frame = await reply
            finally:
                timer.cancel()
            transaction, unit, _ = _read_header(frame)
            if transaction not in (sent, 0):  # some devices always say 0
                raise WrongReplyError
            request.verify(unit, frame[_HEADER.size :])
            return frame[_HEADER.size :]
        except BaseException:
            self._drop()
            raise
        finally:
            self._turn.release()

    async def _usable_connection(self, deadline: float) -> _Connection:
        connection = self._connection
        if self._is_open and (connection is None or connection.transport.is_closing()):
            had_time = deadline - asyncio.get_running_loop().time() > self._timeout / 2
            try:
                async with asyncio.timeout_at(deadline):
                    connection = await self._connect()
            except TimeoutError:
                lost = LinkError(f"no connection within {self._timeout:g} s")
                raise lost if had_time else LineBusyError() from None
        if not self._is_open or connection is None:
            raise LinkError("the connection is closed")
        return connection

    async def _connect(self) -> _Connection:
        loop = asyncio.get_running_loop()
        try:
            transport, connection = await loop.create_connection(
                _Connection, self._host, self._port
            )
        except OSError as error:
            raise LinkError(f"cannot connect: {cause(error)}") from None
        discard_on_close(transport)
        self._drop()
        connection.transport, self._connection = transport, connection
        return connection

    def _drop(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.transport.abort()


class TcpServer(Server):
    def __init__(self, device: Device, host: str, port: int) -> None:
        self._device = device
        self._host, self._port = host, port
        self._listener: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def start(self) -> None:
        if self._listener:
            return
        try:
            self._listener = await asyncio.start_server(self._accept, self._host, self._port)
        except OSError as error:
            advice = "; try a port above 1023" if isinstance(error, PermissionError) else ""
            message = f"cannot listen on {self._host}:{self._port}: {cause(error)}{advice}"
            raise InputError(message, "url") from None
        self._port = self._listener.sockets[0].getsockname()[1]
        host = f"[{self._host}]" if ":" in self._host else self._host
        self.url = f"modbus+tcp://{host}:{self._port}"

    async def stop(self) -> None:
        listener, self._listener = self._listener, None
        if listener:
            listener.close()
        for task, writer in self._clients.items():
            writer.transport.abort()
            task.cancel()
        if self._clients:
            await asyncio.wait(self._clients)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._listener is None:  # it connected just as the server stopped
            writer.transport.abort()
            return
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with (
            contextlib.closing(writer),
            contextlib.suppress(asyncio.IncompleteReadError, OSError, WrongReplyError),
        ):
            while True:
                transaction, unit, size = _read_header(await reader.readexactly(_HEADER.size))
                if reply := await self._device.answer(unit, await reader.readexactly(size)):
                    writer.write(_FRAMER.encode(reply, unit, transaction))
                    await writer.drain()
