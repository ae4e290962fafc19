"""Watching a run from the terminal: its live values, and the operator page."""

import asyncio
import contextlib
import os
import queue
import sys
import threading
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import structlog
from rich.live import Live

from stirloop.base.logs import log
from stirloop.cli.output import err
from stirloop.cli.signals import stopping_on_signals
from stirloop.cli.status import status_line, status_view
from stirloop.runtime.operation.execution import Execution

T = TypeVar("T")

_REDRAW_S, _REPORT_S = 0.25, 2.0
_WAITING_LINES = 10_000
_MOST_ROWS = 20


def watch(execution: Execution, run: Callable[[], Awaitable[T]], ui: bool) -> T:
    """Await `run`, which Ctrl-C and SIGTERM end through `execution.stop`."""

    async def watched() -> T:
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(stopping_on_signals(execution.stop))
            screen = stack.enter_context(_Screen())
            if ui:
                from stirloop.web.server import operator_page

                execution.page = await stack.enter_async_context(operator_page(execution))
                hidden = "its address is secret, and `stirloop status` shows it"
                log.info(f"operator page: {hidden if _logs_to_journal() else execution.page}")
            showing = asyncio.create_task(_show(execution, screen))
            stack.callback(showing.cancel)
            return await run()

    return asyncio.run(watched())


def _logs_to_journal() -> bool:
    """systemd says so, and a terminal may only have inherited that."""
    return bool({"JOURNAL_STREAM", "INVOCATION_ID"} & os.environ.keys()) and not sys.stderr.isatty()


class _Screen:
    """Draws and logs from a thread, so that a frozen terminal or a full pipe stalls no loop."""

    def __init__(self) -> None:
        self._items: queue.Queue[str | dict[str, Any] | None] = queue.Queue(_WAITING_LINES)
        self._thread = threading.Thread(target=self._draw, name="screen", daemon=True)

    def __enter__(self) -> "_Screen":
        self._factory = structlog.get_config()["logger_factory"]
        structlog.configure(logger_factory=lambda *_: self)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        structlog.configure(logger_factory=self._factory)
        self.show(None)
        self._thread.join(2)

    def show(self, item: str | dict[str, Any] | None) -> None:
        with contextlib.suppress(queue.Full):  # the recording has it all
            self._items.put_nowait(item)

    debug = info = warning = error = show

    def _draw(self) -> None:
        live = Live(console=err, auto_refresh=False, transient=True, redirect_stdout=False)
        # With the terminal gone there is nobody to show it to.
        with contextlib.suppress(OSError), live if err.is_terminal else contextlib.nullcontext():
            while (item := self._items.get()) is not None:
                if isinstance(item, str):
                    print(item, file=sys.stderr, flush=True)
                elif err.is_terminal:
                    live.update(status_view(item), refresh=True)
                else:
                    print(status_line(item), file=sys.stderr, flush=True)


async def _show(execution: Execution, screen: _Screen) -> None:
    await execution.started.wait()
    while True:
        await asyncio.sleep(_REDRAW_S if err.is_terminal else _REPORT_S)
        screen.show(execution.status(_MOST_ROWS))
