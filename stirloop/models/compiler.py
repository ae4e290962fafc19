"""Compiles CasADi functions to C, cached by content, wherever a compiler is present."""

import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import platformdirs

from stirloop.base.logs import log

# No contraction into fused multiply-adds, so that results match CasADi's own evaluator.
_FLAGS = ("-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=off")
# Hidden symbols let the compiler inline CasADi's small helpers.
_VISIBILITY = ("-fvisibility=hidden", "-DGCC_HASCLASSVISIBILITY")
# An optimiser's time grows faster than the source; past these sizes it outweighs the gain.
_FULLY_OPTIMISED_BYTES = 300_000
_LARGEST_SOURCE_BYTES = 2_000_000
_TIMEOUT_S = 120


def find_compiler() -> str | None:
    """The C compiler's path. STIRLOOP_COMPILER names another one, or "none"."""
    chosen = os.environ.get("STIRLOOP_COMPILER")
    if chosen == "none":
        return None
    return next(
        filter(None, map(shutil.which, [chosen] if chosen else ["cc", "gcc", "clang"])), None
    )


def cache_folder() -> Path:
    chosen = os.environ.get("STIRLOOP_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("stirloop") / "kernels"


def compiled(function: Any) -> Any:
    """`function` as machine code, or unchanged if it cannot be compiled here."""
    compiler = find_compiler()
    if compiler is None:
        return function
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    source = generator.dump()
    if len(source) > _LARGEST_SOURCE_BYTES:
        return function
    level = "-O3" if len(source) < _FULLY_OPTIMISED_BYTES else "-O1"
    command = [compiler, level, *_FLAGS, *_VISIBILITY]
    key = _digest("\n".join([*command, platform.machine(), source]).encode())
    try:
        library = _cached(key) or _build(key, source, command)
        return ca.external(function.name(), str(library))
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        log.warning("kernel not compiled; it runs more slowly", reason=str(error)[:300])
        return function


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _cached(key: str) -> Path | None:
    """A library is named KEY-DIGEST, so a damaged one is found out before it is loaded."""
    for library in cache_folder().glob(f"{key}-*.so"):
        if library.stem == f"{key}-{_digest(library.read_bytes())}":
            return library
    return None


def _build(key: str, source: str, command: list[str]) -> Path:
    folder = cache_folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        Path(scratch, "kernel.c").write_text(source, encoding="utf-8")
        subprocess.run(
            [*command, "kernel.c", "-o", "kernel.so", "-lm"],
            cwd=scratch,
            check=True,
            capture_output=True,
            timeout=_TIMEOUT_S,
        )
        built = Path(scratch, "kernel.so")
        # The rename is atomic, so another run sees the whole library or none.
        return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
