"""A fit's status in words: which parameters, what it means, and what to do."""

from __future__ import annotations

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.formulas.stated import learnt_parts
from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED, NOT_IDENTIFIED, report_at
from jaxfecund.errors import listed_names
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.models.base import Assembly
from jaxfecund.models.baseline import Baseline
from jaxfecund.models.parameters import Role
from jaxfecund.models.penalties import FIRTH, against_firth


def _listed(estimate: Estimate, mask: np.ndarray) -> str:
    return listed_names([estimate.names[k] for k in np.flatnonzero(mask)])


def _cycles_of_certainty(estimate: Estimate, cohort: Cohort) -> np.ndarray:
    """Mask of the baseline's parameters in whose cycles no couple at risk failed to conceive."""
    baseline = estimate.structure.baseline
    if baseline is None or cohort.design != "prospective":
        return np.zeros(len(estimate.names), bool)
    owner = cohort.owner
    start, stop = np.maximum(cohort.start, cohort.entry[owner]), np.minimum(cohort.stop, cohort.lower[owner])
    failing = (stop > start) & (cohort.counts[owner] > 0)
    for factor in (cohort.at_risk, cohort.weights):
        if factor is not None:
            failing &= factor > 0
    failed = Baseline.of(tuple(baseline.edges), start[failing], stop[failing])
    assert failed is not None
    certain = estimate.in_baseline.copy()
    certain[estimate.in_baseline] = ~np.isin(baseline.firsts, failed.firsts)
    return certain


def _causes(estimate: Estimate, cohort: Cohort) -> tuple[bool, bool]:
    """Whether a probability rests on its limit because all conceive in some cycle, and whether for another reason."""
    constrained = (estimate.states == BOUNDARY) & np.isfinite(estimate.reported) & estimate.in_baseline
    if not constrained.any():
        return False, True
    certain = _cycles_of_certainty(estimate, cohort)
    return bool((constrained & certain).any()), bool((constrained & ~certain).any())


def absorbed_by_baseline(estimate: Estimate, cohort: Cohort) -> bool:
    """Whether the constraints only settle the baseline of cycles in which all conceive, and leave the effects free."""
    if not (estimate.states == BOUNDARY).any() or _causes(estimate, cohort) != (True, False):
        return False
    effects = ~estimate.in_baseline & ~estimate.fixed & (estimate.states <= BOUNDARY)
    if not effects.any() or not estimate.measured[effects].all():
        return False
    return bool(np.linalg.matrix_rank(estimate.cov_factor[effects] / estimate.se[effects, None], 1e-8) == effects.sum())


def _why_constrained(estimate: Estimate, cohort: Cohort) -> str:
    reasons = (
        "Cycles in which all conceive stay in the fit and pull the ratio; the logit link, or a baseline of groups, "
        "avoids that",
        "The limit is reached by couples with certain covariates, as when all those of a rare level conceive at once, "
        "or one has an extreme value; merge sparse levels, check extreme values, or use the logit link",
    )
    given = [reason for reason, holds in zip(reasons, _causes(estimate, cohort), strict=True) if holds]
    return ". ".join(["are constrained, because a fitted probability rests on its limit", *given])


def _finite_by(estimate: Estimate, assembly: Assembly) -> str:
    """The penalty that would keep this fit's runaways finite."""
    if estimate.penalty != FIRTH and not against_firth(assembly.sample):
        return "use penalty='firth'"
    running = [estimate.unknowns[k] for k in np.flatnonzero(estimate.states == INFINITE)]
    running = [unknown for unknown in running if unknown.role is Role.EFFECT] or running
    prior = dict.fromkeys([unknown.term or unknown.name for unknown in running][:3], 1)
    return f"give them a normal prior of a plausible SD, as in penalty={prior}"


def _learnt_anew(estimate: Estimate) -> list[str]:
    """With every parameter fixed, the values have most likely come from another study."""
    formulas = () if estimate.free else estimate.model._formulas().values()
    if not (parts := list(dict.fromkeys(part for formula in formulas for part in learnt_parts(formula)))):
        return []
    return [
        f"Every parameter is fixed, but the centres, scales or knots of {listed_names(parts)} were learnt from this study. "
        "If the values came from a fit to another, they mean something else here, and the log-likelihood and "
        "predictions are wrong. To score new couples use fit.validate(study), which keeps that fit's own."
    ]


def explain(estimate: Estimate, cohort: Cohort, assembly: Assembly) -> tuple[str, ...]:
    values, se = (dict(zip(estimate.names, array, strict=True)) for array in (estimate.reported, estimate.se))
    if estimate.states.max() == NOT_CONVERGED:
        return (
            "The fit is not_converged: the search found no maximum, so the values are its last step and have no "
            "standard errors. Do not report them. Try a simpler model, or other values in start=.",
        )
    cautions = estimate.model._cautions(estimate.structure, values, se) + _learnt_anew(estimate)
    if not estimate.states.any():
        return tuple(cautions)
    interval = "bootstrap()" if estimate.pseudo else "the profile likelihood, as in table()"
    one_sided = f"Report the one-sided interval from {interval}, or"
    running = (estimate.unknowns[k] for k in np.flatnonzero(estimate.states == INFINITE))
    if estimate.pseudo and any(unknown.role is Role.EFFECT for unknown in running):
        one_sided = "With weights or clusters they have no interval, since every resample runs away too. For one,"
    holdable = estimate.holdable
    boundary, limit = (estimate.states == BOUNDARY) & holdable, np.isinf(estimate.reported)
    on_bound = (estimate.reported == estimate.bounds).any(0) & ~limit
    constrained = _why_constrained(estimate, cohort) if assembly.limits else "rest on a constraint of the model"
    advice = "The effects' Wald intervals still hold" if estimate.absorbed else f"Take intervals from {interval}"
    # Where the reference level is the one that runs away, it takes every cycle or day with it.
    levels = np.array([unknown.saturating for unknown in estimate.unknowns]) & ~estimate.fixed
    carried = (
        levels & limit & ((estimate.states == INFINITE).any() and not np.isfinite(estimate.reported[levels]).any())
    )
    cases = (
        (
            estimate.states == NOT_IDENTIFIED,
            "cannot be told apart from other values by these data, and have no standard errors. Fix one with fixed=, "
            "or simplify the model",
        ),
        (
            estimate.states == INFINITE,
            "run away to infinity, as when nobody, or everybody, in a group conceives. The others are as in that "
            f"limit. {one_sided} merge sparse groups; for finite estimates, " + _finite_by(estimate, assembly),
        ),
        (
            boundary & carried,
            "go with them, since they describe the reference group, in which nobody or everybody conceives",
        ),
        (
            boundary & limit & ~carried,
            "give a probability of 0 or 1. The others are as in that limit; merging cycles or days avoids it",
        ),
        (
            boundary & on_bound,
            f"rest on a bound, where there is no standard error. Take the interval from {interval}. Predictions' "
            "intervals take such a value as known; those of bootstrap().predict() do not",
        ),
        (boundary & np.isnan(estimate.reported), "have no effect at this maximum. A simpler model fits as well"),
        (boundary & np.isfinite(estimate.reported) & ~on_bound, f"{constrained}. {advice}"),
        (
            (estimate.states == BOUNDARY) & ~holdable,
            "rest on a constraint, as is usual in this model, and have no intervals. That does not stand in the way of "
            f"reporting {_listed(estimate, holdable)}, with the interval from {interval}",
        ),
    )
    sentences = [f"The estimates of {_listed(estimate, mask)} {words}." for mask, words in cases if mask.any()]
    return (" ".join([f"The fit's status is {estimate.status}.", *sentences]), *cautions)


def other_maxima(estimate: Estimate, fit_data: FitData) -> tuple[str, ...]:
    """Name the next highest maximum, if it is about as likely, by the parameters in which it differs most."""
    solution, prepared = fit_data.solution, fit_data.prepared
    if not len(solution.rivals):
        return ()
    loglik, *x = solution.rivals[solution.rivals[:, 0].argmax()]
    values = report_at(prepared.problem.report, prepared.matrix @ x)[0]
    apart = np.abs(values - estimate.values) / np.where(estimate.measured, estimate.se, np.abs(values) / 2 + 1e-3)
    places = sorted(k for k in np.argsort(-np.where(np.isfinite(apart), apart, 0))[:3] if not estimate.fixed[k])
    where = ", ".join(f"{estimate.names[k]!r} is {values[k]:.3g}" for k in places)
    remedy = "the bootstrap" if estimate.pseudo else "conf_int(method='profile'), which spans both"
    return (
        f"The likelihood has another maximum, only {solution.loglik - loglik:.2f} lower in log-likelihood, where "
        f"{where}. Standard errors and Wald intervals describe the higher one alone. Use {remedy}.",
    )
