"""One loop in real time, over OPC UA or Modbus TCP, where the plant too is killed or frozen.

The plant notes every write and each shed in a file, which outlasts it.
"""

import asyncio
import contextlib
import math
import os
import random
import signal
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import tomlkit

from benchmarks import reactor
from benchmarks.campaign.evidence import Verdict
from benchmarks.campaign.processes import spawn
from stirloop.base.errors import StirloopError
from stirloop.cli.main import main
from stirloop.drivers.server import Bind
from stirloop.runtime.hil.serving import ServedPlant
from stirloop.runtime.operation.channel import ask
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording.reader import LoopRecord, Store
from stirloop.runtime.sources import Sources

BLOWS = "kill_plant", "stop_plant", "kill_controller", "stop_controller", "terminate_both"
_SPEED, _RIDE_THROUGH, _RATE, _TIMEOUT_S = 10.0, 3, 4.0, 0.5
_WITHIN_S = 60.0


def run(seed: int) -> Verdict:
    with tempfile.TemporaryDirectory(prefix="stirloop-") as folder:
        trial = _Trial(seed, Path(folder))
        try:
            trial.run()
        except TimeoutError as error:
            trial.verdict.violations.append(("timed out", str(error)))
        finally:
            trial.close()
        return trial.verdict


class _Trial:
    def __init__(self, seed: int, folder: Path) -> None:
        self._chance = chance = random.Random(seed)
        # Each blow meets each protocol in turn, so that any ten seeds in a row have them all.
        self._blow, protocol = BLOWS[seed % 5], ("modbus+tcp", "opc.tcp")[seed % 2]
        law = chance.choice(list(reactor.TUNINGS))
        self._mode = "advisory" if seed % 7 == 6 else "auto"
        self.verdict = Verdict(
            seed, counts=Counter([self._blow, protocol, self._mode, f"law {law}"])
        )
        self._folder, self._file = folder, folder / "run.toml"
        self._processes: list[BaseProcess] = []
        tables = reactor.tables(law, mode=self._mode, faults={"ride_through": _RIDE_THROUGH})
        tables["loops"]["heat"]["manipulate"]["u"]["max_rate"] = _RATE
        (folder / "model.toml").write_text(tomlkit.dumps(tables["model"]))
        tables |= {"model": "model.toml", "speed": _SPEED, "links": {"plc": _link(protocol)}}
        tables["plant"] = {"noise": {"T": 0.01}, "watchdog": {"timeout": "10 s"}}
        self._file.write_text(tomlkit.dumps(tables))

    def run(self) -> None:
        self._plant = self._start_plant()
        self._controller = self._start_controller()
        time.sleep(self._chance.uniform(0.3, 1.2))
        getattr(self, f"_{self._blow}")()
        self._terminate()
        self._check_writes()

    def close(self) -> None:
        for child in self._processes:
            child.kill()
            child.join()

    def _kill_plant(self) -> None:
        self._plant.kill()
        self._plant.join()
        self._expect_fault(self._start_plant, in_flight=0)

    def _stop_plant(self) -> None:
        self._signal(self._plant, signal.SIGSTOP)
        # A request that the system had already accepted for the plant cannot be called back.
        self._expect_fault(lambda: self._signal(self._plant, signal.SIGCONT), in_flight=1)

    def _kill_controller(self) -> None:
        reached = self._status()["time_s"]
        self._controller.kill()
        self._controller.join()
        lost = (reached - self._rows("first")["time_s"][-1]) / _SPEED
        self.verdict.seconds["recording lost to SIGKILL"] = lost
        self.verdict.require(lost <= 0.5, "recording", f"lacks {lost:g} s")
        self._expect_shed()
        count = len(self._writes())
        self._controller = self._start_controller("--resume")
        status = self._status()
        went_on = status["time_s"] > reached and status["requested_mode"] == self._mode
        self.verdict.require(went_on, "resume", f"it is at {status}")
        self._expect_start_from_shed(count, was_frozen=False)

    def _stop_controller(self) -> None:
        self._signal(self._controller, signal.SIGSTOP)
        self._expect_shed()
        count = len(self._writes())
        self._signal(self._controller, signal.SIGCONT)
        self._expect_start_from_shed(count, was_frozen=True)

    def _terminate_both(self) -> None:
        self._signal(self._plant, signal.SIGSTOP)
        self._terminate()
        problems = Store(self._folder / "first.sqlite").facts["problems"]
        self.verdict.require(bool(problems) == (self._mode == "auto"), "safe stop", str(problems))

    def _expect_fault(self, revive: Callable[[], object], in_flight: int) -> None:
        began, struck = time.monotonic(), self._status()["time_s"]
        self._wait("fault", lambda: self._status()["mode"] == "fault")
        self.verdict.seconds["lost plant to fault"] = time.monotonic() - began
        count = len(self._writes())
        revive()
        self._wait("reconnect", lambda: self._status()["outputs"]["T"]["value"] is not None)
        self._terminate()
        rows = self._rows("first")
        ridden = int(((rows["time_s"] > struck) & (rows["mode"] != "fault")).sum())
        # One tick may have had its readings before the blow.
        self.verdict.require(ridden <= _RIDE_THROUGH + 1, "fault not reached", f"{ridden} ticks")
        old = [value for value in self._writes()[count:] if value != reactor.SAFE]
        self.verdict.require(len(old) <= in_flight, "old output", f"wrote {old}")

    def _expect_shed(self) -> None:
        began = time.monotonic()
        if self._mode == "auto":
            self._wait("shed", lambda: self._notes()[-1] == "shed")
            self.verdict.seconds["lost controller to shed"] = time.monotonic() - began

    def _expect_start_from_shed(self, count: int, was_frozen: bool) -> None:
        if self._mode != "auto":
            return
        self._wait("writes", lambda: len(self._writes()) > count + 2)
        self._terminate()
        first = self._writes()[count]
        if abs(first - reactor.SAFE) <= 0.01 * (reactor.HIGH - reactor.LOW):
            return
        # The freeze may fall between the check of a move's age and its sending. That move is then
        # the last before the gap, and puts its value in force again.
        rows = self._rows("first")
        last_moves = rows["u.command"][:-1][rows["loop.missed"][1:] > _RIDE_THROUGH]
        in_flight = was_frozen and any(abs(last_moves - first) < 1e-4)
        self.verdict.counts["writes that a freeze caught in flight"] += in_flight
        self.verdict.require(in_flight, "bump", f"wrote {first} after the shed")

    def _terminate(self) -> None:
        if not self._controller.is_alive():
            return
        began = time.monotonic()
        self._controller.terminate()
        self._wait("exit", lambda: not self._controller.is_alive())
        self.verdict.seconds["SIGTERM to exit"] = time.monotonic() - began
        code, errors = self._controller.exitcode, (self._folder / "run.log").read_text()
        self.verdict.require(code in (0, 1) and "Traceback" not in errors, "crash", errors[-500:])

    def _check_writes(self) -> None:
        values, require = self._writes(), self.verdict.require
        self.verdict.counts["writes"] += len(values)
        require(all(map(math.isfinite, values)), "not finite", str(values))
        require(
            all(reactor.LOW <= x <= reactor.HIGH for x in values), "beyond a limit", str(values)
        )
        if self._mode == "advisory":
            require(set(self._notes()) == {"ready"}, "write in advisory", str(self._notes()))
        elif self._blow != "terminate_both":
            require(values[-1:] == [reactor.SAFE], "safe stop", f"the last write was {values[-1:]}")

    def _start_plant(self) -> BaseProcess:
        starts = self._notes().count("ready")
        plant = self._spawn(_be_the_plant, "plant.log", self._file)
        self._wait("plant", lambda: self._notes().count("ready") > starts)
        return plant

    def _start_controller(self, *options: str) -> BaseProcess:
        record = str(self._folder / "first.sqlite")
        controller = self._spawn(
            main, "run.log", ["run", str(self._file), "--record", record, *options]
        )
        self._wait("first tick", lambda: self._status()["time_s"] is not None)
        if self._mode == "auto":
            self._wait("first write", self._writes)
        return controller

    def _spawn(self, target: Callable[[Any], None], log: str, argument: object) -> BaseProcess:
        child = spawn(target, argument, self._folder / log)
        self._processes.append(child)
        return child

    def _signal(self, child: BaseProcess, number: int) -> None:
        if child.pid:
            os.kill(child.pid, number)

    def _wait(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + _WITHIN_S
        while time.monotonic() < deadline:
            with contextlib.suppress(StirloopError):  # the run does not answer yet
                if holds():
                    return
            time.sleep(0.04)
        logs = "".join(path.read_text()[-600:] for path in self._folder.glob("*.log"))
        raise TimeoutError(f"{self._blow}: no {what}; {logs}")

    def _status(self) -> dict[str, Any]:
        return dict(ask(self._file, {})["loops"]["heat"])

    def _rows(self, name: str) -> LoopRecord:
        return LoopRecord(Store(self._folder / f"{name}.sqlite"), "heat")

    def _notes(self) -> list[str]:
        path = self._folder / "notes"
        return path.read_text().split() if path.exists() else []

    def _writes(self) -> list[float]:
        return [float(note) for note in self._notes() if note not in ("ready", "beat", "shed")]


def _link(protocol: str) -> dict[str, Any]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    tags = {
        name: {"node": f"ns=2;s={name}"} if protocol == "opc.tcp" else {"address": 2 * place}
        for place, name in enumerate(("T", "u", "heartbeat"))
    }
    url, heartbeat = f"{protocol}://127.0.0.1:{port}", tags.pop("heartbeat")
    return {"url": url, "timeout": f"{_TIMEOUT_S} s", "heartbeat": heartbeat, "tags": tags}


def _be_the_plant(file: Path) -> None:
    plan = Plan(Sources.read(file))
    plant = plan.plant(_SPEED)
    notes = (file.parent / "notes").open("a", buffering=1)
    advance_to, command, beat = plant.advance_to, plant.command, plant.beat
    own_move = False

    def noted_advance(time: float) -> None:
        nonlocal own_move
        was_shed, own_move = plant.is_shed, True
        advance_to(time)
        own_move = False
        if plant.is_shed and not was_shed and plant.measure("u") == reactor.SAFE:
            print("shed", file=notes)

    def noted_command(name: str, value: float) -> None:
        if not own_move:
            print(value, file=notes)
        command(name, value)

    def noted_beat() -> None:
        nonlocal own_move
        print("beat", file=notes)
        own_move = True
        beat()
        own_move = False

    vars(plant).update(advance_to=noted_advance, command=noted_command, beat=noted_beat)

    async def serve() -> None:
        served = ServedPlant(plan, plant, Bind())
        async with served.serving():
            served.release(_SPEED)
            print("ready", file=notes)
            await served.keep_going()

    asyncio.run(serve())
