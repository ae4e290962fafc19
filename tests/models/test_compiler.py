import shutil
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from structlog.testing import capture_logs

import stirloop
from stirloop.models.compiler import compiled
from tests.tools import require


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    require(shutil.which("cc"), "a C compiler")
    monkeypatch.setenv("STIRLOOP_COMPILER", "cc")
    monkeypatch.setenv("STIRLOOP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def cube(factor=1.0):
    x = ca.SX.sym("x")
    return ca.Function("cube", [x], [factor * x**3])


def test_a_kernel_is_compiled_once_and_found_by_content(cache):
    assert compiled(cube()).class_name() == "External"
    (library,) = cache.iterdir()
    built = library.stat().st_mtime_ns
    assert float(compiled(cube())(2)) == 8
    assert float(compiled(cube(2))(2)) == 16
    assert library.stat().st_mtime_ns == built
    assert len(list(cache.iterdir())) == 2


def test_a_damaged_library_is_never_loaded(cache):
    compiled(cube(3))
    (library,) = cache.iterdir()
    content = library.read_bytes()
    library.unlink()
    library.write_bytes(content[:1000])
    assert float(compiled(cube(3))(2)) == 24
    assert library.read_bytes() == content


def test_two_runs_may_compile_at_once(cache):
    with ThreadPoolExecutor(4) as pool:
        kernels = list(pool.map(compiled, [cube(5) for _ in range(4)]))
    assert [(kernel.class_name(), float(kernel(1))) for kernel in kernels] == [("External", 5)] * 4
    assert len(list(cache.iterdir())) == 1


@pytest.mark.parametrize("trouble", ["compiler", "cache"])
def test_a_failure_falls_back_to_the_evaluator(trouble, cache, monkeypatch):
    if trouble == "compiler":
        monkeypatch.setenv("STIRLOOP_COMPILER", "false")
    else:
        cache.write_text("a file where the folder should be")
    with capture_logs() as logs:
        assert float(compiled(cube())(2)) == 8
    assert "not compiled" in logs[0]["event"]


def test_a_run_is_the_same_with_and_without_a_compiler(cache, monkeypatch):
    fast = stirloop.load("two_by_two").simulate()["reactor"]
    assert any(cache.iterdir())
    monkeypatch.setenv("STIRLOOP_COMPILER", "none")
    slow = stirloop.load("two_by_two").simulate()["reactor"]
    for name in ("D", "QK", "CB", "T"):
        np.testing.assert_allclose(fast[name], slow[name], rtol=1e-9)
