"""Joining a saved estimate to its study again, once that is shown to be the same one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.data.fingerprint import fingerprint
from jaxfecund.engine.devices import Team
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference import estimation
from jaxfecund.inference.estimate import Estimate, Evidence


def restore(saved: Estimate, study: Any) -> tuple[Estimate, Evidence]:
    """The outcomes must have the saved fingerprint. Covariates and clusters must give the saved fit again."""
    if saved.fingerprint is None:
        raise ModelError("This fit was made from given values, not from a study. Load it without study=.")
    fixed = {name: value for name, value, held in zip(saved.names, saved.values, saved.fixed, strict=True) if held}
    evidence = estimation.prepare(saved.model, study, fixed, Team.of(), lenient=True)
    if fingerprint(evidence.cohort) != saved.fingerprint:
        raise _another("its times, conceptions, weights or design differ")
    if [unknown.name for unknown in evidence.assembly.unknowns] != saved.names:
        raise _another("it gives the model other parameters")
    ours, theirs = saved.structure, evidence.structure
    differences = [text for name, terms in ours.terms.items() for text in terms.differences(theirs.terms[name])]
    if differences or ours.treatments != theirs.treatments:
        raise _another("; ".join(differences) or "its treatments differ")
    covariance = estimation.covariance_kind(saved.covariance, evidence.cohort)
    nearby = dict(zip(saved.names, saved.values, strict=True))
    # A point that has run away is no place to start from.
    for start in (None, nearby) if saved.loose.size else (nearby, None):
        solution = estimation.maximise(evidence, start)
        if solution is not None and _agree(saved, estimation.conclude(evidence, solution, covariance)):
            return replace(saved, unknowns=evidence.assembly.unknowns), evidence
    raise _another(
        "it has the same outcomes but does not give the saved estimates, so its covariates or clusters differ"
    )


def _agree(saved: Estimate, again: Estimate) -> bool:
    both = saved.measured & again.measured & np.isfinite(saved.se)
    return bool(
        np.isclose(saved.loglik, again.loglik, rtol=1e-10, atol=1e-5)
        and (np.abs(saved.values - again.values) <= 1e-3 * saved.se + 1e-9)[both].all()
        and np.allclose(saved.se[both], again.se[both], rtol=1e-3, atol=0)
    )


def _another(reason: str) -> DataError:
    return DataError(
        f"This is not the study that the saved model was fitted to: {reason}. Give the same data with the same "
        "arguments, or load the fit without study=, which is enough for tables and predictions."
    )
