"""Ctrl-C, SIGTERM and a closed terminal, as a request to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Collection, Iterator
from functools import partial


@contextlib.contextmanager
def on_stop_signals(stop: Callable[[], object], optional: Collection[str]) -> Iterator[None]:
    """An `optional` signal that is being ignored, as under nohup, stays so."""
    with contextlib.ExitStack() as undo:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number is None or (name in optional and signal.getsignal(number) is signal.SIG_IGN):
                continue
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: stop()))
        yield


def stopping_on_signals(stop: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """`stop` is called on the running event loop."""
    return on_stop_signals(
        partial(asyncio.get_running_loop().call_soon_threadsafe, stop), ["SIGHUP"]
    )
