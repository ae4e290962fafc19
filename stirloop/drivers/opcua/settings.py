"""The keys of an opc.tcp:// link and of its tags."""

import os
import re
from enum import StrEnum
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from stirloop.base.errors import InputError, Problems
from stirloop.base.settings import RelativePath
from stirloop.drivers.opcua.nodes import NodeAddress, NumberType
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Point, Tag

_DEFAULT_PORT = 4840


def _check_url(url: str) -> str:
    # No message repeats the URL, which may hold a password.
    if "@" in url:
        raise ValueError(
            "must not hold a user name or password, since it is logged and recorded; "
            "use user and password_env"
        )
    try:
        parts = urlsplit(url)
        usable = parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or re.search(r"\s", parts.netloc):
        raise ValueError("should be opc.tcp://HOST:PORT, with a port from 1 to 65535")
    return url


def _check_node(node: str) -> str:
    NodeAddress.parse(node)
    return node


def _check_variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            "is the name of an environment variable, such as PLC_PASSWORD, never the password"
        )
    return name


class Security(StrEnum):
    NONE = "none"
    SIGN = "sign"
    ENCRYPT = "encrypt"


class OpcUaTag(Tag):
    node: Annotated[str, AfterValidator(_check_node)]
    """Such as "nsu=URI;s=Name". An index, as in "ns=2;i=5", can move when the server restarts."""
    type: NumberType = NumberType.FLOAT64
    """The type of the node that `stirloop serve` creates. The client asks the server."""

    @property
    def address(self) -> NodeAddress:
        return NodeAddress.parse(self.node)


class OpcUaSettings(LinkSettings[OpcUaTag]):
    url: Annotated[str, AfterValidator(_check_url)]
    security: Security = Security.NONE
    """With sign or encrypt, each side checks the other's certificate against its trust folder."""
    user: Annotated[str, Field(min_length=1)] | None = None
    """The name to log in with."""
    password_env: Annotated[str, AfterValidator(_check_variable_name)] | None = None
    """The environment variable that holds the user's password."""
    user_certificate: RelativePath | None = None
    """A certificate to log in with, instead of a name."""
    user_key: RelativePath | None = None
    """The private key of `user_certificate`."""

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if (self.user is None) != (self.password_env is None):
            raise ValueError("user and password_env go together")
        if (self.user_certificate is None) != (self.user_key is None):
            raise ValueError("user_certificate and user_key go together")
        if self.user and self.user_certificate:
            raise ValueError("log in with user or with user_certificate, not both")
        if (self.user or self.user_certificate) and self.security is Security.NONE:
            raise ValueError(
                'a login needs security = "encrypt" or "sign", so that it goes to a trusted server'
            )
        return self

    @property
    def host_and_port(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _DEFAULT_PORT

    def password(self) -> str:
        """Read when needed and never kept here, so that no copy of the settings holds it."""
        if self.password_env is None:
            return ""
        if password := os.environ.get(self.password_env):
            return password
        # The name is left out in case it is the password, put there by mistake.
        raise InputError("names an environment variable that is empty or not set", "password_env")

    def check(self, points: list[Point[OpcUaTag]], problems: Problems) -> None:
        written: dict[NodeAddress, Point[OpcUaTag]] = {}
        for point in points:
            if point.writable and written.setdefault(point.tag.address, point) is not point:
                other = written[point.tag.address].key
                problems.add(f"{point.key}.node", f"is written as {other} too; use two nodes")

    def redirected(self, url: str) -> Self:
        no_login = dict.fromkeys(("user", "password_env", "user_certificate", "user_key"))
        return self.model_copy(update={"url": url, "security": Security.NONE, **no_login})
