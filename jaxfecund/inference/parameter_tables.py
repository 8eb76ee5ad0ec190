"""Intervals, tests and tables for the parameters themselves, and the name of the ratio that exp(estimate) is."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED
from jaxfecund.errors import ModelError, choice, suggestion
from jaxfecund.formulas import Factor, Terms
from jaxfecund.inference.estimate import HUGE, STATUSES, Estimate, FitData, Pooling
from jaxfecund.inference.prediction.predictions import with_fit_record
from jaxfecund.inference.profiles import likelihood_ratio_p_values, profile_intervals, require_likelihood
from jaxfecund.inference.uncertainties import BY_GROUPS, FTest, d1_test
from jaxfecund.models.base import Structure
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import Note, recorded
from jaxfecund.quantiles import ChiSquareTest, Student, hotelling
from jaxfecund.spelling import call
from jaxfecund.tables import P_VALUE, Column, Measure, Record, described, estimate_column

# A profile takes about a dozen fits, and a fit's time grows with its parameters. So "work" is the number of profiles
# times the number of parameters. This is the most work that a summary, a report, a plot or saving may take.
UNASKED_WORK = 200
TABLE_WORK = 2_000  # with more work than this, a table skips the profiles of the baseline
_NEAR = 4  # within this many standard errors of a bound, Wald's interval covers too seldom
_NEAR_FOR_GROUPS = 15  # the same for a grouping factor's variance; to be so far from 0 takes at least 450 levels
_COLUMNS = {
    "estimate": estimate_column("Estimate"),
    "se": Column("number", "SE"),
    "p_value": P_VALUE,
    "state": Column("text", "State"),
    "measure": Column("text", "Measure"),
    "method": Column("text", "Interval"),
    "df": Column("number", "df"),
    "fmi": Column("number", "FMI"),
}


def _without_wald(estimate: Estimate) -> np.ndarray:
    """Mask of the parameters with no valid Wald interval: on a bound, infinite, or always profiled in this model."""
    always = np.array([parameter.profiled for parameter in estimate.parameters]) & _has_profiles(estimate)
    return (always | np.isin(estimate.states, (BOUNDARY, INFINITE))) & ~estimate.fixed & ~np.isnan(estimate.reported)


def _has_profiles(estimate: Estimate) -> bool:
    """Whether profile intervals can be a default: the fit converged, with a true likelihood and its own covariance."""
    own = estimate.covariance == "observed" or (estimate.penalty == FIRTH and not estimate.empirical)
    return own and not estimate.pseudo and estimate.pooling is None and estimate.states.max() < NOT_CONVERGED


def _skewed(estimate: Estimate) -> np.ndarray:
    """Mask of the parameters whose Wald interval exists but is poor, because the log-likelihood is skewed.

    It is skewed near a bound, unless the study is huge, and under Firth's penalty. For a grouping factor's variance it
    is skewed unless the levels are many, however many conceptions they have.
    """
    of_groups = np.array([parameter.role is Role.GROUPS for parameter in estimate.parameters])
    with np.errstate(invalid="ignore"):
        poor = (np.abs(estimate.values - estimate.bounds) < _NEAR * estimate.se).any(0) & (estimate.n_events < HUGE)
        poor |= of_groups & (estimate.values < _NEAR_FOR_GROUPS * estimate.se)
    if estimate.penalty == FIRTH:
        poor |= ~estimate.in_baseline & ~np.isin(np.arange(len(poor)), list(estimate.quadratic))
    return poor & estimate.measured & estimate.holdable & _has_profiles(estimate)


def by_profile(estimate: Estimate) -> np.ndarray:
    """Mask of the parameters whose default interval is by profile likelihood."""
    return _without_wald(estimate) | _skewed(estimate)


def keeps_wald_interval(estimate: Estimate) -> np.ndarray:
    """Mask of the effects that appear in an active constraint, but keep their Wald interval.

    The baseline alone satisfies such a constraint, as `Estimate.absorbed` says.
    """
    return estimate.absorbed & (estimate.states == BOUNDARY) & estimate.measured & ~estimate.in_baseline


def passed_over(estimate: Estimate, level: float) -> np.ndarray:
    """Mask of the parameters whose default interval is a profile that has not been computed."""
    if estimate.pseudo or estimate.pooling is not None:
        return np.zeros(len(estimate.names), bool)
    found = np.array([(place, level) in estimate.profiles for place in range(len(estimate.names))])
    return by_profile(estimate) & estimate.holdable & ~found


def _affordable(estimate: Estimate, wanted: np.ndarray, asked: bool) -> np.ndarray:
    """Cut the mask of wanted profiles down to the limit on work.

    The baseline's profiles are dropped first. If the rest are still too many, they are kept only if the user `asked`
    for intervals.
    """
    most = (TABLE_WORK if asked else UNASKED_WORK) // len(wanted)
    if wanted.sum() > most:
        wanted = wanted & ~estimate.in_baseline
    return wanted if asked or wanted.sum() <= most else np.zeros_like(wanted)


class Limits(NamedTuple):
    """Each parameter's confidence limits, their method and its p-value."""

    ends: np.ndarray  # (parameters, 2), each inside its range; NaN where there is no valid interval
    methods: np.ndarray  # "wald", "t", "profile", "percentile" or "bca"
    p_values: np.ndarray


def limits(
    estimate: Estimate,
    fit_data: FitData | None,
    level: float,
    method: str | None = None,
    asked: bool = True,
    only: Sequence[int] | None = None,
) -> Limits:
    """Find each parameter's interval and p-value, computing any profiles that are needed.

    `asked` is False where the intervals are incidental, as in a summary, and slow profiles are then skipped. `only`
    restricts the profiles to the parameters at those places.
    """
    choice("method", method, (None, "wald", "profile"))
    pooling, count = estimate.pooling, len(estimate.names)
    student = estimate.student(np.eye(count))
    student = student if pooling is None else student._replace(df=pooling.df)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.clip(estimate.values + np.outer([-1, 1], student.quantile(level) * estimate.se), *estimate.bounds).T
        p_values = student.p_value(estimate.values / estimate.se)
    methods = np.where(np.isinf(student.df) & (pooling is None), "wald", "t").astype(object)
    # `wanted` marks the parameters that should have a profile interval, and `sought` those to compute now.
    if method == "profile":
        require_likelihood(estimate, "a profile interval")
        wanted = ~estimate.fixed & (estimate.states < NOT_CONVERGED)
        sought = wanted & estimate.holdable
        ends[wanted] = np.nan
    elif pooling is not None:
        wanted = sought = np.zeros(count, bool)
        for place, group in enumerate(estimate.groups, count - len(estimate.groups)):
            ends[place] = group.limits_of_variance(estimate.values[place], estimate.se[place], level)
        ends[pooling.unsound] = np.nan
    else:
        wanted = _without_wald(estimate) if method == "wald" else by_profile(estimate)
        chosen = np.isin(np.arange(count), range(count) if only is None else only)
        sought = _affordable(estimate, wanted & estimate.holdable & chosen, asked)
        ends[_without_wald(estimate) & ~keeps_wald_interval(estimate)] = np.nan
    if fit_data is not None and not estimate.pseudo and sought.any():
        profile_intervals(estimate, fit_data, np.flatnonzero(sought).tolist(), level)
        if estimate.penalty == FIRTH:
            likelihood_ratio_p_values(estimate, fit_data, np.flatnonzero(sought & _zero_is_interior(estimate)).tolist())
    for place in np.flatnonzero(wanted).tolist():
        if (place, level) in estimate.profiles:
            ends[place], methods[place] = estimate.profiles[place, level], "profile"
            p_values[place] = estimate.lr_p_values.get(place, p_values[place])
    return Limits(ends, methods, p_values)


def _zero_is_interior(estimate: Estimate) -> np.ndarray:
    """Mask of the parameters for which 0 is inside the range, and so can be tested by the usual theory."""
    return np.array([parameter.lower < 0 < parameter.upper for parameter in estimate.parameters])


def parameter_table(estimate: Estimate, se: np.ndarray, found: Limits) -> pd.DataFrame:
    """Lay out the columns of `Fit.table`. A p-value is shown only beside an interval, and only if 0 can be tested."""
    labels, bounded = measures(estimate), ~np.isnan(found.ends).all(1)
    has_ratio = np.array([label is not None for label in labels])
    with np.errstate(over="ignore"):
        ratios = np.where(has_ratio, np.exp([estimate.reported, *found.ends.T]), np.nan)
    states = np.array([STATUSES[rank].value for rank in estimate.states], object)
    columns = {
        "estimate": estimate.reported,
        "se": se,
        "lower": found.ends[:, 0],
        "upper": found.ends[:, 1],
        "p_value": np.where(bounded & _zero_is_interior(estimate), found.p_values, np.nan),
        "state": np.where(estimate.fixed, "fixed", states),
        **dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True)),
        "measure": np.array([label and str(label) for label in labels], object),
        "method": np.where(bounded, found.methods, ""),
    }
    return pd.DataFrame(columns, pd.Index(estimate.names, name="parameter"))


def columns_of(estimate: Estimate) -> dict[str, Column]:
    """Describe the columns of a table of parameters, for exports and plots."""
    kinds = {str(measure): measure.of for measure in measures(estimate) if isinstance(measure, Measure)}
    return _COLUMNS | {"ratio": estimate_column("Ratio", "ratio_", ratio=True, ratio_of=("measure", kinds))}


def with_record(
    table: pd.DataFrame, estimate: Estimate, level: float, methods: Iterable[str], notes: Iterable[Note]
) -> pd.DataFrame:
    """Attach to a table of parameters its description, which names the `methods` of its intervals."""
    jackknife = "the jackknife and " if estimate.covariance == "jackknife" else ""
    by_t = BY_GROUPS if estimate.groups else f"{jackknife}t on {estimate.df:g} degrees of freedom"
    words = {
        "wald": "by Wald's method",
        "t": "by Rubin's rules" if estimate.pooling else f"by {by_t}",
        "profile": "by profile likelihood",
        "percentile": "bootstrap percentiles",
        "refits": "the percentiles of refits with the given weights",
        "bca": "by the BCa bootstrap",
    }
    method = " or ".join(words[name] for name in dict.fromkeys(methods) if name)
    return with_fit_record(estimate, table, "table", columns_of(estimate), level, method, notes)


def table(
    estimate: Estimate,
    fit_data: FitData | None,
    level: float,
    asked: bool = True,
    only: Sequence[int] | None = None,
    method: str | None = None,
) -> pd.DataFrame:
    with recorded() as cautions:
        result = parameter_table(estimate, estimate.se, limits(estimate, fit_data, level, method, asked, only))
    if estimate.pooling is not None:
        result = result.assign(df=estimate.pooling.df, fmi=estimate.pooling.fmi)
    return with_record(result, estimate, level, result["method"], cautions)


def only_limits(parameters: pd.DataFrame) -> pd.DataFrame:
    """Keep only the limits of a table of parameters, for `conf_int`."""
    record = Record.of(parameters)
    columns = {"lower": Column("number", "Lower limit"), "upper": Column("number", "Upper limit")}
    facts: dict[str, Any] = {"level": record.level, "method": record.method, "notes": record.notes}
    return described(parameters[["lower", "upper"]].copy(), "conf_int", columns, **facts, **record.facts)


def _terms_of_columns(text: str, structure: Structure) -> list[str]:
    """Find the terms that use exactly the columns named in `text`, such as "C(x, reference=2)" for "x"."""
    found = []
    for argument, terms in structure.terms.items():
        prefix = "" if argument == "formula" else f"{argument}."
        if not text.startswith(prefix):
            continue
        parts = [part.strip() for part in text.removeprefix(prefix).split(":")]
        named = sorted((re.sub(r"^C\((.*)\)$", r"\1", part).strip(" `"),) for part in parts)
        for term in terms.parsed.terms:
            if sorted(factor.variables for factor in term) == named:
                found.append(prefix + term.name)
    return found


def places_of(term: Any, parameters: Sequence[ModelParameter], structure: Structure) -> list[int]:
    """Find the places of the parameters of a term, such as "age:smoker", or of a list of terms and parameters."""

    def key(text: Any) -> list[str]:
        return sorted("".join(str(text).split()).replace('"', "'").split(":"))

    places: list[int] = []
    for item in [term] if isinstance(term, str) or not np.iterable(term) else term:
        found = [k for k, parameter in enumerate(parameters) if parameter.term and key(parameter.term) == key(item)]
        found = found or [k for k, parameter in enumerate(parameters) if key(parameter.name) == key(item)]
        if not found:
            coded = _terms_of_columns(str(item), structure)
            found = [k for k, parameter in enumerate(parameters) if parameter.term in coded]
        if not found:
            known = dict.fromkeys(name for parameter in parameters for name in (parameter.term, parameter.name) if name)
            raise ModelError(f"The model has no term or parameter {item!r}. {suggestion(item, known)}")
        places += found
    if not places:
        raise ModelError("Name a term, or at least one parameter, to test.")
    return list(dict.fromkeys(places))


def _places_to_test(estimate: Estimate, term: Any) -> list[int]:
    """Return the places of a term's parameters, or raise an error if they cannot have a Wald test."""
    places = places_of(term, estimate.parameters, estimate.structure)
    other = "a bootstrap interval" if estimate.pseudo else f"{call('jf.lr_test')} against the model without it"
    for place in places:
        parameter = estimate.parameters[place]
        if not parameter.lower < 0 < parameter.upper:
            raise ModelError(
                f"0 is not inside the range of {parameter.name!r}, so a Wald test is not valid. Use {other}."
            )
        if estimate.thin is not None and estimate.thin.parameters[place]:
            raise ModelError(f"{parameter.name!r} rests on at most two couples or clusters, so it has no test.")
        if not estimate.measured[place]:
            raise ModelError(f"{parameter.name!r} has no standard error, so there is no Wald test. Use {other}.")
    return places


def wald_statistic(estimate: Estimate, places: list[int], values: np.ndarray) -> float:
    """The Wald chi-square for the `values` at these places. NaN if their covariance is unknown or singular."""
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
    df, widening = least_sure(members[0], places)
    return d1_test(np.array([it.reported[places] for it in members]), within, min(pooling.complete_df, df), widening)


def least_sure(estimate: Estimate, places: list[int]) -> Student:
    """The t distribution for a joint test: the fewest degrees of freedom and most widening among these parameters."""
    df, widening = estimate.student(np.eye(len(estimate.names))[places])
    clusters = hotelling(estimate.df, len(places))
    return Student(float(min(df.min(), clusters.df)), float(widening.max() * clusters.widening))


def joint_test(estimate: Estimate, places: list[int], values: np.ndarray) -> ChiSquareTest | FTest:
    """The Wald test of these parameters at these values. It has NaNs where `wald_statistic` is NaN."""
    return quadratic_test(wald_statistic(estimate, places, values), len(places), least_sure(estimate, places))


def quadratic_test(statistic: float, k: int, student: Student) -> ChiSquareTest | FTest:
    """Turn a Wald statistic of k quantities into a chi-square test or, if `student` has finite df, an F test."""
    statistic, df = statistic / student.widening**2, student.df
    if np.isinf(df):
        return ChiSquareTest(statistic, k, float(chdtrc(k, statistic)))
    return FTest(statistic / k, k, df, float(fdtrc(k, df, statistic / k)))


def wald_test(estimate: Estimate, term: Any) -> ChiSquareTest | FTest:
    if estimate.pooling is not None:
        return _pooled_test(estimate.pooling, term, places_of(term, estimate.parameters, estimate.structure))
    test = joint_test(estimate, _places_to_test(estimate, term), estimate.values)
    if np.isnan(test.statistic):
        raise ModelError(
            "The covariance of these parameters is singular, as on a constraint or with fewer clusters than "
            "parameters. Test fewer of them at once."
        )
    return test


def measures(estimate: Estimate) -> list[str | None]:
    """Name the ratio that exp(estimate) is for each parameter. None if it is no ratio, as for a spline's column."""
    wordings = {
        (argument, column): wording
        for argument, terms in estimate.structure.terms.items()
        for column, wording in zip(terms.names, _wordings(terms), strict=True)
    }
    found = []
    for parameter in estimate.parameters:
        measure, wording = parameter.measure, wordings[parameter.column] if parameter.column else "{one}"
        if measure and wording != "{one}":
            measure = wording and wording.format(one=measure, many=measure.replace("ratio", "ratios", 1))
        found.append(measure)
    return found


def modified_terms(estimate: Estimate) -> list[str]:
    """The terms that are also in an interaction. Their effects hold only where the other covariate is 0."""
    columns: set[tuple[str, str]] = set()
    for argument, terms in estimate.structure.terms.items():
        variables = {name: set(column.term.variables) for name, column in terms.design.items()}
        for name, own in variables.items():
            if any(own < other for other in variables.values()):
                columns.add((argument, name))
    return list(dict.fromkeys(u.term for u in estimate.parameters if u.term and u.column in columns))


def _wordings(terms: Terms) -> Iterator[str | None]:
    """For each column, a template for its ratio's name. {one} is the model's measure, and {many} is its plural."""
    for comparison in terms.comparisons().values():
        if comparison is None:
            yield None
            continue
        wording = "{one}" if comparison.order == 1 else "ratio of " + "ratios of " * (comparison.order - 2) + "{many}"
        yield f"{wording} against the levels' geometric mean" if comparison.against_mean else wording


class Knots(dict[str, list[float]]):
    """Each spline's knots, under its text in the formula. A spline can also be looked up by its column's name."""

    def __init__(self, structure: Structure) -> None:
        self._columns: dict[str, list[str]] = {}
        for argument, terms in structure.terms.items():
            prefix = "" if argument == "formula" else f"{argument}."
            for factor in terms.parsed.factors:
                if knots := terms.knots_of(factor):
                    name = prefix + factor.source.name
                    self[name] = knots
                    self._columns.setdefault(prefix + ":".join(factor.variables), []).append(name)

    def __missing__(self, key: str) -> list[float]:
        found = self._columns.get(key) or [text for text in self if text.replace(" ", "") == str(key).replace(" ", "")]
        if len(found) != 1:
            raise KeyError(key)
        return self[found[0]]


def curve_of(estimate: Estimate, term: Any) -> tuple[str, str, dict[Factor, list[int]]]:
    """Find the curve of the one covariate that `term` names.

    Returns the formula's argument name, the covariate, and the places of the parameters of each factor that is a
    function of that covariate alone.
    """
    named = [estimate.parameters[k] for k in places_of(term, estimate.parameters, estimate.structure)]
    designs = {argument: terms.design for argument, terms in estimate.structure.terms.items()}
    found = {(it.column[0], designs[it.column[0]][it.column[1]].variables) if it.column else None for it in named}
    subject = found.pop()
    if found or subject is None or len(subject[1]) != 1:
        raise ModelError(f"{term!r} is not the curve of one covariate. Name its column, or its term: 'rcs(age, 4)'.")
    argument, (column,) = subject
    places: dict[Factor, list[int]] = {}
    for name, made in designs[argument].items():
        if len(made.term) == 1 and made.variables == (column,):
            own = [k for k, parameter in enumerate(estimate.parameters) if parameter.column == (argument, name)]
            places.setdefault(made.term[0], []).extend(own)
    return argument, column, places


def nonlinearity_test(estimate: Estimate, term: Any) -> Any:
    """Test that a covariate's curve is a straight line. A spline of log(x) is compared with a line in log(x)."""
    argument, column, by_factor = curve_of(estimate, term)
    places = [place for own in by_factor.values() for place in own]
    if any(estimate.parameters[place].day is not None for place in places):
        raise ModelError(f"{column!r} has a curve for each day. List the parameters to test, without nonlinear=True.")
    departures = estimate.structure.terms[argument].departures_from_line(list(by_factor))
    if departures is None:
        raise ModelError(
            f"{term!r} has no test of non-linearity: that needs a curve which holds the straight line as a special "
            f"case, such as rcs({column}, 4), or {column} + I({column}**2)."
        )
    _places_to_test(estimate, [estimate.names[place] for place in places])
    tested = [estimate.names[place] for place in places[: len(departures)]]
    return wald_test(_reparametrised(estimate, places, departures), tested)


def _reparametrised(estimate: Estimate, places: list[int], rows: np.ndarray) -> Estimate:
    """Replace the first of the parameters at `places` by the linear combinations `rows` of them all, for a test."""

    def combined(array: np.ndarray) -> np.ndarray:
        result = array.copy()
        result[places[: len(rows)]] = rows @ array[places]
        return result

    pooling = estimate.pooling
    if pooling is not None:
        pooling = replace(pooling, members=tuple(_reparametrised(it, places, rows) for it in pooling.members))
    values, reported, factor = map(combined, (estimate.values, estimate.reported, estimate.cov_factor))
    return replace(estimate, values=values, reported=reported, cov_factor=factor, pooling=pooling)
