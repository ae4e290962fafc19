"""A loop's mode: events in, mode out, and no I/O."""

from dataclasses import dataclass
from enum import StrEnum


class Mode(StrEnum):
    ADVISORY = "advisory"
    MANUAL = "manual"
    AUTO = "auto"
    FAULT = "fault"


@dataclass
class Modes:
    """The operator requests a mode; readings, the permit and faults decide the actual one."""

    requested: Mode
    actual: Mode = Mode.ADVISORY
    may_write: bool = False
    """Also in fault: a loop that was only advising has no business writing a safe value."""
    latched: bool = False

    def request(self, mode: Mode) -> None:
        """Also resumes from a fault. If its cause is still there, the next update restores it."""
        self.requested, self.latched = mode, False

    def update(self, *, ready: bool, permitted: bool, faulty: bool, latch: bool) -> Mode:
        """`ready`: the loop has had good readings. `latch`: this fault outlasts its cause."""
        self.latched = self.latched or (faulty and latch)
        self.may_write = ready and permitted and self.requested is not Mode.ADVISORY
        if faulty or self.latched:
            self.actual = Mode.FAULT
        else:
            self.actual = self.requested if self.may_write else Mode.ADVISORY
        return self.actual
