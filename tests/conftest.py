import json
import os
from typing import NamedTuple

import pytest
import structlog
from hypothesis import settings

from stirloop.cli.main import main

pytest_plugins = ["tests.leaks", "tests.browser"]
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _private_folders(tmp_path_factory):
    """No test touches the user's cache. Compiling takes seconds, so tests of it turn it on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STIRLOOP_COMPILER", "none")
        patch.setenv("STIRLOOP_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("STIRLOOP_STATE", str(tmp_path_factory.mktemp("state")))
        patch.setenv("STIRLOOP_PKI", str(tmp_path_factory.mktemp("pki")))
        yield


@pytest.fixture(autouse=True)
def _default_logging():
    yield
    structlog.reset_defaults()


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder: cli("list", "--json")."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Result(stop.value.code or 0, *capsys.readouterr())

    return run
