"""The logger, which keeps off standard output in a program that has not set up structlog."""

import sys
from typing import Any

import structlog


class _Log:
    def __getattr__(self, level: str) -> Any:
        if structlog.is_configured():
            return getattr(structlog.get_logger(), level)
        plain: list[Any] = [
            structlog.processors.add_log_level,
            structlog.dev.ConsoleRenderer(colors=False),
        ]
        return getattr(structlog.wrap_logger(structlog.WriteLogger(sys.stderr), plain), level)


log = _Log()
