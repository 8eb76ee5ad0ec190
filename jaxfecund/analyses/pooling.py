"""`pool`, for fits that were made of each imputation separately."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from jaxfecund.errors import ModelError, Status
from jaxfecund.inference.estimate import PooledData
from jaxfecund.inference.imputations import complete_df, difference, pooled
from jaxfecund.inference.results import Fit, Pooled
from jaxfecund.notes import Note, caution, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.stacks import beyond_imputing


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to several imputations of a study, by Rubin's rules.

    No fit is left out, whatever its status, and one that did not converge is refused. A value on a bound counts at
    that bound, and an infinite one makes the mean infinite. A parameter has a standard error only if every fit gives
    it one, and an interval and a p-value only if no fit restricts it.
    """
    fits = _poolable(fits)
    for fit in fits:
        if fit._estimate.pseudo:
            fit._data("Pooling a fit with weights or clusters")
    estimate = pooled([fit._estimate for fit in fits], min(complete_df(fit._estimate, fit._cohort) for fit in fits))
    sizes = _size_caution(fits)
    warn(*(note for note in estimate.warnings if note.code == "status"), *sizes)  # the rest have been heard
    data = [fit._fit_data for fit in fits if fit._fit_data is not None]
    estimate = replace(estimate, warnings=(*estimate.warnings, *sizes))
    return Pooled(estimate, PooledData(data) if len(data) == len(fits) else None)


def _poolable(fits: Any) -> list[Fit]:
    """The fits, if each parameter means the same in all of them."""
    fits = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [fits])
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError(
            "pool takes a list of at least two fits, one for each imputation, as from jf.fit_many(model, studies). "
            f"The fit of a study with {keyword('imputation')} is pooled already."
        )
    for number, fit in enumerate(fits):
        if problem := difference(fits[0]._estimate, fit._estimate):
            raise ModelError(f"fits[0] and fits[{number}] cannot be pooled: {problem}")
        if fit.status == Status.NOT_CONVERGED:
            raise ModelError(
                f"fits[{number}] did not converge, and leaving it out would bias the rest. Fit it again with the "
                f"estimates of another imputation as {keyword('start')}, or simplify the model for all of them."
            )
    return fits


def _size_caution(fits: list[Fit]) -> list[Note]:
    """Strata of an imputed variable differ routinely: a little or, as subsets of equal tables, by any amount."""
    sizes = [fit.n_couples for fit in fits]
    studies = [fit._fit_data.study for fit in fits if fit._fit_data is not None]
    strata = [study._size for study in studies if study._selector.options.subset is not None]
    if not beyond_imputing(sizes) or (len(strata) == len(fits) and len(set(strata)) == 1):
        return []
    sentence = (
        "The fits have from {fewest:,.0f} to {most:,.0f} couples. Rubin's rules are for imputations of one study, "
        "and do not combine different studies. For a stratum of an imputed variable, give each Study all its rows "
        "and {subset}."
    )
    paper = "The pooled fits had from {fewest:,.0f} to {most:,.0f} couples, which is more than imputing explains."
    return [
        caution("sizes differ", sentence, paper=paper, fewest=min(sizes), most=max(sizes), subset=keyword("subset"))
    ]
