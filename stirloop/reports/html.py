"""A report as a self-contained HTML page."""

from collections.abc import Iterable
from html import escape
from pathlib import Path

from plotly.offline import get_plotlyjs

from stirloop.base.files import create_text
from stirloop.reports.sections import (
    Bullets,
    Code,
    Details,
    Figure,
    Heading,
    Report,
    Section,
    Table,
    Text,
    cell,
)

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #202328; background: #fff;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; margin: .75rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #dcdfe3;
         vertical-align: top; }
pre { background: #f3f4f6; padding: .75rem; overflow-x: auto; }
.warning { border-left: 4px solid #c62828; padding-left: .75rem; }
"""


# Plotly would otherwise offer a button that uploads the plant's data.
_PLOTLY = {"displaylogo": False, "responsive": True, "showSendToCloud": False}


def write_page(report: Report, path: Path) -> None:
    """Refuses to overwrite."""
    title = escape(report.title)
    body = list(map(_html, [report.alerts, *report.sections]))
    with create_text(path) as file:
        file.write(
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style>"
            f"<script>{get_plotlyjs()}</script></head><body><h1>{title}</h1>"
        )
        file.writelines([*body, "</body></html>\n"])


def _html(section: Section) -> str:
    match section:
        case Heading(text):
            return _each("h2", [text])
        case Text(lines, is_alert):
            return _each("p", lines, ' class="warning"' * is_alert)
        case Bullets(lead, items, is_alert):
            return f"{_html(Text([lead], is_alert))}<ul>{_each('li', items)}</ul>"
        case Table(header, rows):
            cells = [_each("th", header), *(_each("td", map(cell, row)) for row in rows)]
            return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
        case Code(text):
            return _each("pre", [text])
        case Figure(plot):
            return str(plot.to_html(full_html=False, include_plotlyjs=False, config=_PLOTLY))
        case Details(sections):
            return "".join(map(_html, sections()))


def _each(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{escape(text)}</{tag}>" for text in texts)
