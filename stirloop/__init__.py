"""Nonlinear model-based control in soft real time.

The names in `__all__`, and those in `stirloop.plugins`, keep working in every later release.
Everything else is internal.
"""

from typing import TYPE_CHECKING, Any

from stirloop.base.errors import InputError, PlantUnreachableError, StirloopError

if TYPE_CHECKING:
    from stirloop.controllers.controller import Controller, Move
    from stirloop.runtime.run import Recording, Run, load

__all__ = [
    "Controller",
    "InputError",
    "Move",
    "PlantUnreachableError",
    "Recording",
    "Run",
    "StirloopError",
    "load",
]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that `stirloop --help` need not wait for the numerics."""
    if name not in __all__:
        raise AttributeError(f"module 'stirloop' has no attribute {name!r}")
    import importlib

    module = "controllers.controller" if name in ("Controller", "Move") else "runtime.run"
    return getattr(importlib.import_module(f"stirloop.{module}"), name)


def __dir__() -> list[str]:
    return __all__
