"""Scoring a fit's predicted risks against what happened, by Harrell's c, the Brier score and calibration.

Risks are passed around as log(-log(1 - risk)), which keeps risks that are very close to 1 distinct.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive.life_tables import tabulate
from jaxfecund.analyses.descriptive.risk_sets import (
    MAX_GROUPS,
    Periods,
    design_units,
    is_clustered,
    period_edges,
    split_groups,
)
from jaxfecund.analyses.validation.held_out import Fold, changing_days, draw_folds, fitted_without, logliks_of, risks_of
from jaxfecund.errors import DataError, ModelError, Status, counted
from jaxfecund.inference.batches import check_count
from jaxfecund.inference.estimate import Estimate, FitData, unit_factors, unit_weights
from jaxfecund.inference.prediction.newdata import as_fitted
from jaxfecund.inference.prediction.predictions import Estimand
from jaxfecund.inference.pure import structure_for
from jaxfecund.inference.uncertainties import CLOGLOG
from jaxfecund.models.base import Assembly, Model
from jaxfecund.notes import Note, Private, caution, information, recorded, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders, plain_number, record_noun
from jaxfecund.study.cohort import Cohort, Survey
from jaxfecund.tables import Column, described, estimate_column

_TIE = 1e-11  # Risks this close differ only by rounding.
_SPARSE_REMEDY = "Group the baseline, as in baseline=[1, 2, 4, 7], merge rare levels, or fit with a penalty."
_CALIBRATION = {
    "couples": Column("count", "Couples"),
    "conceptions": Column("count", "Conceptions"),
    "predicted": Column("number", "Predicted"),
    "observed": estimate_column("Observed"),
}
_OWN_COUPLES = information(
    "apparent_scores",
    "The scores are for the couples to whom the model was fitted, so they flatter it.",
    paper="Predictions were assessed in the couples to whom the model was fitted, so the measures are optimistic.",
)
_OTHER_COUPLES = information(
    "external_scores",
    "The scores are for the couples of the study that was given.",
    paper="Predictions were assessed in a separate sample, without refitting the model.",
)


class ObservedOutcomes:
    """Who conceived and who failed in each period up to a horizon. Its methods score any risks against that."""

    def __init__(self, cohort: Cohort, horizon: float, after: float) -> None:
        self.cohort, self.horizon, self.after = _on_whole_numbers(cohort.with_rows(values={}), horizon, after)
        (self.spells,) = split_groups(self.cohort)[1]
        edges = period_edges([self.spells])
        if self.horizon < edges[-1] and self.horizon not in edges:
            raise DataError(
                f"{keyword('cycles', plain_number(horizon))} falls inside a group of times, so it is not known who had "
                "conceived by then. Move it to the end of a group."
            )
        self.periods = Periods(self.spells, edges)
        # The periods that are scored run from `first` up to but not including `end`.
        self.first, self.end = np.searchsorted(edges, [self.after, self.horizon], "right") - 1
        self.horizon_is_reached = self.horizon <= edges[-1]
        # A spell fails its periods up to but not including this one.
        self.failed = self.periods.end - self.spells.event
        self.conceived = self.spells.event & (self.failed < self.end)

    def concordance(self, risks: np.ndarray) -> float:
        """Harrell's c: each conception against every couple who failed that cycle, with a tie in risk as a half."""
        spells, ranks = self.spells, _ranks(risks)[self.spells.owner]
        when, own_rank = self.failed[self.conceived], ranks[self.conceived]
        limits = np.column_stack([own_rank, own_rank + 1, np.full(len(own_rank), ranks.max() + 1)])
        # A spell failed period t if its failures end after t and do not begin after t. So each spell is entered twice,
        # at the end of its failures and, with a negative amount, at their beginning.
        ends, amounts = np.append(self.failed, self.periods.first), np.append(spells.amount, -spells.amount)
        lower, no_higher, pairs = spells.amount[self.conceived] @ _later_and_lower(
            np.minimum(ends, self.end), np.tile(ranks, 2), amounts, when, limits
        )
        comparable = self.periods.failures[when].any()
        return float((lower + no_higher) / 2 / pairs) if comparable else np.nan

    def brier(self, risks: np.ndarray) -> tuple[float, float]:
        """The Brier score, and that of giving every couple the life table's risk.

        Each known outcome is weighted by the probability mass that the life table gives it. With censoring alone, that
        is the inverse probability of censoring weight (Graf and others 1999).
        """
        at_risk, events = (part[self.first : self.end] for part in (self.periods.at_risk, self.periods.events))
        with np.errstate(divide="ignore", invalid="ignore"):
            survival = np.append(1, np.cumprod(1 - events / at_risk))
            survival[np.logical_or.accumulate(survival == 0)] = 0
            weights = np.append(np.zeros(self.first), np.where(survival[:-1] == 0, 0, survival[:-1] / at_risk))
        if np.isnan(survival[-1]) or (survival[-1] and not self.horizon_is_reached):
            return np.nan, np.nan
        spells, chances = self.spells, CLOGLOG.natural(risks)[self.spells.owner]
        failed_last = (self.periods.first < self.end) & (self.failed >= self.end)
        loss_of_conceivers = (spells.amount * (1 - chances) ** 2)[self.conceived] @ weights[self.failed[self.conceived]]
        loss_of_others = (spells.amount * chances**2)[failed_last].sum() * weights[-1]
        return float(loss_of_conceivers + loss_of_others), float(survival[-1] * (1 - survival[-1]))

    def calibration(self, risks: np.ndarray, groups: int, level: float) -> pd.DataFrame:
        """Form groups of about equal size by risk, and set each one's mean risk beside its life table's."""
        cohort, ranks = self.cohort, _ranks(risks)
        amounts = cohort.couples.counts
        if cohort.rows.weights is not None:
            amounts = amounts * cohort.rows.weights[cohort.offsets[:-1]]
        sizes = np.bincount(ranks, amounts)
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        group = ranks if len(sizes) <= groups else np.minimum(middles * groups, groups - 1).astype(int)[ranks]
        cohort = cohort.with_rows(values={"group": group[cohort.owner]})
        keys, spells = split_groups(cohort)
        tables = tabulate(cohort, keys, spells, design_units(cohort), level)[0]
        chances, rows = CLOGLOG.natural(risks), []
        for key, table in zip(keys["group"], tables, strict=True):
            members = group == key
            counts = cohort.couples.counts * members
            conceptions = (counts * cohort.couples.event) @ (cohort.couples.time <= self.horizon)
            predicted = amounts[members] @ chances[members] / (amounts[members].sum() or np.nan)
            rows.append((counts.sum(), conceptions, predicted, *self._observed(table)))
        columns = ["couples", "conceptions", "predicted", "observed", "lower", "upper"]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="group"), columns)

    def _observed(self, table: pd.DataFrame) -> tuple[float, ...]:
        """A group's cumulative chance at the horizon, with its limits.

        They are NaN unless the group was followed from the start to the horizon, or until all of it had conceived.
        """
        begins = table["time_lower"].iloc[0] if "time_lower" in table else table["cycle"].iloc[0] - 1
        rows = table[table["cycle"] <= self.horizon]
        if begins > self.after or not len(rows):
            return np.nan, np.nan, np.nan
        last = rows.iloc[-1]
        known = last["cycle"] == self.horizon or last["cumulative"] == 1
        return tuple(last[["cumulative", "lower", "upper"]] if known else [np.nan] * 3)


def _on_whole_numbers(cohort: Cohort, horizon: float, after: float) -> tuple[Cohort, float, float]:
    """Replace fractional times by their ranks, since the scores depend only on the order of the times."""
    couples, rows = cohort.couples, cohort.rows
    times = np.concatenate([couples.entry, couples.time, rows.stop, [0, horizon, after]])
    if not (times % 1).any() and not (couples.lower % 1).any():
        return cohort, horizon, after
    exact = np.zeros(len(cohort), bool) if couples.exact is None else couples.exact
    grid = np.unique(np.concatenate([times, rows.start, couples.lower[~exact]]))

    def rank(values: Any) -> Any:
        return np.searchsorted(grid, values) + 0.0

    lower = np.where(exact, rank(couples.time) - 1, rank(couples.lower))
    ranked = cohort.with_couples(entry=rank(couples.entry), lower=lower, time=rank(couples.time))
    return ranked.with_rows(start=rank(rows.start), stop=rank(rows.stop)), float(rank(horizon)), float(rank(after))


def _ranks(risks: np.ndarray) -> np.ndarray:
    values, place = np.unique(risks, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(values) > _TIE))[place]


def _later_and_lower(
    ends: np.ndarray, ranks: np.ndarray, amounts: np.ndarray, when: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each `when` and each of its `limits`, sum the amounts that have a later end and a rank below that limit.

    Comparing all pairs of couples would take quadratic time. But end > when exactly if, at the highest bit in which the
    two differ, it is `end` that has the 1. So for each bit, one sort brings together the entries that agree in all the
    higher bits, and a cumulative sum answers every query.
    """
    totals, width = np.zeros(limits.shape), int(ranks.max()) + 2
    for bit in range(int(ends.max()).bit_length()):
        has_one, has_zero = (ends >> bit) & 1 == 1, (when >> bit) & 1 == 0
        keys = (ends[has_one] >> bit + 1) * width + ranks[has_one]
        order = np.argsort(keys)
        keys, sums = keys[order], np.append(0, np.cumsum(amounts[has_one][order]))
        floors = (when[has_zero, None] >> bit + 1) * width
        totals[has_zero] += sums[np.searchsorted(keys, floors + limits[has_zero])] - sums[np.searchsorted(keys, floors)]
    return totals


@dataclass(frozen=True, eq=False)
class Scores:
    """The fields of `Validation`, which describes them and adds `plot`."""

    loglik: float
    c_index: float
    brier: float
    brier_null: float
    calibration: pd.DataFrame = field(repr=False)
    predicted: pd.Series = field(repr=False)
    cycles: float
    n_couples: float
    level: float = field(repr=False)  # of the calibration's intervals
    notes: tuple[Note, ...] = field(repr=False)  # the first says which couples were scored
    folds: int | None = None
    seed: int | None = None
    cautions: tuple[Note, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Scoring:
    """The user's arguments: the horizon, the number of groups in the calibration table, and its confidence level."""

    cycles: Any
    groups: Any
    level: float = 0.95

    def horizon(self, estimate: Estimate, cohort: Cohort) -> tuple[float, float]:
        """Check the arguments, and give the cycles that every couple had failed at entry and the horizon."""
        normal_quantile(self.level)
        remedy = "jf.loglik(fit, study)(fit.params) scores any study."
        cohort.layout.require_couples("Validation", remedy)
        if cohort.sampling.design != "prospective":
            raise ModelError(
                "Validation sets risks against what then happened, so it needs a prospective study of couples, and not "
                f"a retrospective sample. {remedy}"
            )
        if check_count("groups", self.groups) > MAX_GROUPS:
            raise ModelError(f"groups must be at most {MAX_GROUPS}.")
        if np.ndim(self.cycles) or self.cycles is None:
            raise ModelError("cycles must be one number: the cycle by which the chance of conceiving is predicted.")
        (horizon,), first = Estimand.of(estimate, self.cycles, "cumulative", 0).cycles.tolist(), cohort.first_attempts
        after = float(cohort.couples.entry[first].min())
        if horizon <= after:
            raise ModelError(f"Nobody is seen before cycle {after + 1:g}, so cycles must be at least that.")
        return after, horizon


def validate(estimate: Estimate, fit_data: FitData | None, study: Any, scoring: Scoring) -> Scores:
    """Score a fit's predictions on `study` or, if that is None, on the couples to whom it was fitted."""
    if estimate.pooling is not None:
        raise ModelError("A fit that is pooled over imputations cannot be validated. Validate each imputation's fit.")
    require_no_groups(estimate.model, "Validation")
    if fit_data is None and study is None:
        raise ModelError("This fit has no data of its own. Give it a study to predict, as in validate(study).")
    own = fit_data is not None and (study is None or study is fit_data.study)
    cohort = fit_data.cohort if fit_data is not None and own else as_fitted(estimate, study, "study")
    if estimate.status == Status.NOT_CONVERGED:
        raise ModelError(
            f"The fit is not_converged, so it has no predictions to validate. Try other {keyword('start')} values."
        )
    after, horizon = scoring.horizon(estimate, cohort)
    baseline, assembly = estimate.structure.baseline, None
    parts = [(estimate, Fold(np.arange(len(cohort)), cohort.couples.counts))]
    with recorded() as cautions:
        if baseline is None or cohort.longest <= (last := baseline.groups[-1][1] or np.inf):
            structure = estimate.structure if own else structure_for(estimate, cohort)
            assembly = estimate.model.assemble(structure, cohort)
        elif horizon <= last:
            warn(
                caution(
                    "baseline_ends",
                    "The fit's baseline ends at cycle {last}, before this study does, so loglik is NaN. Use {remedy}.",
                    paper="There is no log-likelihood, since the model's baseline ends at cycle {last}.",
                    last=last,
                    remedy=keyword("censor_at", last),
                )
            )
        scores = _scores(parts, cohort, assembly, scoring, after, horizon, _OWN_COUPLES if own else _OTHER_COUPLES)
    return _with_cautions(scores, cautions, estimate)


def require_no_groups(model: Model, what: str) -> None:
    remedy = f"Validate a model without the term, and name the column in the study's {keyword('cluster')}."
    model.info.require_independent(what, remedy)


def _with_cautions(scores: Scores, cautions: list[Note], estimate: Estimate) -> Scores:
    """Add the cautions to the scores, and describe the calibration table so that it can be exported by itself."""
    notes = [*scores.notes, *cautions, *estimate.cautions]
    method = "those of each group's life table, on the log-log scale"
    table = described(scores.calibration, "calibration", _CALIBRATION, level=scores.level, method=method, notes=notes)
    return replace(scores, calibration=table, cautions=tuple(cautions))


def cross_validated_scores(estimate: Estimate, fit_data: FitData, scoring: Scoring, folds: int, seed: int) -> Scores:
    cohort = fit_data.cohort
    after, horizon = scoring.horizon(estimate, cohort)
    if not estimate.free:
        raise ModelError("All the parameters are fixed, so there is nothing to fit in each fold. Use validate().")
    held_out = draw_folds(cohort, folds, seed)
    parts = list(zip(fitted_without(estimate, fit_data, held_out), held_out, strict=True))
    units = "clusters" if is_clustered(cohort) else "couples"
    note = information(
        "cross_validated",
        "The {units} were split into {folds} folds, from seed {seed}, and each was predicted by a fit to the others.",
        paper="Predictions were assessed by {folds}-fold cross-validation, with {units} assigned to folds at random.",
        units=units,
        folds=folds,
        seed=seed,
    )
    with recorded() as cautions:
        scores = _scores(parts, cohort, fit_data.assembly, scoring, after, horizon, note)
    return _with_cautions(replace(scores, folds=folds, seed=seed), cautions, estimate)


def _scores(
    parts: list[tuple[Estimate, Fold]],
    cohort: Cohort,
    assembly: Assembly | None,
    scoring: Scoring,
    after: float,
    horizon: float,
    note: Note,
) -> Scores:
    """Score all the folds together. `parts` pairs each fold with the estimate that predicts it."""
    is_first = np.isin(np.arange(len(cohort)), cohort.first_attempts)
    firsts = [Fold(fold.members[is_first[fold.members]], fold.counts[is_first[fold.members]]) for _, fold in parts]
    pairs = zip(parts, firsts, strict=True)
    risks = np.concatenate([risks_of(each, cohort, fold.members, after, horizon) for (each, _), fold in pairs])
    scored = Fold(np.concatenate([it.members for it in firsts]), np.concatenate([it.counts for it in firsts]))
    known = _identified(cohort, scored.members, risks)
    outcomes = ObservedOutcomes(_as_cohort(cohort, scored.members[known], scored.counts[known]), horizon, after)
    brier, null = outcomes.brier(risks[known])
    calibration = outcomes.calibration(risks[known], scoring.groups, scoring.level)
    if np.isnan(brier) or calibration["observed"].isna().any():
        warn(
            caution(
                "nobody_at_risk",
                "Nobody is at risk in some cycle up to {horizon:g}{result} is NaN. Give an earlier horizon in "
                "{cycles}, or fewer groups.",
                paper="Nobody was at risk in some cycle up to {horizon:g}{result} is unknown.",
                horizon=horizon,
                result=", so the Brier score" if np.isnan(brier) else " in some groups, whose observed chance",
                cycles=keyword("cycles"),
            )
        )
    return Scores(
        np.nan if assembly is None else _loglik(parts, cohort, assembly),
        outcomes.concordance(risks[known]),
        brier,
        null,
        calibration,
        _by_couple(cohort, scored, risks),
        horizon,
        plain_number(scored.counts[known].sum()),
        scoring.level,
        (note, *_notes(parts[0][0], cohort, after, horizon)),
    )


def _named_couples(cohort: Cohort, places: np.ndarray) -> Private:
    """Words for these couples. The warning names them, but the note that is kept only counts them."""
    marked = np.isin(np.arange(len(cohort)), places)
    return Private(offenders(cohort, marked), counted(cohort.couples.counts @ marked, record_noun(cohort)))


def _identified(cohort: Cohort, members: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Which risks are identified. There is a warning if some are not, or if some are 1."""
    unknown = np.isnan(risks)
    if unknown.all():
        raise ModelError(f"Every risk rests on a parameter that is not identified. {_SPARSE_REMEDY}")
    if unknown.any():
        warn(
            caution(
                "unknown_risks",
                "The risk of {couples} rests on a parameter that the fit did not identify, as when all who have a "
                "level are in one fold. They are left out of the c-index, Brier score and calibration. "
                + _SPARSE_REMEDY,
                paper="The measures leave out {couples} whose risk rests on a parameter that was not identified.",
                couples=_named_couples(cohort, members[unknown]),
            )
        )
    if (risks == np.inf).any():
        warn(
            caution(
                "certain_risks",
                "The risk of {couples} is 1: all conceived in some cycle of the fit's study, or the link takes their "
                "chance past 1, where it is cut off. " + _SPARSE_REMEDY,
                paper="The predicted chance of conception is 1 for {couples}.",
                couples=_named_couples(cohort, members[risks == np.inf]),
            )
        )
    return ~unknown


def _loglik(parts: list[tuple[Estimate, Fold]], cohort: Cohort, assembly: Assembly) -> float:
    total, factors, not_finite = 0.0, unit_factors(cohort, assembly), np.zeros(len(cohort), bool)
    for estimate, fold in parts:
        weights = unit_weights(fold.counts_by_couple(len(cohort)), assembly, factors)
        units = np.flatnonzero(weights)
        logs = logliks_of(estimate, assembly, units)
        total += float(weights[units] @ logs)
        not_finite[(units if assembly.owner is None else assembly.owner[units])[~np.isfinite(logs)]] = True
    if not_finite.any():
        warn(
            caution(
                "impossible_records",
                "loglik is {loglik}, since the fit gives the record of {couples} no chance, or has no estimate for it. "
                "That happens where none or all conceived in a cycle or level of the fit's study, and where a link "
                "takes a chance past 1. " + _SPARSE_REMEDY,
                paper="The log-likelihood is not finite, since the model gives no probability to the record of "
                "{couples}.",
                loglik=total,
                couples=_named_couples(cohort, np.flatnonzero(not_finite)),
            )
        )
    return total


def _as_cohort(cohort: Cohort, members: np.ndarray, counts: np.ndarray) -> Cohort:
    """A cohort of these members with these counts, in the study's sampling design.

    A member appears more than once if its count was shared among folds.
    """
    survey = None if cohort.sampling.survey is None or cohort.sampling.survey.implied else cohort.sampling.survey
    if survey is not None and survey.clustered:
        survey = replace(survey, unit=survey.unit[members])
    elif survey is not None:
        others = np.setdiff1d(np.arange(len(survey.size)), survey.unit[members])
        strata = survey.stratum[np.append(survey.unit[members], others)]
        survey = Survey(np.arange(len(members)), strata, np.append(counts, survey.size[others]), clustered=False)
    return cohort.with_rows(values={}).take(members).unlinked().with_couples(counts=counts).with_sampling(survey=survey)


def _by_couple(cohort: Cohort, scored: Fold, risks: np.ndarray) -> pd.Series:
    """Each couple's risk. A row whose count was shared among folds gets the mean of its risks."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.bincount(scored.members, scored.counts * CLOGLOG.natural(risks), len(cohort))
        chances = (sums / scored.counts_by_couple(len(cohort)))[cohort.first_attempts]
    index = None if cohort.couples.labels is None else pd.Index(cohort.couples.labels[cohort.first_attempts])
    return pd.Series(chances, index, name="predicted")


def _notes(estimate: Estimate, cohort: Cohort, after: float, horizon: float) -> list[Note]:
    notes = []
    if after > 0:
        notes.append(
            information(
                "risks_after_entry",
                "Nobody was seen earlier, so risks are for couples who have failed {cycles:count:cycle}.",
                paper="Risks were conditional on {cycles:count:cycle} without conception, before which no couple was "
                "observed.",
                cycles=after,
            )
        )
    if cohort.repeated:
        notes.append(
            information(
                "first_attempts",
                "Risks are for each couple's first attempt, and the log-likelihood is of all its attempts.",
                paper="Risks were for each couple's first attempt, and the log-likelihood was of all its attempts.",
            )
        )
    if horizon > after + 1 and changing_days(estimate, estimate.model.info.read_by(cohort)):
        notes.append(
            information(
                "later_intercourse",
                "Each couple has its own first cycle's intercourse, and then that of the study's later cycles, at "
                "random.",
                paper="Risks used each couple's own diary for its first cycle, and were averaged over the diaries of "
                "the study's later cycles thereafter.",
            )
        )
    elif horizon > after + 1 and estimate.model.info.day_variables:
        notes.append(
            information(
                "later_intercourse",
                "Each couple is taken to repeat its first cycle's intercourse.",
                paper="Each couple was assumed to repeat the pattern of intercourse of its first cycle.",
            )
        )
    if cohort.couples.reason is not None:
        notes.append(
            information(
                "nobody_leaving",
                "Risks and life tables are those with nobody leaving, so they agree only if leaving says nothing of "
                "fecundability.",
                paper="Predicted and observed risks were those that would apply if no couple left, and so agree only "
                "if leaving is independent of fecundability.",
            )
        )
    if estimate.model.info.heaps:
        notes.append(
            information(
                "reported_outcomes",
                "Risks are of the true time and outcomes are as reported, so rounding across the horizon sets them "
                "apart. The log-likelihood is of the reports.",
                paper="Predicted risks were for the true time, and were compared with the times as reported.",
            )
        )
    return notes


def usual_horizon(cohort: Cohort) -> float:
    """The default horizon in a report: cycle 12, or the latest cycle before it that ends a group of times."""
    couples = cohort.couples
    lower, time = couples.lower[couples.event], couples.time[couples.event]
    ends = range(int(min(12, cohort.longest)), 0, -1)
    return next((end for end in ends if couples.exact is not None or not ((lower < end) & (end < time)).any()), 12)
