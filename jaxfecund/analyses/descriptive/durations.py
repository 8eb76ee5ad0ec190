"""The distribution of the time to pregnancy from current durations, with no model (Weinberg and Gladen 1986).

By their section 6, a couple is found in cycle t with chance g(t) = S(t - 1) / E(T). So g cannot rise, S(t) = g(t + 1) /
g(1), and E(T) = 1 / g(1). If couples also give up, let G(t) be the chance of not having given up by cycle t. Then g(t)
/ G(t - 1) takes the place of g(t), and E(T) is the sum of S.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array
from scipy.special import ndtr, stdtrit

from jaxfecund.analyses.descriptive.risk_sets import (
    GroupDesign,
    RiskPeriods,
    cohort_by,
    group_phrases,
    missing_interval_notes,
    period_edges,
    split_groups,
    with_keys,
)
from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.batches import check_seed
from jaxfecund.notes import Note, caution, held_back, information, recorded, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import offenders, refuse_varying, require_cycles
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Resampler, Units
from jaxfecund.study.stopping import design_assumptions, log_persisting
from jaxfecund.study.study import Study, column_labels
from jaxfecund.tables import CYCLE, SETTING, described, estimate_column

_COLUMNS = ("cycle", "survival", "lower", "upper")
_REPLICATES = 1000
# With fewer couples than this in cycle 1, the bootstrap's intervals cover the truth too seldom.
_FEWEST_IN_FIRST_CYCLE = 10
_LEAST_LOG = -300.0  # The shares are divided by G, so log G is kept above this.


def duration_curve(
    study: Study, by: str | Sequence[str] | None = None, *, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate the distribution of the time to pregnancy from current durations, with no model.

    A couple who is still trying is found in cycle t with chance g(t) = S(t - 1) / E(T), which cannot rise (Weinberg and
    Gladen 1986). The weighted shares in each cycle are made to fall by antitonic regression, and then S(t) = g(t + 1) /
    g(1). So everything rests on the share in cycle 1, which surveys report badly. Use the curve to check a model more
    than to replace one.

    Intervals are the percentiles of 1,000 bootstrap replicates. With clusters they are widened as Student's t would be.
    A group has none if fewer than 10 of its couples are in cycle 1, or if it lies in at most two clusters. Nor has a
    cycle in which the replicates do not vary.

    Args:
        study: a study with `design="current_duration"`, in which cycle 1 is not grouped with later cycles.
        by: a column, or a list of columns, that defines groups.
        seed: the bootstrap's seed. By default a fresh one is drawn.
        level: the confidence level.

    Returns:
        A data frame with the columns of `by`, `cycle`, `survival`, `lower` and `upper`. The curve stops a cycle before
        the last that could be seen, and a group of cycles has its average. Its `attrs` have the `seed`, the `notes`,
        and the `mean` time to pregnancy with `mean_lower` and `mean_upper`, each a dict by group if there is a `by`.
        With `truncate_at`, the mean is that of the time cut off at that limit. With `stopping`, it is cut off at the
        longest duration, and is NaN if that duration is censored.

    Example:
        >>> df = {"cycle": [1, 2, 3, 4, 5, 6], "women": [90, 55, 31, 34, 18, 12]}
        >>> survey = jf.Study.from_couples(df, time="cycle", event=True, counts="women", design="current_duration")
        >>> jf.duration_curve(survey, seed=1)["survival"].round(2).tolist()
        [0.61, 0.36, 0.36, 0.2, 0.13, 0.0]
    """
    normal_quantile(level)
    cohort, seed = cohort_by(study, by, _COLUMNS), check_seed(seed)
    _require_durations(cohort)
    keys, groups = split_groups(cohort)
    phrases = group_phrases(cohort, keys)
    durations = [_GroupDurations(spells, cohort, where) for spells, where in zip(groups, phrases, strict=True)]
    with held_back():  # The resampler gives the same cautions.
        units = Units(cohort)
    designs = [GroupDesign(cohort, units, spells) for spells in groups]
    with recorded() as cautions:
        resampler = Resampler(cohort)
        for group in durations:
            group.warn_of_first_cycle()
    replicates: list[list[np.ndarray]] = [[] for _ in groups]
    for i in range(_REPLICATES):
        multipliers = resampler.draw(np.random.default_rng([seed, i]), 1)[0]
        for group, own in zip(durations, replicates, strict=True):
            own.append(group.estimate(multipliers))

    tables, means = [], {}
    for (_, key), group, design, own in zip(keys.iterrows(), durations, designs, replicates, strict=True):
        estimates = group.estimate(np.ones(len(cohort)))
        limits = np.full((2, len(estimates)), np.nan)
        if group.first_cycle >= _FEWEST_IN_FIRST_CYCLE and not design.too_few:
            limits = _percentiles(own, design.df, level)
        results = np.vstack([estimates, limits])
        if not group.has_mean:
            results[:, 0] = np.nan
        tables.append(pd.DataFrame(dict(zip(_COLUMNS, (np.arange(1, len(estimates)), *results[:, 1:]), strict=True))))
        means[key.iloc[0] if len(key) == 1 else tuple(key)] = results[:, 0].tolist()
    too_few = [where for where, design in zip(phrases, designs, strict=True) if design.too_few]
    method = f"percentiles of {_REPLICATES:,} bootstrap replicates"
    if any(np.isfinite(design.df) for design in designs):
        method += " of the clusters, widened as by Student's t distribution"
    table = described(
        with_keys(keys, tables),
        "duration_curve",
        dict.fromkeys(keys.columns, SETTING)
        | {"cycle": CYCLE, "survival": estimate_column("Probability of not having conceived")},
        level=float(level),
        method=method,
        notes=[*cohort.notes, *cautions, *missing_interval_notes(cohort, too_few), *_assumptions(cohort)],
        titles=column_labels(study, cohort.rows.values),
        codes=value_labels(cohort.meanings),
        groups=list(keys.columns),
    )
    for k, name in enumerate(("mean", "mean_lower", "mean_upper")):
        table.attrs[name] = {key: own[k] for key, own in means.items()} if len(keys.columns) else means[()][k]
    table.attrs["seed"] = seed
    return table


def _percentiles(replicates: list[np.ndarray], df: float, level: float) -> np.ndarray:
    """Percentile limits that would equal those of Student's t if the replicates were normal.

    They are NaN where the replicates do not vary.
    """
    tail = ndtr(stdtrit(df, (1 - level) / 2))
    lower, upper = limits = np.nanquantile(replicates, [tail, 1 - tail], axis=0)
    return np.where(np.isclose(lower, upper, rtol=1e-10, atol=0), np.nan, limits)


def _require_durations(cohort: Cohort) -> None:
    if cohort.sampling.design != "current_duration":
        raise ModelError(
            f"duration_curve is for a study with {keyword('design', 'current_duration')}, and this one is "
            f"{cohort.sampling.design}. For couples who were followed until they conceived, use "
            f"{call('jf.life_table')}."
        )
    require_cycles(cohort)
    refuse_varying(cohort, cohort.rows.values, "Group current durations by a column that has one value a couple.")
    if cohort.couples.entry.any():
        raise ModelError(
            f"With no model all rests on the share in cycle 1, in which {offenders(cohort, cohort.couples.entry > 0)} "
            "could not have been found. Fit a model such as BetaGeometric, which reaches back to cycle 1."
        )
    if cohort.rows.at_risk is not None and not cohort.rows.at_risk.all():
        raise ModelError("Current durations cannot have cycles not at risk. Count only the cycles at risk in the time.")


class _GroupDurations:
    """One group's durations, arranged by the periods in which they are known: cycles, or groups of cycles."""

    def __init__(self, spells: RiskPeriods, cohort: Cohort, where: list[Note]) -> None:
        sampling = cohort.sampling
        # Only each couple's last spell is needed, since that gives its duration.
        spells = spells.take(np.flatnonzero(np.append(np.diff(spells.owner) != 0, True)))
        if not spells.event.any():
            raise DataError("every duration in a group is censored. event is 1 where the duration is known exactly.")
        self.edges, self.where = period_edges([spells]), where
        if self.edges[1] > 1:
            raise ModelError(
                f"With no model all rests on the share in cycle 1, but the first {self.edges[1]} cycles are one group"
                f"{' '.join(where)}. Fit a model such as BetaGeometric, which allows for the grouping."
            )
        # the last period that each spell covers fully
        period = np.searchsorted(self.edges, spells.stop, "right") - 1
        self.first_cycle = float(spells.count[spells.event & (period == 1)].sum())  # the couples found in cycle 1
        # Times the couples' multipliers, this gives each period's censored total, and then each period's known total.
        cell = period + len(self.edges) * spells.event
        self.tally = csr_array((spells.amount, (cell, spells.owner)), shape=(2 * len(self.edges), len(cohort)))
        # The share in the cycle after the last is known only if the longest duration is not censored and is short of
        # `truncate_at`. That share is then 0, and so the curve ends at 0.
        complete = spells.event[spells.stop == spells.stop.max()].all()
        self.ends_at_zero = complete and self.edges[-1] != sampling.truncate_at
        # The share beyond the last cycle gives the sum of S * G over those cycles. That is the sum of S only if G is 1.
        self.has_mean = complete or not any(sampling.stopping)
        persisting = np.exp(np.maximum(log_persisting(sampling.stopping, np.arange(self.edges[-1] + 1)), _LEAST_LOG))
        # This is G summed over each period, followed by G at the end of the last.
        self.persisting = np.add.reduceat(persisting, self.edges)

    def estimate(self, multipliers: np.ndarray) -> np.ndarray:
        """The mean, followed by S(1), S(2) and so on, with each couple weighted by its bootstrap multiplier.

        Censored durations are redistributed to the right, as in the Kaplan-Meier estimate.
        """
        widths = np.diff(self.edges)
        censored, ending = (self.tally @ multipliers).reshape(2, -1)[:, 1:]
        reaching = (censored + ending)[::-1].cumsum()[::-1]
        hazard = np.divide(ending, reaching, out=np.zeros(len(widths)), where=reaching > 0)
        shares = np.append(hazard, 1) * np.append(1, np.cumprod(1 - hazard))  # The last is that of all later cycles.
        density = shares / self.persisting
        falling = isotonic_regression(density[:-1], weights=self.persisting[:-1], increasing=False).x.repeat(widths)
        later = np.append(falling[1:], 0.0) if self.ends_at_zero else falling[1:]
        return np.append(falling.sum() + density[-1], later) / (falling[0] or np.nan)

    def warn_of_first_cycle(self) -> None:
        if self.first_cycle < _FEWEST_IN_FIRST_CYCLE:
            warn(
                caution(
                    "few_in_first_cycle",
                    "the whole curve and its mean rest on the share of couples in cycle 1, and there are only "
                    "{couples:,.0f}{where}, too few for intervals. Fit a model such as BetaGeometric.",
                    paper="The curve and its mean rest on the share of couples in cycle 1, which held only "
                    "{couples:count:couple}{where}, too few for intervals.",
                    couples=self.first_cycle,
                    where=self.where,
                )
            )


def _assumptions(cohort: Cohort) -> Iterator[Note]:
    yield design_assumptions(cohort.sampling.stopping)
    if any(cohort.sampling.stopping):
        yield information(
            "mean_with_stopping",
            "The mean is that of the time to pregnancy cut off at the longest duration. It has no value if that is "
            "censored, since the couples beyond it cannot be corrected for stopping: give {truncate_at} instead.",
            paper="The mean was that of the time to pregnancy restricted to the longest duration.",
            truncate_at=keyword("truncate_at"),
        )
    elif cohort.sampling.truncate_at is not None:
        yield information(
            "mean_cut_off",
            "The mean is that of the time to pregnancy cut off at {limit:g} cycles, the study's limit.",
            paper="The mean was that of the time to pregnancy restricted to {limit:g} cycles, the study's limit.",
            limit=cohort.sampling.truncate_at,
        )
    else:
        yield information(
            "attempts_end_in_conception",
            "The curve and its mean take no couple to be sterile.",
            paper="No couple was assumed to be sterile.",
        )
    if cohort.grouped:
        yield information(
            "average_within_groups",
            "Within a group of cycles, the curve is the group's average.",
            paper="Durations that were reported as a range of cycles were spread evenly over that range.",
        )
