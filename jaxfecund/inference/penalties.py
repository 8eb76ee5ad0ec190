"""Checks and messages for the argument `penalty`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.inference.covariances import NARROW
from jaxfecund.inference.estimate import Estimate, FitData, Likelihood
from jaxfecund.inference.given import numbers_by_name
from jaxfecund.inference.parameter_tables import places_of
from jaxfecund.models.base import Model, Structure
from jaxfecund.models.penalties import FIRTH, Penalty
from jaxfecund.models.without_data import blank_assembly
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import keyword

# With a prior's SD below this fraction of its parameter's scale, rounding error hides the data's information.
_TIGHTEST = 1e-7


def by_parameter(penalty: Any, model: Model, structure: Structure) -> Penalty:
    """Check the user's penalty, and expand each term to its parameters.

    A parameter that is named by itself keeps its own SD, even if its term is named too.
    """
    if penalty is None or (isinstance(penalty, str) and penalty == FIRTH):
        return penalty
    if not hasattr(penalty, "items"):
        raise ModelError(
            f"penalty must be 'firth', or map terms or parameters to the SD of a normal prior about 0, as in "
            f"{{'smoker': 1.0}}; it is {penalty!r}."
        )
    parameters, groups = blank_assembly(model, structure)[0].parameters, []
    for term, sd in numbers_by_name("penalty", penalty).items():
        if not 1e-100 < sd < 1e100:
            raise ModelError(
                f"penalty gives {term!r} the SD {sd:g}, but it must be positive and finite. To hold a parameter at 0 "
                f"use {keyword('fixed')}, and for no prior leave it out."
            )
        groups.append(([parameters[place].name for place in places_of(term, parameters, structure)], sd))
    sds: dict[str, float] = {}
    sizes: dict[str, int] = {}
    for names, sd in sorted(groups, key=lambda group: -len(group[0])):  # so that the most specific entry wins
        for name in names:
            if sizes.get(name) == len(names) and sds[name] != sd:
                raise ModelError(f"penalty gives {name!r} two SDs, {sds[name]:g} and {sd:g}. Leave one out.")
            sds[name], sizes[name] = sd, len(names)
    return {parameter.name: sds[parameter.name] for parameter in parameters if parameter.name in sds} or None


def with_prior(likelihood: Likelihood) -> set[int]:
    """The places of the parameters that have a normal prior."""
    precision = likelihood.prepared.problem.precision
    return set() if precision is None else set(np.flatnonzero(precision.any(1)).tolist())


def require_computable(likelihood: Likelihood) -> None:
    """Refuse a penalty that is infinite at the fixed values, or a prior that is too tight to compute with."""
    has_prior, scales = with_prior(likelihood), likelihood.prepared.conditioned.scales
    for place, value in likelihood.fixed.items():
        if np.isinf(value) and (likelihood.penalty == FIRTH or place in has_prior):
            raise ModelError(
                f"fixed holds {likelihood.names[place]!r} at {value:g}, where the penalty is infinite. Leave it free."
            )
    if not isinstance(likelihood.penalty, Mapping):
        return
    for name, sd in likelihood.penalty.items():
        if sd < _TIGHTEST * scales[likelihood.names.index(name)]:
            raise ModelError(f"An SD of {sd:g} holds {name!r} at 0 to within rounding. Use fixed={{{name!r}: 0}}.")


def penalty_notes(penalty: Penalty) -> list[Note]:
    if penalty == FIRTH:
        sentence = "The likelihood has Firth's (1993) penalty, which is Jeffreys' prior."
        return [information("firth", sentence, paper="The penalty was Firth's (1993), which is Jeffreys' prior.")]
    if not isinstance(penalty, Mapping):
        return []
    return [
        information(
            "prior",
            "The likelihood is penalised by a normal prior about 0, with SD {sd:g} for {parameters:names}.",
            paper="A normal prior with mean 0 and standard deviation {sd:g} was placed on {parameters:names}.",
            sd=sd,
            parameters=[name for name in penalty if penalty[name] == sd],
        )
        for sd in dict.fromkeys(penalty.values())
    ]


def too_narrow_caution(estimate: Estimate, fit_data: FitData, se: np.ndarray) -> tuple[Note, ...]:
    """Warn if a penalised estimate's bootstrap `se` is far below its model-based one.

    When every couple in a group has the same outcome, all resamples of the group are alike, however small it is.
    """
    if estimate.penalty is None:
        return ()
    penalised = [estimate.penalty == FIRTH or name in estimate.penalty for name in estimate.names]
    narrow = estimate.measured & penalised & (se < NARROW * np.linalg.norm(fit_data.solution.cov_factor, axis=1))
    if not narrow.any():
        return ()
    sentence = (
        "The replicates' standard errors of {parameters:names} are far below those of the penalised likelihood, as "
        "when the penalty and not the data holds an estimate. Their intervals are then too narrow. Use the fit's own."
    )
    paper = "The penalty, more than the data, holds the estimate of {parameters:names}, whose interval is too narrow."
    return (caution("narrow", sentence, paper=paper, parameters=estimate.named(narrow)),)
