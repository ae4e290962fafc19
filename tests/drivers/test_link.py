"""What a Link adds to any protocol, over a transport whose raw values the test sets."""

import asyncio
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stirloop.drivers.interface import Demand, Outcome, Quality, Reading, Written
from stirloop.drivers.link import Link
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Tag
from stirloop.drivers.transport import LinkError, Transport

GOOD, UNCERTAIN, BAD = Quality


class GivenLink(LinkSettings[Tag]):
    given: object = None

    def transport(self, points):
        return self.given


def link_to(transport, table):
    return GivenLink.parse(table).model_copy(update={"given": transport})


class Wire(Transport):
    def __init__(self, rounding=float, top=math.inf):
        self.raw, self.sent, self.up = {"T": 0.0, "u": 0.0}, [], True
        self._rounding, self._top = rounding, top

    async def connect(self):
        if not self.up:
            raise LinkError("unplugged")

    async def close(self):
        pass

    async def read(self, names):
        await self.connect()
        return [Reading(self.raw[name]) for name in names]

    async def write(self, values):
        await self.connect()
        self.sent += values.items()
        return [Written(Outcome.APPLIED)] * len(values)

    def quantise(self, name, raw):
        if abs(raw) > self._top:
            raise OverflowError("too large")
        return float(self._rounding(raw))


async def opened(wire, tag, **keys):
    tags = {"T": {} if tag.keys() & {"deadband", "min_interval", "readback"} else tag, "u": tag}
    link = Link("plc", link_to(wire, {"url": "", "tags": tags, **keys}), ["u"], lambda: 0.0)
    await link.open()
    return link


async def readings(tag, raws):
    """One a second."""
    link, found = await opened(wire := Wire(), tag), []
    for time, wire.raw["T"] in enumerate(raws):
        found += await link.read(("T",), time)
    assert all(math.isnan(item.value) for item in found if item.quality is BAD)
    return found


async def test_scaling_goes_both_ways_and_the_valid_range_is_in_process_units():
    tag = {"scale": 0.1, "offset": 200, "valid": [250, 450]}
    found = await readings(tag, [1000, 500, 499, 2501, math.nan, math.inf])
    assert [item.value for item in found[:2]] == [300, 250]
    assert [item.quality for item in found] == [GOOD] * 2 + [BAD] * 4
    link = await opened(wire := Wire(round), tag)
    assert (await link.write([Demand("u", 300.04)], 0, False))[0].value == 300
    assert wire.sent == [("u", 1000)]


async def test_namur_ne_43_is_judged_on_the_current():
    currents = [0, 3.6, 3.7, 3.8, 12, 20.5, 20.7, 21]
    expected = [BAD, BAD, UNCERTAIN, GOOD, GOOD, GOOD, UNCERTAIN, BAD]
    assert [x.quality for x in await readings({"namur": True, "scale": 9}, currents)] == expected
    siemens = await readings({"namur": [0, 27648]}, [0, 27648, 32767, -32768])
    assert [item.quality for item in siemens] == [GOOD, GOOD, BAD, BAD]


async def test_a_value_that_stops_changing_goes_stale_until_it_changes():
    found = await readings({"stale_after": "2 s"}, [1, 2, 2, 2, 2, 3])
    assert [item.quality for item in found] == [GOOD, GOOD, GOOD, BAD, BAD, GOOD]


async def test_an_input_is_read_at_its_readback():
    link = await opened(wire := Wire(), {"readback": {"scale": 2}})
    wire.raw |= {"u": 1.0, "u.readback": 3.0}
    assert (await link.read(("u",), 0))[0].value == 6


@pytest.mark.parametrize(
    ("tag", "in_force"),
    [({"deadband": 1}, [5, 5, 6.2, 6.2, 9]), ({"min_interval": "3 s"}, [5, 5, 5, 6.3, 6.3])],
)
async def test_a_spared_write_reports_the_value_in_force(tag, in_force):
    link = await opened(wire := Wire(), tag)
    values = enumerate([5, 5.6, 6.2, 6.3, 9])
    assert [(await link.write([Demand("u", x)], t, False))[0].value for t, x in values] == in_force
    assert [value for _, value in wire.sent] == sorted(set(in_force))


@pytest.mark.parametrize("demand", [Demand("u", 4.9, urgent=True), Demand("u", 4.9, high=4.9)])
async def test_neither_an_urgent_value_nor_a_new_limit_waits(demand):
    link = await opened(wire := Wire(), {"deadband": 1, "min_interval": "1 h"})
    await link.write([Demand("u", 5)], 0, False)
    await link.write([demand], 1, False)
    assert wire.sent == [("u", 5), ("u", 4.9)]


@given(
    low=st.floats(-100, 100),
    width=st.floats(1, 100),
    share=st.sampled_from([0, 0.001, 0.5, 1]),
    scale=st.sampled_from([1, 0.1, -0.3]),
    rounding=st.sampled_from([round, np.float32]),
)
def test_rounding_stays_inside_the_limits(low, width, share, scale, rounding):
    async def write():
        link = await opened(Wire(rounding), {"scale": scale, "offset": 7})
        return (await link.write([Demand("u", low + share * width, low, low + width)], 0, False))[0]

    written = asyncio.run(write())
    assert low - 1e-11 <= written.value <= low + width + 1e-11
    assert abs(written.value - low - share * width) <= (abs(scale) if rounding is round else 1e-4)


@pytest.mark.parametrize(
    "demand", [Demand("u", math.nan), Demand("u", 999), Demand("u", 0.5, 0.4, 0.6)]
)
async def test_a_value_that_the_tag_cannot_hold_is_refused_and_nothing_beats(demand):
    link = await opened(wire := Wire(round, 200), {}, heartbeat={})
    assert (await link.write([demand], 0, True))[0].outcome is Outcome.REFUSED
    assert not wire.sent


@pytest.mark.parametrize("top", [1, 127])
async def test_the_heartbeat_follows_the_inputs_changes_once_an_instant_and_wraps(top):
    link = await opened(wire := Wire(round, top), {}, heartbeat={})
    for time in range(200):
        await link.write([Demand("u", 0)], time, True)
        await link.write([], time, True)  # another loop
    assert wire.sent[1::2] == [("plc.heartbeat", k % (top + 1)) for k in range(1, 201)]


async def test_until_the_plants_counter_changes_and_when_it_stops_every_reading_is_bad():
    link, found = await opened(wire := Wire(), {}, plant_heartbeat={"stale_after": "2 s"}), []
    for time, wire.raw["plc.plant_heartbeat"] in enumerate([1, 2, 2, 2, 3]):
        found.append({item.quality for item in await link.read(("T", "u"), time)})
    assert found == [{BAD}, {GOOD}, {GOOD}, {BAD}, {GOOD}]


async def test_a_lost_link_comes_back_by_itself_and_sends_nothing_old():
    link = await opened(wire := Wire(), {"deadband": 1})
    await link.write([Demand("u", 5)], 0, False)
    wire.up = False
    outcomes = [(await link.write([Demand("u", x)], 1, False))[0].outcome for x in (7, 8)]
    assert outcomes == [Outcome.UNKNOWN, Outcome.REFUSED]
    assert (await link.read(("T",), 2))[0].quality is BAD
    wire.up = True
    async with asyncio.timeout(60):
        while (await link.read(("T",), 3))[0].quality is BAD:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    await link.write([Demand("u", 5.1)], 4, False)  # the plant may have restarted: no deadband
    await link.close()
    assert wire.sent == [("u", 5), ("u", 5.1)]
