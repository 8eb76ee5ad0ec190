"""Moment estimators for the gamma-exponential distribution, S(t) = (1 + t / a)^-nu, censored at one time t.

The published equations are multiplied through by nu - 1 and nu - 2, which gives them false roots at 1 and 2. Here the
moments themselves are matched, in terms of two working parameters. `reach` = log(1 + t / a) measures heterogeneity and
is 0 if there is none, and `decay` = nu * reach = -log S(t).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, roots_sh_legendre

from jaxfecund.analyses.descriptive.risk_sets import cohort_by
from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.models.base import has_exact_times
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import plain_number
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study

_MAX_REACH = 40.0
_MAX_DECAY = 4000.0  # The quadrature integrates exp(-decay * y) to full precision up to this.
_NODES = 256
_USE_LIKELIHOOD = "Fit GammaExponential by maximum likelihood instead."


@dataclass(frozen=True)
class MomentEstimates:
    """The gamma distribution of couples' rates of conception, with rate `a`, shape `nu` and mean nu / a."""

    a: float
    nu: float


def moment_estimates(study: Study, *, method: str, exact: bool | None = None) -> MomentEstimates:
    """Estimate the gamma-exponential model, S(t) = (1 + t / a)^-nu, by the method of moments.

    Time is continuous. A conception that is known only by its interval or its cycle is put at the midpoint. Maximum
    likelihood, by `GammaExponential`, serves many more studies.

    Args:
        study: a prospective study in which every couple is followed from the start of trying, for one attempt, up to
            one common censoring time.
        method: "tail" matches the mean time of those who conceived and the share who did not. "two_moments" matches the
            first two moments of those who conceived, and takes follow-up as unlimited if nobody is censored.
        exact: True takes whole-numbered times as exact instants. By default they count cycles, as in
            `GammaExponential`.

    Returns:
        A record with the rate `a` and the shape `nu` of the gamma distribution of the couples' rates of conception.

    Example:
        >>> df = jf.datasets.minnesota()
        >>> women = jf.Study.from_couples(df, time="months", time_lower="lower", event="pregnant", counts="count")
        >>> round(jf.moment_estimates(women, method="tail").nu, 2)
        1.49
    """
    choice("method", method, ["tail", "two_moments"])
    choice("exact", exact, (None, False, True))
    cohort = cohort_by(study, None)
    amount = _amounts(cohort)
    conceived, censored = cohort.couples.event & (amount > 0), ~cohort.couples.event & (amount > 0)
    if not conceived.any():
        raise DataError("nobody conceives, so the times have no moments.")
    time = (cohort.couples.lower + cohort.couples.time) / 2
    if cohort.couples.exact is not None and has_exact_times(cohort, exact):
        time = np.where(cohort.couples.exact, cohort.couples.time, time)
    first, second = (float(np.average(time[conceived] ** k, weights=amount[conceived])) for k in (1, 2))

    if not censored.any():
        if method == "tail":
            raise ModelError(
                "nobody is censored, so there is no tail to match. Give "
                f"{keyword('censor_at')} or {keyword('method', 'two_moments')}."
            )
        if second <= 2 * first**2:
            raise _no_solution("less")
        nu = 2 * (second - first**2) / (second - 2 * first**2)
        return MomentEstimates((nu - 1) * first, nu)

    limit, longest = float(cohort.couples.time[censored].min()), cohort.couples.time[amount > 0].max()
    if longest > limit:
        raise DataError(
            f"the moment estimators need one censoring time for all, but some couples are censored at {limit:g} and "
            f"others followed to {longest:g}. Give the Study "
            f"{keyword('censor_at', plain_number(limit))}, or fit GammaExponential."
        )
    if method == "tail":
        reach, decay = _tail(first / limit, amount[censored].sum() / amount.sum())
    else:
        reach, decay = _two_moments(first / limit, second / limit**2)
    return MomentEstimates(float(limit / np.expm1(reach)), float(decay / reach))


def _amounts(cohort: Cohort) -> np.ndarray:
    """Each couple's count times its weight, after checking that the estimators suit the study."""
    rows = cohort.rows
    cohort.layout.require_couples("A moment estimator")
    weights = np.ones(len(cohort)) if rows.weights is None else rows.weights[cohort.offsets[:-1]]
    faults = {
        f"has the design {cohort.sampling.design!r}": cohort.sampling.design != "prospective",
        "has several attempts of some couples": cohort.repeated,
        "has late entry": cohort.couples.entry.any(),
        "has cycles not at risk": rows.at_risk is not None and not rows.at_risk.all(),
        "has weights that vary by cycle": rows.weights is not None and (rows.weights != weights[cohort.owner]).any(),
    }
    for fault, found in faults.items():
        if found:
            raise ModelError(
                "the moment estimators need the times of couples followed alike from the start of trying, but this "
                f"study {fault}. Fit a model by maximum likelihood instead."
            )
    return cohort.couples.counts * weights


def _tail(mean: float, tail: float) -> tuple[float, float]:
    """Solve for `reach` and `decay`, given the mean time of conception in units of t and the share censored."""
    decay = -np.log(tail)
    observed = (1 - tail) * mean + tail  # the mean of min(T, t), which is the integral of S
    return _reach(lambda reach: observed - exprel(reach - decay) / exprel(reach)), decay


def _two_moments(first: float, second: float) -> tuple[float, float]:
    """Solve for `reach` and `decay`, given the first two moments of the time of conception in units of t.

    Among those who conceive, y = log(1 + T / a) / reach has a density proportional to exp(-decay * y) on [0, 1].
    """
    nodes, weights = roots_sh_legendre(_NODES)

    def moment(order: int, reach: float, decay: float) -> float:
        density = weights * np.exp(min(decay, 0) - decay * nodes)
        return density @ (nodes * exprel(reach * nodes) / exprel(reach)) ** order / density.sum()

    def decay_at(reach: float) -> float:
        if not moment(1, reach, _MAX_DECAY) < first < moment(1, reach, -_MAX_DECAY):
            raise ModelError(f"the conceptions all lie at one end of the follow-up. {_USE_LIKELIHOOD}")
        return brentq(lambda decay: moment(1, reach, decay) - first, -_MAX_DECAY, _MAX_DECAY)

    reach = _reach(lambda reach: moment(2, reach, decay_at(reach)) - second)
    decay = decay_at(reach)
    if decay <= 0:
        raise _no_solution("more")
    return reach, decay


def _reach(excess: Callable[[float], float]) -> float:
    """The `reach` at which `excess`, a function that rises with heterogeneity, is 0."""
    if excess(0.0) >= 0:
        raise _no_solution("less")
    if excess(_MAX_REACH) <= 0:
        raise _no_solution("more")
    return brentq(excess, 0.0, _MAX_REACH, xtol=1e-14)


def _no_solution(direction: str) -> ModelError:
    return ModelError(
        f"no gamma-exponential distribution has these moments: the times vary {direction} than any of them allows. "
        f"{_USE_LIKELIHOOD}"
    )
