"""Where a value lies in a Modbus device, and how it is laid out in registers."""

import math
import struct
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from stirloop.drivers.tags import Point, Tag

Table = Literal["holding", "input", "coil", "discrete"]
BIT_TABLES = ("coil", "discrete")
_ADDRESSES = 65536

# A bit travels through this package as a register that holds 0 or 1.
_LAYOUTS = {
    name: struct.Struct(f">{code}")
    for name, code in {
        "bool": "H",
        "int16": "h",
        "uint16": "H",
        "int32": "i",
        "uint32": "I",
        "float32": "f",
        "float64": "d",
    }.items()
}


class ModbusTag(Tag):
    unit: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    table: Table = "holding"
    address: Annotated[int, Field(strict=True, ge=0, lt=_ADDRESSES)]
    """Counted from 0: a manual's holding register 40001 is address 0."""
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"] = "float32"
    """In the tables of bits it is bool."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """The bytes as sent, where A is the most significant."""

    @model_validator(mode="before")
    @classmethod
    def _bits_are_bool(cls, data: Any) -> Any:
        is_bit = isinstance(data, dict) and data.get("table") in BIT_TABLES
        return {"type": "bool", **data} if is_bit else data

    @model_validator(mode="after")
    def _fits_its_table(self) -> Self:
        if self.table in BIT_TABLES and self.type != "bool":
            raise ValueError(f'the {self.table} table holds bits, so the type is "bool"')
        if self.end > _ADDRESSES:
            raise ValueError(f"a {self.type} at {self.address} runs past the last address, 65535")
        return self

    @property
    def end(self) -> int:
        """The first address after it."""
        return self.address + _LAYOUTS[self.type].size // 2

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    def why_read_only(self) -> str:
        if self.table in ("holding", "coil"):
            return ""
        return f'the {self.table} table is read-only; use "holding" or "coil"'

    def decode(self, data: bytes) -> float:
        value = _LAYOUTS[self.type].unpack(self._reorder(data))[0]
        return float(bool(value) if self.type == "bool" else value)

    def encode(self, raw: float) -> bytes:
        """The nearest value's registers. Raises OverflowError beyond the type's range."""
        try:
            number = raw if self.is_float else round(raw)
            if math.isinf(raw) or (self.type == "bool" and number not in (0, 1)):
                raise OverflowError
            return self._reorder(_LAYOUTS[self.type].pack(number))
        except (struct.error, OverflowError, ValueError):
            raise OverflowError(f"the value does not fit the tag's type, {self.type}") from None

    def _reorder(self, data: bytes) -> bytes:
        """Between big-endian and the tag's order, either way."""
        if self.order == "ABCD" or self.type == "bool":
            return data
        if self.order != "BADC":
            data = data[::-1]
        if self.order != "DCBA":
            data = bytes(data[place ^ 1] for place in range(len(data)))
        return data


ModbusPoint = Point[ModbusTag]


def overlaps(points: list[ModbusPoint]) -> Iterator[tuple[ModbusPoint, ModbusPoint]]:
    """Pairs of points that share an address."""
    open_points: list[ModbusPoint] = []
    for point in sorted(points, key=lambda p: (p.tag.unit, p.tag.table, p.tag.address)):
        tag = point.tag
        open_points = [
            other
            for other in open_points[-8:]  # enough to report; all pairs could be millions
            if (other.tag.unit, other.tag.table) == (tag.unit, tag.table)
            and other.tag.end > tag.address
        ]
        yield from ((other, point) for other in open_points)
        open_points.append(point)
