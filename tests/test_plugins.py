"""The law and driver of docs/extending.md, as a separate package with real entry points."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

from tests.documents import files_in


def test_a_law_and_a_driver_plug_in_by_following_the_how_to(tmp_path):
    files = files_in("docs/extending.md")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    # What `pip install` leaves beside the module.
    project = tomllib.loads(files["pyproject.toml"])["project"]
    metadata = tmp_path / "my_plugins-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-plugins\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in entries.items())
            for group, entries in project["entry-points"].items()
        )
    )
    (tmp_path / "signals").mkdir()
    (tmp_path / "signals/y.txt").write_text("20")
    (tmp_path / "signals/u.txt").write_text("0.1")

    def stirloop(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", "stirloop", *arguments, "--json"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    stirloop("run", "plugged.toml", "--record", "run.sqlite")
    # An error of 0.8 over 110 s, counting the first sample.
    assert float((tmp_path / "signals/u.txt").read_text()) == pytest.approx(
        0.1 + 0.5 * 0.8 * 110 / 200
    )
    assert stirloop("replay", "run.sqlite")["identical"]
