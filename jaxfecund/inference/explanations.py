"""The notes and cautions that explain a fit's status: which parameters are concerned, why, and what to do."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED, NOT_IDENTIFIED, report_at
from jaxfecund.formulas import parse
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.models.base import Assembly
from jaxfecund.models.cycles import Baseline
from jaxfecund.models.parameters import Role
from jaxfecund.models.penalties import FIRTH, against_firth
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import Cohort


def attempt_notes(cohort: Cohort, assembly: Assembly) -> list[Note]:
    if not cohort.repeated:
        return []
    if assembly.shared:
        sentence = (
            "A couple keeps its own effect through all its attempts, each of which is conditioned on the earlier ones. "
            "Predictions are for a couple of whose earlier attempts nothing is known."
        )
        paper = "A couple's attempts shared its own effect, and each was conditioned on the earlier ones."
        return [information("shared attempts", sentence, paper=paper)]
    sentence = (
        "The model has no effect for a couple's attempts to share, so the couple is taken as a cluster. It describes "
        "the attempts that were made, among which couples who made more weigh more."
    )
    return [information("clustered attempts", sentence, paper="Each couple's attempts were treated as a cluster.")]


def _cycles_of_certainty(estimate: Estimate, cohort: Cohort) -> np.ndarray:
    """Mask of the baseline's parameters in whose cycles no couple at risk failed to conceive."""
    rows = cohort.rows
    baseline = estimate.structure.baseline
    if baseline is None or cohort.sampling.design != "prospective":
        return np.zeros(len(estimate.names), bool)
    owner = cohort.owner
    start = np.maximum(rows.start, cohort.couples.entry[owner])
    stop = np.minimum(rows.stop, cohort.couples.lower[owner])
    failing = (stop > start) & (cohort.couples.counts[owner] > 0)
    for factor in (rows.at_risk, rows.weights):
        if factor is not None:
            failing &= factor > 0
    failed = Baseline.of(tuple(baseline.edges), start[failing], stop[failing])
    assert failed is not None
    certain = estimate.in_baseline.copy()
    certain[estimate.in_baseline] = ~np.isin(baseline.firsts, failed.firsts)
    return certain


def _causes(estimate: Estimate, cohort: Cohort) -> tuple[bool, bool]:
    """Say why a fitted probability is at its limit, as two booleans, which may both be true.

    The first is that every couple at risk conceives in some cycle. The second is any other reason, such as a covariate.
    """
    constrained = (estimate.states == BOUNDARY) & np.isfinite(estimate.reported) & estimate.in_baseline
    if not constrained.any():
        return False, True
    certain = _cycles_of_certainty(estimate, cohort)
    return bool((constrained & certain).any()), bool((constrained & ~certain).any())


def absorbed_by_baseline(estimate: Estimate, cohort: Cohort) -> bool:
    """Whether the active constraints involve only cycles in which all conceive, and leave the effects free."""
    if not (estimate.states == BOUNDARY).any() or _causes(estimate, cohort) != (True, False):
        return False
    effects = ~estimate.in_baseline & ~estimate.fixed & (estimate.states <= BOUNDARY)
    if not effects.any() or not estimate.measured[effects].all():
        return False
    return bool(np.linalg.matrix_rank(estimate.cov_factor[effects] / estimate.se[effects, None], 1e-8) == effects.sum())


def _why_constrained(estimate: Estimate, cohort: Cohort) -> str:
    all_conceive, by_covariates = _causes(estimate, cohort)
    reasons = ["are constrained, because a fitted probability rests on its limit"]
    if all_conceive:
        reasons.append(
            "Cycles in which all conceive stay in the fit and pull the ratio; the logit link, or a baseline of groups, "
            "avoids that"
        )
    if by_covariates:
        reasons.append(
            "The limit is reached by couples with certain covariates, as when all those of a rare level conceive at "
            "once, or one has an extreme value; merge sparse levels, check extreme values, or use the logit link"
        )
    return ". ".join(reasons)


def _suggested_penalty(estimate: Estimate, assembly: Assembly) -> Note:
    """Recommend a penalty that would make this fit's infinite estimates finite."""
    if estimate.penalty != FIRTH and not against_firth(assembly.sample):
        return information("use firth", "use {penalty}", penalty=keyword("penalty", FIRTH))
    running = [estimate.parameters[k] for k in np.flatnonzero(estimate.states == INFINITE)]
    running = [parameter for parameter in running if parameter.role is Role.EFFECT] or running
    prior = dict.fromkeys([parameter.term or parameter.name for parameter in running][:3], 1)
    sentence = "give them a normal prior of a plausible SD, as in {penalty}"
    return information("use a prior", sentence, penalty=keyword("penalty", prior))


def _relearnt_knots_caution(estimate: Estimate) -> list[Note]:
    """Warn if every parameter is fixed, but knots or centres were learnt from this study.

    The values have most likely come from another study, where they meant something else.
    """
    formulas = () if estimate.free else estimate.model.info.formulas.values()
    if not (parts := list(dict.fromkeys(part for formula in formulas for part in parse(formula).learnt_parts))):
        return []
    sentence = (
        "Every parameter is fixed, but the centres, scales or knots of {parts:names} were learnt from this study. If "
        "the values came from a fit to another, they mean something else here, and the log-likelihood and predictions "
        "are wrong. To score new couples use fit.validate(study), which keeps that fit's own."
    )
    paper = "The parameters were given, but the centres, scales or knots of {parts:names} are this study's."
    return [caution("learnt anew", sentence, paper=paper, parts=parts)]


def explain(estimate: Estimate, cohort: Cohort, assembly: Assembly) -> tuple[Note, ...]:
    """Return the caution about a fit's status, if any, followed by the model's own cautions."""
    if estimate.states.max() == NOT_CONVERGED:
        sentence = (
            "The fit is not_converged: the search found no maximum, so the values are its last step and have no "
            "standard errors. Do not report them. Try a simpler model, or other values in {start}."
        )
        paper = "The fit did not converge, so these are not estimates."
        facts = {"status": estimate.status.value, "baseline_only": False, "start": keyword("start")}
        return (caution("status", sentence, paper=paper, **facts),)
    values, se = (dict(zip(estimate.names, array, strict=True)) for array in (estimate.reported, estimate.se))
    cautions = assembly.rules.cautions(estimate.structure, values, se) + _relearnt_knots_caution(estimate)
    if not estimate.states.any():
        return tuple(cautions)
    status = caution(
        "status",
        "The fit's status is {status}. {states}",
        paper="{states}",
        status=estimate.status.value,
        states=_states(estimate, cohort, assembly),
        baseline_only=not estimate.states[~estimate.in_baseline].any(),
    )
    return status, *cautions


def _states(estimate: Estimate, cohort: Cohort, assembly: Assembly) -> list[Note]:
    """Return a note for each way in which some estimates are not at an interior maximum."""
    notes = []

    def say(mask: np.ndarray, code: str, words: str, paper: str, **facts: Any) -> None:
        if mask.any():
            sentence = "The estimates of {parameters:names} " + words
            notes.append(caution(code, sentence, paper=paper, parameters=estimate.named(mask), **facts))

    interval = call("bootstrap()") if estimate.pseudo else "the profile likelihood, as in the fit's table"
    infinite, limit = estimate.states == INFINITE, np.isinf(estimate.reported)
    boundary = (estimate.states == BOUNDARY) & estimate.holdable
    one_sided = "Report the one-sided interval from {interval}, or"
    if estimate.pseudo and any(estimate.parameters[k].role is Role.EFFECT for k in np.flatnonzero(infinite)):
        one_sided = "With weights or clusters they have no interval, since every resample runs away too. For one,"
    # If nobody or everybody in the reference group conceives, the parameter of every cycle or day is infinite too.
    levels = np.array([parameter.saturating for parameter in estimate.parameters]) & ~estimate.fixed
    carried = levels & limit & (infinite.any() and not np.isfinite(estimate.reported[levels]).any())
    say(
        estimate.states == NOT_IDENTIFIED,
        "not identified",
        "cannot be told apart from other values by these data, and have no standard errors. Fix one with {fixed}, or "
        "simplify the model.",
        "The data did not identify {parameters:names}.",
        fixed=keyword("fixed"),
    )
    say(
        infinite,
        "infinite",
        "run away to infinity, as when nobody, or everybody, in a group conceives. The others are as in that limit. "
        + one_sided
        + " merge sparse groups; for finite estimates, {remedy}.",
        "The likelihood had no finite maximum in {parameters:names}, as when nobody or everybody in a group conceives.",
        interval=interval,
        remedy=_suggested_penalty(estimate, assembly),
    )
    say(
        boundary & carried,
        "with the reference",
        "go with them, since they describe the reference group, in which nobody or everybody conceives.",
        "In the reference group nobody or everybody conceived.",
    )
    say(
        boundary & limit & ~carried,
        "certain",
        "give a probability of 0 or 1. The others are as in that limit; merging cycles or days avoids it.",
        "The fitted probability was 0 or 1 for {parameters:names}.",
    )
    say(
        estimate.on_bound,
        "on bound",
        "rest on a bound, where there is no standard error. Take the interval from {interval}.",
        "The estimate of {parameters:names} lay on the bound of its range.",
        interval=interval,
    )
    say(
        boundary & np.isnan(estimate.reported),
        "no effect",
        "have no effect at this maximum. A simpler model fits as well.",
        "At the maximum, the likelihood did not depend on {parameters:names}.",
    )
    if (constrained := boundary & np.isfinite(estimate.reported) & ~estimate.on_bound).any():
        why = _why_constrained(estimate, cohort) if assembly.limits else "rest on a constraint of the model"
        advice = "The effects' Wald intervals still hold." if estimate.absorbed else "Take intervals from {interval}."
        paper = "A constraint of the model was met, which involved {parameters:names}."
        say(constrained, "constrained", f"{why}. {advice}", paper, interval=interval)
    say(
        (estimate.states == BOUNDARY) & ~estimate.holdable,
        "usual constraint",
        "rest on a constraint, as is usual in this model, and have no intervals. That does not stand in the way of "
        "reporting {others:names}, with the interval from {interval}.",
        "As is usual in this model, a constraint was met by {parameters:names}.",
        others=estimate.named(estimate.holdable),
        interval=interval,
    )
    return notes


def other_maxima(estimate: Estimate, fit_data: FitData) -> tuple[Note, ...]:
    """Warn of a second maximum that is nearly as high, naming the parameters in which it differs most."""
    solution, prepared = fit_data.solution, fit_data.prepared
    if not len(solution.rivals):
        return ()
    loglik, *x = solution.rivals[solution.rivals[:, 0].argmax()]
    values = report_at(prepared.problem.report, prepared.matrix @ x)[0]
    apart = np.abs(values - estimate.values) / np.where(estimate.measured, estimate.se, np.abs(values) / 2 + 1e-3)
    places = sorted(k for k in np.argsort(-np.where(np.isfinite(apart), apart, 0))[:3] if not estimate.fixed[k])
    note = caution(
        "other maximum",
        "The likelihood has another maximum, only {lower:.2f} lower in log-likelihood, where {where}. Standard errors "
        "and Wald intervals describe the higher one alone. Use {remedy}.",
        paper="The likelihood had a second maximum, only {lower:.2f} lower in log-likelihood.",
        lower=float(solution.loglik - loglik),
        where=", ".join(f"{estimate.names[k]!r} is {values[k]:.3g}" for k in places),
        remedy="the bootstrap" if estimate.pseudo else "conf_int(method='profile'), which spans both",
    )
    return (note,)
