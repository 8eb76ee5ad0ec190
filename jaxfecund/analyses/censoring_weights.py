"""Inverse probability of censoring weights (Robins and Finkelstein 2000)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import positions
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError, Status, counted, suggestion
from jaxfecund.formulas import parse, variables
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.io import is_among
from jaxfecund.models.cycles import expand
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.notes import Note, caution, held_back, information, recorded, warn
from jaxfecund.spelling import keyword
from jaxfecund.study import stacks
from jaxfecund.study.checks import record_noun
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import WEIGHTED, clocks_in, select_covariates, weighting_of
from jaxfecund.study.selection import Selector
from jaxfecund.study.study import Study

_CERTAIN = 0.99  # Above this chance of leaving, too few couples stay to represent those who leave.
_EXTREME = 10  # A weight is extreme if it is this many times the mean.
_OFF_CENTRE = 0.1  # The mean of stabilised weights should be within this of 1.


def censoring_weights(
    study: Study,
    formula: str,
    *,
    reason: str | Sequence[str] | None = None,
    stabilize: bool | str = True,
    trim: float | None = None,
) -> Study:
    """Weight a study's cycles for loss to follow-up, so that couples who stay represent similar couples who left.

    A logistic regression gives the chance of leaving after each failed cycle. A cycle's weight is the inverse of the
    chance of having stayed from entry until then (Robins and Finkelstein 2000), times any weight of the study's own.
    Intervals, including the bootstrap's, treat the weights as known. There is a warning if a weight is above 10 times
    the mean, if stabilised weights have a mean more than 0.1 from 1, or if some couples are almost certain to leave.

    Args:
        study: a prospective study of couples that is not yet weighted for leaving. Each imputation gets its own
            weights. A diary loses its daily variables.
        formula: the covariates of the log odds of leaving, which may change by cycle. In a cycle that is not at risk,
            an empty covariate takes the couple's latest value, or else its next. There is no term in `cycle` unless you
            write one. Terms such as `(1 | clinic)` are refused.
        reason: which of the study's `competing=` reasons to weight for; by default all. The others remain exits, and a
            cycle that ends in one is not in the regression. Without `competing=`, every couple who is censored before
            the last cycle counts as leaving.
        stabilize: True multiplies each weight by the chance of staying under the formula's terms in the cycle alone,
            and False does not. A formula gives that numerator's model instead. An analysis that neither adjusts for
            that formula's covariates nor groups by them is then refused.
        trim: 0.99 caps the weights at that quantile, 0.01 at that quantile in both tails, and a number above 1 at that
            weight. By default they are not trimmed.

    Returns:
        The study with a row for each cycle, for `jf.life_table`, `jf.ratio_table` and `jf.HazardRegression`, alone or
        within `jf.Exits`. Its notes summarise the weights, and `to_frame("cycle")` has them as `censoring_weight`.

    Example:
        >>> couples = {"time": [1, 1, 2, 2], "event": [1, 0, 1, 0], "count": [20, 10, 10, 10]}
        >>> cohort = jf.Study.from_couples(couples, time="time", event="event", counts="count")
        >>> weighted = jf.censoring_weights(cohort, "1", stabilize=False)  # a third leave after failing cycle 1
        >>> weighted.to_frame("cycle").groupby("cycle")["censoring_weight"].mean().round(2).tolist()
        [1.0, 1.5]
    """
    if not isinstance(study, Study):
        raise DataError(f"censoring_weights takes a Study, not a {type(study).__name__}. Make one with jf.Study.")
    weighting = _Weighting(formula, reason, stabilize, trim)
    if study._stack is None:
        return weighting.weighted(study)
    return Study._stacked(study._stack, stacks.for_each(study._stack, weighting.weighted, study._each))


@dataclass(frozen=True)
class _Weighting:
    """The arguments of `censoring_weights`, which are applied to each imputation in turn."""

    formula: str
    reason: Any
    stabilize: bool | str
    trim: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.stabilize, bool | str):
            raise ModelError(f"stabilize must be True, False or a formula, not {self.stabilize!r}.")
        trim = self.trim
        if trim is not None and not (isinstance(trim, Real) and float(trim) > 0 and trim not in (0.5, 1)):
            raise ModelError(
                f"{keyword('trim', trim)} is not understood. Give 0.99 to cut the weights off at that quantile, 0.01 "
                "to cut both tails, or the largest weight to allow, such as 10."
            )

    def weighted(self, study: Study) -> Study:
        if weighting_of(study) is not None:
            raise ModelError(
                "This study is already weighted for leaving, and to weight it again would count those who left twice. "
                "Call censoring_weights once, on the study as it was read, with all the reasons and covariates."
            )
        base, formulas = study._base, self._formulas(study)
        chosen = _chosen_reasons(base, self.reason)
        assert isinstance(study._selector, Selector)
        leaves, last = _leavers(base, chosen, study._selector.ends_at_weight_0())
        frame = study.to_frame("cycle")
        columns, missing = dict(frame.attrs["columns"]), study._selector.options.missing
        owner = np.repeat(np.arange(len(base)), (base.couples.time - base.couples.entry).astype(np.intp))
        leaving = _LeavingData.of(_with_attempts_as_couples(frame, columns, owner, missing), formulas, leaves, last)
        with recorded() as model_cautions:
            logs = [_log_having_stayed(base, owner, *leaving.log_staying(formula)) for formula in formulas]
        stabilised = len(formulas) > 1
        untrimmed = np.exp(logs[1] - logs[0] if stabilised else -logs[0])
        counts = base.couples.counts[owner] * np.isfinite(untrimmed)
        weights = _trimmed(untrimmed, counts, self.trim)
        notes = [self._method_note(study, frame, formulas, chosen, leaves), _summary_note(weights, untrimmed, counts)]
        weight_cautions = _cautions(weights, counts, stabilised)
        for note in weight_cautions:
            warn(note)
        _add_weights(frame, columns, weights)
        _remove_reasons(frame, columns, chosen, base.reasons)
        selector = _with_survey_units(_by_cycle(frame, columns, missing), study, owner)
        with held_back():  # The original study has already given these warnings.
            weighted = Study._of(selector, (*base.notes, *notes, *model_cautions, *weight_cautions))
        weighted._unweighted = study
        return weighted

    def _formulas(self, study: Study) -> list[str]:
        """The denominator's formula, followed by the numerator's if the weights are stabilised."""
        cohort = study._base
        cohort.layout.require_couples("Weighting for leaving")
        if cohort.sampling.design != "prospective":
            raise ModelError(
                "Weights for leaving need couples who were followed from cycle to cycle, and nobody leaves this design."
            )
        formulas = [self.formula]
        if self.stabilize is True:
            formulas.append(_terms_in_cycle(self.formula, clocks_in(study, variables(self.formula))))
        elif self.stabilize:
            formulas.append(self.stabilize)
        if groups := [factor.name for formula in formulas for factor in parse(formula).groups]:
            raise ModelError(
                f"Weights for leaving come from a plain logistic regression, which cannot have (1 | {groups[0]}). "
                "Give each level a coefficient of its own, with C()."
            )
        names = [name for formula in formulas for name in variables(formula)]
        # Selecting from the original study makes any error name the user's own rows.
        cohort = select_covariates(study, names, formulas, leaving=names)
        for name, values in cohort.rows.values.items():
            if values.ndim > 1:
                raise ModelError(f"{name!r} is a daily variable. The chance of leaving takes one value a cycle.")
        return formulas

    def _method_note(
        self, study: Study, by_cycle: pd.DataFrame, formulas: list[str], chosen: tuple[str, ...], leaves: np.ndarray
    ) -> Note:
        """Describe the weighting. `require_suitable_weights` reads this note's facts to decide what to refuse."""
        cohort, numerator = study._base, formulas[1] if len(formulas) > 1 else None
        sentence = (
            "Cycles are weighted for the {leavers} {left}{why}, by the inverse chance of having stayed in a logistic "
            "regression on {formula:names}"
        )
        paper = (
            "To allow for the {leavers} {left}{why}, each cycle was weighted by the inverse of the probability of "
            "having stayed in the study until then (Robins and Finkelstein 2000), from a pooled logistic regression "
        )
        paper += "with no covariates" if self.formula == "1" else "on {formula:names}"
        if numerator == "1":
            sentence += ", and stabilised"
            paper += ". The weights were stabilised"
        elif numerator is not None:
            sentence += ", and stabilised by one on {numerator:names}"
            paper += ". The weights were stabilised by a regression on {numerator:names}"
        names = variables(numerator or "1")
        daily = [name for name in study._columns if name not in by_cycle] if cohort.days else []
        return information(
            WEIGHTED,
            sentence + ".",
            paper=paper + ".",
            leavers=counted(cohort.couples.counts @ leaves, record_noun(cohort)),
            left="that were left" if "attempt" in cohort.roles else "who left",
            why=f" ({', '.join(chosen)})" if chosen else "",
            formula=self.formula,
            numerator=numerator,
            stabilisers=[name for name in names if name not in clocks_in(study, names)],
            daily=daily,
        )


def _chosen_reasons(cohort: Cohort, reason: Any) -> tuple[str, ...]:
    if reason is None:
        return cohort.reasons
    if cohort.couples.reason is None:
        raise ModelError(
            f"{keyword('reason')} chooses among the reasons for leaving, and this study has none. Give it "
            f"{keyword('competing')}."
        )
    given = list(reason) if isinstance(reason, list | tuple) else [reason]
    places = positions(given, cohort.reasons)
    if -1 in places:
        unknown = given[places.index(-1)]
        raise ModelError(f"Nobody left for the reason {unknown!r}. {suggestion(unknown, cohort.reasons)}")
    return tuple(cohort.reasons[place] for place in sorted(set(places)))


def _leavers(cohort: Cohort, chosen: tuple[str, ...], stayed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each couple, whether it leaves, and the last cycle after which it could have been seen to leave.

    Within a cycle, the exits that are not weighted for come before leaving. So a couple who takes such an exit is not
    at risk of leaving after that cycle. `stayed` marks couples who were followed for longer than they are analysed, and
    who therefore did not leave.
    """
    couples = cohort.couples
    if couples.reason is None:
        leaves = ~couples.event & (couples.time < cohort.longest) & ~stayed
    else:
        leaves = np.isin(couples.reason, [k for k, name in cohort.numbered_reasons if name in chosen])
    if not leaves.any():
        raise DataError("no couple leaves, so there is nothing to weight for. Use the study as it is.")
    other_exit = False if couples.reason is None else (couples.reason > 0) & ~leaves
    return leaves, np.minimum(couples.time - other_exit, max(cohort.longest - 1, couples.time[leaves].max()))


def _by_cycle(frame: pd.DataFrame, columns: dict[str, Any], missing: str) -> Study:
    with held_back():
        return Study.from_cycles(frame, **columns, missing=missing)


def _with_survey_units(by_cycle: Study, study: Study, owner: np.ndarray) -> Selector:
    """Give the study by cycle the original survey's units.

    A couple whom a subset excluded has no rows by cycle, but it must still count in the survey's variance.
    """
    selector = by_cycle._selector
    assert isinstance(selector, Selector) and isinstance(study._selector, Selector)
    return selector.sampled_as(study._selector, owner[selector.records(own=True)[by_cycle._base.offsets[:-1]]])


def _with_attempts_as_couples(frame: pd.DataFrame, columns: dict[str, Any], owner: np.ndarray, missing: str) -> Study:
    """The study by cycle in which each attempt is a separate couple, identified by its index in the cohort."""
    name = _unused_name(frame, "attempt_place")
    kept = {role: columns[role] for role in ("cycle", "event", "at_risk", "counts", "weights") if role in columns}
    return _by_cycle(frame.assign(**{name: owner}), kept | {"couple": name}, missing)


def _log_having_stayed(
    cohort: Cohort, owner: np.ndarray, couple: np.ndarray, cycle: np.ndarray, logs: np.ndarray
) -> np.ndarray:
    """For each cycle, the log chance of having stayed until then, which is a sum over the couple's earlier cycles.

    It is NaN from the first cycle whose term is unknown because a covariate is missing.
    """
    first = np.searchsorted(owner, np.arange(len(cohort)))
    followed = cycle < cohort.couples.time[couple]
    steps = np.full(len(owner), np.nan)
    steps[first] = 0
    steps[(first[couple] + cycle - cohort.couples.entry[couple]).astype(np.intp)[followed]] = logs[followed]
    return pd.Series(steps).groupby(owner).cumsum().to_numpy()


def _unused_name(frame: pd.DataFrame, name: str) -> str:
    while is_among(frame.columns, name):
        name = f"new_{name}"
    return name


def _add_weights(frame: pd.DataFrame, columns: dict[str, Any], weights: np.ndarray) -> None:
    name = _unused_name(frame, "censoring_weight")
    frame[name] = weights
    if "weights" in columns:
        name = _unused_name(frame, "combined_weight")
        frame[name] = weights * pd.to_numeric(frame[columns["weights"]]).to_numpy(float)
    columns["weights"] = name


def _remove_reasons(frame: pd.DataFrame, columns: dict[str, Any], chosen: Sequence[str], known: Sequence[str]) -> None:
    """Turn the reasons that were weighted for into plain censoring, or an incidence would allow for them twice."""
    if len(chosen) == len(known):
        columns.pop("competing", None)
    else:
        frame[columns["competing"]] = frame[columns["competing"]].cat.remove_categories(chosen)


@dataclass(frozen=True, eq=False)
class _LeavingData:
    """The data for the regression of leaving: the failed cycles after which a couple could leave."""

    cohort: Cohort  # whose `event` is leaving
    couple: np.ndarray  # for each couple of that cohort, its index in the study

    @staticmethod
    def of(study: Study, formulas: list[str], leaves: np.ndarray, last: np.ndarray) -> _LeavingData:
        """`leaves` and `last` are the results of `_leavers`."""
        names = list(dict.fromkeys(name for formula in formulas for name in variables(formula)))
        cohort = select_covariates(study, names, formulas, leaving=names)
        place = cohort.places
        time = np.minimum(cohort.couples.lower, last[place])
        # If a missing covariate ends a couple's record early, its leaving is not seen.
        left = leaves[place] & (time == study._base.couples.time[place])
        kept = np.flatnonzero(time > cohort.couples.entry)
        if not left[kept].any():
            raise DataError("none of the couples who leave has all the formula's covariates. Fill in or impute them.")
        failures = cohort.observe(kept, cohort.couples.entry[kept], time[kept], left[kept])
        return _LeavingData(failures.with_rows(at_risk=None), place[kept])

    def log_staying(self, formula: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the regression. For each cycle, give its couple's index, its number and the log chance of staying."""
        cohort, model = self.cohort, HazardRegression(formula, link="logit", baseline="constant")
        job = Job(model, model.learn(cohort), cohort)
        [(estimate, _)] = fit_jobs([job], Workers.of(), strict=True, explained=False)
        # A status of `infinite` is acceptable. A group in which nobody leaves has an infinite coefficient, but its
        # chance of staying is simply 1.
        if estimate.status == Status.NOT_CONVERGED:
            raise ModelError(f"The regression of leaving on {formula!r} found no maximum. Give a simpler formula.")
        couple, number = expand((cohort.couples.time - cohort.couples.entry).astype(np.intp))
        cycle = cohort.couples.entry[couple] + number + 1
        logs = np.concatenate([log_chances(estimate, it)[0][0] for _, it in spans(cohort, couple, cycle - 1, cycle)])
        if (certain := logs < np.log1p(-_CERTAIN)).any():
            warn(
                caution(
                    "certain_to_leave",
                    "By the formula {formula:names}, some couples are all but certain to leave, first after cycle "
                    "{cycle:g}. Nobody like them stays, so no weight can make up for them. If follow-up was meant to "
                    "end there, do not count that as leaving: mark those who left with {competing}.",
                    paper="Some couples were all but certain to leave, first after cycle {cycle:g}, so the weights "
                    "cannot make up for them.",
                    formula=formula,
                    cycle=float(cycle[certain].min()),
                    competing=keyword("competing"),
                )
            )
        return self.couple[couple], cycle, logs


def _terms_in_cycle(formula: str, clocks: tuple[str, ...]) -> str:
    """The formula's terms whose only variable is the cycle."""
    terms = [term for term in parse(formula).terms if set(term.variables) <= set(clocks)]
    return " + ".join(term.name for term in terms) or "1"


def _trimmed(weights: np.ndarray, counts: np.ndarray, trim: float | None) -> np.ndarray:
    if trim is None:
        return weights
    if trim > 1:
        return np.minimum(weights, trim)
    shares = (0, trim) if trim > 0.5 else (trim, 1 - trim)
    return np.clip(weights, *_quantiles(weights[counts > 0], counts[counts > 0], np.array(shares)))


def _quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """R's default quantiles (type 7) of the values, each repeated by its count."""
    order = np.argsort(values)
    ends, places = np.cumsum(counts[order]), shares * max(counts.sum() - 1, 0)
    below, above = (
        values[order][np.minimum(np.searchsorted(ends, place, "right"), len(ends) - 1)]
        for place in (np.floor(places), np.ceil(places))
    )
    return below + places % 1 * (above - below)


def _summary_note(weights: np.ndarray, untrimmed: np.ndarray, counts: np.ndarray) -> Note:
    cut = counts @ (weights != untrimmed)
    weights, counts = weights[counts > 0], counts[counts > 0]
    mean = np.average(weights, weights=counts)
    sd = np.sqrt(np.average((weights - mean) ** 2, weights=counts))
    after = f", after trimming in {counted(cut, 'cycle')}" if cut else ""
    return information(
        "spread_of_weights",
        "Those weights have mean {mean:.2f} and SD {sd:.2f}, and range from {least:.2f} to {most:.2f}{after}. "
        "Intervals take them as known.",
        paper="The weights had a mean of {mean:.2f} (SD {sd:.2f}, range {least:.2f} to {most:.2f}){after}, and were "
        "treated as known in the confidence intervals.",
        mean=float(mean),
        sd=float(sd),
        least=float(weights.min()),
        most=float(weights.max()),
        after=after,
    )


def _cautions(weights: np.ndarray, counts: np.ndarray, stabilised: bool) -> list[Note]:
    weights, counts = weights[counts > 0], counts[counts > 0]
    mean, found = np.average(weights, weights=counts), []
    if (extreme := weights > _EXTREME * mean).any():
        found.append(
            caution(
                "extreme_weights",
                "The weights for leaving are extreme in {cycles:count:cycle}: up to {most:.3g}, where their mean is "
                "{mean:.3g}. A few couples then decide the result, and its intervals may be too narrow. Simplify the "
                "formula, end follow-up sooner with {censor_at}, or give {trim}.",
                paper="The weights for loss to follow-up reach {most:.3g}, where their mean is {mean:.3g}. A few "
                "couples then decide the result, and its intervals may be too narrow.",
                cycles=float(counts[extreme].sum()),
                most=float(weights.max()),
                mean=float(mean),
                censor_at=keyword("censor_at"),
                trim=keyword("trim"),
            )
        )
    if stabilised and abs(mean - 1) > _OFF_CENTRE:
        found.append(
            caution(
                "weights_off_centre",
                "The stabilised weights have mean {mean:.2f}, far from 1. The formula for leaving may not fit: try a "
                "term in the cycle, or curves for its covariates.",
                paper="The stabilised weights have a mean of {mean:.2f}, far from 1, so the model for loss to "
                "follow-up may not fit.",
                mean=float(mean),
            )
        )
    return found
