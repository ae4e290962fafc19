"""`stirloop browse`: an OPC UA server's variables, as lines of a run file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.cli.options import Json

if TYPE_CHECKING:
    from stirloop.drivers.opcua.browse import Found


def browse(
    url: Annotated[str, typer.Argument(metavar="URL", help="Such as opc.tcp://plc:4840.")],
    under: Annotated[
        str | None, typer.Option(metavar="NODE", help="List only what is below this node.")
    ] = None,
    security: Annotated[
        str | None, typer.Option(metavar="MODE", help="none (the default), sign or encrypt.")
    ] = None,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Log in as this user.")] = None,
    password_env: Annotated[
        str | None,
        typer.Option(metavar="VARIABLE", help="The environment variable with the password."),
    ] = None,
    user_certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Log in with this certificate.")
    ] = None,
    user_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The user certificate's private key.")
    ] = None,
    timeout: Annotated[str, typer.Option(metavar="TIME", help="For each request.")] = "5 s",
    as_json: Json = False,
) -> None:
    """List an OPC UA server's variables, ready to paste into a run file. Writes nothing.

    \b
    Examples:
      stirloop browse opc.tcp://127.0.0.1:4840
      stirloop browse opc.tcp://plc --security encrypt --user operator --password-env PLC_PASSWORD
    """
    from stirloop.cli.output import err, print_json

    options = {
        "url": url,
        "security": security,
        "user": user,
        "password_env": password_env,
        "user_certificate": user_certificate and user_certificate.absolute().as_posix(),
        "user_key": user_key and user_key.absolute().as_posix(),
    }
    keys = {key: str(value) for key, value in options.items() if value is not None}
    found, is_complete = _list({**keys, "timeout": timeout}, under)
    if as_json:
        print_json({"url": url, "complete": is_complete, "variables": list(map(_entry, found))})
    else:
        print("\n".join(_run_file_lines(keys, found)))
    if not is_complete:
        err.print(f"Stopped after {len(found):,} variables; choose a part with --under NODE.")
    elif not found:
        err.print("The server shows no variables here.")


def _list(keys: dict[str, str], under: str | None) -> tuple[list["Found"], bool]:
    import asyncio

    from stirloop.drivers.opcua.browse import list_variables
    from stirloop.drivers.opcua.link import OpcUaLink
    from stirloop.drivers.opcua.nodes import NodeAddress
    from stirloop.drivers.transport import LinkError

    try:
        root = None if under is None else NodeAddress.parse(under)
    except ValueError as error:
        raise InputError(str(error), "--under") from None
    try:
        return asyncio.run(list_variables(OpcUaLink.parse(keys), root))
    except LinkError as error:
        raise PlantUnreachableError(f"{keys['url']}: {error}") from None
    except InputError as error:
        names = {key: f"--{key.replace('_', '-')}" for key in keys} | {"url": "URL"}
        raise InputError(
            replace(problem, key=names.get(problem.key, problem.key)) for problem in error.problems
        ) from None


def _entry(found: "Found") -> dict[str, Any]:
    return {
        "path": found.path,
        "node": found.node,
        "type": found.type,
        "writable": found.writable,
        "value": found.reading.value,
        "quality": found.reading.quality.name.lower(),
        "reason": found.reading.reason,
    }


def _run_file_lines(keys: dict[str, str], found: list["Found"]) -> Iterator[str]:
    yield "[links.plc]"
    yield from (f"{key} = {_quoted(value)}" for key, value in keys.items())
    yield "\n# Keep the lines you need, and name each after its signal in the model."
    yield "[links.plc.tags]"
    taken: set[str] = set()
    for each in found:
        path, reading = _quoted("/".join(each.path))[1:-1], each.reading
        if each.type is None:
            yield f"# {path}: {reading.reason}"
            continue
        name = re.sub(r"\W+", "_", each.path[-1], flags=re.ASCII).strip("_") or "tag"
        if name in taken:
            name = f"{name}-{len(taken)}"
        taken.add(name)
        kind = "" if each.type == "float64" else f', type = "{each.type}"'
        state = reading.reason or f"{reading.value:.7g}"
        access = ", writable" if each.writable else ""
        yield f"{name} = {{ node = {_quoted(each.node)}{kind} }}  # {path}: {state}{access}"


def _quoted(text: str) -> str:
    """A TOML string with nothing in it that a terminal would act on."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
