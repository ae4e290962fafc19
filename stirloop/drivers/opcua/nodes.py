"""Node addresses as users write them, and the number types that a node can have."""

import base64
import re
import struct
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Self
from urllib.parse import unquote
from uuid import UUID

Identifier = int | str | bytes | UUID

_ADDRESS = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)


class NodeAddress(NamedTuple):
    namespace: int | str
    """An index, or a URI that each connection turns into one."""
    identifier: Identifier

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            if match := _ADDRESS.fullmatch(text):
                index, uri, kind, body = match.groups()
                if int(index or 0) < 2**16:
                    return cls(_unescape(uri) if uri else int(index or 0), _identifier(kind, body))
        except ValueError:
            pass
        raise ValueError(
            f'{text[:80]!r} is not a node; write "nsu=URI;s=Name", "nsu=URI;i=5" or "ns=2;i=5", '
            "as `stirloop browse` lists them"
        )

    def index_in(self, namespaces: Sequence[str]) -> int | None:
        if isinstance(self.namespace, int):
            return self.namespace
        return namespaces.index(self.namespace) if self.namespace in namespaces else None

    def __str__(self) -> str:
        if isinstance(self.namespace, str):
            prefix = f"nsu={self.namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            prefix = f"ns={self.namespace};" if self.namespace else ""
        match self.identifier:
            case bytes(opaque):
                return f"{prefix}b={base64.b64encode(opaque).decode()}"
            case str(name):
                return f"{prefix}s={name}"
            case int(number):
                return f"{prefix}i={number}"
            case guid:
                return f"{prefix}g={guid}"


def _unescape(uri: str) -> str:
    """Only ; and % are escaped, so a URI that has a %20 of its own can be pasted as it is."""
    return re.sub("%3[bB]|%25", lambda escape: unquote(escape[0]), uri)


def _identifier(kind: str, body: str) -> Identifier:
    if kind == "s":
        return body
    if kind == "g":
        return UUID(body)
    if kind == "b":
        return base64.b64decode(body, validate=True)
    if not (body.isdecimal() and int(body) < 2**32):
        raise ValueError(body)
    return int(body)


class NumberType(StrEnum):
    """In the order of OPC UA's built-in types 1 (Boolean) to 11 (Double)."""

    BOOL = "bool"
    INT8 = "int8"
    UINT8 = "uint8"
    INT16 = "int16"
    UINT16 = "uint16"
    INT32 = "int32"
    UINT32 = "uint32"
    INT64 = "int64"
    UINT64 = "uint64"
    FLOAT32 = "float32"
    FLOAT64 = "float64"

    @property
    def builtin(self) -> int:
        return _BUILTINS[self]

    def nearest(self, value: float) -> float:
        """As the Python type that goes on the wire. Raises OverflowError beyond the range."""
        if self is NumberType.FLOAT64:
            return float(value)
        try:
            if self is NumberType.FLOAT32:
                return float(_SINGLE.unpack(_SINGLE.pack(value))[0])
            if (whole := round(value)) in WHOLE_RANGES[self]:
                return bool(whole) if self is NumberType.BOOL else whole
        except (OverflowError, ValueError):
            pass
        raise OverflowError(f"the value does not fit the node's type, {self}")


_SINGLE = struct.Struct("<f")
NUMBER_TYPES = dict(enumerate(NumberType, start=1))
"""By the number of the built-in type."""
_BUILTINS = {kind: number for number, kind in NUMBER_TYPES.items()}
WHOLE_RANGES = {
    NumberType.BOOL: range(2),
    **{NumberType(f"uint{bits}"): range(2**bits) for bits in (8, 16, 32, 64)},
    **{NumberType(f"int{n}"): range(-(2 ** (n - 1)), 2 ** (n - 1)) for n in (8, 16, 32, 64)},
}
