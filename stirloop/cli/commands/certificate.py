"""`stirloop certificate`: our own OPC UA certificate, and those of the peers we trust."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stirloop.base.errors import InputError, PlantUnreachableError, StirloopError
from stirloop.cli.options import Json

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

HELP = """Create our OPC UA certificate, and trust those of servers and clients.

They are kept in a folder of the user's settings, or in the one that STIRLOOP_PKI names.

\b
Examples:
  stirloop certificate create
  stirloop certificate trust opc.tcp://plc:4840
  stirloop certificate list
"""


def create(
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another name or address of this machine. Repeats."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Create this machine's certificate and private key. Never overwrites them.

    \b
    Examples:
      stirloop certificate create
      stirloop certificate create --days 365 --host 192.168.0.20
    """
    from stirloop.drivers.opcua.pki import Pki

    pki = Pki()
    facts = _facts(pki.create(days, host or ()))
    _show({**facts, "file": pki.certificate_path, "key": pki.key_path}, as_json)
    if not as_json:
        print("Add the file to each peer's trust list. The key never leaves this machine.")


def trust(
    source: Annotated[
        str, typer.Argument(metavar="URL|FILE", help="A server, or a DER or PEM certificate.")
    ],
    fingerprint: Annotated[
        str | None,
        typer.Option(
            metavar="HEX", help="Trust it, without asking, if this is its SHA-256 or SHA-1 hash."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Trust a peer's certificate, after comparing its fingerprint with the peer's own display.

    \b
    Examples:
      stirloop certificate trust opc.tcp://plc:4840
      stirloop certificate trust plc.der --fingerprint 3f:a2:...
    """
    from stirloop.drivers.opcua.pki import Pki, defect, read_certificate

    certificate = _fetch(source) if "://" in source else read_certificate(Path(source))
    if trouble := defect(certificate):
        raise InputError(f"its certificate {trouble}, so it would be refused anyway", file=source)
    facts = _facts(certificate)
    if fingerprint is None:
        typer.echo(_as_text(facts), err=True)
        _ask()
    elif re.sub(r"[\s:-]", "", fingerprint).lower() not in (facts["sha256"], facts["sha1"]):
        message = f"does not match the certificate's, {facts['sha256']}; nothing was trusted"
        raise InputError(message, "--fingerprint")
    path = Pki().trust(certificate)
    if as_json:
        _show({**facts, "file": path}, as_json)
    else:
        print(f"Trusted. To take that back, remove {path}")


def list_(as_json: Json = False) -> None:
    """List our own certificate, the trusted ones, and those of clients that were refused.

    \b
    Example:
      stirloop certificate list
    """
    from stirloop.cli.output import print_json
    from stirloop.drivers.opcua.pki import Pki, defect

    pki = Pki()
    entries = [
        {"kind": shelf, **_facts(certificate), "problem": defect(certificate), "file": path}
        for shelf in ("own", "trusted", "rejected")
        for path, certificate in pki.held(shelf).items()
    ]
    if as_json:
        print_json({"folder": pki.folder, "certificates": entries})
    else:
        none = f"There are none in {pki.folder}; start with `stirloop certificate create`."
        print("\n\n".join(map(_as_text, entries)) or none)


def _fetch(url: str) -> "Certificate":
    import asyncio

    from stirloop.drivers.opcua.endpoints import server_certificate
    from stirloop.drivers.opcua.handshake import Handshake
    from stirloop.drivers.opcua.link import OpcUaLink
    from stirloop.drivers.transport import LinkError

    handshake = Handshake(OpcUaLink.parse({"url": url, "timeout": "5 s"}))
    try:
        return server_certificate(asyncio.run(handshake.endpoints()))
    except LinkError as error:
        raise PlantUnreachableError(f"{url}: {error}") from None


def _ask() -> None:
    typer.echo("Does the peer itself show this fingerprint? [y/N] ", err=True, nl=False)
    answer = sys.stdin.readline()
    if not answer:
        typer.echo(err=True)
        raise InputError("is needed when there is nobody to ask", "--fingerprint")
    if answer.strip().lower() not in ("y", "yes"):
        raise StirloopError("nothing was trusted")


def _facts(certificate: "Certificate") -> dict[str, Any]:
    from cryptography.hazmat.primitives.hashes import SHA1

    from stirloop.drivers.opcua.pki import application_uri, fingerprint, subject

    return {
        "subject": subject(certificate),
        "uri": application_uri(certificate),
        "expires": certificate.not_valid_after_utc.date().isoformat(),
        "sha256": fingerprint(certificate),
        "sha1": certificate.fingerprint(SHA1()).hex(),  # the "thumbprint" that most PLCs show
    }


def _as_text(facts: dict[str, Any]) -> str:
    """A stranger chose some of these texts, and must not be able to forge a line with them."""
    return "\n".join(
        f"{name:8} " + "".join(c if c.isprintable() else "?" for c in str(value))
        for name, value in facts.items()
        if value
    )


def _show(facts: dict[str, Any], as_json: bool) -> None:
    from stirloop.cli.output import print_json

    if as_json:
        print_json(facts)
    else:
        print(_as_text(facts))
