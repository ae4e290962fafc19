"""A run's expectations as JUnit XML, for a CI server."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from stirloop.base.files import create_text
from stirloop.runtime.recording.summary import failures


def write_junit(summary: dict[str, Any], name: str, path: Path) -> None:
    def text(value: str) -> str:
        return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", value)  # XML cannot hold these

    failed = failures(summary)
    whole = {"name": "ends without a fault", "passed": not failed, "detail": "; ".join(failed)}
    cases: list[dict[str, Any]] = [*summary["expectations"], whole]
    counts = {"tests": str(len(cases)), "failures": str(sum(not c["passed"] for c in cases))}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=text(name), errors="0")
    for case in cases:
        node = ElementTree.SubElement(
            suite, "testcase", name=text(case["name"]), classname=text(name)
        )
        if not case["passed"]:
            ElementTree.SubElement(node, "failure", message=text(case["detail"]))
    ElementTree.indent(root)
    with create_text(path) as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n')
        file.write(ElementTree.tostring(root, encoding="unicode") + "\n")
