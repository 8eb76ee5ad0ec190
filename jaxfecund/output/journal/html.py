"""A grid as a page of HTML, by Jinja."""

from __future__ import annotations

from importlib.resources import files

import jinja2

from jaxfecund.output.journal.grid import Grid

_LONGEST = 30  # characters, beyond which a row's name may wrap


def render(grid: Grid) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    template = environment.from_string((files(__package__) / "table.html").read_text(encoding="utf-8"))
    return template.render(grid=grid, count=len(grid.headings), stub=grid.widths(_LONGEST)[0]).encode()
