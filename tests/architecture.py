"""An import-linter contract that holds the source to the table in docs/architecture.md."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

from importlinter import Contract, ContractCheck, output

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "stirloop"


def permissions():
    """Each row's folder or file, to the patterns of what it may import."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = page.partition("| Folder | Job | May import |")[2].partition("\n\n")[0]
    rows = re.findall(r"^\| `(.+?)` \|.+\|(.*)\|$", table, re.M)
    return {name: re.findall("`(.+?)`", allowed) for name, allowed in rows}


def row_of(module, rows):
    """A file's own row if it has one, and otherwise its folder's."""
    path = Path(*module.split(".")[1:])
    if not (SOURCE / path).is_dir():
        path = path.with_suffix(".py") if f"{path.as_posix()}.py" in rows else path.parent
    return path.as_posix()


def allows(pattern, row):
    return fnmatchcase(row, pattern) or row == pattern.removesuffix("/*")


class AsDocumented(Contract):
    def check(self, graph, verbose):
        rows = permissions()
        ours = {m: row_of(m, rows) for m in graph.modules if m.partition(".")[0] == "stirloop"}
        found = [f"{row} has no row" for row in set(ours.values()) - rows.keys()]
        found += [f"{row} has a row, and no module" for row in rows.keys() - ours.values()]
        for module, row in ours.items():
            allowed = [row, "base", *rows.get(row, ())]
            for imported in graph.find_modules_directly_imported_by(module) & ours.keys():
                if not any(allows(pattern, ours[imported]) for pattern in allowed):
                    found.append(f"{module} imports {imported}: {row} may not use {ours[imported]}")
        return ContractCheck(kept=not found, metadata={"found": sorted(found)})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line)
