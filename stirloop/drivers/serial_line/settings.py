"""The settings of a serial line, which Modbus RTU and line instruments share."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from stirloop.base.settings import Flag, PositiveDuration, Settings

PSEUDO_TERMINAL = {"bytesize": 8, "parity": "N", "stopbits": 1, "rtscts": False, "echo": False}
"""The only line settings that a pseudo-terminal has."""
_PARITIES = {"none": "N", "even": "E", "odd": "O"}


def port_name(url: str) -> str:
    return url.partition("://")[2]


def _names_a_port(url: str) -> str:
    scheme, port = url.partition("://")[0], port_name(url)
    if not port.strip("/ ") or port.startswith("dev/") or "?" in port or not port.isprintable():
        raise ValueError(
            f"should name a port and nothing else, as in {scheme}:///dev/ttyUSB0 or {scheme}://COM3"
        )
    return url


def _parity_letter(parity: object) -> object:
    return _PARITIES.get(parity.lower(), parity.upper()) if isinstance(parity, str) else parity


PortUrl = Annotated[str, AfterValidator(_names_a_port)]
Baud = Annotated[int, Field(strict=True, ge=50, le=12_000_000)]


class LineSettings(Settings):
    baud: Baud = 9600
    bytesize: Literal[7, 8] = 8
    parity: Annotated[Literal["N", "E", "O"], BeforeValidator(_parity_letter)] = "N"
    stopbits: Literal[1, 2] = 1
    rtscts: Flag = False
    """Hardware flow control."""
    echo: Flag = False
    """The adapter hears what it sends, as two-wire RS-485 adapters may."""
    quiet_time: PositiveDuration | None = None
    """How long the line must be silent after a missing or wrong reply; by default timeout / 2."""

    @property
    def character_time(self) -> float:
        """Seconds, at the 11 bits that the Modbus standard counts for a character."""
        return 11 / self.baud
