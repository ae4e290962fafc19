"""A whole tick over a link, against the bare library's read and write on the same server."""

import asyncio
import contextlib
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import tomlkit
from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient

import stirloop
from benchmarks.paced import Ticks, execute, summary, with_cpu_share
from benchmarks.reactors import Tables, light_loop
from benchmarks.report import Figure, Result
from benchmarks.timing import in_rounds, spread
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.timing.clock import WallClock
from stirloop.runtime.timing.realtime import RealtimeSettings, real_time
from stirloop.runtime.timing.scheduler import Scheduler

Exchange = Callable[[], Awaitable[None]]
Connect = Callable[[int], contextlib.AbstractAsyncContextManager[Exchange]]

_HOST, _NAMESPACE = "127.0.0.1", "urn:stirloop:benchmark"
_PERIOD_S, _TARGET = 0.01, 1.5


def opcua(quick: bool) -> Result:
    tags = {name: {"node": f"nsu={_NAMESPACE};s={name}"} for name in ("F", "T")}
    return _compare("opc.tcp", tags, "asyncua", _bare_opcua, quick)


def modbus(quick: bool) -> Result:
    tag = {"unit": 1, "table": "holding", "type": "float32", "order": "ABCD"}
    tags = {"F": tag | {"address": 0}, "T": tag | {"address": 2}}
    return _compare("modbus+tcp", tags, "pymodbus", _bare_modbus, quick)


@contextlib.asynccontextmanager
async def _bare_opcua(port: int) -> AsyncIterator[Exchange]:
    """Through the lowest client layer, with the read request built once."""
    async with Client(f"opc.tcp://{_HOST}:{port}") as client:
        index = await client.get_namespace_index(_NAMESPACE)
        nodes, value = [ua.NodeId(name, index) for name in ("F", "T")], ua.AttributeIds.Value
        request = ua.ReadParameters(NodesToRead=[ua.ReadValueId(node, value) for node in nodes])

        async def exchange() -> None:
            flow, _ = await client.uaclient.read(request)
            data = ua.DataValue(flow.Value, StatusCode=None)
            write = ua.WriteParameters([ua.WriteValue(nodes[0], value, Value=data)])
            (await client.uaclient.write(write))[0].check()

        yield exchange


@contextlib.asynccontextmanager
async def _bare_modbus(port: int) -> AsyncIterator[Exchange]:
    async with AsyncModbusTcpClient(_HOST, port=port) as client:

        async def exchange() -> None:
            reply = await client.read_holding_registers(0, count=4)
            flow, _ = struct.unpack(">2f", struct.pack(">4H", *reply.registers))
            registers = list(struct.unpack(">2H", struct.pack(">f", flow)))
            if (await client.write_registers(0, registers)).isError():
                raise RuntimeError("the server has refused the write")

        yield exchange


def _compare(scheme: str, tags: Tables, library: str, connect: Connect, quick: bool) -> Result:
    with socket.create_server((_HOST, 0)) as probe:
        port = probe.getsockname()[1]
    seconds = 1 if quick else 3
    tables = {
        "model": "cold_feed_cstr",
        "loops": {"light": light_loop(_PERIOD_S) | {"model": "cold_feed_cstr"}},
        "links": {"plc": {"url": f"{scheme}://{_HOST}:{port}", "timeout": "2 s", "tags": tags}},
    }
    run = stirloop.Run(tables | {"duration": f"{seconds} s"})
    contenders = {
        "stirloop": lambda: _ours(run, seconds),
        library: lambda: asyncio.run(_bare(connect, port, seconds)),
    }
    with _served(tables):
        rounds = in_rounds(contenders, 2 if quick else 7)
    rows: list[dict[str, Any]] = [
        {"contender": name, **spread(times for times, _ in runs), **summary([t for _, t in runs])}
        for name, runs in rounds.items()
    ]
    ours, peer = (row["median_s"] for row in rows)
    target, met = f"ours / peer at most {_TARGET}", ours <= _TARGET * peer
    method = (
        "`stirloop serve` is the plant, in another process on loopback. Ours is the whole tick of "
        f"model_state_feedback: read, compute, write and record. The peer is {library}'s asyncio "
        "client, with the same request for two values and the same write of one. Both are paced at "
        f"{1 / _PERIOD_S:g} Hz by stirloop's scheduler."
    )
    return Result(method, [Figure("Median tick", ours, "s", peer, ours / peer, target, met)], rows)


@contextlib.contextmanager
def _served(tables: Tables) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "plant.toml")
        file.write_text(tomlkit.dumps(tables), "utf-8")
        command = [sys.executable, "-m", "stirloop", "serve", str(file), "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                if not (server.stdout and server.stdout.readline()):
                    raise RuntimeError("the server has not started")
                yield
            finally:
                server.terminate()


def _ours(run: stirloop.Run, seconds: float) -> tuple[list[float], Ticks]:
    """A recording has no column for the length of a whole tick, so the tick is wrapped."""
    times, tick = [], Loop.tick

    async def timed(*arguments: Any) -> None:
        began = perf_counter()
        await tick(*arguments)
        times.append(perf_counter() - began)

    with mock.patch.object(Loop, "tick", timed):
        return times, execute(run, seconds)["light"]


class _BareLoop:
    def __init__(self, exchange: Exchange) -> None:
        self.name, self.sample_time, self.finished = "bare", _PERIOD_S, False
        self.follows: Any = ()
        self.times: list[float] = []
        self.lateness: list[float] = []
        self.missed = 0
        self._exchange = exchange

    async def tick(self, time: float, lateness: float, missed: int, closing: bool) -> None:
        began = perf_counter()
        await self._exchange()
        self.times.append(perf_counter() - began)
        self.lateness.append(lateness)
        self.missed += missed


async def _bare(connect: Connect, port: int, seconds: float) -> tuple[list[float], Ticks]:
    async with connect(port) as exchange:
        loop = _BareLoop(exchange)
        with real_time(RealtimeSettings()):
            scheduler = Scheduler([loop], WallClock(), 0.0, seconds)
            _, share = await with_cpu_share(scheduler.run(), seconds)
    return loop.times, Ticks(np.array(loop.lateness), loop.missed, share)
