"""Follows docs/tutorial.md as a newcomer would, and checks what it promises."""

import tomllib

import pytest

import stirloop
from tests.documents import Reader


def test_the_tutorial(cli, monkeypatch, tmp_path):
    with Reader(cli, monkeypatch) as reader:
        reader.follow("docs/tutorial.md")

    fitted = tomllib.loads((tmp_path / "fitted.toml").read_text())["parameters"]
    assert (fitted["k"]["value"], fitted["cooling"]["value"]) == pytest.approx(
        (0.05, 0.3), rel=0.03
    )
    modes = stirloop.Recording(tmp_path / "pilot.sqlite")["temperature"]["mode"]
    assert (modes[0], modes[-1]) == ("advisory", "auto")
