"""The time to pregnancy from current durations, with no model (Weinberg and Gladen 1986, section 6).

The chance g(t) of being found in cycle t is S(t - 1) / E(T). So g cannot rise, S(t) = g(t + 1) / g(1), and
E(T) = 1 / g(1). Where attempts are also given up, g(t) / G(t - 1) takes the place of g(t), and E(T) is the sum of S.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, stdtrit

from jaxfecund.analyses.descriptive.risk_sets import (
    Design,
    Spells,
    boundaries,
    group_phrases,
    select,
    split,
    with_keys,
    withheld,
)
from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.progress import check_seed
from jaxfecund.models.base import refuse_varying
from jaxfecund.notes import Note, caution, held_back, information, recorded, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import offenders, require_cycles
from jaxfecund.study.cohort import Cohort, Sampling
from jaxfecund.study.sampling import Resampler, Units
from jaxfecund.study.stopping import design_assumptions, log_persisting
from jaxfecund.study.study import Study, column_labels
from jaxfecund.tables import CYCLE, SETTING, described, estimate_column

_COLUMNS = ("cycle", "survival", "lower", "upper")
_REPLICATES = 1000
_FEW = 10  # couples in cycle 1; with fewer, the bootstrap's intervals hold the truth too seldom
_LEAST_LOG = -300.0  # of G, by which shares are divided


def duration_curve(
    study: Study, by: str | Sequence[str] | None = None, *, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """By `cycle`, the `survival` of the time to pregnancy that current durations imply, with `lower` and `upper`.

    The shares of couples in each cycle are made to fall by antitonic regression, with any weights. Intervals are the
    percentiles of 1,000 bootstrap replicates, of which number i is drawn from (seed, i). With clusters they reach
    as far as Student's t does. A group with fewer than 10 couples in cycle 1, or at most two clusters, has none.

    `attrs` has the `mean` time to pregnancy, `mean_lower` and `mean_upper`, each a dict by group if there is a `by`;
    and the `seed` and `notes`. With `truncate_at`, the mean is that of the time cut off at that limit. With
    `stopping`, it is cut off at the longest duration, and is NaN if that is censored.
    """
    normal_quantile(level)
    cohort, seed = select(study, by, _COLUMNS), check_seed(seed)
    _require_durations(cohort)
    keys, groups = split(cohort)
    phrases = group_phrases(cohort, keys)
    counters = [_Counter(spells, cohort.sampling, where) for spells, where in zip(groups, phrases, strict=True)]
    with held_back():  # the resampler gives the same cautions
        units = Units(cohort)
    designs = [Design(cohort, units, spells) for spells in groups]
    with recorded() as cautions:
        resampler = Resampler(cohort)
        for counter in counters:
            counter.warn_of_first_cycle()
    replicates: list[list[np.ndarray]] = [[] for _ in groups]
    for i in range(_REPLICATES):
        multipliers = resampler.draw(np.random.default_rng([seed, i]), 1)[0]
        for counter, own in zip(counters, replicates, strict=True):
            own.append(counter.estimate(multipliers))

    tables, means = [], {}
    for (_, key), counter, design, own in zip(keys.iterrows(), counters, designs, replicates, strict=True):
        estimates = counter.estimate(np.ones(len(cohort)))
        limits = np.full((2, len(estimates)), np.nan)
        if counter.first_cycle >= _FEW and not design.too_few:
            limits = _percentiles(own, design.df, level)
        results = np.vstack([estimates, limits])
        if not counter.has_mean:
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
        notes=[*cohort.notes, *cautions, *withheld(cohort, too_few), *_assumptions(cohort)],
        titles=column_labels(study, cohort.rows.values),
        codes=value_labels(cohort.meanings),
        groups=list(keys.columns),
    )
    for k, name in enumerate(("mean", "mean_lower", "mean_upper")):
        table.attrs[name] = {key: own[k] for key, own in means.items()} if len(keys.columns) else means[()][k]
    table.attrs["seed"] = seed
    return table


def _percentiles(replicates: list[np.ndarray], df: float, level: float) -> np.ndarray:
    """Those that would be the limits by Student's t if the replicates were normal. NaN where they would be equal."""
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


class _Counter:
    """One group's durations, on the cycles or the groups of cycles in which they are known."""

    def __init__(self, spells: Spells, sampling: Sampling, where: list[Note]) -> None:
        # A couple has one spell that ends its record; any others add nothing.
        self.spells = spells = spells.take(np.flatnonzero(np.append(np.diff(spells.owner) != 0, True)))
        if not spells.event.any():
            raise DataError("every duration in a group is censored. event is 1 where the duration is known exactly.")
        self.edges, self.where = boundaries([spells]), where
        if self.edges[1] > 1:
            raise ModelError(
                f"With no model all rests on the share in cycle 1, but the first {self.edges[1]} cycles are one group"
                f"{' '.join(where)}. Fit a model such as BetaGeometric, which allows for the grouping."
            )
        self.period = np.searchsorted(self.edges, spells.stop, "right") - 1  # the last that it covers whole
        self.first_cycle = float(spells.count[spells.event & (self.period == 1)].sum())  # the couples found in it
        # Nothing is known of the cycle after the last, unless it could have been seen and nobody can be in it.
        complete = spells.event[spells.stop == spells.stop.max()].all()
        self.closed = complete and self.edges[-1] != sampling.truncate_at
        # The share beyond the last cycle gives the sum of S G there, and so the sum of S only if G is 1.
        self.has_mean = complete or not any(sampling.stopping)
        persisting = np.exp(np.maximum(log_persisting(sampling.stopping, np.arange(self.edges[-1] + 1)), _LEAST_LOG))
        self.persisting = np.add.reduceat(persisting, self.edges)  # G summed over each period, and then G at the end

    def estimate(self, multipliers: np.ndarray) -> np.ndarray:
        """The mean, and then S(1), S(2) and so on. Censored durations are shared out as by Kaplan and Meier."""
        spells, widths = self.spells, np.diff(self.edges)
        amount = spells.amount * multipliers[spells.owner]
        ending = np.bincount(self.period, amount * spells.event, len(self.edges))[1:]
        reaching = np.bincount(self.period, amount, len(self.edges))[::-1].cumsum()[::-1][1:]
        hazard = np.divide(ending, reaching, out=np.zeros(len(widths)), where=reaching > 0)
        shares = np.append(hazard, 1) * np.append(1, np.cumprod(1 - hazard))  # the last is of all later cycles
        heights = shares / self.persisting
        falling = isotonic_regression(heights[:-1], weights=self.persisting[:-1], increasing=False).x.repeat(widths)
        later = np.append(falling[1:], [0.0] * int(self.closed))
        return np.append(falling.sum() + heights[-1], later) / (falling[0] or np.nan)

    def warn_of_first_cycle(self) -> None:
        if self.first_cycle < _FEW:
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
