"""Self-contained HTML pages of text, tables and plots: the look that every report shares."""

import html
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from stirloop.base.cells import cell
from stirloop.base.files import create_text

COLOURS = ("#1f5fa8", "#c0661b", "#2e8062", "#8a4f9e", "#7a6a1f", "#b0446b", "#3b8aa0", "#555555")
GUIDE = "#6b6f76"
"""For setpoints, limits and other lines that are not data."""
ALARM = "#c62828"

_AXIS = {
    "automargin": True,
    "gridcolor": "#e9ecf1",
    "zerolinecolor": "#dcdfe3",
    "title": {"standoff": 15},
}
# Plotly's own templates take longer to load and copy than the rest of a figure takes to make.
_TEMPLATE = {
    "layout": {"xaxis": _AXIS, "yaxis": _AXIS, "colorway": COLOURS, "autotypenumbers": "strict"}
}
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


def label(text: str) -> str:
    """A user's text for use inside a figure, where Plotly would read tags and templates."""
    return re.sub(r"%(?=\{)", "%\u200b", html.escape(text, quote=False))


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def stacked_figure(y_titles: Sequence[str], x_title: str, height_each: int = 220) -> Any:
    """A Plotly figure of panels above one another that share their horizontal axis."""
    rows = len(y_titles)
    figure = Figure(layout={"template": _TEMPLATE})
    make_subplots(rows, 1, shared_xaxes=True, vertical_spacing=0.12 / rows, figure=figure)
    for row, title in enumerate(y_titles, start=1):
        figure.update_yaxes(title_text=label(title), exponentformat="e", row=row, col=1)
    figure.update_xaxes(title_text=label(x_title), row=rows, col=1)
    figure.update_layout(
        height=90 + height_each * rows,
        margin={"l": 70, "r": 20, "t": 40, "b": 50},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.0, "x": 0},
    )
    return figure


class Page:
    """Every string given to it stays text."""

    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{html.escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{html.escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{html.escape(text)}</p>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{html.escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        def line(values: Sequence[object], tag: str) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell(value))}</{tag}>" for value in values)
            return f"<tr>{inner}</tr>"

        body = "".join(line(row, "td") for row in rows)
        self._parts.append(f"<table>{line(header, 'th')}{body}</table>")

    def figure(self, figure: Any) -> None:
        # Plotly would otherwise offer a button that uploads the plant's data.
        config = {"displaylogo": False, "responsive": True, "showSendToCloud": False}
        self._parts.append(figure.to_html(full_html=False, include_plotlyjs=False, config=config))

    def write(self, path: Path) -> None:
        """Refuses to overwrite."""
        with create_text(path) as file:
            file.write(
                '<!doctype html><html lang="en"><head><meta charset="utf-8">'
                '<meta name="viewport" content="width=device-width, initial-scale=1">'
                f"<title>{self._title}</title><style>{_STYLE}</style>"
                f"<script>{get_plotlyjs()}</script></head><body>"
            )
            file.writelines(self._parts)
            file.write("</body></html>\n")
