"""Grouping factors, such as the clinic of `(1 | clinic)`: their levels in a cohort, and their variances."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.codebook import plain
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Term
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import Cohort

_VARIANCE = ModelParameter("", 0.1, 0, role=Role.GROUPS, null=0, relative=True, ceiling=25)


def name_of(factor: Term) -> str:
    """The factor's name as users give it to `group_effects`, without a formula's backticks."""
    return ":".join(factor.variables)


def variance_of(factor: Term) -> ModelParameter:
    return _VARIANCE.but(name=f"variance[{name_of(factor)}]", noun=f"The variance among levels of {name_of(factor)}")


class Levels(NamedTuple):
    """The levels of one grouping factor that occur in a cohort, in sorted order."""

    names: pd.Index  # the column's values or, for clinic:doctor, both as one text
    codes: np.ndarray  # each row's position in `names`

    @staticmethod
    def of(factor: Term, cohort: Cohort) -> Levels | None:
        """The factor's levels, or None if the cohort lacks its columns, as in a prediction for a new clinic."""
        if not all(name in cohort.rows.values for name in factor.variables):
            return None
        first, *others = (_levels_of_column(name, cohort) for name in factor.variables)
        for other in others:
            codes, pairs = pd.factorize(first.codes * len(other.names) + other.codes, sort=True)
            outer, inner = np.divmod(pairs, len(other.names))
            first = Levels(_as_text(first.names)[outer] + ":" + _as_text(other.names)[inner], codes)
        return first


def _levels_of_column(name: str, cohort: Cohort) -> Levels:
    codes, values = pd.factorize(cohort.rows.values[name], sort=True)
    return Levels(pd.Index(_named(values)), codes)


def _named(values: Any) -> list[Any]:
    """The levels' names. A whole number has the same name whether it was stored as 1, 1.0 or True."""
    return [value if isinstance(value, str) or value % 1 else int(value) for value in plain(values)]


def _as_text(names: pd.Index) -> pd.Index:
    return pd.Index(map(str, _named(names)))


def bounded_link(link: str) -> ModelError:
    return ModelError(
        f"Under the {link} link, a group's normal effect could take a chance past 1. Use {keyword('link', 'logit')}, "
        f"and then {call('standardize()')} for ratios of chances."
    )


def check_groups(factors: tuple[Term, ...], cohort: Cohort) -> None:
    """Refuse a study for which a model with these grouping factors has no likelihood, or no identified one."""
    term, survey = f"(1 | {factors[0].name})", cohort.sampling.survey
    cohort.layout.require_couples(term, f"Give a row for each outcome in each level, with {keyword('counts')}.")
    if cohort.rows.weights is not None:
        raise ModelError(
            f"{term} cannot go with sampling weights, since the likelihood is of whole groups and not of couples. "
            f"Leave the term out, and name the column in the study's {keyword('cluster')}."
        )
    if survey is not None and not survey.implied:
        raise ModelError(
            f"{term} models what couples share, so the study needs no {keyword('cluster')} or strata, whose robust "
            "errors are another way of allowing for that. Use one or the other."
        )
    if cohort.sampling.design != "prospective":
        raise ModelError(
            f"{term} needs a prospective study. In the {cohort.sampling.design} design, how many couples a group has "
            f"depends on its effect. Name the column in the study's {keyword('cluster')} instead."
        )
    partitions: dict[bytes, Term] = {}
    for factor in factors:
        levels = Levels.of(factor, cohort)
        assert levels is not None
        if levels.names.has_duplicates:
            raise DataError(f"Two levels of {name_of(factor)!r} would have one name. Take the ':' out of their values.")
        twin = partitions.setdefault(pd.factorize(levels.codes)[0].tobytes(), factor)
        if twin is not factor:
            raise ModelError(
                f"{name_of(twin)!r} and {name_of(factor)!r} divide the couples in the same way, so their variances "
                "cannot be told apart. Leave one out."
            )
        if couples_by_level(levels, cohort).max() <= 1:
            raise ModelError(
                f"No level of {name_of(factor)!r} has more than one couple. For couples who differ at random, use a "
                "frailty model, which integrates them exactly: GammaFrailty, NormalFrailty or BetaGeometric."
            )


def couples_by_level(levels: Levels, cohort: Cohort) -> np.ndarray:
    """How many couples have a row in each level. One with several attempts there counts once."""
    couple = cohort.first_of(np.arange(len(cohort)))[cohort.owner] if cohort.repeated else cohort.owner
    couple, level = np.divmod(pd.unique(couple * len(levels.names) + levels.codes), len(levels.names))
    return np.bincount(level, cohort.couples.counts[couple], len(levels.names))
