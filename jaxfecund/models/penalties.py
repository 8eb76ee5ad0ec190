"""Penalties on a model's likelihood: Firth's, a user's normal priors, and the model's own prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jaxfecund.engine.problem import Block, Lookup, Problem, Sample
from jaxfecund.errors import ModelError
from jaxfecund.likelihoods.levels import Binomial, BinomialInformation
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.spelling import keyword

FIRTH = "firth"
Penalty = str | Mapping[str, float] | None  # FIRTH, or by parameter the SD of a normal prior about 0
_MOST = 200  # the most parameters under Firth's penalty, whose cost for each spell is their number cubed


def precision_of(parameters: Sequence[ModelParameter], penalty: Penalty) -> np.ndarray | None:
    """The precision P of the model's and the user's normal priors, which add -v'Pv / 2; None if there are none."""
    own = None
    if sds := {place: parameter.smooth for place, parameter in enumerate(parameters) if parameter.smooth}:
        differences = np.diff(np.eye(len(parameters))[list(sds)], 2, axis=0) / max(sds.values())
        own = differences.T @ differences
    if not isinstance(penalty, Mapping):
        return own
    users = np.diag([penalty.get(parameter.name, np.inf) ** -2.0 for parameter in parameters])
    return users if own is None else users + own


def against_firth(sample: Sample) -> str | None:
    """Why Firth's penalty cannot be used with this likelihood, or None if it can."""
    function = sample.units.function
    if not isinstance(function, Binomial):
        return (
            "it is defined for HazardRegression with link='logit' or 'cloglog', on a prospective study in which the "
            "cycle of each conception is known"
        )
    if sample.effects:
        return "it takes cycles as independent, and those in one group share its effect"
    if function.link not in ("logit", "cloglog"):
        return f"under the {function.link} link it has no maximum, and needs {keyword('link', 'logit')} or 'cloglog'"
    if sample.size > _MOST:
        return f"it takes at most {_MOST} parameters, which a baseline of groups such as [1, 2, 4, 7, 13] may give"
    return None


def penalised(problem: Problem, parameters: Sequence[ModelParameter], penalty: Penalty) -> Problem:
    if penalty == FIRTH:
        if reason := against_firth(problem.sample):
            raise ModelError(
                f"Firth's penalty cannot be used here: {reason}. A normal prior serves any model, as in "
                f"penalty={{{parameters[-1].term or parameters[-1].name!r}: 1}}."
            )
        information = BinomialInformation(cast(Binomial, problem.sample.units.function).link)
        return replace(problem, jeffreys=information, sample=_without_saturation(problem.sample, None))
    precision = precision_of(parameters, penalty)
    if precision is None:
        return problem
    return replace(problem, precision=precision, sample=_without_saturation(problem.sample, precision.diagonal() > 0))


def _without_saturation(sample: Sample, with_prior: np.ndarray | None) -> Sample:
    """Stop the engine from fixing a baseline's category at probability 0 or 1, since a penalty keeps it finite.

    `with_prior` marks the parameters that have a prior, and is None under Firth's penalty. A prior also identifies a
    category that has no couples at all.
    """

    def unmasked(block: Block) -> Block:
        if not isinstance(block, Lookup) or block.cells is None:
            return block
        if with_prior is None:
            every = np.ones(len(block.index), bool)
            return replace(block, cells=replace(block.cells, successes=every, failures=every))
        return replace(block, cells=None) if with_prior[block.first : block.first + block.size].any() else block

    levels = (replace(level, blocks=tuple(map(unmasked, level.blocks))) for level in sample.levels)
    return replace(sample, levels=tuple(levels))
