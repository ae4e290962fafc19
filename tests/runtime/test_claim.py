import tempfile

import pytest

from stirloop import InputError
from stirloop.runtime import claim as claims


@pytest.fixture(params=["the system's own way", "a lock file"])
def claim(request, monkeypatch, tmp_path):
    if request.param == "a lock file":
        monkeypatch.setattr(claims, "_hold_name", claims._hold_file)
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return claims.claim


def test_a_file_has_one_run_at_a_time_by_whatever_path(claim, tmp_path):
    with claim(tmp_path / "a.toml"), claim(tmp_path / "b.toml"):
        again = claim(tmp_path / "x" / ".." / "a.toml")
        with pytest.raises(InputError, match="already running"), again:
            pass
    with claim(tmp_path / "a.toml"):
        pass
