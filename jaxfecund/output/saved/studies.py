"""Attach a study to a loaded fit, after checking that it is the study to which the model was fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.codebook import contradictions
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.estimate import Estimate, FitData, PooledData
from jaxfecund.inference.fitting import Job, fit_jobs, require_study
from jaxfecund.inference.pooling.estimates import pooled
from jaxfecund.inference.prediction.other_studies import as_fitted
from jaxfecund.models.parameters import Role
from jaxfecund.spelling import keyword
from jaxfecund.study.fingerprint import fingerprint
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study


def with_study(saved: Estimate, study: Any) -> tuple[Estimate, FitData]:
    """A pooled fit takes its stack of imputations or, if it came from `jf.pool`, the list of its studies."""
    if saved.pooling is None:
        return _joined(saved, study)
    stack, studies = (study._stack, study._each) if isinstance(study, Study) else (None, study)
    count = len(saved.pooling.members)
    if not isinstance(studies, list | tuple) or len(studies) != count:
        raise DataError(
            f"This is not the study that the saved model was fitted to, which had {count} imputations. Give the same "
            f"data with {keyword('imputation')}, or the list of studies that were pooled; or load the fit without "
            "study=."
        )
    pairs = list(zip(saved.pooling.members, studies, strict=True))
    members, data = zip(*for_each(stack, lambda pair: _joined(*pair), pairs), strict=True)
    return replace(pooled(members, saved.pooling.complete_df), warnings=saved.warnings), PooledData(data)


def _joined(saved: Estimate, study: Any) -> tuple[Estimate, FitData]:
    """The outcomes must have the saved fingerprint, and the covariates and clusters must give the saved fit again.

    The knots, centres and levels stay those that were saved.
    """
    if saved.fingerprint is None:
        raise ModelError("This fit was made from given values, not from a study. Load it without study=.")
    require_study(study)
    model, structure = saved.model, saved.structure
    own = model.select(study)
    if fingerprint(own) != saved.fingerprint:
        raise _another("its times, conceptions, weights or design differ")
    if differences := contradictions(structure.meanings, own.meanings):
        raise _another("; ".join(differences))
    if not set(structure.clocks) <= set(model.info.clocks(own)):
        raise _another("a name in the formula is the cycle in one, and a covariate in the other")
    # The study knows which of its columns is the cycle, and the labels of any column that the file has no record of.
    structure = replace(structure, clocks=model.info.clocks(own), meanings={**own.meanings, **structure.meanings})
    saved = replace(saved, structure=structure)
    nearby = dict(zip(saved.names, saved.values, strict=True))
    # Profiles and refits need the engine's own solution, so search for it again: from the saved values first, unless
    # they have run away.
    for start in (None, nearby) if saved.null_directions.size else (nearby, None):
        try:
            cohort = as_fitted(saved, study, "study")
            job = Job(model, structure, cohort, study, saved.penalty, saved.held, start, saved.covariance)
            [(again, fit_data)] = fit_jobs([job], Workers.of(), explained=False)
        except (DataError, ModelError) as error:
            raise _another(f"the saved model does not apply to it ({str(error).rstrip('.')})") from None
        if again.names == saved.names and _agree(saved, again):
            return replace(saved, parameters=again.parameters), fit_data
    raise _another(
        "it has the same outcomes but does not give the saved estimates, so its covariates or clusters differ"
    )


def _agree(saved: Estimate, again: Estimate) -> bool:
    both = saved.measured & again.measured & np.isfinite(saved.se)
    if np.isnan(saved.reported).any():  # as when classes coincide, and which of them is which is arbitrary
        both &= [parameter.role is Role.EFFECT for parameter in saved.parameters]
    # A sandwich that had collapsed may have been raised to the model's own in one of the two and not in the other.
    may_collapse = saved.penalty is not None or any(note.code == "thin" for note in saved.warnings)
    comparable = both & (not (saved.empirical and may_collapse))
    scale = saved.n_couples / again.n_couples if again.pseudo else 1  # weights have mean 1 over the couples counted
    return bool(
        np.isclose(saved.loglik, again.loglik * scale, rtol=1e-7, atol=1e-5)  # allowing for single precision
        and (np.abs(saved.values[both] - again.values[both]) <= 1e-3 * saved.se[both] + 1e-9).all()
        and np.allclose(saved.se[comparable], again.se[comparable], rtol=1e-3, atol=0)
    )


def _another(reason: str) -> DataError:
    return DataError(
        f"This is not the study that the saved model was fitted to: {reason}. Give the same data with the same "
        "arguments, or load the fit without study=, which is enough for tables and predictions."
    )
