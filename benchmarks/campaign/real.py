"""A schedule in real time: `stirloop run` is a process that gets signals, and the plant's devices
answer Modbus TCP on loopback.
"""

import contextlib
import math
import socketserver
import struct
import tempfile
import threading
import time
from collections.abc import Iterator
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import tomlkit

import stirloop
from benchmarks.campaign import plants
from benchmarks.campaign.devices import Devices
from benchmarks.campaign.evidence import Evidence, Life, Reply, Verdict
from benchmarks.campaign.oracle import judge
from benchmarks.campaign.processes import spawn
from benchmarks.campaign.schedule import Order, Restart, draw_schedule
from stirloop.cli.main import main
from stirloop.runtime.operation.channel import ask

SPEED = 4.0
_SLACK_WALL_S, _WITHIN_WALL_S, _POLL_S = 0.25, 60.0, 0.02
_MOST_LOST_S = 0.5


def run(seed: int) -> Verdict:
    with tempfile.TemporaryDirectory(prefix="stirloop-") as folder:
        try:
            return _Trial(seed, Path(folder)).run()
        except TimeoutError as error:
            return Verdict(seed, [("timed out", str(error))])


class _Trial:
    def __init__(self, seed: int, folder: Path) -> None:
        self._plant = plants.draw_plant(seed, modbus=True)
        self._schedule = draw_schedule(seed, self._plant, laws_fail=False)
        self._folder, self._file = folder, folder / "run.toml"
        self.evidence = Evidence(slack=_SLACK_WALL_S * SPEED)
        self._devices = Devices(self._plant, self._schedule, self.evidence, self._now)
        self._lock = threading.Lock()
        self._began = self._connected = math.nan
        self._extra = Verdict(seed)

    def run(self) -> Verdict:
        with contextlib.ExitStack() as stack:
            urls = {link: stack.enter_context(self._serving(link)) for link in self._plant.links}
            tables, models = plants.run_file(self._plant, urls)
            for name, content in (models | {"run.toml": tables | {"speed": SPEED}}).items():
                (self._folder / name).write_text(tomlkit.dumps(content))
            for restart in (*self._schedule.restarts, Restart(self._schedule.end, "stop", 0.0)):
                self._live(restart)
                time.sleep(restart.outage / SPEED)
        verdict = judge(self._plant, self._schedule, self.evidence, SPEED)
        verdict.violations += self._extra.violations
        verdict.seconds = self._extra.seconds
        return verdict

    def _now(self) -> float:
        """The plant's time starts with the first connection."""
        return 0.0 if math.isnan(self._began) else (time.monotonic() - self._began) * SPEED

    def _live(self, restart: Restart) -> None:
        lives, self._connected = self.evidence.lives, math.nan
        record = self._folder / f"{len(lives)}.sqlite"
        line = ["run", str(self._file), "--record", str(record), *["--resume"] * bool(lives)]
        controller = spawn(main, line, self._folder / "run.log")
        try:
            life, reached = self._operate(controller, restart)
        finally:
            controller.kill()
            controller.join()
        recording = stirloop.Recording(record)
        life.resumed = bool(recording._store.facts["resumed"])
        begins = min(
            (rows["time_s"][0] for rows in recording.values() if len(rows["time_s"])),
            default=life.start - life.origin,
        )
        for name, rows in recording.items():
            life.rows[name] = {key: rows[key].tolist() for key in rows} | {"begins": [begins]}
        life.alarms = [
            (life.origin + event.time_s, event.loop, event.data["name"])
            for event in recording.events
            if event.kind == "alarm" and event.data["active"]
        ]
        if life.killed:
            kept = max(max(rows["time_s"], default=begins) for rows in life.rows.values())
            self._note("recording lost to SIGKILL", lost := (reached - kept) / SPEED)
            self._extra.require(lost <= _MOST_LOST_S, "recording", f"lacks {lost:g} s")
        else:
            self._note("SIGTERM to exit", (life.end - life.ending) / SPEED)
            # With exit status 0, all must be well whatever the summary says.
            life.summary = recording.summary | ({} if controller.exitcode else {"problems": []})
            said = (self._folder / "run.log").read_text()
            sound = controller.exitcode in (0, 1) and "Traceback" not in said
            self._extra.require(sound, "crash", said[-500:])
        lives.append(life)

    def _operate(self, controller: BaseProcess, restart: Restart) -> tuple[Life, float]:
        """Returns the run's own time just before its end too."""
        deadline = time.monotonic() + _WITHIN_WALL_S
        while (reached := self._reached()) is None:
            if time.monotonic() > deadline or not controller.is_alive():
                raise TimeoutError(
                    f"no first tick; {(self._folder / 'run.log').read_text()[-600:]}"
                )
            time.sleep(_POLL_S)
        life = Life(self._connected, self._now() - reached, killed=restart.how == "kill")
        orders = [x for x in self._schedule.orders if self._now() < x.start < restart.start]
        givers = [threading.Thread(target=self._give, args=(order,)) for order in orders]
        for giver in givers:
            giver.start()
        while (left := restart.start - self._now()) > 0:
            time.sleep(min(left / SPEED, _POLL_S if self._now() < life.start + 12 else 0.5))
            if (latest := self._reached()) is not None:
                reached, life.origin = latest, min(life.origin, self._now() - latest)
        life.ending = self._now()
        controller.kill() if life.killed else controller.terminate()
        controller.join(_WITHIN_WALL_S)
        life.end = self._now()
        for giver in givers:
            giver.join()
        return life, reached

    def _reached(self) -> float | None:
        with contextlib.suppress(stirloop.StirloopError):
            status = ask(self._file, {})
            if any(loop["time_s"] is not None for loop in status["loops"].values()):
                return float(status["time_s"])
        return None

    def _give(self, order: Order) -> None:
        time.sleep(max(order.start - self._now(), 0.0) / SPEED)
        given, reply = self._now(), dict[str, Any]()
        accepted: bool | None = True
        try:
            reply = ask(self._file, {"loop": order.loop, "change": order.change})
        except stirloop.InputError as error:
            accepted = None if "the run " in str(error) else False
        except stirloop.PlantUnreachableError:
            accepted = None
        warned = bool(reply.get("warnings"))
        self.evidence.replies.append(Reply(order, given, self._now(), accepted, warned))

    def _note(self, name: str, seconds: float) -> None:
        self._extra.seconds[name] = max(self._extra.seconds.get(name, 0.0), seconds)

    @contextlib.contextmanager
    def _serving(self, link: str) -> Iterator[str]:
        trial = self

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with contextlib.suppress(OSError):
                    trial._converse(link, self.rfile, self.wfile)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.05,)).start()
            try:
                yield f"modbus+tcp://127.0.0.1:{server.server_address[1]}"
            finally:
                server.shutdown()

    def _converse(self, link: str, incoming: Any, outgoing: Any) -> None:
        with self._lock:
            if math.isnan(self._began):
                self._began = time.monotonic()
            if math.isnan(self._connected):
                self._connected = self._now()
        while len(head := incoming.read(7)) == 7:
            frame = head + incoming.read(struct.unpack(">H", head[4:6])[0] - 1)
            with self._lock:
                troubles = self._devices.troubles(link)
                if "lost" in troubles:
                    return
                reply = self._devices.answer(frame)
            if "slow" in troubles:
                time.sleep(troubles["slow"].size)
            outgoing.write(reply)
