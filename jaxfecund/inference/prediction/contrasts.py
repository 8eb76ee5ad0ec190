"""`contrast` and `interaction`: ratios between rows of covariates, and how two exposures' ratios combine."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.newdata import (
    frame_of,
    require_one_group,
    required_variable,
    values_of,
    variable_of,
)
from jaxfecund.inference.prediction.predictions import Answer, Estimand, first_cycle, next_cycles, returns_table
from jaxfecund.inference.prediction.standardization import Covariates, Standardization
from jaxfecund.inference.uncertainties import IDENTITY, LOG, At, Function, Uncertainty, Values
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import call, literal
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Column, Measure, RatioOf, estimate_column, labelled

# The rows give the logs of `first`, `second`, `both` and `ratio_of_ratios`. The columns are the logs of the chances
# with neither exposure, with the first, with the second and with both.
_LOG_RATIOS = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 0, 0, 1], [1, -1, -1, 1]])
_SIGNS = np.array([-1, -1, 1])  # RERI - 1 is the sum of the first three ratios with these signs
_EXAMPLE = "interaction({'smoker': 1}, {'obese': 1}, reference={'smoker': 0, 'obese': 0})"


@returns_table
def contrast(uncertainty: Uncertainty, newdata: Any, reference: Any) -> Answer:
    """Each row's ratio to the reference.

    A variable that only one of the two gives is the same in both, and one that neither gives must cancel. The cycle is
    the exception: if the ratio depends on it and it is not given, there is a row for each cycle.
    """
    estimate, frame, base = uncertainty.estimate.true_time, frame_of(newdata), frame_of(reference)
    if len(base) != 1:
        raise DataError(f"reference must be one row, as in {literal({'age': 30})}, but it has {len(base)}.")
    rows = values_of(frame, _variables(estimate, frame, isinstance(newdata, Mapping)), estimate)
    base = base.loc[base.index.repeat(len(frame))].reset_index(drop=True)
    references = values_of(base, _variables(estimate, base, isinstance(reference, Mapping)), estimate)
    if not rows.keys() & references.keys():
        raise DataError(
            "newdata and reference must both give the covariates to compare. "
            f"The model uses {', '.join(estimate.model.info.variables) or 'none'}."
        )
    rows, references = references | rows, rows | references
    require_one_group(estimate, rows, references)
    compared = {name for name in rows if not np.array_equal(np.asarray(rows[name]), np.asarray(references[name]))}
    measure = _measure(estimate, compared)
    if measure:
        if clocks := _needed_clocks(estimate, rows):
            cycles = next_cycles(estimate, 0)
            each, cycle = np.repeat(np.arange(len(frame)), len(cycles)), np.tile(cycles, len(frame))
            frame = labelled(frame.loc[each], {"cycle": cycle})
            rows, references = (
                {name: column[each] for name, column in values.items()} | dict.fromkeys(clocks, cycle)
                for values in (rows, references)
            )
        function = _linear(estimate, rows, references, len(frame))
    else:
        function = _first_cycle(estimate, rows, references, len(frame))
        measure = Measure.named("ratio of mean fecundability in the first cycle", "chances")
    column = estimate_column(measure[0].upper() + measure[1:], ratio=True, ratio_of=Measure.ratio_of(measure))
    ratio = column, uncertainty.intervals(function, LOG)
    return Answer(
        frame, {"measure": (Column("text", "Measure"), np.full(len(frame), str(measure), object)), "estimate": ratio}
    )


def _variables(estimate: Estimate, frame: pd.DataFrame, typed: bool) -> list[str]:
    """List the model's variables that the frame gives, and refuse a column that looks misspelt.

    A variable that is left out cancels, so a misspelt one would otherwise go unnoticed. If the user `typed` the columns
    as a dict, every one must be a variable.
    """
    known = estimate.model.info.variables
    found = {column: variable_of(estimate, column) for column in frame.columns}
    absent = [name for name in known if name not in found.values()]
    for column, name in found.items():
        if name is None and (typed or get_close_matches(str(column), absent, cutoff=0.8)):
            raise DataError(f"The model does not use the column {column!r}. {suggestion(column, known)}")
    return [name for name in known if name not in absent]


def _needed_clocks(estimate: Estimate, rows: Covariates) -> list[str]:
    """The variables for the cycle that are not given, but are needed because they interact with one that is."""
    terms = [set(term.variables) for term in estimate.structure.terms["formula"].parsed.terms]
    absent = [name for name in estimate.clocks if name not in rows]
    return absent if any(term & rows.keys() and term.intersection(absent) for term in terms) else []


def _measure(estimate: Estimate, compared: set[str]) -> str | None:
    """The name of the main formula's ratio, or None if the `compared` variables also act outside that formula."""
    used = {key: set(terms.variables) for key, terms in estimate.structure.terms.items()}
    # Another formula that acts on each cycle, as a viability's does, has a part in the ratio too.
    entangled = [used.get(key, set()) for key in estimate.model.info.by_cycle if key != "formula"]
    if "formula" not in used or not compared <= used["formula"].difference(*entangled):
        return None
    measure = next((u.measure for u in estimate.parameters if u.column and u.column[0] == "formula"), None)
    if not (measure and compared & used.get("sterile", set())):
        return measure
    name, of = f"{measure}, among the fertile", Measure.ratio_of(measure)
    return name if of is None else Measure.named(name, of)


def _linear(estimate: Estimate, rows: Covariates, references: Covariates, count: int) -> Function:
    """Return the function for the difference of the linear predictors, which is the log of the model's own ratio."""
    terms, gradient = estimate.structure.terms["formula"], np.zeros((count, len(estimate.names)))
    first, second = (terms.columns_in(values, count) for values in (rows, references))
    places = {u.column: k for k, u in enumerate(estimate.parameters) if u.day is None}
    for name in first:
        change = (first[name].astype(float).T - second[name].T).T
        if change.any() and (change.ndim == 2 or ("formula", name) not in places):
            raise ModelError(
                f"{name!r} acts day by day, so it has no one ratio. Use table() or {call('predict_days()')}."
            )
        if change.any():
            gradient[:, places["formula", name]] = change

    def difference(at: At) -> Values:
        fit = at.estimate
        # A contrast is infinite if it involves a coefficient that diverges, unless the divergence cancels in it.
        runs = np.isinf(fit.reported) & (np.abs(gradient @ fit.null_directions) > 1e-3).any(1, keepdims=True)
        with np.errstate(invalid="ignore"):
            limit = np.where(runs & (gradient != 0), gradient * fit.reported, 0).sum(1)
        value = np.where(gradient.any(0), at.points, 0) @ gradient.T + limit
        return Values(value, np.broadcast_to(gradient, (len(value), *gradient.shape)))

    return difference


def _first_cycle(estimate: Estimate, rows: Covariates, references: Covariates, count: int) -> Function:
    """Return the function for the log of the ratio of the first cycle's chances."""
    if given := [name for name in estimate.clocks if name in rows]:
        sentence = "The value given for {name:names} is not used, since this ratio is that of the first cycle."
        warn(caution("cycle given", sentence, name=given[0]))
        rows, references = ({k: v for k, v in values.items() if k not in given} for values in (rows, references))
    absent = [name for name in estimate.covariates if name not in rows]
    if absent:
        raise DataError(
            f"In this model the ratio depends on the other covariates. Give values for {', '.join(absent)} too."
        )
    asked = Estimand("hazard", np.ones(1, int), 0)
    both = [
        asked.for_couples(Cohort.unobserved(values, count, estimate.structure.days)) for values in (rows, references)
    ]

    def log_ratio(at: At) -> Values:
        (chance, slopes), (base, base_slopes) = (asked.chances(at, predictions) for predictions in both)
        with np.errstate(divide="ignore", invalid="ignore"):
            return Values(np.log(chance / base), slopes / chance[..., None] - base_slopes / base[..., None])

    return log_ratio


@returns_table
def interaction(uncertainty: Uncertainty, first: Any, second: Any, reference: Any) -> Answer:
    """The measures of interaction, from first-cycle chances that are standardized over the study's couples."""
    estimate = uncertainty.estimate.true_time
    first, second, reference = (_one_row(estimate, it) for it in (first, second, reference))
    _check(estimate, first, second, reference)
    cycle = first_cycle(estimate)
    asked = Estimand.of(estimate, cycle, "hazard", cycle - 1)
    frame = pd.DataFrame([reference, reference | first, reference | second, reference | first | second])
    cases = Standardization(uncertainty, asked, frame)

    def measures(at: At) -> Values:
        ((mean, gradient, influence),) = cases.averages(at)
        mean = mean[..., 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs, ratios = np.log(mean)[:, None] * _LOG_RATIOS, mean[:, 1:] / mean[:, :1]
            terms = ratios * _SIGNS
            value = np.hstack([np.where(_LOG_RATIOS, logs, 0).sum(2), 1 + terms.sum(1, keepdims=True)])
            # (points, measures, chances): the slope of each measure in each of the four chances.
            of_reri = terms @ _LOG_RATIOS[:3]
            in_logs = np.concatenate([np.broadcast_to(_LOG_RATIOS, logs.shape), of_reri[:, None]], axis=1)
            slopes = in_logs / np.where(mean > 0, mean, 1)[:, None]
            return Values(value, slopes @ gradient[:, :, 0], influence[..., 0] @ slopes[0].T)

    # RERI may have either sign, and is skewed either way according to which group is the smallest, so it has no
    # better working scale than its own.
    found = uncertainty.intervals(measures, LOG, LOG, LOG, LOG, IDENTITY)
    # A chance of 0 has a gradient of 0, so an interval for RERI would wrongly take it as known.
    if np.isnan(found.lower[:3]).any():
        found.lower[-1] = found.upper[-1] = np.nan
    words = {
        "first": _in_words(estimate, first, reference),
        "second": _in_words(estimate, second, reference),
        "both": "Both",
        "ratio_of_ratios": "Ratio of ratios",
        "reri": "Relative excess risk due to interaction",
    }
    kinds: dict[str, RatioOf] = dict.fromkeys(("first", "second", "both"), "chances")
    title = f"Estimate, from standardized chances of conception in cycle {cycle}"
    column = estimate_column(title, ratio_of=("quantity", kinds))
    rows = pd.DataFrame(index=pd.Index(list(words), name="quantity"))
    return Answer(rows, {"estimate": (column, found)}, cases.notes, codes={"quantity": words})


def _one_row(estimate: Estimate, given: Any) -> dict[str, Any]:
    """Read an exposure or the reference as a dict, with the model's own spelling of each variable's name."""
    frame = frame_of(given)
    if len(frame) != 1 or frame.empty:
        raise DataError(f"Each exposure, and the reference, gives one value to each of its columns, as in {_EXAMPLE}.")
    names = [required_variable(estimate, column) for column in frame]
    if clocks := [name for name in names if name in estimate.clocks]:
        raise DataError(f"{clocks[0]!r} is the number of the cycle, but these ratios are those of the first cycle.")
    keys = [column if "[" in str(column) else name for column, name in zip(frame, names, strict=True)]
    return dict(zip(keys, frame.to_dict("records")[0].values(), strict=True))


def _check(estimate: Estimate, first: dict[str, Any], second: dict[str, Any], reference: dict[str, Any]) -> None:
    if shared := [name for name in first if name in second]:
        raise DataError(f"Both exposures set {shared[0]!r}. Give each its own columns, as in {_EXAMPLE}.")
    if absent := [name for name in (*first, *second) if name not in reference]:
        raise DataError(f"The reference needs a value for {absent[0]!r}, as in {_EXAMPLE}.")
    for exposure in (first, second):
        if all(np.array_equal(value, reference[name]) for name, value in exposure.items()):
            raise DataError(f"The exposure {exposure} is the same as the reference. Give it another value.")
    one, other = ({required_variable(estimate, name) for name in exposure} for exposure in (first, second))
    terms = [set(term.variables) for formula in estimate.structure.terms.values() for term in formula.parsed.terms]
    if not any(term & one and term & other for term in terms):
        said = (
            "No term of the model holds both {one:names} and {other:names}, so their interaction is what the model "
            "assumes, and not what the data show."
        )
        remedy = " To estimate it, add their product to the formula, as in 'a * b'."
        warn(caution("no product", said + remedy, paper=said, one=sorted(one), other=sorted(other)))


def _in_words(estimate: Estimate, exposure: dict[str, Any], reference: dict[str, Any]) -> str:
    """Describe an exposure for a table, as in "Only smoker = yes, against no"."""

    def shown(name: str, value: Any) -> Any:
        return value if np.ndim(value) else estimate.structure.meaning(name).labels.get(value, value)

    return "Only " + "; ".join(
        f"{estimate.titles.get(name, name)} = {shown(name, value)}, against {shown(name, reference[name])}"
        for name, value in exposure.items()
    )
