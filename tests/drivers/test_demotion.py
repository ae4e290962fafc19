import contextlib

import pytest

from stirloop.drivers.demotion import AutoDemotion
from stirloop.drivers.request_errors import NoReplyError, RequestError


async def ask(demotion, device, sent, error=None):
    async def request(timeout):
        sent.append(device)
        if error:
            raise error

    async def probe(timeout):
        raise NoReplyError

    with contextlib.suppress(RequestError):
        await demotion.ask(device, request, probe)


@pytest.mark.parametrize("lost_replies", [1, 2, 3])
async def test_dead_device_gives_way_to_one_that_once_lost_replies(lost_replies):
    demotion, sent = AutoDemotion(timeout=1.0), []
    for _ in range(lost_replies):
        await ask(demotion, "healthy", sent, NoReplyError())
    for _ in range(10):
        await ask(demotion, "dead", sent, NoReplyError())
        await ask(demotion, "healthy", sent, RequestError("line was busy"))
    await demotion.reset()
    assert sent.count("dead") == lost_replies + 1
