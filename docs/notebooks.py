"""Read a page of plain Markdown as a notebook, so that the build runs its examples and shows their output."""

import re

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

EXAMPLE = re.compile(r"^(```(?:python|sh)\n.*?^```)$", re.M | re.S)
KERNEL = {"name": "python3", "language": "python", "display_name": "Python"}


def read(text: str) -> NotebookNode:
    """Each example stays on the page as it was written. A hidden cell after it runs it, and only its output is shown."""
    cells = []
    for part in EXAMPLE.split(text):
        cells.append(new_markdown_cell(part))
        if EXAMPLE.fullmatch(part):
            opening, *lines, _ = part.splitlines()
            # A final `pass` keeps the notebook from printing the last expression's value, which a script would not do.
            lines = ["%%bash -euo pipefail", *lines] if opening == "```sh" else [*lines, "pass"]
            cells.append(new_code_cell("\n".join(lines), metadata={"tags": ["remove-input"]}))
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})
