"""The manual's own law and driver, as a separate package with real entry points."""

import json

import pytest

from tests.documents import Reader


def test_a_law_and_a_driver_plug_in_by_following_the_how_to(cli, monkeypatch, tmp_path):
    with Reader(cli, monkeypatch) as reader:
        reader.follow("docs/how-to/add-a-law-or-driver.md")
        assert json.loads(reader.command("replay", "plugged.sqlite", "--json"))["identical"]
    # An error of 0.8 over 110 s, counting the first sample.
    assert float((tmp_path / "signals/u.txt").read_text()) == pytest.approx(
        0.1 + 0.5 * 0.8 * 110 / 200
    )
