"""The code blocks of the project's own documents, so that tests can run them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page):
    """(language, text) for each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def files_in(page):
    """The blocks whose first line is a comment with a file's name, joined by name."""
    files = {}
    for _, text in blocks(page):
        if named := re.match(r"# ([\w.]+\.(?:toml|py))\n", text):
            files[named[1]] = files.get(named[1], "") + text
    return files
