"""Intervals and tests for the parameters themselves."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, stdtr

from jaxfecund.data.formulas.syntax import parse, spell
from jaxfecund.data.records import ChiSquareTest, normal_quantile
from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED
from jaxfecund.errors import ModelError, choice, suggestion
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData, Pooling
from jaxfecund.inference.intervals.measures import measures
from jaxfecund.inference.intervals.profiles import profile_intervals, require_likelihood
from jaxfecund.inference.pooling.rubin import FTest, d1_test, t_quantile
from jaxfecund.models.base import Structure
from jaxfecund.models.parameters import Unknown
from jaxfecund.spelling import call

# A profile is a dozen fits, each the slower the more parameters it has. So work is profiles times parameters.
UNASKED_WORK = 200  # the most for a summary, a report, a plot or a saved file
TABLE_WORK = 2_000  # beyond which a table leaves out the profiles of the baseline


def by_profile(estimate: Estimate) -> np.ndarray:
    """The parameters for which a Wald interval would mislead."""
    profiled = np.array([unknown.profiled and not estimate.pseudo for unknown in estimate.unknowns])
    profiled = profiled & (estimate.covariance == "observed") & (estimate.states < NOT_CONVERGED)
    return (profiled | np.isin(estimate.states, (BOUNDARY, INFINITE))) & ~estimate.fixed & ~np.isnan(estimate.reported)


def wald_serves(estimate: Estimate) -> np.ndarray:
    """The effects that are part of a constraint but not restricted by it. Short of a profile, they have Wald limits."""
    return estimate.absorbed & (estimate.states == BOUNDARY) & estimate.measured & ~estimate.in_baseline


def profiled(estimate: Estimate, level: float) -> np.ndarray:
    """The parameters whose interval in the table is from a profile that has been found."""
    return by_profile(estimate) & [(place, level) in estimate.profiles for place in range(len(estimate.names))]


def passed_over(estimate: Estimate, level: float) -> np.ndarray:
    """The parameters that call for a profile and could have one, but for which none has been sought."""
    return by_profile(estimate) & estimate.holdable & ~profiled(estimate, level) & (not estimate.pseudo)


def _affordable(estimate: Estimate, wanted: np.ndarray, asked: bool) -> np.ndarray:
    """All the wanted profiles; or else those outside the baseline; or else, if nobody asked for them, none."""
    most = (TABLE_WORK if asked else UNASKED_WORK) // len(wanted)
    if wanted.sum() > most:
        wanted = wanted & ~estimate.in_baseline
    return wanted & (asked or wanted.sum() <= most)


def limits(estimate: Estimate, fit_data: FitData | None, level: float, method: str, asked: bool = True) -> np.ndarray:
    """(parameters, 2), each inside its range; NaN where there is no valid interval.

    Unless the user `asked` for the intervals themselves, profiles are sought only where they are quick.
    """
    choice("method", method, ("wald", "profile"))
    if estimate.pooling is not None:
        return _pooled_limits(estimate, estimate.pooling, level, method)
    half = normal_quantile(level) * estimate.se
    result = np.clip(estimate.values + np.outer([-1, 1], half), *estimate.bounds).T
    if method == "profile":
        require_likelihood(estimate, "a profile interval")
        wanted = ~estimate.fixed & (estimate.states < NOT_CONVERGED)
        sought = wanted & estimate.holdable
        result[wanted] = np.nan
    else:
        wanted = by_profile(estimate)
        sought = _affordable(estimate, wanted & estimate.holdable, asked)
        result[wanted & ~wald_serves(estimate)] = np.nan
    if fit_data is not None and not estimate.pseudo:
        profile_intervals(estimate, fit_data, np.flatnonzero(sought).tolist(), level)
    for place in np.flatnonzero(wanted).tolist():
        result[place] = estimate.profiles.get((place, level), result[place])
    return result


def _pooled_limits(estimate: Estimate, pooling: Pooling, level: float, method: str) -> np.ndarray:
    if method == "profile":
        raise ModelError(
            f"A pooled fit has no one likelihood, and so no profile. Use its t intervals, or {call('bootstrap()')}."
        )
    half = np.where(pooling.unsound, np.nan, t_quantile(normal_quantile(level), pooling.df) * estimate.se)
    return np.clip(estimate.reported + np.outer([-1, 1], half), *estimate.bounds).T


def parameter_table(
    estimate: Estimate,
    reported: np.ndarray,
    se: np.ndarray,
    ends: np.ndarray,
    p_values: np.ndarray,
    ranks: np.ndarray,
) -> pd.DataFrame:
    """A p-value is given beside an interval, if 0 lies inside the range; and a ratio where exp(estimate) is one."""
    unknowns, labels = estimate.unknowns, measures(estimate)
    testing = ~np.isnan(ends).all(1) & [unknown.lower < 0 < unknown.upper for unknown in unknowns]
    has_ratio = np.array([label is not None for label in labels])
    with np.errstate(over="ignore"):
        ratios = np.where(has_ratio, np.exp([reported, *ends.T]), np.nan)
    states = np.array([STATUSES[rank].value for rank in ranks], object)
    columns = {"estimate": reported, "se": se, "lower": ends[:, 0], "upper": ends[:, 1]}
    columns |= {"p_value": np.where(testing, p_values, np.nan), "state": np.where(estimate.fixed, "fixed", states)}
    columns |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
    columns["measure"] = np.array(labels, object)
    return pd.DataFrame(columns, pd.Index([unknown.name for unknown in unknowns], name="parameter"))


def table(estimate: Estimate, fit_data: FitData | None, level: float, asked: bool = True) -> pd.DataFrame:
    se, pooling = estimate.se, estimate.pooling
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = -np.abs(estimate.values / se)
        p_values = 2 * (ndtr(tail) if pooling is None else stdtr(pooling.df, tail))
    ends = limits(estimate, fit_data, level, "wald", asked)
    result = parameter_table(estimate, estimate.reported, se, ends, p_values, estimate.states)
    result.attrs["level"] = level
    return result if pooling is None else result.assign(df=pooling.df, fmi=pooling.fmi)


def _terms_of_columns(text: str, structure: Structure) -> list[str]:
    """The terms in just the columns that the text names, however they are coded: "C(x, reference=2)" for "x"."""
    found = []
    for argument, terms in structure.terms.items():
        prefix = "" if argument == "formula" else f"{argument}."
        if not text.startswith(prefix):
            continue
        parts = [part.strip() for part in text.removeprefix(prefix).split(":")]
        named = sorted((re.sub(r"^C\((.*)\)$", r"\1", part).strip(" `"),) for part in parts)
        for term in parse(terms.formula).terms:
            if sorted(factor.variables for factor in term) == named:
                found.append(prefix + spell(term))
    return found


def places_of(term: Any, unknowns: Sequence[Unknown], structure: Structure) -> list[int]:
    """The parameters of a term, such as "C(parity)" or "age:smoker", or of a list of terms, parameters and columns."""

    def key(text: Any) -> list[str]:
        return sorted("".join(str(text).split()).replace('"', "'").split(":"))

    places: list[int] = []
    for item in [term] if isinstance(term, str) or not np.iterable(term) else term:
        found = [k for k, unknown in enumerate(unknowns) if unknown.term and key(unknown.term) == key(item)]
        found = found or [k for k, unknown in enumerate(unknowns) if key(unknown.name) == key(item)]
        if not found:
            coded = _terms_of_columns(str(item), structure)
            found = [k for k, unknown in enumerate(unknowns) if unknown.term in coded]
        if not found:
            known = dict.fromkeys(name for unknown in unknowns for name in (unknown.term, unknown.name) if name)
            raise ModelError(f"The model has no term or parameter {item!r}. {suggestion(item, known)}")
        places += found
    if not places:
        raise ModelError("Name a term, or at least one parameter, to test.")
    return list(dict.fromkeys(places))


def testable(estimate: Estimate, term: Any) -> list[int]:
    """The term's parameters, if a Wald test that all of them are 0 is valid."""
    places = places_of(term, estimate.unknowns, estimate.structure)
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


def wald_statistic(estimate: Estimate, places: list[int], values: np.ndarray) -> float:
    """For these parameters at these values. NaN where their covariance is unknown or singular."""
    se = estimate.se[places]
    if not (se > 0).all():
        return np.nan
    vectors, lengths, _ = np.linalg.svd(estimate.cov_factor[places] / se[:, None], full_matrices=False)
    if len(lengths) < len(places) or lengths[-1] < 1e-9 * lengths[0]:
        return np.nan
    return float((((values[places] / se) @ vectors / lengths) ** 2).sum())


def _pooled_test(pooling: Pooling, term: Any, places: list[int]) -> FTest:
    members = pooling.members
    for number, member in enumerate(members, 1):
        try:
            wald_test(member, term)
        except ModelError as error:
            reason = f"imputation {number} of {len(members)} has none: {error}"
            raise ModelError(f"There is no pooled test, because {reason}") from None
    within = np.mean([it.cov_factor[places] @ it.cov_factor[places].T for it in members], axis=0)
    return d1_test(np.array([it.reported[places] for it in members]), within, pooling.complete_df)


def wald_test(estimate: Estimate, term: Any) -> ChiSquareTest | FTest:
    if estimate.pooling is not None:
        return _pooled_test(estimate.pooling, term, places_of(term, estimate.unknowns, estimate.structure))
    places = testable(estimate, term)
    statistic = wald_statistic(estimate, places, estimate.values)
    if np.isnan(statistic):
        raise ModelError(
            "The covariance of these parameters is singular, as on a constraint or with fewer clusters than "
            "parameters. Test fewer of them at once."
        )
    return ChiSquareTest(statistic, len(places), float(chdtrc(len(places), statistic)))
