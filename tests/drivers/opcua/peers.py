"""Peers on loopback that misbehave on request: a PLC, and the network in front of it."""

import asyncio
import secrets
import socket
from contextlib import suppress

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from stirloop.drivers.opcua.standard_nodes import add_standard_nodes

PATIENCE_S = 30


def tag(name, **keys):
    return {"node": f"nsu=urn:pilot;s={name}", **keys}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


async def read_until(link, name, condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition(reading := (await link.read((name,), 0))[0]):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return reading


class Plc(InternalServer):
    """asyncua's own server, with the habits of small PLCs and gateways."""

    def __init__(self):
        super().__init__()
        self.library = Server(self)
        self.refuses_timestamps = False
        self.most_sessions = self.most_nodes = 1000
        self.too_many = ua.StatusCodes.BadTooManyOperations
        self.write_statuses = {}
        self.reads, self.writes, self.session_timeouts = [], [], []
        self.nodes = {}

    async def load_standard_address_space(self, shelf_file=None):
        add_standard_nodes(self.node_mgt_service)

    def create_session(self, name, **_):
        if len(self.sessions) >= self.most_sessions:
            raise ServiceError(ua.StatusCodes.BadTooManySessions)
        return _Session(self, name)

    @property
    def sessions(self):
        return list(self._external_sessions.values())

    async def boot(self, port=0, namespaces=("urn:pilot",), policies=None):
        await self.library.init()
        self.library.disable_clock()
        self.library.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        self.library.set_security_policy(policies or [ua.SecurityPolicyType.NoSecurity])
        for uri in namespaces:
            await self.library.register_namespace(uri)
        await self.library.start()
        self.port = self.library.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    async def halt(self):
        for transport in self.asyncio_transports:
            transport.abort()
        await asyncio.sleep(0)
        await self.library.stop()
        await asyncio.sleep(0)

    async def add(self, name, value, kind="Double", uri="urn:pilot", writable=True, datatype=None):
        index = await self.library.register_namespace(uri)
        node = await self.library.nodes.objects.add_variable(
            ua.NodeId(name, index),
            ua.QualifiedName(str(name), index),
            ua.Variant(value, ua.VariantType[kind]),
            datatype=datatype,
        )
        await node.set_writable(writable)
        self.nodes[name] = node
        return node

    def show(self, name, value, status):
        """Past the library, which would blank the value of a bad reading."""
        data = ua.DataValue(ua.Variant(value), ua.StatusCode(status))
        self.set_attribute_value_callback(self.nodes[name].nodeid, lambda *_: data)

    async def value(self, name):
        return await self.nodes[name].read_value()


class _Session(InternalSession):
    def __init__(self, plc, name):
        super().__init__(plc, plc.aspace, plc.subscription_service, name)
        self.auth_token, self.external = ua.NodeId(secrets.token_bytes(16)), True
        plc.register_external_session(self)

    async def create_session(self, params, sockname=None):
        self.iserver.session_timeouts.append(params.RequestedSessionTimeout / 1000)
        return await super().create_session(params, sockname)

    async def read(self, params):
        if params.NodesToRead[0].NodeId.NamespaceIndex:
            self.iserver.reads.append(len(params.NodesToRead))
        if len(params.NodesToRead) > self.iserver.most_nodes:
            raise ServiceError(self.iserver.too_many)
        return await super().read(params)

    async def write(self, params):
        plc, statuses = self.iserver, []
        plc.writes.append([item.NodeId.Identifier for item in params.NodesToWrite])
        if len(params.NodesToWrite) > plc.most_nodes:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        for item in params.NodesToWrite:
            if plc.refuses_timestamps and (
                item.Value.SourceTimestamp or item.Value.ServerTimestamp
            ):
                statuses.append(ua.StatusCode(ua.StatusCodes.BadWriteNotSupported))
            elif item.NodeId.Identifier in plc.write_statuses:
                statuses.append(ua.StatusCode(plc.write_statuses[item.NodeId.Identifier]))
            else:
                statuses += await super().write(ua.WriteParameters([item]))
        return statuses


class Network:
    """Relays to a port. It can hold replies back, or break so that the server never notices."""

    def __init__(self, port):
        self.traffic = bytearray()
        self.replies_flow = asyncio.Event()
        self.replies_flow.set()
        self._port, self._pairs, self._tasks, self._broken = port, [], [], set()

    async def open(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def narrow(self):
        """New connections take only a few kilobytes before the sender has to keep the rest."""
        self._server.sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)

    def hold_requests(self):
        self._pairs[-1][0].transport.pause_reading()

    async def deliver_what_is_left(self):
        self._pairs[-1][0].transport.resume_reading()
        await until(self._tasks[-1].done)

    def break_unnoticed(self):
        for near, far in self._pairs:
            self._broken.add(far)
            near.transport.abort()

    async def close(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for pair in self._pairs:
            for writer in pair:
                writer.transport.abort()
        await self._server.wait_closed()

    def _accept(self, reader, writer):
        self._tasks.append(asyncio.create_task(self._relay(reader, writer)))

    async def _relay(self, requests, near):
        try:
            replies, far = await asyncio.open_connection("127.0.0.1", self._port)
            self._pairs.append((near, far))
            await asyncio.gather(self._pump(requests, far, False), self._pump(replies, near, True))
        finally:
            near.transport.abort()

    async def _pump(self, reader, writer, is_reply):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                if is_reply:
                    await self.replies_flow.wait()
                self.traffic += data
                writer.write(data)
        if writer not in self._broken:
            writer.close()
