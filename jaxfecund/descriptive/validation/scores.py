"""From a fit and a study to the scores of its predictions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.checks import offenders, plain_number
from jaxfecund.data.cohort import Cohort, Survey
from jaxfecund.data.histories import taken
from jaxfecund.data.records import normal_quantile
from jaxfecund.descriptive.risk_sets import MAX_GROUPS
from jaxfecund.descriptive.validation.folds import Fold, drawn, fitted_without
from jaxfecund.descriptive.validation.held_out import logliks_of, risks_of
from jaxfecund.descriptive.validation.measures import Outcomes
from jaxfecund.errors import ModelError, Status, counted
from jaxfecund.inference.estimate import Estimate, FitData, unit_factors, unit_weights
from jaxfecund.inference.prediction.other_studies import as_fitted
from jaxfecund.inference.prediction.predictions import Question
from jaxfecund.inference.progress import check_count
from jaxfecund.inference.uncertainties import CLOGLOG
from jaxfecund.models.base import Assembly, varies
from jaxfecund.notes import warn
from jaxfecund.spelling import keyword

_SPARSE = "Group the baseline, as in baseline=[1, 2, 4, 7], merge rare levels, or fit with a penalty."


@dataclass(frozen=True, eq=False)
class Scores:
    """How well the chance of conceiving by `cycles` was predicted."""

    loglik: float  # of the whole of every couple's record
    c_index: float
    brier: float
    brier_null: float  # of giving every couple the life table's risk
    calibration: pd.DataFrame = field(repr=False)
    predicted: pd.Series = field(repr=False)  # by couple
    cycles: float
    n_couples: float
    level: float = field(repr=False)  # of the calibration's intervals
    notes: tuple[str, ...] = field(repr=False)  # the first says which couples were scored
    folds: int | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Request:
    cycles: Any
    groups: Any
    level: float = 0.95

    def horizon(self, estimate: Estimate, cohort: Cohort) -> tuple[float, float]:
        """The cycles that every couple had failed at entry, and the last that counts; once all is seen to be valid."""
        normal_quantile(self.level)
        if cohort.layout == "table" or cohort.design != "prospective":
            raise ModelError(
                "Validation sets risks against what then happened, so it needs a prospective study of couples, and not "
                "a table or a retrospective sample. jf.loglik(fit, study)(fit.params) scores any study."
            )
        if check_count("groups", self.groups) > MAX_GROUPS:
            raise ModelError(f"groups must be at most {MAX_GROUPS}.")
        if np.ndim(self.cycles) or self.cycles is None:
            raise ModelError("cycles must be one number: the cycle by which the chance of conceiving is predicted.")
        (horizon,), first = Question.of(estimate, self.cycles, "cumulative", 0).cycles.tolist(), cohort.first_attempts
        after = float(cohort.entry[first].min())
        if horizon <= after:
            raise ModelError(f"Nobody is seen before cycle {after + 1:g}, so cycles must be at least that.")
        return after, horizon


def validate(estimate: Estimate, fit_data: FitData | None, study: Any, request: Request) -> Scores:
    """On a study or, if that is None, on the fit's own."""
    if estimate.pooling is not None:
        raise ModelError("A fit that is pooled over imputations cannot be validated. Validate each imputation's fit.")
    if fit_data is None and study is None:
        raise ModelError("This fit has no data of its own. Give it a study to predict, as in validate(study).")
    own = fit_data is not None and (study is None or study is fit_data.study)
    cohort = fit_data.cohort if fit_data is not None and own else as_fitted(estimate, study, "study")
    if estimate.status == Status.NOT_CONVERGED:
        raise ModelError(
            f"The fit is not_converged, so it has no predictions to validate. Try other {keyword('start')} values."
        )
    after, horizon = request.horizon(estimate, cohort)
    baseline, assembly = estimate.structure.baseline, None
    if baseline is None or cohort.longest <= (last := baseline.groups[-1][1] or np.inf):
        assembly = estimate.model._assemble(estimate.structure, cohort)
    elif horizon <= last:
        warn(
            f"The fit's baseline ends at cycle {last}, before this study does, so loglik is NaN. Use censor_at={last}."
        )
    whose = (
        "the couples to whom the model was fitted, so they flatter it"
        if own
        else "the couples of the study that was given"
    )
    parts = [(estimate, Fold(np.arange(len(cohort)), cohort.counts))]
    return _scores(parts, cohort, assembly, request, after, horizon, f"The scores are for {whose}.")


def cross_validate(estimate: Estimate, fit_data: FitData, request: Request, folds: int, seed: int) -> Scores:
    cohort = fit_data.cohort
    after, horizon = request.horizon(estimate, cohort)
    if not estimate.free:
        raise ModelError("All the parameters are fixed, so there is nothing to fit in each fold. Use validate().")
    held = drawn(cohort, folds, seed)
    parts = list(zip(fitted_without(estimate, fit_data, held), held, strict=True))
    units = "clusters" if cohort.survey is not None and cohort.survey.clustered else "couples"
    note = (
        f"The {units} were split into {folds} folds, from seed {seed}, and each was predicted by a fit to the others."
    )
    return replace(_scores(parts, cohort, fit_data.assembly, request, after, horizon, note), folds=folds, seed=seed)


def _scores(
    parts: list[tuple[Estimate, Fold]],
    cohort: Cohort,
    assembly: Assembly | None,
    request: Request,
    after: float,
    horizon: float,
    note: str,
) -> Scores:
    """Each fold is predicted by the estimate beside it."""
    is_first = np.isin(np.arange(len(cohort)), cohort.first_attempts)
    firsts = [Fold(fold.members[is_first[fold.members]], fold.counts[is_first[fold.members]]) for _, fold in parts]
    pairs = zip(parts, firsts, strict=True)
    risks = np.concatenate([risks_of(each, cohort, fold.members, after, horizon) for (each, _), fold in pairs])
    scored = Fold(np.concatenate([it.members for it in firsts]), np.concatenate([it.counts for it in firsts]))
    known = _known(cohort, scored.members, risks)
    outcomes = Outcomes(_as_cohort(cohort, scored.members[known], scored.counts[known]), horizon, after)
    brier, null = outcomes.brier(risks[known])
    calibration = outcomes.calibration(risks[known], request.groups, request.level)
    if np.isnan(brier) or calibration["observed"].isna().any():
        warn(
            f"Nobody is at risk in some cycle up to {horizon:g}"
            + (", so the Brier score is NaN" if np.isnan(brier) else " in some groups, whose observed chance is NaN")
            + ". Give an earlier horizon in cycles=, or fewer groups."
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
        request.level,
        (note, *_notes(parts[0][0], cohort, after, horizon)),
    )


def _known(cohort: Cohort, members: np.ndarray, risks: np.ndarray) -> np.ndarray:
    def where(marked: np.ndarray) -> str:
        return offenders(cohort, np.isin(np.arange(len(cohort)), members[marked]))

    unknown = np.isnan(risks)
    if unknown.all():
        raise ModelError(f"Every risk rests on a parameter that is not identified. {_SPARSE}")
    if unknown.any():
        warn(
            f"The risk of {where(unknown)} rests on a parameter that the fit did not identify, as when all who have a "
            f"level are in one fold. They are left out of the c-index, Brier score and calibration. {_SPARSE}"
        )
    if (risks == np.inf).any():
        warn(
            f"The risk of {where(risks == np.inf)} is 1: all conceived in some cycle of the fit's study, or the link "
            f"takes their chance past 1, where it is cut off. {_SPARSE}"
        )
    return ~unknown


def _loglik(parts: list[tuple[Estimate, Fold]], cohort: Cohort, assembly: Assembly) -> float:
    total, factors, lost = 0.0, unit_factors(cohort, assembly), np.zeros(len(cohort), bool)
    for estimate, fold in parts:
        weights = unit_weights(fold.spread(len(cohort)), assembly, factors)
        units = np.flatnonzero(weights)
        logs = logliks_of(estimate, assembly, units)
        total += float(weights[units] @ logs)
        lost[(units if assembly.owner is None else assembly.owner[units])[~np.isfinite(logs)]] = True
    if lost.any():
        warn(
            f"loglik is {total}, since the fit gives the record of {offenders(cohort, lost)} no chance, or has no "
            f"estimate for it. That happens where none or all conceived in a cycle or level of the fit's study, and "
            f"where a link takes a chance past 1. {_SPARSE}"
        )
    return total


def _as_cohort(cohort: Cohort, members: np.ndarray, counts: np.ndarray) -> Cohort:
    """These records, some of which are parts of one counted row, in the study's own design."""
    survey = None if cohort.survey is None or cohort.survey.implied else cohort.survey
    if survey is not None and survey.clustered:
        survey = replace(survey, unit=survey.unit[members])
    elif survey is not None:
        others = np.setdiff1d(np.arange(len(survey.size)), survey.unit[members])
        strata = survey.stratum[np.append(survey.unit[members], others)]
        survey = Survey(np.arange(len(members)), strata, np.append(counts, survey.size[others]), clustered=False)
    return replace(taken(replace(cohort, values={}), members), counts=counts, survey=survey)


def _by_couple(cohort: Cohort, scored: Fold, risks: np.ndarray) -> pd.Series:
    """A counted row has the mean over its couples."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.bincount(scored.members, scored.counts * CLOGLOG.natural(risks), len(cohort))
        chances = (sums / scored.spread(len(cohort)))[cohort.first_attempts]
    index = None if cohort.labels is None else pd.Index(cohort.labels[cohort.first_attempts])
    return pd.Series(chances, index, name="predicted")


def _notes(estimate: Estimate, cohort: Cohort, after: float, horizon: float) -> list[str]:
    days = estimate.model._traits.day_variables
    facts = {
        f"Nobody was seen earlier, so risks are for couples who have failed {counted(after, 'cycle')}.": after > 0,
        "Risks are for each couple's first attempt, and the log-likelihood is of all its attempts.": cohort.repeated,
        "Each couple is taken to repeat its first cycle's intercourse.": days,
        "It changes in this study, so even a true model's risks are too spread out, and look badly calibrated. A "
        f"horizon of cycle {after + 1:g} avoids that.": horizon > after + 1
        and any(varies(cohort, cohort.values[name]).any() for name in days),
        "Risks and life tables are those with nobody leaving, so they agree only if leaving says nothing of "
        "fecundability.": cohort.reason is not None,
        "Risks are of the true time and outcomes are as reported, so rounding across the horizon sets them apart. The "
        "log-likelihood is of the reports.": estimate.model._traits.heaps,
    }
    return [words for words, holds in facts.items() if holds]


def usual_horizon(cohort: Cohort) -> float:
    """For a check that nobody has asked for: cycle 12, or else the last end of a group of times before it."""
    lower, time = cohort.lower[cohort.event], cohort.time[cohort.event]
    ends = range(int(min(12, cohort.longest)), 0, -1)
    return next((end for end in ends if cohort.exact is not None or not ((lower < end) & (end < time)).any()), 12)
