"""A peer in a virtual environment and a process of its own."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.report import NotMeasuredError

_FOLDER = Path(__file__).with_name(".peers")
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Peer:
    def __init__(self, process: "subprocess.Popen[str]", log: Path) -> None:
        self._process, self._log = process, log
        self.versions: str = self._answer()

    def ask(self, variant: Mapping[str, Any]) -> Any:
        print(json.dumps(variant), file=self._process.stdin, flush=True)
        return self._answer()

    def _answer(self) -> Any:
        if self._process.stdout and (line := self._process.stdout.readline()):
            return json.loads(line)
        raise NotMeasuredError(f"the peer has failed; see {self._log}")


@contextlib.contextmanager
def running(module: str, requirements: Sequence[str] | None) -> Iterator[Peer]:
    """Start benchmarks.peers.`module`, installing its `requirements` on first use.

    With None, it runs in this environment.
    """
    folder, log = _FOLDER / module, _FOLDER / f"{module}.log"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    installed, wanted = folder / "installed.txt", "\n".join(requirements or ())
    _FOLDER.mkdir(exist_ok=True)
    with log.open("w", encoding="utf-8") as output:
        if requirements and not (installed.exists() and installed.read_text("utf-8") == wanted):
            print(f"installing {', '.join(requirements)} in {folder}", file=sys.stderr)
            for command in (
                [sys.executable, "-m", "venv", "--clear", str(folder)],
                [str(python), "-m", "pip", "install", *requirements],
            ):
                if subprocess.run(command, stdout=output, stderr=output).returncode:
                    raise NotMeasuredError(f"{requirements[0]} cannot be installed; see {log}")
            installed.write_text(wanted, "utf-8")
        with subprocess.Popen(
            [python if requirements else sys.executable, "-m", f"benchmarks.peers.{module}"],
            cwd=_FOLDER.parents[1],
            env=os.environ | _ONE_THREAD,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=output,
            text=True,
        ) as process:
            yield Peer(process, log)
