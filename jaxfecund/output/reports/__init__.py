"""Reports, and what turns their parts into a page. Each is one HTML file that needs no other file and no network."""

from __future__ import annotations

import io
from base64 import b64encode
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from jaxfecund.output.journal.grid import Grid, Row
from jaxfecund.version import __version__


def rendered(template: str, **parts: Any) -> bytes:
    loader = jinja2.PackageLoader("jaxfecund.output", "reports")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(template).render(**parts, version=__version__).encode("utf-8", "replace")


def of_texts(table: pd.DataFrame) -> Grid:
    """The grid of a table whose cells are already text. Its index becomes the first column."""
    rows = (Row((str(name), *cells)) for name, cells in zip(table.index, table.to_numpy().tolist(), strict=True))
    return Grid(("", *table.columns), tuple(rows))


def svg_of(figure: Figure) -> str:
    """The figure as SVG in base 64. It has no date or random identifier, so it is the same on every run."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "jaxfecund", "svg.fonttype": "path"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return b64encode(buffer.getvalue()).decode()
