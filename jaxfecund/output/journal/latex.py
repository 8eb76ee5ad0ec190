"""A grid as a LaTeX table for \\input. pylatexenc turns text into LaTeX."""

from __future__ import annotations

import re

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

from jaxfecund.output.journal.grid import Grid, NumberText, Row

_PAGE = 38  # rows, beyond which the table must break across pages
_SIZES = {72: r"\small", 84: r"\footnotesize"}  # by the characters that fit on a line of the article class
_LONGEST = 30  # characters, beyond which a text wraps
_NUMBER = re.compile(r"^Table \w?\d+[.:]\s*")  # removed from a title, since LaTeX numbers its captions
_EM = 0.5  # a character's width in ems
# Characters that LaTeX's default font encoding would misprint, or that it would read as an argument of the line break.
_OWN = {"|": r"\textbar", '"': "''", "[": "{[}", "*": "{*}", "`": r"\textasciigrave", "^": r"\^{}"}
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[UnicodeToLatexConversionRule(RULE_DICT, {ord(key): it for key, it in _OWN.items()}), "defaults"],
    replacement_latex_protection="braces",
    unknown_char_warning=False,
)


def escaped(text: str) -> str:
    encoded = _ENCODER.unicode_to_latex(str(text))
    return encoded.replace("-", "$-$") if isinstance(text, NumberText) else re.sub("-(?=-)", "-{}", encoded)


def render(grid: Grid) -> bytes:
    widths, long = grid.widths(_LONGEST), len(grid.rows) > _PAGE
    size = next((name for most, name in _SIZES.items() if sum(widths) + 2 * len(widths) <= most), None)
    columns = "@{}" + "".join(_column(grid, k, width) for k, width in enumerate(widths)) + "@{}"
    head = [r"\toprule", *_head(grid, widths), r"\midrule"]
    body = [*_body(grid, widths, long), r"\bottomrule"]
    title = _NUMBER.sub("", grid.title)
    caption = [rf"\caption{{{escaped(title)}}}"] if title else []
    packages = ["booktabs"]
    notes = [r"\par\smallskip\footnotesize\raggedright", *(rf"\noindent {escaped(note)}\par" for note in grid.notes)]
    if long:
        packages.append("longtable")
        first = [*(rf"{line} \\" for line in caption), *head, r"\endfirsthead", *head, r"\endhead"]
        table = [rf"\begin{{longtable}}{{{columns}}}", *first, *body, r"\end{longtable}"]
        lines = [r"\begingroup", size or r"\scriptsize", r"\setlength{\tabcolsep}{4pt}", *table, *notes, r"\endgroup"]
    else:
        table = [rf"\begin{{tabular}}{{{columns}}}", *head, *body, r"\end{tabular}"]
        if size:
            table = [size, *table]
        else:
            packages.append("graphicx")
            table = [r"\resizebox{\linewidth}{!}{%", *table, "}"]
        if caption:
            caption.append(r"\smallskip")
        setting = [r"\centering", r"\setlength{\tabcolsep}{4pt}"]
        lines = [r"\begin{table}[htbp]", *caption, *setting, *table, *notes, r"\end{table}"]
    return "\n".join([rf"% Needs \usepackage{{{', '.join(packages)}}}", *lines, ""]).encode()


def _column(grid: Grid, place: int, width: int) -> str:
    if width >= _LONGEST:
        return rf"p{{{_EM * _LONGEST:g}em}}"
    return "l" if place < grid.stubs else "c"


def _head(grid: Grid, widths: list[int]) -> list[str]:
    lines, count = [], len(widths)
    if grid.spanner:
        text, first = grid.spanner
        stacked = _stacked(text, max(sum(widths[first:]), 20), "c")
        lines += [rf"{'& ' * first}\multicolumn{{{count - first}}}{{c}}{{{stacked}}} \\"]
        lines += [rf"\cmidrule(l){{{first + 1}-{count}}}"]
    cells = [_stacked(text, widths[k] + 2, "l" if k < grid.stubs else "c") for k, text in enumerate(grid.headings)]
    return [*lines, " & ".join(cells) + r" \\"]


def _stacked(text: str, width: int, align: str) -> str:
    """A heading in lines no wider than its column. "(95% CI)" stays whole."""
    lines = [""]
    for word in re.findall(r"\([^()]{1,10}\)|\S+", text):
        if lines[-1] and len(lines[-1]) + len(word) >= width:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".strip()
    if len(lines) == 1:
        return escaped(text)
    return rf"\begin{{tabular}}[b]{{@{{}}{align}@{{}}}}" + r" \\ ".join(map(escaped, lines)) + r"\end{tabular}"


def _body(grid: Grid, widths: list[int], long: bool) -> list[str]:
    lines = []
    for k, row in enumerate(grid.rows):
        if grid.begins_totals(k):
            lines.append(r"\midrule")
        elif row.kind == "section" and k:
            lines.append(r"\addlinespace")
        keep_with_next = long and len(row.cells) < len(widths)  # so that no page ends with a heading
        lines.append(_row(row, widths) + (r" \\*" if keep_with_next else r" \\"))
    return lines


def _row(row: Row, widths: list[int]) -> str:
    first, *others = map(escaped, row.cells)
    first = rf"\textbf{{{first}}}" if row.kind == "section" else first
    first = rf"\hspace*{{{row.depth}em}}{first}" if row.depth else first
    if len(row.cells) == len(widths):
        if others and widths[0] >= _LONGEST:
            first = rf"\raggedright\hangindent={row.depth + 1}em {first}"
        return " & ".join([first, *others])
    column = "l" if len(row.cells[0]) <= sum(widths) else rf"p{{{_EM * sum(widths):g}em}}"
    return rf"\multicolumn{{{len(widths)}}}{{@{{}}{column}@{{}}}}{{{first}}}"
