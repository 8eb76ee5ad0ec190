"""Read a page of plain Markdown as a notebook, so that the build runs its examples and shows their output."""

import re

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

EXAMPLE = re.compile(r"^(```(?:python|sh)\n.*?^```)$", re.M | re.S)
IN_A_SHELL = """import subprocess
print(subprocess.check_output(["bash", "-euo", "pipefail", "-c", {code!r}], text=True), end="")"""
KERNEL = {"name": "python3", "language": "python", "display_name": "Python"}


def read(text: str) -> NotebookNode:
    """Each example stays on the page as it was written. A hidden cell runs it, and shows the output."""
    cells = []
    for part in EXAMPLE.split(text):
        cells.append(new_markdown_cell(part))
        if EXAMPLE.fullmatch(part):
            opening, _, code = part.removesuffix("```").partition("\n")
            # A final `pass` keeps the notebook from printing the last expression's value, which a script would not do.
            source = IN_A_SHELL.format(code=code) if opening == "```sh" else f"{code}pass"
            cells.append(new_code_cell(source, metadata={"tags": ["remove-input"]}))
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})
