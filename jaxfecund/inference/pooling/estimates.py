"""From the imputations' estimates to one, by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxfecund.data.checks import plain_number
from jaxfecund.data.codebook import contradictions
from jaxfecund.data.cohort import Cohort
from jaxfecund.errors import ModelError, listed_names
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData, Pooling
from jaxfecund.inference.estimation.covariances import design_df
from jaxfecund.inference.intervals.tables import wald_serves
from jaxfecund.inference.pooling.members import PooledData
from jaxfecund.inference.pooling.rubin import between_factor, combine
from jaxfecund.notes import merged

_FORMULA = (
    "Write into the formula what it would otherwise learn from each data set: knots as in rcs(age, [25, 30, 35]), "
    "centring as in I(age - 30), and levels as in C(group, levels=['a', 'b']). Or stack the imputations in one Study "
    "with imputation=, which shares those. Merge a level that some imputations lack with another."
)
_NAMED = 8


def pooled_fit(fits: Sequence[tuple[Estimate, FitData]]) -> tuple[Estimate, PooledData]:
    """Of the fits to a stack's imputations."""
    members, data = zip(*fits, strict=True)
    if problem := next(filter(None, (difference(members[0], other) for other in members[1:])), None):
        raise ModelError(f"The imputations' fits cannot be pooled: {problem}")
    return pooled(members, min(complete_df(member, each.cohort) for member, each in fits)), PooledData(data)


def pooled(members: Sequence[Estimate], complete_df: float) -> Estimate:
    """The means, with the covariance within and between imputations. It has no log-likelihood."""
    first, m = members[0], len(members)
    reported, (states, unreached) = np.array([it.reported for it in members]), _states(members)
    combined = combine(reported, np.array([it.se**2 for it in members]), complete_df)
    measured = ~np.isnan(combined.variance)
    factors = [it.cov_factor / np.sqrt(m) for it in members] + [between_factor(np.where(measured, reported, 0))]
    factor = np.hstack(factors)
    unknown = ~np.isfinite(factor).all(1, keepdims=True)
    unsound = ((states > 0) & ~np.array([wald_serves(it) for it in members])).any(0)
    with np.errstate(invalid="ignore"):
        values = np.mean([it.values for it in members], axis=0)
    # What a model says of a converged fit is not in its status, and would otherwise be lost.
    own = merged([it.warnings[int(it.states.any()) :] for it in members])
    return replace(
        first,
        values=np.where(first.fixed, first.values, values),
        reported=np.where(first.fixed, first.reported, combined.value),
        states=states.max(0),
        measured=measured,
        cov_factor=np.where(unknown, np.nan, np.linalg.qr(np.where(unknown, 0, factor).T).R.T),
        null_directions=np.hstack([it.null_directions for it in members]),
        loglik=np.nan,
        attempts=members[0].attempts and _mean([it.attempts or it.n_couples for it in members]),
        n_couples=_mean([it.n_couples for it in members]),
        n_cycles=_mean([it.n_cycles for it in members]),
        n_clusters=_mean([it.n_clusters for it in members]),
        n_events=_mean([it.n_events for it in members]),
        notes=(*merged([it.notes for it in members]), *_size_note(members), *_unreached_note(first.names, unreached)),
        warnings=(*_status_caution(first.names, states, unsound), *own),
        profiles={},
        pooling=Pooling(tuple(members), complete_df, combined.df, combined.fmi, unsound),
    )


def _states(members: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """By imputation and parameter, and a mask of the baseline's cycles that only some imputations reach.

    Fitted alone, the others would have no parameter for such a cycle, so it does not spoil the status.
    """
    states = np.array([it.states for it in members])
    absent = np.array([it.unreached for it in members])
    absent &= ~absent.all(0)
    return np.where(absent, 0, states), np.asarray(absent.any(0))


def _unreached_note(names: Sequence[str], unreached: np.ndarray) -> list[str]:
    cycles = listed_names([names[k] for k in np.flatnonzero(unreached).tolist()])
    return [f"Some imputations have nobody at risk in {cycles}, which therefore has no estimate."] * bool(cycles)


def _mean(counts: Sequence[float]) -> float:
    return plain_number(float(np.mean(counts)))


def _size_note(members: Sequence[Estimate]) -> list[str]:
    sizes = [it.n_couples for it in members]
    note = (
        f"The imputations have from {min(sizes):,.0f} to {max(sizes):,.0f} couples in the analysis; counts are means."
    )
    return [note] if max(sizes) - min(sizes) > 1e-6 else []


def _status_caution(names: Sequence[str], states: np.ndarray, unsound: np.ndarray) -> list[str]:
    affected = [
        f"{names[k]!r} is {STATUSES[ranks.max()]} in {(ranks == ranks.max()).sum()}"
        for k, ranks in enumerate(states.T)
        if unsound[k]
    ]
    caution = (
        f"Of {len(states)} imputations, {', '.join(affected[:_NAMED])}{', ...' * (len(affected) > _NAMED)}. All count "
        "in the means, but these parameters have no pooled interval or p-value, and the other intervals take them as "
        "known in those fits. Merge sparse groups or cycles, or simplify the model."
    )
    return [caution] if affected else []


def complete_df(estimate: Estimate, cohort: Cohort | None) -> float:
    """Degrees of freedom had nothing been missing: the design's or, with no clusters, couples less parameters."""
    if estimate.pseudo and cohort is not None and (df := design_df(cohort)) < np.inf:
        return df
    return float(max(estimate.n_couples - estimate.free, 1)) if estimate.n_couples else np.inf


def difference(first: Estimate, other: Estimate) -> str | None:
    """Why a parameter would not mean the same in the two, and the remedy."""
    ours, theirs = first.structure, other.structure
    if first.model != other.model:
        return f"their models are {first.model!r} and {other.model!r}. Fit the same model to every imputation."
    if found := contradictions(ours.meanings, theirs.meanings):
        return f"{'; '.join(found)}. Code every imputation in the same way."
    for name, terms in ours.terms.items():
        if found := terms.differences(theirs.terms[name]):
            return f"in {terms.formula!r}, {'; '.join(found)}. {_FORMULA}"
    if ours.baseline != theirs.baseline or ours.cycles != theirs.cycles:
        return (
            "their baselines cover different cycles. Group the later cycles, as in baseline=[1, 2, 4, 7], or give "
            "every study the same censor_at."
        )
    if first.clocks != other.clocks:
        return "a name in the formula is the cycle in one, and a covariate in the other. Build every study alike."
    if ours.days != theirs.days:
        return "their diaries have different windows. Give every study the same window."
    if ours.treatments != theirs.treatments or first.names != other.names:
        return "their treatments or parameters differ. Code every imputation in the same way."
    if (first.fixed != other.fixed).any() or (first.values != other.values)[first.fixed].any():
        return "they hold different parameters or values fixed. Give every fit the same fixed=."
    if first.penalty != other.penalty:
        return "their penalties differ. Give every fit the same penalty=."
    if (first.design, first.pseudo) != (other.design, other.pseudo):
        return "their studies differ in design, weights or clusters. Build every study with the same arguments."
    if (first.covariance == "robust") != (other.covariance == "robust"):
        return "only one has a robust covariance. Give every fit the same covariance=."
    return None
