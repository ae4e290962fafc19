"""The client's socket and secure channel, with asyncua's departures from OPC UA part 6 mended."""

# mypy: allow-subclassing-any

import asyncio
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from asyncua import Client
from asyncua.common.connection import TransportLimits

from stirloop.drivers.opcua.settings import OpcUaSettings
from stirloop.drivers.sockets import discard_on_close

_CHANNEL_LIFE_S = 3600.0
_SHORTEST_SESSION_S = 10.0
_CHUNK_OVERHEAD = 128  # bytes, at most, of header, padding and signature


class Connection(Client):
    """asyncua's client, taken one step at a time, so that none of its own tasks run."""

    def __init__(self, link: OpcUaSettings, timeout: float) -> None:
        super().__init__(link.url, timeout)
        self.name = self.description = "stirloop"
        self.product_uri = self.application_uri = "urn:stirloop"
        # The library replaces these two, in milliseconds, with what the server grants.
        self.session_timeout = round(1000 * max(_SHORTEST_SESSION_S, 4 * link.timeout))
        self.secure_channel_timeout = round(1000 * _CHANNEL_LIFE_S)
        self.uaclient.pre_request_hook = None
        self.largest_request = sys.maxsize
        """In bytes."""
        self._place = link.host_and_port
        self._keyed_at = 0.0

    async def exchange_hello(self) -> None:
        """Open the socket and learn the server's sizes. `open_secure_channel` comes next."""
        with _keeping_cancellation():
            await self.uaclient.connect_socket(*self._place)
        self._discard_on_close(True)
        sizes = await self.uaclient.send_hello(self.server_url.geturl())
        # The library swaps the two buffers, as a server too, and holds replies to the limits
        # that are meant for requests. The smaller buffer is safe to send, whoever answers.
        smaller, larger = sorted((sizes.ReceiveBufferSize, sizes.SendBufferSize))
        self.uaclient.protocol._connection._limits = TransportLimits(
            max_recv_buffer=larger, max_send_buffer=smaller, max_chunk_count=0
        )
        limits = sizes.MaxMessageSize, sizes.MaxChunkCount * (smaller - _CHUNK_OVERHEAD)
        self.largest_request = min(limit or sys.maxsize for limit in limits)

    async def open_secure_channel(self, renew: bool = False) -> None:
        if renew:
            # A reply may still come under the old keys. The library would judge their age by
            # our clock less the server's, and close the socket if the server's is behind.
            self.uaclient.protocol._connection.security_token.CreatedAt = datetime.now(UTC)
        await super().open_secure_channel(renew)
        self.uaclient.revolve_security_token()
        self._keyed_at = time.monotonic()

    async def renew_if_due(self) -> None:
        """Ask for new keys once half their life has passed."""
        if time.monotonic() - self._keyed_at >= (self.secure_channel_timeout or math.inf) / 2000:
            await self.open_secure_channel(renew=True)

    @property
    def longest_idle_s(self) -> float:
        """How often to use the session and call `renew_if_due`, for both to stay alive."""
        lives_ms = self.session_timeout, self.secure_channel_timeout
        return max(min(life or math.inf for life in lives_ms) / 5000, 0.05)

    async def close_secure_channel(self) -> None:
        """Only after the reply to the last request, which shows that nothing is still unsent."""
        self._discard_on_close(False)
        await super().close_secure_channel()

    async def drop(self) -> None:
        """Close the socket, in any state."""
        if transport := self.transport:
            transport.abort()
            await asyncio.sleep(0)  # the socket closes in the loop's next round

    @property
    def transport(self) -> asyncio.Transport | None:
        return self.uaclient.protocol.transport if self.uaclient.protocol else None

    def _discard_on_close(self, discard: bool) -> None:
        if transport := self.transport:
            discard_on_close(transport, discard)


@contextmanager
def _keeping_cancellation() -> Iterator[None]:
    """Python 3.11's `wait_for` swallows a cancellation that comes just as its wait ends."""
    task = asyncio.current_task()
    before = task.cancelling() if task else 0
    try:
        yield
    finally:
        if task and task.cancelling() > before:
            raise asyncio.CancelledError
