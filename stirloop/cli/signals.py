"""Ctrl-C, SIGTERM and a closed terminal, as a request to stop."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from functools import partial


@contextlib.contextmanager
def on_stop_signals(stop: Callable[[], object]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as undo:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if in_main else ():
            number = getattr(signal, name, None)
            if number is None or (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
                continue  # not on this system, or started under nohup
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: stop()))
        yield


def stopping_on_signals(stop: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """`stop` is called on the running event loop."""
    return on_stop_signals(partial(asyncio.get_running_loop().call_soon_threadsafe, stop))
