"""Runs the commands of docs/tutorial.md in order, as a newcomer would type them."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
import tomllib

import pytest

import stirloop
from tests.documents import blocks


@pytest.fixture
def terminal(tmp_path, monkeypatch):
    """Starts a command. STIRLOOP_INSTALLED names another installation's folder of scripts."""
    installed = os.environ.get("STIRLOOP_INSTALLED")
    program = ["stirloop"] if installed else [sys.executable, "-m", "stirloop"]
    monkeypatch.setenv("STIRLOOP_STATE", str(tmp_path / "state"))
    environment = dict(os.environ)
    if installed:
        environment["PATH"] = installed
        del environment["STIRLOOP_COMPILER"]
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            process = subprocess.Popen(
                [*program, *arguments], cwd=tmp_path, env=environment, **pipes
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def finish(process):
    text = process.communicate(timeout=300)[0]
    assert process.returncode == 0, f"{process.args}\n{text}"
    return text


@pytest.fixture
def command(terminal, cli):
    """Runs one to its end: in this process, which is much quicker, unless it is installed."""

    def run(*arguments):
        if os.environ.get("STIRLOOP_INSTALLED"):
            return finish(terminal(*arguments))
        result = cli(*arguments)
        assert result.status == 0, f"{arguments}\n{result.out}{result.err}"
        return result.out

    return run


def test_the_tutorial(terminal, command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    running = []
    for language, text in blocks("docs/tutorial.md"):
        if language == "toml":
            (tmp_path / text.split()[1]).write_text(text.replace("4840", port))
            continue
        for line in text.splitlines():
            arguments = shlex.split(line, comments=True)[1:]
            while arguments[0] == "replay" and running:  # "Stop the run with Ctrl-C"
                running[-1].send_signal(signal.SIGINT)
                finish(running.pop())
            if arguments == ["demo"]:
                continue  # it has a test of its own
            if "keeps running" in line:
                process = terminal(*arguments)
                assert any(re.search("Serving|advisory", said) for said in process.stdout)
                running.append(process)
            else:
                command(*arguments)
        if "--mode auto" in text:
            deadline = time.monotonic() + 60
            while json.loads(command("status", "--json"))["loops"]["temperature"]["mode"] != "auto":
                assert time.monotonic() < deadline
                time.sleep(0.1)

    fitted = tomllib.loads((tmp_path / "fitted.toml").read_text())["parameters"]
    assert (fitted["k"]["value"], fitted["cooling"]["value"]) == pytest.approx(
        (0.05, 0.3), rel=0.03
    )
    modes = stirloop.Recording(tmp_path / "pilot.sqlite")["temperature"]["mode"]
    assert (modes[0], modes[-1]) == ("advisory", "auto")
