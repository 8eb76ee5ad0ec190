"""The result of a fit to several imputations."""

from __future__ import annotations

from typing import Any

from jaxfecund.errors import ModelError
from jaxfecund.results.shared import Estimated


class _NotPooled(ModelError, AttributeError):
    """A refusal like any other, of which `hasattr` can still make sense."""


def _refused(name: str, reason: str) -> Any:
    def refuse(self: Pooled) -> None:
        raise _NotPooled(f"A pooled fit has no {name}, which does not pool over imputations: {reason}.")

    return property(refuse)


_NO_LIKELIHOOD = "each has its own likelihood. Use wald_test() to compare models"
_OF_ONE_DATA_SET = "it is no estimate with a variance, to which Rubin's rules apply. Check one imputation's own fit"


class Pooled(Estimated):
    """Estimates pooled over imputations by Rubin's rules, from `jf.fit` of a study with `imputation=` or `jf.pool`.

    Intervals and tests use t and F distributions, and `table` adds Barnard and Rubin's `df` and `fmi`, the fraction
    of missing information. A prediction is pooled on the scale of its interval. Counts are means over imputations.
    There is no log-likelihood, and so no AIC, profile or likelihood-ratio test.
    """

    loglik = _refused("loglik", _NO_LIKELIHOOD)
    aic = _refused("aic", _NO_LIKELIHOOD)
    bic = _refused("bic", _NO_LIKELIHOOD)
    goodness_of_fit = _refused("goodness_of_fit", _OF_ONE_DATA_SET)
    validate = _refused("validate", _OF_ONE_DATA_SET)
    scan = _refused("scan", "the imputations were drawn without the exposures, which would bias each towards no effect")
    refit = _refused("refit", "weights that stand for another sample would need other imputations. Use bootstrap()")

    def __repr__(self) -> str:
        return f"<Pooled over {self.n_imputations} imputations of {self.model!r}: {self.status}>"

    @property
    def n_imputations(self) -> int:
        assert self._estimate.pooling is not None
        return len(self._estimate.pooling.members)
