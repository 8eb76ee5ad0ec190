"""A model without a study: the structure that its parameters' names imply, and the parameters of a structure."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms
from jaxfecund.models.base import LEAVING, Assembly, Model, Structure
from jaxfecund.models.cycles import Baseline
from jaxfecund.models.trials import TrialModel
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import MAX_CYCLES, MAX_DAYS, Cohort


def numbered(stems: Iterable[str], names: Sequence[str], limit: int) -> tuple[int, ...]:
    """Every number from the lowest to the highest that follows one of the stems, as in cycle[3] or sex[-2]."""
    stems = set(stems)
    matches = (re.fullmatch(r"(.*)\[(-?[0-9]{1,9})\]", name) for name in names)
    found = [int(match[2]) for match in matches if match and match[1] in stems]
    if found and max(found) - min(found) >= limit:
        raise ModelError(f"The parameters are numbered from {min(found)} to {max(found)}, past the limit of {limit:,}.")
    return tuple(range(min(found), max(found) + 1)) if found else ()


def named_baseline(model: Model, names: Sequence[str]) -> Baseline | None:
    """The baseline when there is no study: all of the model's groups or, if it is free, the cycles in `names`."""
    baseline = model.info.baseline
    if baseline != "cycle":
        return Baseline.of(baseline, np.zeros(1), np.array([MAX_CYCLES]))
    cycles = [cycle for cycle in numbered(["cycle"], names, MAX_CYCLES) if 1 <= cycle <= MAX_CYCLES]
    if not cycles:
        raise ModelError(
            f"With {keyword('baseline', 'cycle')} the parameters are 'cycle[1]', 'cycle[2]' and so on, and params has "
            f"none of them. For one 'Intercept', give the model {keyword('baseline', 'constant')}."
        )
    return Baseline(tuple((cycle, cycle) for cycle in cycles))


def named_reasons(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """The reasons for leaving that appear in the parameters' names, if the model has leaving."""
    if not model.info.exits:
        return ()
    matches = (re.fullmatch(rf"{LEAVING}\[(.+?)\]\..+", name, re.DOTALL) for name in names)
    reasons = tuple(dict.fromkeys(match[1] for match in matches if match))
    if not reasons:
        raise ModelError(f"params needs values for a reason for leaving, named as in '{LEAVING}[moved].Intercept'.")
    return reasons


def named_structure(model: Model, names: Sequence[str]) -> Structure:
    """The structure that the parameters' names imply, such as a factor's levels and a diary's window."""
    if isinstance(model, TrialModel):
        return model._named_structure(names)
    formulas, days = model.info.formulas, model.info.days
    terms = {name: Terms.stated(formula, names) for name, formula in formulas.items()}
    structure = Structure(terms, named_baseline(model, names), clocks=model.info.presumed_clocks)
    structure = replace(structure, reasons=named_reasons(model, names))
    main = terms.get("formula")
    spans: dict[str, tuple[int, ...]] = {}  # by variable, the days of the first column that it is in
    for name, column in reversed(list(main.design.items()) if main else []):
        if found := numbered([name], names, MAX_DAYS):
            spans |= dict.fromkeys(column.term.variables, found)
    window = numbered([days], names, MAX_DAYS) if isinstance(days, str) else next(iter(spans.values()), ())
    if isinstance(days, str) and not window:
        raise ModelError(f"params needs a value for each day of the window, named as in '{days}[-2]'.")
    if main is None or not window:
        return structure
    # Find which variables are daily by trying each. One is daily unless making it so would rename a parameter that is
    # in `names`. So in a model with no coefficient for each day, such as DaySpecific, all are.
    structure, daily = replace(structure, days=window), []
    not_daily = {name for key, other in terms.items() if key != "formula" for name in other.variables}
    not_daily.update(model.info.presumed_clocks)

    def with_daily(variables: list[str]) -> Structure:
        windows = {name: spans[name] for name in variables if spans.get(name, window) != window}
        formula = Terms.stated(main.formula, names, variables)
        return replace(structure, terms={**terms, "formula": formula}, windows=windows)

    def declared(structure: Structure) -> set[str]:
        return {parameter.name for parameter in blank_assembly(model, structure)[0].parameters}

    matched = declared(structure) & set(names)
    for name in main.variables:
        if name not in not_daily and matched <= declared(with_daily([name])):
            daily.append(name)
    return with_daily(daily)


class _Blank(Terms):
    """A formula's terms with every column set to 0, for when there are no data and only the columns' names matter.

    The formula is not evaluated on made-up values, since a function in it, such as log, might not accept them.
    """

    def columns(self, values: Mapping[str, Any], rows: int, name_rows: Any = None) -> list[np.ndarray]:
        return [np.zeros(rows) for _ in self.names]


def blank_assembly(model: Model, structure: Structure) -> tuple[Assembly, Cohort]:
    """An assembly for one made-up couple, or one on each treatment, from which to read the model's parameters."""
    couples, days = len(structure.treatments) or 1, model.info.days
    values = {
        name: np.array(structure.treatments or [0.0]) for name in model.info.variables if name not in structure.clocks
    }
    values |= {name: np.ones((1, len(structure.days)) if name is days else 1) for name in model.info.day_variables}
    # The couple passes through every group of the baseline, so that each group's constraints are in the assembly.
    # Cycles that are in no group are marked as not at risk.
    baseline = structure.baseline or Baseline(((1, 1),))
    last = float(baseline.firsts[-1])
    cohort = Cohort.unobserved(values, couples, structure.days)
    cohort = cohort.observe(np.arange(couples), np.zeros(couples), np.full(couples, last))
    stretches = np.searchsorted(baseline.edges, last, "right")
    if not (at_risk := baseline.levels[:stretches] >= 0).all():
        start = np.array(baseline.edges[:stretches]) - 1.0
        stop, like = np.append(start[1:], last), np.zeros(stretches, np.intp)
        cohort = cohort.recut(np.array([0, stretches]), like, start=start, stop=stop, at_risk=at_risk)
    blank = {name: _Blank(**vars(terms)) for name, terms in structure.terms.items()}
    return model.assemble(replace(structure, terms=blank), cohort), cohort
