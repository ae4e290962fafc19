"""The peer's end of the pipe: a JSON line names a variant, and a JSON line answers."""

import json
import os
import sys
from collections.abc import Callable
from importlib.metadata import version

import casadi

from benchmarks.problems import Trial


def serve(package: str, trial: Callable[..., Trial]) -> None:
    # Solvers and compilers print from C, so the answers need a descriptor of their own.
    with os.fdopen(os.dup(1), "w") as answers:
        os.dup2(2, 1)
        versions = f"{package} {version(package)} with CasADi {casadi.__version__}"
        print(json.dumps(versions), file=answers, flush=True)
        for line in sys.stdin:
            print(json.dumps(trial(**json.loads(line))), file=answers, flush=True)
