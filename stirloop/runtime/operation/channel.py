"""The local channel that `set` and `status` use to reach a run.

It listens on loopback and wants a token, which lies in a file that only its user can read.
"""

import asyncio
import contextlib
import hmac
import json
import os
import secrets
import socket
import tempfile
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.base.files import cannot_create
from stirloop.runtime.operation.lock import identity, run_lock

if TYPE_CHECKING:
    from stirloop.runtime.operation.execution import Execution

_LOOPBACK = "127.0.0.1"
_REQUEST_WITHIN_S = 5.0
_REPLY_WITHIN_S = 120.0  # a new tuning may have to be compiled


def _state_folder() -> Path:
    chosen = os.environ.get("STIRLOOP_STATE")
    return Path(chosen) if chosen else platformdirs.user_state_path("stirloop")


def _state_file(run_file: Path, kind: str) -> Path:
    return _state_folder() / f"{identity(run_file)}.{kind}"


def last_recording(run_file: Path) -> Path | None:
    try:
        return Path(os.fsdecode(_state_file(run_file, "last").read_bytes()))
    except FileNotFoundError:
        return None
    except OSError:  # there has been a run, and it cannot be resumed
        return _state_file(run_file, "last")


def note_recording(run_file: Path, recording: Path) -> None:
    _write_private(_state_file(run_file, "last"), os.fsencode(recording.absolute()))


@contextlib.asynccontextmanager
async def answering(run_file: Path, execution: "Execution") -> AsyncIterator[None]:
    """For a run that holds its file's lock."""
    token = secrets.token_hex(16)
    clients: set[asyncio.Task[Any]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(task := asyncio.create_task(_answer(execution, token, reader, writer)))
        task.add_done_callback(clients.discard)

    server = await asyncio.start_server(accept, _LOOPBACK, 0)
    try:
        port = server.sockets[0].getsockname()[1]
        address = {"file": str(run_file), "port": port, "token": token}
        _write_private(_state_file(run_file, "json"), json.dumps(address).encode())
        note_recording(run_file, execution.recorder.path)
        yield
    finally:
        with contextlib.suppress(OSError):
            _state_file(run_file, "json").unlink()
        server.close()
        for task in clients:
            task.cancel()
        await asyncio.gather(*clients, return_exceptions=True)


def _write_private(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, scratch = tempfile.mkstemp(dir=path.parent)  # readable by this user alone
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)  # after a power cut, a restart must know that there was a run
        Path(scratch).replace(path)
    except OSError as error:
        raise InputError(
            f"{cannot_create(path, error)}; set STIRLOOP_STATE to a writable folder"
        ) from None


async def _answer(
    execution: "Execution", token: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    reply: dict[str, Any]
    # Anything but a well-formed request with the token is hung up on.
    with contextlib.closing(writer), contextlib.suppress(OSError, ValueError, RecursionError):
        given, _, text = (await asyncio.wait_for(reader.readline(), _REQUEST_WITHIN_S)).partition(
            b" "
        )
        if not hmac.compare_digest(given, token.encode()):
            return
        request = json.loads(text)
        try:
            if "change" in request:
                loop, force = request.get("loop"), request.get("force") is True
                reply = await execution.change(loop, request["change"], "operator", force)
            else:
                reply = execution.status() | {"page": execution.page or None}
        except InputError as error:
            reply = {"refused": str(error)}
        writer.write(json.dumps(reply).encode() + b"\n")
        await writer.drain()


def running() -> list[dict[str, Any]]:
    """The addresses of this user's runs that are in progress."""
    addresses = []
    for path in sorted(_state_folder().glob("*.json")):
        with contextlib.suppress(OSError, ValueError):
            address = json.loads(path.read_bytes())
            try:
                with run_lock(Path(address["file"])):
                    path.unlink()  # its run was killed
            except InputError:
                addresses.append(address)
    return addresses


def ask(run_file: Path | None, request: Mapping[str, Any]) -> dict[str, Any]:
    """Send a request to the run of `run_file`, or to the only run. An empty one asks for status."""
    addresses = running()
    if run_file is not None:
        addresses = [item for item in addresses if Path(item["file"]) == run_file.resolve()]
    if not addresses:
        raise PlantUnreachableError(
            f"{run_file or 'no run of yours'} is {'not ' * bool(run_file)}running"
        )
    if len(addresses) > 1:
        raise InputError("name the run file: " + ", ".join(item["file"] for item in addresses))
    (address,) = addresses
    try:
        with socket.create_connection((_LOOPBACK, address["port"]), _REPLY_WITHIN_S) as connection:
            connection.sendall(f"{address['token']} {json.dumps(request)}\n".encode())
            with connection.makefile("rb") as stream:
                reply: dict[str, Any] = json.loads(stream.readline())
    except (OSError, ValueError):
        raise PlantUnreachableError(f"the run of {address['file']} does not answer") from None
    if "refused" in reply:
        raise InputError(reply["refused"])
    return reply
