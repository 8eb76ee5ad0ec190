"""The result of a fit to several imputations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxfecund.errors import ModelError
from jaxfecund.results.shared import Estimated
from jaxfecund.spelling import call


class _NotPooled(ModelError, AttributeError):
    """A refusal like any other, of which `hasattr` can still make sense."""


class Pooled(Estimated):
    """Estimates pooled over imputations by Rubin's rules, from `jf.fit` of a study with `imputation=` or `jf.pool`.

    Intervals and tests use t and F distributions, and `table` adds Barnard and Rubin's `df` and `fmi`, the fraction
    of missing information. A prediction is pooled on the scale of its interval. Counts are means over imputations.
    There is no log-likelihood, and so no AIC, profile or likelihood-ratio test.
    """

    def __repr__(self) -> str:
        return f"<Pooled over {self.n_imputations} imputations of {self.model!r}: {self.status}>"

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and any(hasattr(kind, name) for kind in Estimated.__subclasses__()):
                raise _NotPooled(
                    f"A pooled fit has no {name}, which rests on one data set and does not pool over imputations. Use "
                    f"{call('wald_test()')} to compare models or, for a check, fit one imputation by itself."
                )
            raise AttributeError(f"'Pooled' object has no attribute {name!r}", name=name, obj=self)

    @property
    def n_imputations(self) -> int:
        assert self._estimate.pooling is not None
        return len(self._estimate.pooling.members)
