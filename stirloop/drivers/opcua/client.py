"""The OPC UA client: one read and one write per tick."""

import asyncio
from collections.abc import Iterable, Mapping

from asyncua import ua

from stirloop.drivers.interface import Outcome, Reading, Written, bad
from stirloop.drivers.opcua.handshake import Handshake
from stirloop.drivers.opcua.session import NoReplyError, Session, attribute
from stirloop.drivers.opcua.settings import OpcUaSettings, OpcUaTag
from stirloop.drivers.opcua.statuses import to_reading, to_variant
from stirloop.drivers.opcua.variables import Variable, look_up
from stirloop.drivers.tags import Point
from stirloop.drivers.transport import LinkError, Transport

_WATCH_INTERVAL_S = 2.0


class OpcUaClient(Transport):
    """Values are polled, not subscribed to, so a dead session cannot pass for a quiet plant."""

    def __init__(self, link: OpcUaSettings, points: list[Point[OpcUaTag]]) -> None:
        self._handshake = Handshake(link)
        self._timeout = link.timeout
        self._addresses = {point.name: point.tag.address for point in points}
        self._session: Session | None = None
        self._watching: asyncio.Task[None] | None = None
        self._variables: dict[str, Variable] = {}
        self._reads: dict[str, ua.ReadValueId] = {}
        """For the points that can be read."""
        self._to_look_up: set[str] = set()
        """Points to look up again: a node may appear, or change its type, in mid-session."""

    async def connect(self) -> None:
        self._session = session = Session(await self._handshake.open(), self._timeout)
        await session.start()
        await self._look_up(session, self._addresses)
        self._watching = asyncio.create_task(self._watch(session))

    async def close(self) -> None:
        session, self._session = self._session, None
        watching, self._watching = self._watching, None
        if watching:
            watching.cancel()
        if session:
            is_answering = not (session.lost or session.timeouts)
            session.lost = session.lost or "the connection was closed"
            await self._handshake.close(session.client, gracefully=is_answering)
        if watching:
            await asyncio.wait([watching])

    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        session, reads, variables = self._open_session(), self._reads, self._variables
        try:
            results = iter(await session.read([reads[name] for name in names if name in reads]))
        except NoReplyError as error:
            return [bad(str(error))] * len(names)
        return [
            to_reading(next(results)) if name in reads else bad(variables[name].problem)
            for name in names
        ]

    async def write(self, values: Mapping[str, float]) -> list[Written]:
        session = self._open_session()
        results: dict[str, Written] = {}
        items: dict[str, ua.WriteValue] = {}
        for name, raw in values.items():
            node, kind, problem, _ = self._variables[name]
            if kind is None:
                results[name] = Written(Outcome.REFUSED, problem)
                continue
            try:
                variant = to_variant(raw, kind)
            except OverflowError as error:
                results[name] = Written(Outcome.REFUSED, str(error))
                continue
            # Many PLCs refuse a write that carries a timestamp or a status.
            data = ua.DataValue(variant, StatusCode=None)
            items[name] = ua.WriteValue(node, ua.AttributeIds.Value, Value=data)
        for name, written in zip(items, await session.write(list(items.values())), strict=True):
            results[name] = written
            if written.outcome is Outcome.REFUSED:
                self._to_look_up.add(name)
        return [results[name] for name in values]

    def quantise(self, name: str, raw: float) -> float:
        variable = self._variables.get(name)
        return float(variable.type.nearest(raw)) if variable and variable.type else raw

    def write_problem(self, name: str) -> str:
        return self._variables[name].problem if name in self._variables else ""

    def _open_session(self) -> Session:
        session = self._session
        if session is None or self._watching is None:
            raise LinkError("not connected")
        if session.lost:
            raise LinkError(session.lost)
        return session

    async def _look_up(self, session: Session, names: Iterable[str]) -> None:
        variables = dict(self._variables)
        nodes = {}
        for name in names:
            address = self._addresses[name]
            if (index := address.index_in(session.namespaces)) is None:
                missing = f"the server has no namespace {address.namespace}"
                variables[name] = Variable(ua.NodeId(), problem=missing)
            else:
                nodes[name] = ua.NodeId(address.identifier, index)
        variables.update(zip(nodes, await look_up(session, list(nodes.values())), strict=True))
        # Replaced whole, since a read in flight still goes by the old tables.
        self._variables = variables
        self._reads = {name: attribute(each.node) for name, each in variables.items() if each.type}
        self._to_look_up = variables.keys() - self._reads.keys()

    async def _watch(self, session: Session) -> None:
        """Keep the session alive between slow ticks, and follow changes of the address space."""
        while not session.lost:
            await asyncio.sleep(min(_WATCH_INTERVAL_S, session.client.longest_idle_s))
            try:
                await session.renew_channel()
                namespaces = await session.read_namespaces()
                if namespaces[: len(session.namespaces)] != session.namespaces:
                    raise LinkError("the server's namespaces have changed")
                session.namespaces = namespaces
                if self._to_look_up:
                    await self._look_up(session, list(self._to_look_up))
            except NoReplyError:
                continue
            except LinkError as error:
                session.lost = str(error)
