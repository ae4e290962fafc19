"""Helpers for tests that need programs from outside Python."""

import os

import pytest


def require(present, what):
    """Skip the test without an outside program, except in CI, which must have installed it."""
    if present:
        return
    if os.environ.get("STIRLOOP_REQUIRE_TOOLS"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"needs {what}; .ci/run installs it")
