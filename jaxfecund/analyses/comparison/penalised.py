"""The likelihood ratio of penalised fits. Both get the larger model's penalty, so the test agrees with its profiles."""

from __future__ import annotations

import numpy as np

from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED
from jaxfecund.errors import ModelError
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.penalties import FIRTH
from jaxfecund.spelling import call

_SAME = "Give both fits the same penalty, on the parameters that they share."


def heights(smaller: Fit, larger: Fit) -> tuple[float, float]:
    """The two log-likelihoods that the test compares."""
    small, large = smaller._estimate, larger._estimate
    if not (small.penalised or large.penalised):
        return small.loglik, large.loglik
    if (small.penalty == FIRTH) != (large.penalty == FIRTH):
        raise ModelError(f"Only one of the fits has Firth's penalty. {_SAME}")
    if extra := [name for name in small.names if name not in large.names]:
        raise ModelError(
            f"A penalised test holds the larger model's extra parameters at 0, so it must have all of the smaller's, "
            f"and it lacks {extra[0]!r}. Write the larger model as the smaller one with more terms."
        )
    return _under_firth(small, larger) if large.penalty == FIRTH else _under_prior(small, large)


def _under_firth(small: Estimate, larger: Fit) -> tuple[float, float]:
    """Firth's penalty depends on the design, so the larger model is fitted again (Heinze and Schemper 2002)."""
    fit_data, names = larger._data("A test under Firth's penalty"), larger._estimate.names
    held = {
        k: small.held.get(name, 0.0) for k, name in enumerate(names) if name in small.held or name not in small.names
    }
    (solution,) = maximise([fit_data.request(held=held)], fit_data.workers)
    if solution is None or solution.states.max() == NOT_CONVERGED:
        raise ModelError(
            f"The larger model has no maximum with its extra parameters at 0. Use its {call('wald_test()')}."
        )
    return solution.loglik, fit_data.solution.loglik


def _under_prior(small: Estimate, large: Estimate) -> tuple[float, float]:
    ours, theirs = (np.diag(0 * it.fixed) if it.precision is None else it.precision for it in (small, large))
    shared, free = np.array([large.names.index(name) for name in small.names]), ~small.fixed
    if not np.allclose(ours[free], theirs[np.ix_(shared[free], shared)], rtol=1e-9, atol=0):
        raise ModelError(f"The fits have different priors. {_SAME}")
    null = np.array([parameter.null or 0.0 for parameter in large.parameters])
    null[shared] = small.values
    low, high = (np.where(theirs.any(1), values, 0) for values in (null, large.values))
    return small.loglik - low @ theirs @ low / 2, large.loglik - high @ theirs @ high / 2
