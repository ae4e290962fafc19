"""The hardware and the versions behind a set of figures."""

import contextlib
import os
import platform
import subprocess
from datetime import date
from importlib.metadata import version
from pathlib import Path

from stirloop.models.compiler import find_compiler

_PACKAGES = ("stirloop", "numpy", "scipy", "casadi", "daqp", "asyncua", "pymodbus")


def describe() -> dict[str, str]:
    facts = {
        "Date": date.today().isoformat(),
        "Processor": f"{_processor()}, {os.cpu_count()} logical cores",
        "System": f"{platform.system()} {platform.release()}, {platform.machine()}",
        "Python": f"{platform.python_implementation()} {platform.python_version()}",
        "Compiler": _compiler(),
        "Packages": ", ".join(f"{name} {version(name)}" for name in _PACKAGES),
    }
    if hasattr(os, "getloadavg"):
        facts["Load before the run"] = f"{os.getloadavg()[0]:.2f}"
    return facts


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "unknown"


def _compiler() -> str:
    if compiler := find_compiler():
        answer = subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout
        return answer.partition("\n")[0] or Path(compiler).name
    return "none"
