"""The keys of modbus+tcp:// and modbus+rtu:// links."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator

from stirloop.base.errors import Problems
from stirloop.drivers.modbus.tag import ModbusPoint, ModbusTag, overlaps
from stirloop.drivers.serial_line.settings import (
    PSEUDO_TERMINAL,
    Baud,
    LineSettings,
    PortUrl,
    port_name,
)
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.transport import Transport

_STANDARD_PORT = 502
_SERIAL_UNITS = range(1, 248)


def _host_and_port(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if parts.hostname and parts.hostname.encode("idna") and parts.port != 0 and not extras:
            return parts.hostname, parts.port or _STANDARD_PORT
    except ValueError:
        pass
    raise ValueError("should be a host and a port from 1 to 65535, as in modbus+tcp://plc:502")


def _names_a_host(url: str) -> str:
    _host_and_port(url)
    return url


class _ModbusLink(LinkSettings[ModbusTag]):
    def check(self, points: list[ModbusPoint], problems: Problems) -> None:
        for point in points:
            tag = point.tag
            if tag.readback and tag.unit != 1 and "unit" not in tag.readback.model_fields_set:
                message = f"is required, since the input is on unit {tag.unit} and not the default"
                problems.add(f"{point.key}.readback.unit", message)
        for first, second in overlaps(points):
            one, other = first.tag, second.tag
            coincide = (one.address, one.end) == (other.address, other.end)
            both_read = not (first.writable or second.writable)
            if not (coincide and (both_read or first.signal == second.signal)):
                problems.add(
                    f"{second.key}.address",
                    f"overlaps {first.key}, a {one.type} at {one.address};"
                    f" the next address after that is {one.end}",
                )


class ModbusTcpLink(_ModbusLink):
    """Modbus over TCP."""

    url: Annotated[str, AfterValidator(_names_a_host)]

    def transport(self, points: list[ModbusPoint]) -> Transport:
        from stirloop.drivers.modbus.client import ModbusClient
        from stirloop.drivers.modbus.tcp import TcpChannel

        channel = TcpChannel(*_host_and_port(self.url), self.timeout)
        return ModbusClient(channel, points, self.timeout)

    def server(self, points: list[ModbusPoint], image: ProcessImage, bind: Bind) -> Server:
        from stirloop.drivers.modbus.device import Device
        from stirloop.drivers.modbus.tcp import TcpServer

        port = 0 if bind.private else _host_and_port(self.url)[1]
        return TcpServer(Device(points, image), bind.host, port)


class ModbusRtuLink(_ModbusLink, LineSettings):
    """Modbus RTU on a serial line."""

    url: PortUrl
    baud: Baud = 19200
    bytesize: Literal[8] = 8

    def transport(self, points: list[ModbusPoint]) -> Transport:
        from stirloop.drivers.modbus.client import ModbusClient
        from stirloop.drivers.modbus.rtu import RtuChannel

        channel = RtuChannel(port_name(self.url), self, self.timeout)
        return ModbusClient(channel, points, self.timeout)

    def server(self, points: list[ModbusPoint], image: ProcessImage, bind: Bind) -> Server:
        from stirloop.drivers.modbus.device import Device
        from stirloop.drivers.modbus.rtu import RtuServer

        return RtuServer(Device(points, image), self.url, self, bind)

    def check(self, points: list[ModbusPoint], problems: Problems) -> None:
        super().check(points, problems)
        for point in points:
            if point.tag.unit not in _SERIAL_UNITS:
                message = "should be 1 to 247 on a serial line, where 0 addresses every device"
                problems.add(f"{point.key}.unit", message)

    def redirected(self, url: str) -> Self:
        return self.model_copy(update={"url": url, **PSEUDO_TERMINAL})
