"""The served plant in a process of its own, for hardware-in-the-loop runs.

The two sides exchange JSON lines over pipes. The plant ends when its input does, so it never
outlives the controller, however that ends.
"""

import asyncio
import contextlib
import json
import logging
import math
import sys
from pathlib import Path
from typing import Any, Self

import structlog

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.drivers.server import Bind
from stirloop.runtime.hil.serving import ServedPlant
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.sources import Sources

_REPLY_WITHIN_S = 120.0
_EXIT_WITHIN_S = 5.0


class PlantProcess:
    def __init__(self, plan: Plan, speed: float) -> None:
        self._plan, self._speed = plan, speed
        self.urls: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            # Ctrl-C must not reach the plant before the safe values have.
            start_new_session=True,
        )
        sources = self._plan.sources
        try:
            self.urls = await self._ask(
                name=sources.document.name,
                folder=str(sources.folder.absolute()),
                files={name: content.hex() for name, content in sources.contents.items()},
                speed=self._speed,
            )
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        process = self._process
        try:
            if process.stdin:
                process.stdin.close()
            await asyncio.wait_for(process.wait(), _EXIT_WITHIN_S)
        except TimeoutError:
            process.kill()
            await process.wait()

    async def release(self, time: float) -> None:
        await self._ask(release=time)

    async def advance_to(self, time: float) -> None:
        await self._ask(advance=time)

    async def _ask(self, **request: Any) -> Any:
        stdin, stdout, line = self._process.stdin, self._process.stdout, b""
        if stdin and stdout:
            with contextlib.suppress(OSError):
                stdin.write(json.dumps(request).encode() + b"\n")
                line = await asyncio.wait_for(stdout.readline(), _REPLY_WITHIN_S)
        if not line:
            raise PlantUnreachableError("the served plant's process has ended or does not answer")
        reply = json.loads(line)
        if "refused" in reply:
            raise InputError(reply["refused"])
        return reply["result"]


def _reply(**reply: Any) -> None:
    print(json.dumps(reply), flush=True)


async def _be_the_plant() -> None:
    start = json.loads(sys.stdin.readline())
    contents = {name: bytes.fromhex(text) for name, text in start["files"].items()}
    plan = Plan(Sources.stored(start["name"], contents, Path(start["folder"])))
    served = ServedPlant(plan, plan.plant(start["speed"]), Bind(private=True))
    async with served.serving(), asyncio.TaskGroup() as group:
        _reply(result=served.urls)
        going = group.create_task(served.keep_going()) if start["speed"] < math.inf else None
        while line := await asyncio.to_thread(sys.stdin.readline):
            request = json.loads(line)
            if "release" in request:
                served.release(start["speed"], request["release"])
            else:
                await served.advance_to(request["advance"])
            _reply(result=None)
        if going:
            going.cancel()


if __name__ == "__main__":
    structlog.configure(
        processors=[structlog.dev.ConsoleRenderer(colors=False, pad_event_to=0)],
        wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    with contextlib.suppress(BrokenPipeError):
        try:
            asyncio.run(_be_the_plant())
        except InputError as error:
            _reply(refused=str(error))
