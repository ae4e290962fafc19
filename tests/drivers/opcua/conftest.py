import asyncio
import time
from contextlib import AsyncExitStack
from typing import NamedTuple

import pytest

from stirloop.drivers.link import Link
from stirloop.drivers.opcua.pki import Pki
from stirloop.drivers.registry import parse_link
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.plants.builtin import load_model
from stirloop.plants.settings import PlantEvent, PlantSettings
from stirloop.plants.simulated import SimulatedPlant
from tests.drivers.opcua.peers import Network, Plc, free_port, tag


class Served(NamedTuple):
    server: Server
    plant: SimulatedPlant
    url: str


class Bench:
    """Starts peers and links on loopback, and takes them all down after the test."""

    def __init__(self, stack, monkeypatch, folder):
        self.stack, self._monkeypatch, self._folder = stack, monkeypatch, folder

    def machine(self, name, create=True):
        """Whatever is made from now on uses this machine's certificate folder."""
        self._monkeypatch.setenv("STIRLOOP_PKI", str(self._folder / name))
        pki = Pki()
        if create and not pki.certificate_path.exists():
            pki.create(days=30)
        return pki

    async def plc(self, plc=None, **options):
        plc = plc or Plc()
        await plc.boot(**options)
        self.stack.push_async_callback(plc.halt)
        return plc

    async def network(self, url):
        network = Network(int(url.rpartition(":")[2]))
        await network.open()
        self.stack.push_async_callback(network.close)
        return network

    async def link(self, url, tags=None, inputs=("F",), **keys):
        tags = {"T": tag("T"), "F": tag("F")} if tags is None else tags
        settings = parse_link({"url": url, "timeout": "20 s", "tags": tags, **keys})
        link = Link("plc", settings, inputs, time.monotonic)
        self.stack.push_async_callback(link.close)
        await link.open()
        return link

    async def serve(self, tags=None, events=(), catch_up=lambda: None, private=False, **keys):
        """Our own server, with the cold-feed reactor behind it."""
        tags = {"T": tag("T"), "F": tag("F")} if tags is None else tags
        settings = parse_link({"url": f"opc.tcp://plc.invalid:{free_port()}", "tags": tags, **keys})
        plant = SimulatedPlant(
            load_model("cold_feed_cstr"), PlantSettings(), list(map(PlantEvent.parse, events))
        )
        image = ProcessImage("plc", plant, catch_up, on_heartbeat=lambda: None)
        server = settings.server(settings.points("plc", ["F"]), image, Bind(private=private))
        self.stack.push_async_callback(server.close)
        await server.start()
        return Served(server, plant, server.url)


@pytest.fixture
async def bench(monkeypatch, tmp_path):
    unhandled = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: unhandled.append(context))
    async with AsyncExitStack() as stack:
        yield Bench(stack, monkeypatch, tmp_path)
    assert not unhandled, "these would have been tracebacks on the terminal"


@pytest.fixture
async def plc(bench):
    plc = await bench.plc()
    await plc.add("T", 330.0, writable=False)
    await plc.add("F", 0.2)
    return plc


@pytest.fixture
def quick_watch(monkeypatch):
    monkeypatch.setattr("stirloop.drivers.opcua.client._WATCH_INTERVAL_S", 0.02)


@pytest.fixture
def no_watch(monkeypatch):
    """For tests that count unanswered requests."""
    monkeypatch.setattr("stirloop.drivers.opcua.client._WATCH_INTERVAL_S", 3600)
    monkeypatch.setattr("stirloop.drivers.opcua.connection.Connection.longest_idle_s", 3600)


@pytest.fixture
def command(cli):
    """The command line in a thread, so that the test's servers go on answering."""
    return lambda *arguments: asyncio.to_thread(cli, *arguments)
