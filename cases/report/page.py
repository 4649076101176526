"""Draw a report's figures, fill its template, and write it as report.html."""

import base64
import io
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from pomodel.files import write_atomically

WIDTH_INCHES = 8


class Drawing(NamedTuple):
    """One figure of a report. `draw` is a function of `cases.plots` that lacks only its axes."""

    title: str
    caption: str
    draw: partial[Any]
    height_inches: float


def write_page(folder: Path, template: str, drawings: Iterable[Drawing], **content: Any) -> None:
    loader = PackageLoader("cases.report", ".")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    page = pages.get_template(template).render(content, figures=embed(drawings))
    write_atomically(folder / "report.html", page)


def embed(drawings: Iterable[Drawing]) -> list[dict[str, str]]:
    """The title, the caption and the SVG of each drawing, as the templates take them."""
    figures = []
    # The browser draws the text, so a letter that matplotlib's font lacks needs no warning.
    style = rc_context({"svg.fonttype": "none", "svg.hashsalt": "pomodel"})
    with style, warnings.catch_warnings(action="ignore"):
        for drawing in drawings:
            svg = base64.b64encode(_render(drawing, "svg")).decode()
            figures.append({"title": drawing.title, "caption": drawing.caption, "svg_base64": svg})
    return figures


def save_figures(drawings: Iterable[Drawing], folder: Path, kind: str) -> None:
    """Save each drawing as "pdf" or "svg", under the name of its function in `cases.plots`."""
    with warnings.catch_warnings(action="ignore"):
        for drawing in drawings:
            path = folder / f"{drawing.draw.func.__name__}.{kind}"
            write_atomically(path, _render(drawing, kind))


def _render(drawing: Drawing, kind: str) -> bytes:
    layout = ConstrainedLayoutEngine()
    figure = Figure(figsize=(WIDTH_INCHES, drawing.height_inches), layout=layout)
    FigureCanvasSVG(figure)  # The layout then measures text as a vector file sets it.
    # With a fixed height for titles, axes do not measure their ticks again to place one.
    with rc_context({"axes.titley": 1.0}):
        drawing.draw(ax=figure.subplots())
    # A figure that still has a layout engine is drawn twice when it is saved.
    layout.execute(figure)
    figure.set_layout_engine(None)
    # Without a date, the same results give the same file.
    date_key = "Date" if kind == "svg" else "CreationDate"
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=120, metadata={date_key: None, "Creator": None})
    return file.getvalue()
