"""What a server needs of the plant behind it, simulated or recorded."""

from typing import Protocol

from stirloop.plants.settings import FaultKind, FaultSettings


class Plant(Protocol):
    time: float
    commands: dict[str, float]
    faults: list[FaultSettings]

    @property
    def permit(self) -> bool: ...

    def advance_to(self, time: float) -> None: ...

    def measure(self, name: str) -> float: ...

    def command(self, name: str, value: float) -> None: ...

    def beat(self) -> None: ...

    def fault(self, kind: FaultKind, target: str | None = None) -> FaultSettings | None: ...
