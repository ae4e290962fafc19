"""Devices that misbehave on demand, on loopback or a pseudo-terminal. They use no pymodbus."""

import asyncio
import contextlib
import struct

from tests.drivers.terminal import Terminal


def rtu_frame(unit, pdu):
    data, crc = bytes([unit]) + pdu, 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return data + crc.to_bytes(2, "little")


class Peer:
    """Holding register n starts at 100 + n. Each of `tricks` takes over one request in turn.

    A trick gets the honest reply and `send(pdu, unit=...)`, which addresses that request.
    """

    def __init__(self):
        self.registers = {address: 100 + address for address in range(400)}
        self.tricks = []
        self.requests = []
        self.dead_units = set()
        self.transaction = None
        self.echoes = False
        self.connections = 0

    def handle(self, unit, pdu, send):
        self.requests.append((unit, pdu[0], *struct.unpack(">HH", pdu[1:5])))
        if unit not in self.dead_units:
            reply = self._honest(pdu)
            self.tricks.pop(0)(reply, send) if self.tricks else send(reply)

    def _honest(self, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        span = range(address, address + (1 if function == 6 else count))
        if any(place not in self.registers for place in span):
            return bytes([function | 0x80, 2])
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *map(self.registers.get, span))
        values = [count] if function == 6 else struct.unpack(f">{count}H", pdu[6:])
        self.registers.update(zip(span, values, strict=True))
        return pdu[:5]


@contextlib.asynccontextmanager
async def tcp_peer():
    peer, transports = Peer(), []

    class Connection(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport
            peer.connections += 1
            peer.hang_up, peer.send_raw = transport.close, transport.write
            transports.append(transport)

        def data_received(self, data):
            def send(pdu, unit=data[6]):
                transaction = peer.transaction or data[:2]
                self.transport.write(transaction + struct.pack(">HHB", 0, len(pdu) + 1, unit) + pdu)

            peer.handle(data[6], data[7:], send)

    server = await asyncio.get_running_loop().create_server(Connection, "127.0.0.1", 0)
    peer.url = f"modbus+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield peer
    finally:
        server.close()
        for transport in transports:
            transport.abort()
        await asyncio.sleep(0)


@contextlib.asynccontextmanager
async def rtu_peer(folder):
    peer = Peer()

    def hear(data):
        if peer.echoes:
            peer.terminal.send(data)
        assert rtu_frame(data[0], data[1:-2]) == data

        def send(pdu, unit=data[0]):
            peer.terminal.send(rtu_frame(unit, pdu))

        peer.handle(data[0], data[1:-2], send)

    peer.terminal = Terminal(folder / "ttyUSB0", hear)
    peer.url, peer.send_raw = f"modbus+rtu://{peer.terminal.path}", peer.terminal.send
    try:
        yield peer
    finally:
        peer.terminal.unplug()


def ignore(reply, send):
    pass


class Hold:
    """A trick that keeps a reply back until `release`."""

    def __init__(self):
        self.asked = asyncio.Event()

    def __call__(self, reply, send):
        self.release = lambda: send(reply)
        self.asked.set()

    def then_answer(self, reply, send):
        """A trick for the next request: the old reply, and then the right one."""
        self.release()
        send(reply)
