"""A served plant and a link to it, through the calls that the runtime makes."""

import asyncio
import contextlib
import time

from stirloop.drivers.interface import Demand, Quality
from stirloop.drivers.link import Link
from stirloop.drivers.registry import parse_link
from stirloop.drivers.server import Bind, ProcessImage
from stirloop.plants.builtin import load_model
from stirloop.plants.settings import PlantEvent, PlantSettings
from stirloop.plants.simulated import SimulatedPlant

INPUTS = ("F", "G")
PRIVATE = Bind(private=True)


def reactor(*faults, **settings):
    """T = 332, cA = 4.29801 and F = 0.203068. The faults last from 0 to 1 s."""
    events = [PlantEvent.parse({"at": "0 s", "fault": {"duration": "1 s", **f}}) for f in faults]
    return SimulatedPlant(load_model("cold_feed_cstr"), PlantSettings.parse(settings), events)


def image_of(plant, catch_up=lambda: None):
    return ProcessImage("plc", plant, catch_up, on_heartbeat=lambda: None)


@contextlib.asynccontextmanager
async def opened(settings):
    link = Link("plc", settings, INPUTS, time.monotonic)
    try:
        await link.open()
        yield link
    finally:
        await link.close()


def linked(url, tags, timeout="5 s", **keys):
    return opened(parse_link({"url": url, "timeout": timeout, "tags": tags, **keys}))


@contextlib.asynccontextmanager
async def serving(settings, plant, bind=PRIVATE):
    server = settings.server(settings.points("plc", INPUTS), image_of(plant), bind)
    try:
        await server.start()
        yield server
    finally:
        await server.close()


@contextlib.asynccontextmanager
async def served(url, tags, plant, timeout="5 s", **keys):
    settings = parse_link({"url": url, "timeout": timeout, "tags": tags, **keys})
    async with serving(settings, plant) as server, opened(settings.redirected(server.url)) as link:
        yield server, link


async def read(link, *names):
    """Each good value, or else the reason."""
    readings = await link.read(names, time.monotonic())
    return [r.value if r.quality is Quality.GOOD else r.reason for r in readings]


async def write(link, name, value, beat=False):
    return (await link.write([Demand(name, value)], 0.0, beat))[0]


async def until_good(link, *names):
    """The first set of readings that are all good."""
    async with asyncio.timeout(20):
        while True:
            values = await read(link, *names)
            if all(isinstance(value, float) for value in values):
                return values
            await asyncio.sleep(0.01)
