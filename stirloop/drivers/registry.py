"""Which settings class, and so which protocol, a link's URL selects."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stirloop.base.errors import InputError, under
from stirloop.base.registry import Registry
from stirloop.drivers.settings import LinkSettings

PROTOCOLS: Registry[type[LinkSettings[Any]]] = Registry(
    "protocol",
    "stirloop.drivers",
    {
        "opc.tcp": "stirloop.drivers.opcua.link:OpcUaLink",
        "modbus+tcp": "stirloop.drivers.modbus.settings:ModbusTcpLink",
        "modbus+rtu": "stirloop.drivers.modbus.settings:ModbusRtuLink",
        "serial": "stirloop.drivers.instrument.settings:InstrumentLink",
    },
)


def parse_link(table: Mapping[str, Any], folder: Path = Path()) -> LinkSettings[Any]:
    url = table.get("url")
    if not isinstance(url, str) or "://" not in url:
        schemes = ", ".join(f"{scheme}://" for scheme in PROTOCOLS.names())
        raise InputError(f"is required, and starts with one of {schemes}", "url")
    with under("url"):
        protocol = PROTOCOLS.get(url.partition("://")[0])
    return protocol.parse(table, folder)
