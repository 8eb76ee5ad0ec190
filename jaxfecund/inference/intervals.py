"""Intervals and tests for the parameters themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxfecund.data.records import ChiSquareTest, normal_quantile
from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED
from jaxfecund.errors import ModelError, choice, suggestion
from jaxfecund.inference.estimate import STATUSES, Estimate, Evidence
from jaxfecund.inference.profiles import profile_intervals, require_likelihood
from jaxfecund.models.base import Unknown


def by_profile(estimate: Estimate) -> np.ndarray:
    """The parameters for which a Wald interval would mislead."""
    profiled = np.array([unknown.profiled and not estimate.pseudo for unknown in estimate.unknowns])
    profiled = profiled & (estimate.covariance == "observed") & (estimate.states < NOT_CONVERGED)
    return (profiled | np.isin(estimate.states, (BOUNDARY, INFINITE))) & ~estimate.fixed & ~np.isnan(estimate.shown)


def limits(estimate: Estimate, evidence: Evidence | None, level: float, method: str) -> np.ndarray:
    """(parameters, 2), each inside its range; NaN where there is no valid interval."""
    choice("method", method, ("wald", "profile"))
    half = normal_quantile(level) * estimate.se
    bounds = np.array([(unknown.lower, unknown.upper) for unknown in estimate.unknowns], float)
    result = np.clip(estimate.values[:, None] + half[:, None] * [-1, 1], bounds[:, :1], bounds[:, 1:])
    wanted = by_profile(estimate)
    if method == "profile":
        require_likelihood(estimate, "a profile interval")
        wanted = ~estimate.fixed & (estimate.states < NOT_CONVERGED)
    result[wanted] = np.nan
    places = [k for k in np.flatnonzero(wanted).tolist() if estimate.model._holdable(estimate.names[k])]
    if evidence is not None and not estimate.pseudo:
        profile_intervals(estimate, evidence, places, level)
    for place in places:
        result[place] = estimate.profiles.get((place, level), np.nan)
    return result


def parameter_table(
    unknowns: Sequence[Unknown],
    shown: np.ndarray,
    se: np.ndarray,
    ends: np.ndarray,
    p_values: np.ndarray,
    states: list[str],
) -> pd.DataFrame:
    """A p-value is given where 0 lies inside the parameter's range, and a ratio where exp(estimate) is one."""
    inside = np.array([unknown.lower < 0 < unknown.upper for unknown in unknowns])
    has_ratio = np.array([unknown.measure is not None for unknown in unknowns])
    with np.errstate(over="ignore"):
        ratios = np.where(has_ratio, np.exp([shown, *ends.T]), np.nan)
    columns = {"estimate": shown, "se": se, "lower": ends[:, 0], "upper": ends[:, 1]}
    columns |= {"p_value": np.where(inside, p_values, np.nan), "state": np.array(states, object)}
    columns |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
    columns["measure"] = np.array([unknown.measure for unknown in unknowns], object)
    return pd.DataFrame(columns, pd.Index([unknown.name for unknown in unknowns], name="parameter"))


def table(estimate: Estimate, evidence: Evidence | None, level: float) -> pd.DataFrame:
    se = estimate.se
    states = [
        "fixed" if fixed else STATUSES[rank].value for fixed, rank in zip(estimate.fixed, estimate.states, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * ndtr(-np.abs(estimate.values / se))
    return parameter_table(
        estimate.unknowns, estimate.shown, se, limits(estimate, evidence, level, "wald"), p_values, states
    )


def places_of(term: Any, unknowns: Sequence[Unknown]) -> list[int]:
    """The parameters of a term, such as "C(parity)" or "age:smoker", or of a list of terms and parameters."""

    def key(text: Any) -> list[str]:
        return sorted("".join(str(text).split()).replace('"', "'").split(":"))

    places: list[int] = []
    for item in [term] if isinstance(term, str) or not np.iterable(term) else term:
        found = [k for k, unknown in enumerate(unknowns) if unknown.term and key(unknown.term) == key(item)]
        found = found or [k for k, unknown in enumerate(unknowns) if key(unknown.name) == key(item)]
        if not found:
            known = dict.fromkeys(name for unknown in unknowns for name in (unknown.term, unknown.name) if name)
            raise ModelError(f"The model has no term or parameter {item!r}. {suggestion(item, known)}")
        places += found
    if not places:
        raise ModelError("Name a term, or at least one parameter, to test.")
    return list(dict.fromkeys(places))


def testable(estimate: Estimate, term: Any) -> list[int]:
    """The term's parameters, if a Wald test that all of them are 0 is valid."""
    places = places_of(term, estimate.unknowns)
    other = "a bootstrap interval" if estimate.pseudo else "jf.lr_test against the model without it"
    for place in places:
        unknown = estimate.unknowns[place]
        if not unknown.lower < 0 < unknown.upper:
            raise ModelError(
                f"0 is not inside the range of {unknown.name!r}, so a Wald test is not valid. Use {other}."
            )
        if not estimate.measured[place]:
            raise ModelError(f"{unknown.name!r} has no standard error, so there is no Wald test. Use {other}.")
    return places


def wald_test(estimate: Estimate, term: Any) -> ChiSquareTest:
    places = testable(estimate, term)
    se = estimate.se[places]
    vectors, values, _ = np.linalg.svd(estimate.root[places] / se[:, None], full_matrices=False)
    if len(values) < len(places) or values[-1] < 1e-9 * values[0]:
        raise ModelError(
            "The covariance of these parameters is singular, as on a constraint or with fewer clusters than "
            "parameters. Test fewer of them at once."
        )
    statistic = float((((estimate.values[places] / se) @ vectors / values) ** 2).sum())
    return ChiSquareTest(statistic, len(places), float(chdtrc(len(places), statistic)))
