"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib

import pytest

from tests.documents import ROOT, blocks

PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]


def test_the_python_examples_run(capsys):
    names = {}
    exec("\n".join(text for kind, text in blocks("docs/python.md") if kind == "python"), names)
    assert names["recording"].summary["ended"] == "stopped"


@pytest.mark.parametrize("page", PAGES)
def test_links_and_toml_are_sound(page):
    for language, text in blocks(page):
        if language == "toml":
            tomllib.loads(text)
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", (ROOT / page).read_text("utf-8"), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
