import tempfile

import pytest

from stirloop import InputError
from stirloop.runtime.operation import lock


@pytest.fixture(params=["the system's own way", "a lock file"])
def run_lock(request, monkeypatch, tmp_path):
    if request.param == "a lock file":
        monkeypatch.setattr(lock, "_hold_name", lock._hold_file)
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lock.run_lock


def test_a_file_has_one_run_at_a_time_by_whatever_path(run_lock, tmp_path):
    with run_lock(tmp_path / "a.toml"), run_lock(tmp_path / "b.toml"):
        again = run_lock(tmp_path / "x" / ".." / "a.toml")
        with pytest.raises(InputError, match="already running"), again:
            pass
    with run_lock(tmp_path / "a.toml"):
        pass
