"""Pooling fits that were made to each imputation separately."""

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

    The result is the same as that of `jf.fit` on a study with `imputation=`. No fit is left out, whatever its status.
    An estimate on a bound counts at that bound, and an infinite estimate makes the mean infinite. A parameter has a
    standard error only if every fit gives it one, and an interval and a p-value only if no fit restricts it.

    Args:
        fits: a list of at least two fits, one for each imputation. None may be `not_converged`, and all must have the
            same model, penalty, knots, centring, levels and baseline. So for an imputed covariate, write `rcs(age, [25,
            30, 35])` and `I(age - 30)` in place of `rcs(age, 3)` and `center(age)`.

    Returns:
        A pooled fit, whose intervals use Student's t. Its `table()` also has `df` (Barnard and Rubin 1999) and `fmi`,
        the fraction of missing information. To load it again with its data, give `jf.load` the list of the studies.

    Example:
        >>> known = {"time": [1, 2, 3, 6], "event": [1, 1, 1, 0], "count": [30, 20, 10, 15]}
        >>> imputed = [known | {"smoker": values} for values in ([0, 1, 0, 1], [0, 0, 1, 1])]
        >>> studies = [jf.Study.from_couples(df, time="time", event="event", counts="count") for df in imputed]
        >>> pooled = jf.pool(jf.fit_many(jf.HazardRegression("smoker", baseline="constant"), studies))
        >>> print(pooled.n_imputations, round(pooled.params["smoker"], 1))
        2 -1.8
    """
    fits = _poolable(fits)
    for fit in fits:
        if fit._estimate.pseudo:
            fit._data("Pooling a fit with weights or clusters")
    estimate = pooled([fit._estimate for fit in fits], min(complete_df(fit._estimate, fit._cohort) for fit in fits))
    size_cautions = _size_caution(fits)
    # Each fit has already given its other warnings.
    warn(*(note for note in estimate.warnings if note.code == "status"), *size_cautions)
    data = [fit._fit_data for fit in fits if fit._fit_data is not None]
    estimate = replace(estimate, warnings=(*estimate.warnings, *size_cautions))
    return Pooled(estimate, PooledData(data) if len(data) == len(fits) else None)


def _poolable(fits: Any) -> list[Fit]:
    """The fits as a list, after checking that each parameter means the same in all of them."""
    if isinstance(fits, Mapping):
        fits = fits.values()
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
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
    """Warn if the fits differ so much in size that they are probably of different studies.

    Small differences are normal, since a stratum of an imputed variable has different couples in each imputation.
    Subsets of tables that are all the same size may differ by any amount.
    """
    sizes = [fit.n_couples for fit in fits]
    studies = [fit._fit_data.study for fit in fits if fit._fit_data is not None]
    sizes_before_subset = [study._size for study in studies if study._selector.options.subset is not None]
    if not beyond_imputing(sizes) or (len(sizes_before_subset) == len(fits) and len(set(sizes_before_subset)) == 1):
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
