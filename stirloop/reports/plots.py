"""The look that every figure shares."""

import html
import re
from collections.abc import Sequence
from typing import Any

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


def label(text: str) -> str:
    """A user's text for use inside a figure, where Plotly would read tags and templates."""
    return re.sub(r"%(?=\{)", "%\u200b", html.escape(text, quote=False))


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def stacked_figure(y_titles: Sequence[str], x_title: str, height_each: int = 220) -> Any:
    """A Plotly figure of panels above one another that share their horizontal axis."""
    from plotly.graph_objects import Figure
    from plotly.subplots import make_subplots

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
