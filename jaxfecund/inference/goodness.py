"""The chi-square test of fit, which compares observed with expected conceptions in bins of time.

Pearson's statistic has a chi-square distribution if each parameter is either estimated from the bins' counts, and costs
a degree of freedom, or is independent of them. With merged bins or covariates a parameter can be in between (Chernoff
and Lehmann 1954). The residual in that parameter's direction is then divided by its true variance, as in the statistic
of Rao and Robson (1974).

With weights, clusters or strata, the same statistic is found from the weighted counts, and is given Rao and Scott's
second-order correction. The design effects come from each couple's residuals, less the couple's influence on the
expected counts through the estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxfecund.codebook import value_labels
from jaxfecund.errors import ModelError, Status
from jaxfecund.inference.covariances import DesignTest, f_p_value, require_variation, satterthwaite_df
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.tallies import Tally, tally_at_risk, tally_multinomial, tally_outcomes
from jaxfecund.models.base import in_whole_cycles
from jaxfecund.notes import Note, caution, information, recorded, warn
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.study.sampling import Units
from jaxfecund.tables import SETTING, Column, described, labelled

# A residual that keeps less than this fraction of its variance after fitting loses its degree of freedom.
_LEAST_VARIANCE_LEFT = 0.1
_NO_VARIANCE = 1e-6  # a count with less variance than this is taken as not random
_MOST_BINS = 120  # the most bins by default, before sparse ones are merged
_ENOUGH = 5.0  # the expected count that a default bin should have
_WEIGHTED = information(
    "weighted_counts",
    "The observed and expected counts are sums of weights, which are scaled to a mean of 1 over the couples at entry.",
    paper=(
        "Observed and expected counts are sums of weights, which were scaled to a mean of 1 over the couples at entry."
    ),
)


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The result of `Fit.goodness_of_fit`: a chi-square `statistic`, its `df` and `p_value`, and a `table`.

    The table has the `observed` and `expected` conceptions after `time_lower` and up to `time`. If all couples are
    followed over the same times, `expected` is computed from the start, and a `time` of infinity holds those who did
    not conceive. Otherwise it is computed for the couples at risk. Tables of counts and trials also show their
    covariates. Under `jf.Exits` the exits are counted too, and `outcome` is "conception" or a reason for leaving.
    """

    table: pd.DataFrame
    statistic: float
    df: float
    p_value: float


@dataclass(frozen=True, eq=False)
class DesignGoodnessOfFit(GoodnessOfFit):
    """The test of fit with weights, clusters or strata, in which `statistic` is F.

    `chi_square` is the uncorrected statistic, and `design_effect` is the mean of its design effects. `denominator_df`
    is infinite if there are no clusters.
    """

    denominator_df: float
    chi_square: float
    design_effect: float


def goodness_of_fit(estimate: Estimate, fit_data: FitData, bins: Sequence[float] | None = None) -> GoodnessOfFit:
    """By default a bin is a table's row, or else a cycle or a group of times, merged until 5 are expected in it."""
    remedy = f"Plot the fit beside the life table, or test it against a richer model with {call('jf.lr_test')}."
    estimate.model.info.require_independent("The chi-square test of fit", remedy)
    if estimate.pseudo:
        require_variation(estimate, "The test of fit")
    if estimate.status == Status.NOT_CONVERGED:
        raise ModelError("The fit is not_converged, so it has no expected counts to test. Try a simpler model.")
    cohort = fit_data.cohort
    continuous = not in_whole_cycles(estimate.structure, cohort)
    exact = cohort.couples.exact
    if exact is None or not estimate.structure.exact_times:
        exact = np.zeros(len(cohort), bool)
    enough = _ENOUGH * cohort.weighting_effect  # so that a bin holds as much information as 5 unweighted couples
    with recorded() as cautions:
        tally = _tally(estimate, fit_data, bins, exact, continuous)
        if bins is None and cohort.layout.has_couples:
            timed = cohort.couples.counts @ exact
            tally = _merge(
                tally, _merged_bins(tally.group, tally.expected, max(enough, timed / _bins_for_exact_times(timed)))
            )
        statistic, df, contrasts = _chi_square(tally)
        warn(*_cautions(tally, df, enough))
        corrected = _corrected(statistic, df, contrasts, tally, estimate, fit_data) if estimate.pseudo else None
    table = _table(tally, estimate, cohort.rows.weights is not None, [*cautions, *estimate.cautions])
    if corrected is not None:
        return DesignGoodnessOfFit(table, **vars(corrected))
    return GoodnessOfFit(table, statistic, df, float(chdtrc(df, statistic)) if df else np.nan)


def _table(tally: Tally, estimate: Estimate, weighted: bool, notes: list[Note]) -> pd.DataFrame:
    table = labelled(tally.labels, {"observed": tally.observed, "expected": tally.expected})
    columns = dict.fromkeys(table.columns, SETTING) | {
        "time_lower": Column("setting", "After cycle"),
        "time": Column("setting", "Up to cycle"),
        "observed": Column("count", "Observed"),
        "expected": Column("number", "Expected"),
    }
    if weighted:
        columns["observed"] = Column("weighted sum", "Observed, weighted")
        columns["expected"] = Column("number", "Expected, weighted")
        notes = [_WEIGHTED, *notes]
    if estimate.structure.reasons:
        columns["outcome"] = Column("setting", "Outcome")
    codes = value_labels(estimate.structure.meanings)
    return described(table, "goodness_of_fit", columns, notes=notes, titles=estimate.titles, codes=codes)


def _tally(
    estimate: Estimate, fit_data: FitData, bins: Sequence[float] | None, exact: np.ndarray, continuous: bool
) -> Tally:
    """Count the observed and expected outcomes, in whichever way suits the study's layout and follow-up."""
    cohort = fit_data.cohort
    finest, table = _finest_edges(cohort, exact, continuous), not cohort.layout.has_couples
    if table and bins is None:
        tally = tally_at_risk(estimate, fit_data, None, finest, False, list(cohort.rows.values))
        arm = cohort.roles.get("arm")
        if arm is not None and arm not in tally.labels and cohort.couples.position is not None:
            tally.labels.insert(0, arm, fit_data.study._cells(arm, cohort.couples.position[2 * tally.group]))
        return tally
    edges = _default_edges(cohort, exact, finest) if bins is None else _given_edges(bins, cohort, exact, continuous)
    if estimate.structure.reasons:
        return tally_outcomes(estimate, fit_data, np.union1d(edges, finest[-1:]))
    inner = edges[edges < (cohort.sampling.truncate_at or np.inf)]
    if not (table or estimate.structure.treatments) and len(inner) and _followed_alike(cohort, inner[-1]):
        return tally_multinomial(estimate, fit_data, inner)
    timed = bool(exact.any() and (exact == cohort.couples.event).all())
    treatment = estimate.model.info.treatment
    by = list(cohort.rows.values) if table else [treatment] if treatment else []
    return tally_at_risk(estimate, fit_data, np.union1d(edges, finest[-1:]), finest, timed, by)


def _followed_alike(cohort: Cohort, until: float) -> bool:
    """Whether every couple's chance of each bin is known at its entry, so that the counts are multinomial."""
    return bool(
        not cohort.repeated  # An attempt's chances depend on how the earlier ones ended.
        and np.ptp(cohort.couples.entry) == 0
        and (cohort.couples.time[~cohort.couples.event] >= until).all()
        and (cohort.rows.at_risk is None or cohort.rows.at_risk.all())
        and not any(varies(cohort, column).any() for column in cohort.rows.values.values())
        and (cohort.rows.weights is None or not varies(cohort, cohort.rows.weights).any())
    )


def _merge(tally: Tally, bins: np.ndarray) -> Tally:
    """Add up the cells that have the same number in `bins`."""
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    last = np.append(first[1:], len(bins)) - 1
    observed, expected, slopes, variance = (
        np.add.reduceat(part, first) for part in (tally.observed, tally.expected, tally.slopes, tally.variance)
    )
    return replace(
        tally,
        labels=tally.labels.iloc[first].assign(time=tally.labels["time"].to_numpy()[last]),
        group=tally.group[first],
        observed=observed,
        expected=expected,
        slopes=slopes,
        variance=variance if variance.ndim == 1 else np.add.reduceat(variance, first, axis=1),
        residuals=None if tally.residuals is None else np.add.reduceat(tally.residuals, first, axis=1),
    )


def _chi_square(tally: Tally) -> tuple[float, int, np.ndarray]:
    """Return the statistic, its degrees of freedom, and the matrix C for which it is the sum of (residuals C)^2."""
    residuals, variances, contrasts = tally.observed - tally.expected, tally.variance, np.eye(len(tally.observed))
    if variances.ndim == 2:
        variances, contrasts = np.linalg.eigh(variances)
    random = variances > max(_NO_VARIANCE, 1e-12 * variances.max())
    impossible = (np.abs(residuals @ contrasts[:, ~random]) > 0.01).any()
    contrasts, df = contrasts[:, random] / np.sqrt(variances[random]), int(random.sum())
    slopes = contrasts.T @ tally.slopes
    if slopes.size:
        # Estimating the parameters leaves these contrasts with the covariance I - slopes information^-1 slopes'. Each
        # direction that it shrinks is scaled back up, or loses its degree of freedom if almost no variance is left.
        amounts, axes = np.linalg.eigh(tally.information)
        informed = amounts > 1e-10 * amounts[-1]
        directions, taken, _ = np.linalg.svd(slopes @ axes[:, informed] / np.sqrt(amounts[informed]), False)
        left = 1 - taken**2
        kept = left > _LEAST_VARIANCE_LEFT
        contrasts += (contrasts @ directions[:, kept] * (left[kept] ** -0.5 - 1)) @ directions[:, kept].T
        df -= int((~kept).sum())
    return np.inf if impossible else float(((residuals @ contrasts) ** 2).sum()), df, contrasts


def _corrected(
    chi_square: float, df: int, contrasts: np.ndarray, tally: Tally, estimate: Estimate, fit_data: FitData
) -> DesignTest:
    """Rao and Scott's second-order correction, as an F statistic (Thomas and Rao 1987)."""
    if not df:
        return DesignTest(0.0, 0, np.nan, estimate.df, chi_square, np.nan)
    residuals = tally.residuals - fit_data.influence @ tally.slopes.T
    deviations = Units(fit_data.cohort).deviations(residuals @ contrasts)
    effects = np.linalg.eigvalsh(deviations.T @ deviations)
    statistic = float(chi_square / effects.sum())
    numerator_df = min(_huynh_feldt(satterthwaite_df(effects), estimate.df), df)
    p_value = f_p_value(statistic, numerator_df, numerator_df * estimate.df)
    return DesignTest(
        statistic, numerator_df, p_value, numerator_df * estimate.df, chi_square, float(effects.sum() / df)
    )


def _huynh_feldt(df: float, design_df: float) -> float:
    """Correct the bias of Satterthwaite's degrees of freedom, by the formula of Huynh and Feldt (1976).

    Design effects that are estimated from few clusters differ more than the true ones do. With a dozen bins and a dozen
    clusters, a test at 5% would otherwise reject a true model only about 1% of the time.
    """
    if np.isinf(design_df) or design_df < df + 1e-6:
        return df
    return ((design_df + 1) * df - 2) / (design_df - df)


def _cautions(tally: Tally, df: int, enough: float) -> list[Note]:
    if not df:
        sentence = (
            "The model has a parameter for every bin, so it matches them whatever the data, and there is no test of "
            "fit. Give more bins, or test it against a richer model with {lr_test}."
        )
        paper = "The model has a parameter for every group of times, so there is no test of fit."
        return [caution("saturated", sentence, paper=paper, lr_test=call("jf.lr_test"))]
    variances = tally.variance if tally.variance.ndim == 1 else tally.variance.diagonal()
    expected = tally.expected[variances > _NO_VARIANCE]
    small = int((expected < enough).sum())
    if expected.min() < enough / _ENOUGH or small > len(expected) / 5:  # Cochran's rule
        sentence = (
            "In {small} of the {bins} bins fewer than {enough:g} are expected (the least is {least:.2g}), so the "
            "test's p-value is rough. Give wider bins, as in {example}."
        )
        paper = "The P value is approximate, since fewer than {enough:g} are expected in {small} of the {bins} groups."
        facts = {"small": small, "bins": len(expected), "enough": round(enough, 1), "least": float(expected.min())}
        return [caution("sparse_bins", sentence, paper=paper, example=keyword("bins", [1, 2, 3, 6, 12]), **facts)]
    return []


def _evenly_spaced(times: np.ndarray, amounts: np.ndarray, most: int) -> np.ndarray:
    """Choose at most `most` of the sorted times, including the last, with about equal `amounts` between them."""
    if len(times) <= most:
        return times
    total = np.cumsum(amounts)
    return np.unique([*times[np.searchsorted(total, total[-1] * np.arange(1, most) / most)], times[-1]])


def _bins_for_exact_times(conceptions: float) -> int:
    """The number of bins for this many exact times: Moore's 2 n^(2/5), up to a limit."""
    return min(int(2 * conceptions**0.4) + 1, _MOST_BINS // 4)


def _finest_edges(cohort: Cohort, exact: np.ndarray, continuous: bool) -> np.ndarray:
    """The finest bin edges that split no couple's interval of conception. `exact` marks the times known exactly."""
    couples = cohort.couples
    top = cohort.longest
    if not continuous and not cohort.grouped:
        return np.arange(couples.entry.min() + 1, top + 1)
    by_interval = couples.event & ~exact
    ends = [couples.lower[by_interval], couples.time[by_interval], [top]]
    if by_interval.any():  # so that follow-up ends on a cut wherever it can
        censored = np.unique(couples.time[~couples.event])
        ends.append(_evenly_spaced(censored, np.ones(len(censored)), _MOST_BINS if continuous else MAX_CYCLES))
    if exact.any():  # Cut halfway between exact times, since they may have been rounded.
        times, place = np.unique(couples.time[exact], return_inverse=True)
        events = np.bincount(place, couples.counts[exact])
        between = np.append((times[:-1] + times[1:]) / 2, top)
        ends.append(_evenly_spaced(between, events, 4 * _bins_for_exact_times(events.sum())))
    times = np.unique(np.concatenate(ends))
    return times[(times > couples.entry.min()) & ~_splits(cohort, exact, times)]


def _splits(cohort: Cohort, exact: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, whether it lies strictly inside the interval in which some couple conceived."""
    by_interval = cohort.couples.event & ~exact
    begun = np.searchsorted(np.sort(cohort.couples.lower[by_interval]), times, "left")
    return begun > np.searchsorted(np.sort(cohort.couples.time[by_interval]), times, "right")


def _default_edges(cohort: Cohort, exact: np.ndarray, finest: np.ndarray) -> np.ndarray:
    couples = cohort.couples
    if len(finest) == 1 and cohort.grouped:
        raise ModelError(
            "The couples' intervals overlap so that no time divides them into bins, and there is nothing to count. "
            f"Test the model against a richer one with {call('jf.lr_test')}."
        )
    distinct = len(np.unique(couples.time[exact]))
    if 0 < distinct < min(couples.counts @ exact / 2, 2 * _MOST_BINS):
        sentence = (
            "The times are taken as exact, but many are tied, so the test of fit cuts halfway between them. If they "
            "stand for intervals, give the intervals' upper ends as {bins}, or the test may reject a good model."
        )
        paper = "Many of the exact times are tied, so the test of fit may reject a good model."
        warn(caution("tied_times", sentence, paper=paper, bins=keyword("bins")))
    place = np.searchsorted(finest, np.minimum(couples.time, finest[-1]))
    return _evenly_spaced(finest, np.bincount(place, couples.counts * couples.event, len(finest)), _MOST_BINS)


def _given_edges(bins: Any, cohort: Cohort, exact: np.ndarray, continuous: bool) -> np.ndarray:
    """Check the user's `bins`, and keep the edges that fall within the study's follow-up."""
    try:
        edges = np.array(list(bins), float) if not isinstance(bins, str) else np.zeros(0)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or not 0 < len(edges) <= 1000 or not (edges > 0).all() or (edges[1:] < edges[:-1]).any():
        raise ModelError(
            "bins must list the last cycle of each bin, in rising order and at most 1,000, such as [1, 2, 3, 6, 12]."
        )
    if not continuous and (edges != np.floor(edges)).any():
        raise ModelError("bins must be whole cycles, since this model counts time in cycles.")
    edges = np.unique(np.minimum(edges[edges > cohort.couples.entry.min()], cohort.longest))
    if not len(edges):
        raise ModelError("All the bins end before any couple entered. Cycles count from the start of trying.")
    inside = _splits(cohort, exact, edges)
    if inside.any():
        allowed = ", ".join(f"{time:g}" for time in _finest_edges(cohort, exact, continuous)[:30])
        raise ModelError(
            f"bins has {edges[inside][0]:g}, which lies inside a grouped time, so it is not known on which side those "
            f"couples conceived. Choose from {allowed}."
        )
    return edges


def _merged_bins(group: np.ndarray, expected: np.ndarray, enough: float) -> np.ndarray:
    """Number each cell's bin, joining neighbours within a group until `enough` conceptions are expected.

    Any cells left over at the end of a group join its last bin.
    """
    bins, count = np.zeros(len(group), int), 0
    for cells in np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1):
        first, held = count, 0.0
        for cell in cells:
            bins[cell], held = count, held + expected[cell]
            if held >= enough:
                count, held = count + 1, 0.0
        count = max(count, first + 1)
        bins[cells] = np.minimum(bins[cells], count - 1)
    return bins
