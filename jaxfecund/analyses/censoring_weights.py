"""Weights by the inverse chance of having stayed in the study (Robins and Finkelstein 2000)."""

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
from jaxfecund.study.checks import record
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import WEIGHTED, clocks_in, select_covariates, weighting_of
from jaxfecund.study.selection import Selector
from jaxfecund.study.study import Study

_CERTAIN = 0.99  # a chance of leaving at which hardly anybody is left to stand for those who do
_EXTREME = 10  # times the mean weight
_OFF_CENTRE = 0.1  # by which the mean of stabilised weights may differ from 1


def censoring_weights(
    study: Study,
    formula: str,
    *,
    reason: str | Sequence[str] | None = None,
    stabilize: bool | str = True,
    trim: float | None = None,
) -> Study:
    """The study by cycle, weighted so that those who stay stand for those like them who left.

    Leaving after a failed cycle is a logistic regression on the formula, and a cycle's weight is the inverse of the
    chance of having stayed until then. The result serves `life_table` and `HazardRegression`, and `Exits` around that
    for the reasons that remain. Its notes summarise the weights, and `to_frame("cycle")` has them as
    `censoring_weight`. The study's own weights multiply them.

    Args:
        formula: for the log odds of leaving. It may hold `cycle`, and covariates that change.
        reason: which of the study's `competing=` reasons count as leaving; by default all. Without `competing=`, all
            leave who stop before the last cycle.
        stabilize: True multiplies by the chance of staying under the formula's terms in the cycle alone. A formula
            gives that model instead, and an analysis that lacks its covariates is then refused.
        trim: 0.99 cuts weights off at that quantile, 0.01 at both that one and its opposite, and a number above 1 at
            that weight.
    """
    if not isinstance(study, Study):
        raise DataError(f"censoring_weights takes a Study, not a {type(study).__name__}. Make one with jf.Study.")
    request = _Request(formula, reason, stabilize, trim)
    if study._stack is None:
        return request.weighted(study)
    return Study._stacked(study._stack, stacks.for_each(study._stack, request.weighted, study._each))


@dataclass(frozen=True)
class _Request:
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
        failures = Failures.of(_separately(frame, columns, owner, missing), formulas, leaves, last)
        with recorded() as hopeless:
            logs = [_log_having_stayed(base, owner, *failures.log_staying(formula)) for formula in formulas]
        own = np.exp((logs[1] if len(logs) > 1 else 0) - logs[0])
        counts = base.couples.counts[owner] * np.isfinite(own)
        weights = trimmed(own, counts, self.trim)
        notes = [self._method(study, frame, formulas, chosen, leaves), summary(weights, own, counts)]
        doubts = cautions(weights, counts, centred=len(logs) > 1)
        for doubt in doubts:
            warn(doubt)
        _add_weights(frame, columns, weights)
        _without_reasons(frame, columns, chosen, base.reasons)
        selector = _with_units(_by_cycle(frame, columns, missing), study, owner)
        with held_back():  # as were given when the study was made
            weighted = Study._of(selector, (*base.notes, *notes, *hopeless, *doubts))
        weighted._unweighted = study
        return weighted

    def _formulas(self, study: Study) -> list[str]:
        """That of the denominator, and then that of any numerator."""
        cohort = study._base
        cohort.layout.require_couples("Weighting for leaving")
        if cohort.sampling.design != "prospective":
            raise ModelError(
                "Weights for leaving need couples who were followed from cycle to cycle, and nobody leaves this design."
            )
        formulas = [self.formula]
        if self.stabilize is True:
            formulas.append(in_cycle_alone(self.formula, clocks_in(study, variables(self.formula))))
        elif self.stabilize:
            formulas.append(self.stabilize)
        if groups := [factor.name for formula in formulas for factor in parse(formula).groups]:
            raise ModelError(
                f"Weights for leaving come from a plain logistic regression, which cannot have (1 | {groups[0]}). "
                "Give each level a coefficient of its own, with C()."
            )
        names = [name for formula in formulas for name in variables(formula)]
        cohort = select_covariates(study, names, formulas, leaving=names)  # which names the user's own rows
        for name, values in cohort.rows.values.items():
            if values.ndim > 1:
                raise ModelError(f"{name!r} is a daily variable. The chance of leaving takes one value a cycle.")
        return formulas

    def _method(
        self, study: Study, by_cycle: pd.DataFrame, formulas: list[str], chosen: tuple[str, ...], leaves: np.ndarray
    ) -> Note:
        """Its facts also tell `require_suitable_weights` which analyses to refuse."""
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
            leavers=counted(cohort.couples.counts @ leaves, record(cohort)),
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
    """By couple, whether it leaves, and the last cycle after which it could be seen to.

    The other exits come first, as they do before any censoring. So those who leave had not taken one, and only those
    who stay can stand for them. Those marked as having `stayed` were seen for longer than they are analysed.
    """
    couples = cohort.couples
    if couples.reason is None:
        leaves = ~couples.event & (couples.time < cohort.longest) & ~stayed
    else:
        leaves = np.isin(couples.reason, [k for k, name in cohort.numbered_reasons if name in chosen])
    if not leaves.any():
        raise DataError("no couple leaves, so there is nothing to weight for. Use the study as it is.")
    exits = False if couples.reason is None else (couples.reason > 0) & ~leaves
    return leaves, np.minimum(couples.time - exits, max(cohort.longest - 1, couples.time[leaves].max()))


def _by_cycle(frame: pd.DataFrame, columns: dict[str, Any], missing: str) -> Study:
    with held_back():
        return Study.from_cycles(frame, **columns, missing=missing)


def _with_units(by_cycle: Study, study: Study, owner: np.ndarray) -> Selector:
    """Couples whom a subset or the like left out have no rows by cycle, and yet remain units of the survey."""
    selector = by_cycle._selector
    assert isinstance(selector, Selector) and isinstance(study._selector, Selector)
    return selector.sampled_as(study._selector, owner[selector.records(own=True)[by_cycle._base.offsets[:-1]]])


def _separately(frame: pd.DataFrame, columns: dict[str, Any], owner: np.ndarray, missing: str) -> Study:
    """The study by cycle with each attempt as a couple, whose place is its number."""
    name = _free_name(frame, "attempt_place")
    kept = {role: columns[role] for role in ("cycle", "event", "at_risk", "counts", "weights") if role in columns}
    return _by_cycle(frame.assign(**{name: owner}), kept | {"couple": name}, missing)


def _log_having_stayed(
    cohort: Cohort, owner: np.ndarray, couple: np.ndarray, cycle: np.ndarray, logs: np.ndarray
) -> np.ndarray:
    """By cycle of the study, the sum over its couple's earlier ones. NaN from where a missing value hides one."""
    first = np.searchsorted(owner, np.arange(len(cohort)))
    followed = cycle < cohort.couples.time[couple]
    steps = np.full(len(owner), np.nan)
    steps[first] = 0
    steps[(first[couple] + cycle - cohort.couples.entry[couple]).astype(np.intp)[followed]] = logs[followed]
    return pd.Series(steps).groupby(owner).cumsum().to_numpy()


def _free_name(frame: pd.DataFrame, name: str) -> str:
    while is_among(frame.columns, name):
        name = f"new_{name}"
    return name


def _add_weights(frame: pd.DataFrame, columns: dict[str, Any], weights: np.ndarray) -> None:
    name = _free_name(frame, "censoring_weight")
    frame[name] = weights
    if "weights" in columns:
        name = _free_name(frame, "combined_weight")
        frame[name] = weights * pd.to_numeric(frame[columns["weights"]]).to_numpy(float)
    columns["weights"] = name


def _without_reasons(frame: pd.DataFrame, columns: dict[str, Any], chosen: Sequence[str], known: Sequence[str]) -> None:
    """Those who are made up for are no longer exits, or an incidence would allow for them twice."""
    if len(chosen) == len(known):
        columns.pop("competing", None)
    else:
        frame[columns["competing"]] = frame[columns["competing"]].cat.remove_categories(chosen)


@dataclass(frozen=True, eq=False)
class Failures:
    """The cycles after which a couple could leave, as a cohort whose `event` is leaving."""

    cohort: Cohort
    couple: np.ndarray  # by couple of the cohort, its place in the study

    @staticmethod
    def of(study: Study, formulas: list[str], leaves: np.ndarray, last: np.ndarray) -> Failures:
        """By couple of the study: whether it `leaves` when its follow-up ends, and the `last` cycle it could do so."""
        names = list(dict.fromkeys(name for formula in formulas for name in variables(formula)))
        cohort = select_covariates(study, names, formulas, leaving=names)
        place = cohort.places
        time = np.minimum(cohort.couples.lower, last[place])
        left = leaves[place] & (time == study._base.couples.time[place])  # and not cut short by a missing value
        kept = np.flatnonzero(time > cohort.couples.entry)
        if not left[kept].any():
            raise DataError("none of the couples who leave has all the formula's covariates. Fill in or impute them.")
        failures = cohort.observe(kept, cohort.couples.entry[kept], time[kept], left[kept])
        return Failures(failures.with_rows(at_risk=None), place[kept])

    def log_staying(self, formula: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of these cycles: its couple's place in the study, its number, and the log chance of staying."""
        cohort, model = self.cohort, HazardRegression(formula, link="logit", baseline="constant")
        job = Job(model, model.learn(cohort), cohort)
        [(estimate, _)] = fit_jobs([job], Workers.of(), strict=True, explained=False)
        # A group in which nobody leaves has an infinite coefficient, and yet a sound chance of staying, which is 1.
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


def in_cycle_alone(formula: str, clocks: tuple[str, ...]) -> str:
    """The formula's terms that hold nothing but the cycle."""
    terms = [term for term in parse(formula).terms if set(term.variables) <= set(clocks)]
    return " + ".join(term.name for term in terms) or "1"


def trimmed(weights: np.ndarray, counts: np.ndarray, trim: float | None) -> np.ndarray:
    if trim is None or trim > 1:
        return np.minimum(weights, trim or np.inf)
    shares = (0, trim) if trim > 0.5 else (trim, 1 - trim)
    return np.clip(weights, *_quantiles(weights[counts > 0], counts[counts > 0], np.array(shares)))


def _quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """R's usual ones, of the values repeated by their counts."""
    order = np.argsort(values)
    ends, places = np.cumsum(counts[order]), shares * max(counts.sum() - 1, 0)
    below, above = (
        values[order][np.minimum(np.searchsorted(ends, place, "right"), len(ends) - 1)]
        for place in (np.floor(places), np.ceil(places))
    )
    return below + places % 1 * (above - below)


def summary(weights: np.ndarray, untrimmed: np.ndarray, counts: np.ndarray) -> Note:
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


def cautions(weights: np.ndarray, counts: np.ndarray, centred: bool) -> list[Note]:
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
    if centred and abs(mean - 1) > _OFF_CENTRE:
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
