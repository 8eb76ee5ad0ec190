"""Formulas whose daily variables have windows of their own."""

from __future__ import annotations

from collections.abc import Mapping

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms
from jaxfecund.formulas.syntax import parse, spell

Windows = Mapping[str, tuple[int, ...]]


def variables_by_column(terms: Terms) -> dict[str, list[str]]:
    return {
        column: [name for factor in term for name in factor.variables]
        for term in parse(terms.formula).terms
        for column in terms.term_columns[spell(term)]
    }


def refuse_mixed_windows(formula: str, windows: Windows) -> None:
    for term in parse(formula).terms:
        own = {name: windows[name] for factor in term for name in factor.variables if name in windows}
        if len(set(own.values())) > 1:
            spans = " and ".join(f"{name!r} has the days {days[0]} to {days[-1]}" for name, days in own.items())
            raise ModelError(f"The term {spell(term)!r} is worked out day by day, but {spans}. Give them one window.")
