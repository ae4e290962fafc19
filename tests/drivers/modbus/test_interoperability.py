"""Our client against libmodbus, and mbpoll against our server."""

import asyncio
import contextlib
import re
import shutil
import subprocess
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from stirloop.drivers.interface import Outcome
from stirloop.drivers.registry import parse_link
from stirloop.drivers.server import Bind
from tests.drivers.rig import PRIVATE, linked, reactor, read, serving, write
from tests.tools import require


@pytest.fixture(scope="module")
def libmodbus_server(tmp_path_factory):
    require(shutil.which("cc"), "a C compiler")
    header = b"#include <modbus/modbus.h>"
    found = subprocess.run(["cc", "-E", "-"], input=header, capture_output=True)
    require(found.returncode == 0, "libmodbus-dev")
    program = tmp_path_factory.mktemp("libmodbus") / "server"
    source = Path(__file__).with_name("libmodbus_server.c")
    subprocess.run(["cc", source, "-o", program, "-lmodbus"], check=True)
    return program


@contextlib.asynccontextmanager
async def running(*command):
    process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
    try:
        async with asyncio.timeout(60):
            yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


@pytest.fixture
def cable(request, tmp_path):
    """The two ends of a serial cable, or nothing for TCP."""
    if request.param == "tcp":
        yield ()
        return
    require(shutil.which("socat"), "socat")
    ends = tmp_path / "device", tmp_path / "master"
    process = subprocess.Popen(["socat", *(f"pty,raw,echo=0,link={end}" for end in ends)])
    with process:
        try:
            while process.poll() is None and not all(end.exists() for end in ends):
                time.sleep(0.01)
            yield ends
        finally:
            process.kill()


@pytest.mark.parametrize("cable", ["tcp", "rtu"], indirect=True)
async def test_our_client_reads_and_writes_libmodbus(libmodbus_server, cable):
    tags = {
        "T": {"table": "input", "address": 0},
        "cold": {"table": "input", "address": 2, "type": "int16", "scale": 0.1},
        "last": {"table": "input", "address": 9, "type": "int16"},
        "beyond": {"table": "input", "address": 10, "type": "int16"},
        **{f"bit{n}": {"table": "discrete", "address": n} for n in range(10)},
        "F": {"address": 0, "order": "CDAB"},
        "G": {"table": "coil", "address": 3},
    }
    beat = {"address": 5, "type": "uint16"}
    async with running(libmodbus_server, *cable[:1]) as device:
        port = int(await device.stdout.readline())
        url = f"modbus+rtu://{cable[1]}" if cable else f"modbus+tcp://127.0.0.1:{port}"
        async with linked(url, tags, heartbeat=beat) as link:
            assert (await write(link, "F", 123456, beat=True)).outcome is Outcome.APPLIED
            assert await device.stdout.readline() == b"2000 47F1\n"
            assert (await write(link, "G", 1)).outcome is Outcome.APPLIED
            assert await read(link, *tags, "plc.heartbeat") == [
                *(25.5, -0.5, 0, "Modbus exception 2: illegal data address"),
                *(0, 0, 0, 0, 0, 0, 0, 0, 1, 0),
                *(123456, 1, 1),
            ]


@pytest.mark.parametrize("cable", ["tcp", "rtu"], indirect=True)
async def test_mbpoll_reads_and_writes_our_server(cable):
    require(shutil.which("mbpoll"), "mbpoll")
    settings = parse_link(
        {
            "url": f"modbus+rtu://{cable[0]}" if cable else "modbus+tcp://127.0.0.1",
            "heartbeat": {"table": "coil", "address": 0},
            "permit": {"table": "discrete", "address": 0},
            "tags": {
                "T": {"table": "input", "address": 0},
                "cA": {"address": 0, "type": "uint16", "scale": 0.001},
                "F": {"address": 2, "order": "CDAB"},
            },
        }
    )
    plant = reactor()
    async with serving(settings, plant, Bind() if cable else PRIVATE) as server:

        async def mbpoll(options, *values):
            where = ["-m", "rtu", "-P", "none", cable[1]] if cable else []
            where = where or ["-p", str(urlsplit(server.url).port), "127.0.0.1"]
            command = "mbpoll", "-0", "-1", "-o", "10", *options.split(), *where, *values
            async with running(*command) as process:
                output = (await process.communicate())[0].decode()
            return "failed" if process.returncode else re.findall(r"\]:\s+(\S+)", output)

        assert await mbpoll("-r 0 -t 3:float -B") == ["332"]
        assert await mbpoll("-r 0 -t 4") == ["4298"]
        assert await mbpoll("-r 0 -t 1") == ["1"]
        assert await mbpoll("-r 2 -t 4:float", "0.375") == []
        assert await mbpoll("-r 0 -t 0", "1") == []
        assert await mbpoll("-r 0 -t 0") == ["1"]
        assert await mbpoll("-r 0 -t 4", "1") == "failed"
        assert await mbpoll("-r 2 -t 4", "1") == "failed"
        assert plant.commands["F"] == 0.375
