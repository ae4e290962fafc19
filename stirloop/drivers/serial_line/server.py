"""The device's side of a serial line, for the servers that imitate one."""

import asyncio
import time
from abc import abstractmethod

from stirloop.base.errors import InputError
from stirloop.base.logs import log
from stirloop.drivers.serial_line.port import PseudoTerminal, SerialPort
from stirloop.drivers.serial_line.settings import LineSettings, port_name
from stirloop.drivers.server import Bind, Server
from stirloop.drivers.transport import LinkError

Port = SerialPort | PseudoTerminal

_LONGEST_REQUEST = 1024
_WRITE_TIMEOUT_S = 1.0


class SerialServer(Server):
    """Answers in order. While stopped it keeps its port and is silent, as with a cut cable."""

    def __init__(self, url: str, line: LineSettings, bind: Bind, gap: float) -> None:
        """A request that is still incomplete after `gap` seconds of silence is forgotten."""
        self.url = url
        self._line = line
        self._private = bind.private
        self._gap = gap
        self._port: Port | None = None
        self._serving: asyncio.Task[None] | None = None
        self._in_thread: asyncio.Future[bytes] | None = None

    @abstractmethod
    def take_request(self, heard: bytearray) -> bytes | None:
        """Remove and return the first complete request, if there is one."""

    @abstractmethod
    async def answer(self, request: bytes) -> bytes:
        """The reply; empty for none."""

    async def start(self) -> None:
        if self._serving:
            return
        try:
            self._port = port = self._port or self._open()
            for _ in range(64):  # what was sent to a stopped server is lost
                port.read(wait=False)
        except LinkError as error:
            raise InputError(str(error), "url") from None
        self._serving = asyncio.create_task(self._serve(port))

    async def stop(self) -> None:
        task, self._serving = self._serving, None
        if task:
            task.cancel()
            await asyncio.wait([task])
        if self._in_thread:
            await asyncio.gather(self._in_thread, return_exceptions=True)

    async def close(self) -> None:
        await self.stop()
        port, self._port = self._port, None
        if port:
            port.close()

    def _open(self) -> Port:
        if not self._private:
            return SerialPort(port_name(self.url), self._line, _WRITE_TIMEOUT_S)
        terminal = PseudoTerminal()
        self.url = f"{self.url.partition('://')[0]}://{terminal.name}"
        return terminal

    async def _serve(self, port: Port) -> None:
        heard, heard_at, reply, echo = bytearray(), 0.0, b"", b""
        try:
            while True:
                if data := await self._send_and_listen(port, reply):
                    heard += data
                    heard_at = time.monotonic()
                    del heard[:-_LONGEST_REQUEST]
                reply = b""
                if echo and heard.startswith(echo):
                    del heard[: len(echo)]
                    echo = b""
                if (request := self.take_request(heard)) is not None:
                    reply = await self.answer(request)
                    echo = reply if self._line.echo and not self._private else b""
                elif time.monotonic() - heard_at > self._gap:
                    heard.clear()
        except LinkError as error:
            log.error("no longer serving", url=self.url, reason=str(error))

    async def _send_and_listen(self, port: Port, reply: bytes) -> bytes:
        def use_port() -> bytes:
            if reply:
                port.write(reply)
            return port.read()

        self._in_thread = asyncio.get_running_loop().run_in_executor(None, use_port)
        return await asyncio.shield(self._in_thread)
