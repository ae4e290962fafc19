"""The page's server: who is let in, its files, the stream of updates, and changes."""

import asyncio
import contextlib
import gzip
import logging
import secrets
import socket
from collections.abc import AsyncIterator, Iterator
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from stirloop.base.errors import InputError
from stirloop.base.files import reason
from stirloop.base.logs import log
from stirloop.base.settings import Settings
from stirloop.runtime.operation.execution import Execution
from stirloop.web.feed import Feed

_ADDRESS = "127.0.0.1"
_PIECE_BYTES, _REST_S = 32_768, 0.002
_REQUEST_BYTES = 16_384
_MOST_PAGES = 32
_MOST_UPDATES_BEHIND = 20
_FIRST_REQUEST_S, _STUCK_S = 0.1, 10.0
_SHUTDOWN_S = 0.5

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# Plotly adds its rules through the DOM to an empty style element, which this hash allows.
# The style sheet of its maps stays blocked, and the browser's console says so.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    f"style-src 'self' {_EMPTY_STYLE}; img-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Command(Settings):
    loop: str
    change: dict[str, Any]


@contextlib.asynccontextmanager
async def operator_page(execution: Execution) -> AsyncIterator[str]:
    """Serve the page, from before the run starts. Yields its address, which holds the token."""
    server = _Server(execution)
    try:
        listener = socket.create_server((_ADDRESS, 0))
    except OSError as error:
        raise InputError(f"cannot listen on {_ADDRESS}: {reason(error)}", "--ui") from None
    with listener:
        port = listener.getsockname()[1]
        server.hosts = f"{_ADDRESS}:{port}", f"localhost:{port}"
        # aiohttp would print each malformed request, and a full pipe would then stall the ticks.
        silent = logging.Logger("operator page", logging.CRITICAL + 1)
        runner = web.AppRunner(
            server.app, access_log=None, logger=silent, shutdown_timeout=_SHUTDOWN_S
        )
        await runner.setup()
        jobs = server.feed.run(), _accept(listener, runner, server.asked)
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(_report_failure)
        try:
            yield f"http://{server.hosts[0]}/{server.token}/"
        finally:
            healthy = [task.cancel() for task in tasks]
            await asyncio.wait(tasks)
            if all(healthy):
                await server.feed.update()  # so that the pages end on the last values
            await server.close_pages()
            await runner.cleanup()


async def _accept(listener: socket.socket, runner: web.AppRunner, asked: asyncio.Event) -> None:
    """One request at a time: asyncio's server takes a whole burst before any tick can run."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    while runner.server:
        # The client may be gone or silent (a time-out is an OSError too), or no file handle free.
        with contextlib.suppress(OSError):
            connection, _ = await loop.sock_accept(listener)
            asked.clear()
            await loop.connect_accepted_socket(runner.server, connection)
            async with asyncio.timeout(_FIRST_REQUEST_S):
                await asked.wait()
        await asyncio.sleep(_REST_S)


def _report_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled():
        log.error("the operator page has failed; the run goes on", exc_info=task.exception())


class _Pacer:
    """Pages take turns to send one piece, with a rest before each.

    However many load at once, the process then stays mostly asleep, which is what makes the
    system wake it promptly for a tick.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def wait(self) -> None:
        async with self._lock:
            await asyncio.sleep(_REST_S)


class _Server:
    """The token is the first part of every path, so relative links carry it and no cookie does."""

    def __init__(self, execution: Execution) -> None:
        self.token = secrets.token_urlsafe(24)
        self.hosts: tuple[str, ...] = ()
        self.feed = Feed(execution)
        self.asked = asyncio.Event()
        """Set by every request."""
        self._execution = execution
        self._pages: set[_Page] = set()
        self._pacer = _Pacer()
        self._files = _static_files()
        self.app = web.Application(middlewares=[self._admit], client_max_size=_REQUEST_BYTES)
        self.app.on_response_prepare.append(_add_headers)
        self.app.router.add_get("/{token}/updates", self._updates)
        self.app.router.add_post("/{token}/change", self._change)
        self.app.router.add_get("/{token}/{name:.*}", self._file, allow_head=False)

    async def close_pages(self) -> None:
        for page in self._pages:
            page.offer(None)
        if self._pages:
            await asyncio.wait([page.sending for page in self._pages], timeout=_SHUTDOWN_S)
        for page in self._pages:
            page.drop()

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self.asked.set()
        host, origin = request.headers.get("Host"), request.headers.get("Origin")
        # Browsers name the origin of every request that posts or opens a stream.
        only_reads = request.method == "GET" and "Upgrade" not in request.headers
        if host not in self.hosts or not (
            origin == f"http://{host}" or (only_reads and not origin)
        ):
            raise web.HTTPForbidden(text="This server answers only its own page.")
        token = request.match_info.get("token", "")
        if not (token.isascii() and secrets.compare_digest(token, self.token)):
            raise web.HTTPForbidden(text="Open the whole address that this run printed.")
        return await handler(request)

    async def _file(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        (content, zipped), response = self._files[name], web.StreamResponse()
        response.content_type, response.charset = _TYPES[PurePath(name).suffix], "utf-8"
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            content, response.headers["Content-Encoding"] = zipped, "gzip"
        response.content_length = len(content)
        response.force_close()  # so that every request comes through `_accept`, and none in a burst
        try:
            await response.prepare(request)
            for start in range(0, len(content), _PIECE_BYTES):
                await self._pacer.wait()
                async with asyncio.timeout(_STUCK_S):
                    await response.write(content[start : start + _PIECE_BYTES])
        except (TimeoutError, ConnectionError):
            _disconnect(request)
        return response

    async def _change(self, request: web.Request) -> web.Response:
        try:
            table = await request.json()
        except (ValueError, LookupError, RecursionError):
            table = None
        try:
            if not isinstance(table, dict):
                raise InputError("send a JSON object with loop and change")
            command = _Command.parse(table)
            reply = await self._execution.change(command.loop, command.change, "operator page")
        except InputError as error:
            return web.json_response({"error": str(error)}, status=400)
        return web.json_response(reply)

    async def _updates(self, request: web.Request) -> web.StreamResponse:
        await self._pacer.wait()
        if len(self._pages) >= _MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{_MOST_PAGES} pages are open already.")
        stream = web.WebSocketResponse(compress=False, max_msg_size=_REQUEST_BYTES)
        await stream.prepare(request)
        page = _Page(request, stream, self._pacer)
        self._pages.add(page)
        try:
            self.feed.join(page.offer)
            await stream.receive()  # a page sends nothing until it closes
        finally:
            self._pages.discard(page)
            self.feed.viewers.discard(page.offer)
            page.sending.cancel()
        return stream


class _Page:
    """An open page. One that falls behind is cut off, and catches up when it connects again."""

    def __init__(self, request: web.Request, stream: web.WebSocketResponse, pacer: _Pacer) -> None:
        self._request, self._stream, self._pacer = request, stream, pacer
        self._updates: asyncio.Queue[list[str] | None] = asyncio.Queue(_MOST_UPDATES_BEHIND)
        self.sending = asyncio.create_task(self._send())

    def offer(self, items: list[str] | None) -> None:
        """None closes the stream."""
        try:
            self._updates.put_nowait(items)
        except asyncio.QueueFull:
            self.drop()

    def drop(self) -> None:
        _disconnect(self._request)

    async def _send(self) -> None:
        with contextlib.suppress(ConnectionError):
            while (items := await self._updates.get()) is not None:
                for message in _messages(items):
                    await self._pacer.wait()
                    await self._stream.send_str(message)
            await self._stream.close()


@cache
def _static_files() -> dict[str, tuple[bytes, bytes]]:
    """Each as it is, and zipped."""
    sources = [
        *files(__package__).joinpath("static").iterdir(),
        files("plotly") / "package_data" / "plotly.min.js",
    ]
    found = {
        item.name: item.read_bytes() for item in sources if PurePath(item.name).suffix in _TYPES
    }
    return {name: (data, gzip.compress(data, 1)) for name, data in found.items()}


def _messages(items: list[str]) -> Iterator[str]:
    """JSON arrays of the items, each small enough to send between two ticks."""
    start = size = 0
    for end, item in enumerate(items, start=1):
        size += len(item)
        if size >= _PIECE_BYTES or end == len(items):
            yield f"[{','.join(items[start:end])}]"
            start, size = end, 0


def _disconnect(request: web.Request) -> None:
    if request.transport:
        request.transport.abort()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
