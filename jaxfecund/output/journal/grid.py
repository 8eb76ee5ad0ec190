"""The `Grid`, a table of text that is ready to be rendered, and the formatting of numbers for a journal."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_LARGEST = 1e7  # Numbers from here on are written with an exponent.
MOST_DECIMALS = 6  # A number that would need more decimals is written with an exponent.
_NOISE = 1e-10  # An interval that is narrower than this has a width of 0, apart from round-off.


class NumberText(str):
    """A formatted number or interval. Any other text may be the user's, and must never be read as a number or code."""

    value: float | None = None  # if it is a single number

    @staticmethod
    def of(text: str, value: float) -> NumberText:
        figure = NumberText(text)
        figure.value = float(value) if np.isfinite(value) else None
        return figure


@dataclass(frozen=True)
class Row:
    cells: tuple[str, ...]  # A row with a single cell spans the whole table.
    depth: int = 0  # the level of indentation
    kind: Literal["plain", "section", "total"] = "plain"  # a section is in bold, and a rule goes above the totals


@dataclass(frozen=True)
class Grid:
    """A table of text with its headings and footnotes."""

    headings: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()
    title: str = ""
    spanner: tuple[str, int] | None = None  # a heading above the others, and the first column that it spans
    stubs: int = 1  # the leading columns, which name the rows and are set to the left

    def begins_totals(self, k: int) -> bool:
        """Whether row k is the first row of totals, which has a rule above it."""
        return self.rows[k].kind == "total" and self.rows[k - 1].kind != "total"

    def printable(self) -> Grid:
        """With a space for each control character, which XML cannot hold and LaTeX would act on."""
        return replace(
            self,
            headings=_cleaned(self.headings),
            rows=tuple(replace(row, cells=_cleaned(row.cells)) for row in self.rows),
            notes=_cleaned(list(dict.fromkeys(self.notes))),
            title=_UNPRINTABLE.sub(" ", self.title),
        )

    def __str__(self) -> str:
        """For a terminal."""
        full = [self.headings, *(row.cells for row in self.rows if len(row.cells) == len(self.headings))]
        widths = [max(map(len, column)) for column in zip(*full, strict=True)]
        widths[0] += 2 * max(row.depth for row in self.rows)

        def line(cells: Sequence[str], depth: int = 0) -> str:
            others = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=False))
            return "  ".join([("  " * depth + cells[0]).ljust(widths[0]), *others]).rstrip()

        above = [self.spanner[0].rjust(len(line(self.headings)))] if self.spanner else []
        notes = [textwrap.fill(note, 110) for note in self.notes]
        return "\n".join([*above, line(self.headings), *(line(row.cells, row.depth) for row in self.rows), "", *notes])

    def widths(self, longest: int = 45) -> list[int]:
        """The columns' widths in characters. A heading may wrap between its words, and other text beyond `longest`."""
        widths = [max(map(len, heading.split()), default=0) + 1 for heading in self.headings]
        for row in self.rows:
            if len(row.cells) == len(widths):
                lengths = [len(row.cells[0]) + 2 * row.depth, *map(len, row.cells[1:])]
                widths = [max(width, min(length, longest)) for width, length in zip(widths, lengths, strict=True)]
        return widths


def _cleaned(texts: Sequence[str]) -> tuple[str, ...]:
    return tuple(text if isinstance(text, NumberText) else _UNPRINTABLE.sub(" ", text) for text in texts)


def decimal(value: float, digits: int) -> NumberText:
    if np.isnan(value):
        return NumberText("")
    if np.isinf(value):
        return NumberText("∞" if value > 0 else "-∞")
    return NumberText.of(f"{value:z.{digits}f}", value) if abs(value) < _LARGEST else NumberText(f"{value:.{digits}e}")


def in_full(value: Any) -> NumberText:
    """Format a number with up to 10 significant digits, which keeps any value that a person typed."""
    if np.isinf(float(value)):
        return decimal(value, 0)
    if float(value).is_integer():
        text = str(int(value))
        return NumberText.of(text, value) if abs(value) < _LARGEST else NumberText(text)  # a spreadsheet would round it
    return NumberText.of(np.format_float_positional(value, 10, fractional=False, trim="-"), value)


def rounded(value: float, digits: int) -> NumberText:
    """Round to `digits` decimals, or to more if the number would otherwise look like exactly 0 or 1."""
    if 0 < abs(value) < 10.0**-MOST_DECIMALS and digits <= MOST_DECIMALS:
        return NumberText(f"{value:.1e}")
    return decimal(value, _decimals_for(digits, abs(value - 1) if round(value, digits) == 1 else abs(value)))


def ratio_text(value: float, digits: int) -> NumberText:
    """Format a ratio or its limit. A positive one never prints as 0, which would suggest an infinite coefficient."""
    figure = decimal(value, digits)
    if value > 0 and not figure.strip("0."):
        return rounded(value, min(digits, MOST_DECIMALS))
    return figure


def _decimals_for(digits: int, distance: float) -> int:
    """The number of decimals, at least `digits`, at which `distance` is two or more units of the last decimal."""
    if not _NOISE < distance < np.inf or distance == 1:
        return digits
    return max(digits, int(np.ceil(np.log10(2 / distance) - _NOISE)))


def count(value: float) -> NumberText:
    """Format a count. One that is a mean over imputations is rounded."""
    return NumberText("") if np.isnan(value) else NumberText.of(f"{value:,.0f}", value)


def with_interval(value: float, lower: float, upper: float, digits: int, *, ratio: bool = False) -> NumberText:
    """Format an estimate and its interval as "0.88 (0.80, 0.96)", with NE for what is not estimable.

    A tiny effect gets more decimals: enough to tell its limits apart or, if it has none, to tell it from no effect.
    """
    if np.isnan(value):
        return NumberText("NE")
    figure = ratio_text if ratio else decimal
    if np.isnan(lower) and np.isnan(upper):
        return figure(value, _decimals_for(digits, abs(value - 1) if ratio else abs(value)))
    digits = _decimals_for(digits, float(upper) - float(lower))
    return NumberText("{} ({}, {})".format(*(figure(it, digits) or "NE" for it in (value, lower, upper))))


def p_value(value: float) -> NumberText:
    """Format a p-value. It has three decimals below 0.1, so that rounding does not hide its side of 0.05 or 0.01."""
    if value < 0.001:
        return NumberText("<0.001")
    return NumberText(">0.99") if value >= 0.995 else decimal(value, 3 if value < 0.1 else 2)


def interval_name(level: float | None, credible: bool = False) -> str:
    name = "CrI" if credible else "CI"
    return name if level is None else f"{100 * level:g}% {name}"


def with_interval_name(heading: str, level: float | None, credible: bool = False) -> str:
    """Add the interval to a heading, as in "Ratio (95% CI)" or "Median wait (cycles; 95% CI)"."""
    if heading.endswith(")") and " (" in heading:
        return f"{heading[:-1]}; {interval_name(level, credible)})"
    return f"{heading} ({interval_name(level, credible)})"


def interval_note(level: float | None, method: str, credible: bool = False) -> str:
    kind = "Credible" if credible else "Confidence"
    return f"Intervals are {method}." if level is None else f"{kind} intervals ({100 * level:g}%) are {method}."


def shared_notes(names: Sequence[str], said: Sequence[Sequence[str]]) -> list[str]:
    """Merge several results' footnotes. Sentences that all share come once, and the rest under each result's name."""
    common = [sentence for sentence in said[0] if all(sentence in own for own in said)]
    notes = [" ".join(common)] if common else []
    for name, own in zip(names, said, strict=True):
        if rest := [sentence for sentence in own if sentence not in common]:
            notes.append(f"{name}: {' '.join(rest)}")
    return notes


def abbreviations(headings: Sequence[str], rows: Sequence[Row]) -> tuple[str, ...]:
    """The footnote that explains CI, CrI and NE, if the table uses any of them."""
    used = []
    if any(heading.endswith("CI)") for heading in headings):
        used.append("CI, confidence interval")
    if any(heading.endswith("CrI)") for heading in headings):
        used.append("CrI, credible interval")
    if any(isinstance(cell, NumberText) and "NE" in cell for row in rows for cell in row.cells):
        used.append("NE, not estimable")
    return (f"{'; '.join(used)}.",) if used else ()
