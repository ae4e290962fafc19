"""The operator page: faceplates and trends of a run in progress, served on loopback."""

from stirloop.web.operator.server import operator_page

__all__ = ["operator_page"]
