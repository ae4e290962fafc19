"""What another package needs to add a law or a driver.

See docs/how-to/add-a-law-or-driver.md.
"""

from stirloop.base.settings import Duration, Number, Positive, PositiveDuration
from stirloop.controllers.law import Law, LawError
from stirloop.controllers.settings import LawSettings
from stirloop.drivers.interface import Outcome, Quality, Reading, Written
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Point, Tag
from stirloop.drivers.transport import LinkError, Transport

__all__ = [
    "Duration",
    "Law",
    "LawError",
    "LawSettings",
    "LinkError",
    "LinkSettings",
    "Number",
    "Outcome",
    "Point",
    "Positive",
    "PositiveDuration",
    "Quality",
    "Reading",
    "Tag",
    "Transport",
    "Written",
]
