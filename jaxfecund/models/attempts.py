"""Couples with several attempts, which share the couple's random effect.

The usual levels give each attempt's chances at each node of a quadrature. The levels added here multiply a couple's
attempts together at each node, and then integrate over the effect.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Level, Sample
from jaxfecund.errors import ModelError
from jaxfecund.formulas import parse, variables
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.levels import AttemptByNode, LogExpectation, Ratio
from jaxfecund.models.base import Assembly
from jaxfecund.models.builder import Builder
from jaxfecund.models.cycles import expand
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.follow_up import ENTERED

_FEWEST = 6  # The fewest conceptions that a quadrature is made for. Each number compiles anew, so it rises by doubling.


def most_conceptions(cohort: Cohort) -> int:
    """An upper bound on any couple's conceptions. More of them make the integrand narrower, and need more nodes."""
    most = np.add.reduceat(cohort.couples.event.astype(np.intp), cohort.first_attempts).max()
    return _FEWEST * 2 ** int(np.ceil(np.log2(max(most / _FEWEST, 1))))


def sum_of_earlier(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """For each attempt, the sum of the values over the same couple's earlier attempts."""
    before = np.cumsum(values, dtype=float) - values
    return before - before[cohort.first_of(np.arange(len(cohort)))]


def refuse_between_attempts(cohort: Cohort, columns: dict[str, Any], remedy: str) -> None:
    """Refuse a column whose value differs between a couple's attempts."""
    rows = cohort.offsets[:-1]
    for name, values in columns.items():
        codes = np.asarray(getattr(values, "codes", values))[rows].reshape(len(rows), -1)
        if (changed := (codes != codes[cohort.first_of(np.arange(len(cohort)))]).any(1)).any():
            where = offenders(cohort, changed)
            raise ModelError(f"Column {name!r} differs from the couple's first attempt in {where}. {remedy}")


def refuse_changing(cohort: Cohort, formula: str, remedy: str) -> None:
    """Refuse covariates that differ between attempts, in a formula for the distribution of the couple's one effect."""
    names = *variables(formula), *(name for factor in parse(formula).groups for name in factor.variables)
    columns = {name: cohort.rows.values[name] for name in names if name in cohort.rows.values}
    refuse_between_attempts(cohort, columns, remedy)


def require_shareable(cohort: Cohort) -> None:
    """Refuse what has no likelihood once a couple's attempts depend on each other."""
    if cohort.conditioned:
        raise ModelError(
            "With truncate_at, a couple's longer attempts are missing from the study, and what they say of its own "
            f"fecundability is lost. Give them as censored, with censor_at; or leave {keyword('attempt')} out, and "
            f"name the couple in {keyword('cluster')}."
        )
    if any(note.code == ENTERED and note.facts["breaks_attempts"] for note in cohort.notes):
        raise ModelError(
            f"With {keyword('enter_at')}, a couple's shorter attempts are missing from the study, and its later ones "
            "would be fitted as if those had said nothing of its own fecundability. Fit HazardRegression; or leave "
            f"{keyword('attempt')} out, and name the couple in {keyword('cluster')}."
        )
    if cohort.rows.weights is not None:
        remedy = (
            "This model's likelihood is of a whole couple, so it takes one weight for all its attempts. For a weight "
            "by attempt, fit HazardRegression."
        )
        refuse_between_attempts(cohort, {cohort.roles.get("weights", "weights"): cohort.rows.weights}, remedy)


def integrated(assembly: Assembly, b: Builder) -> Assembly:
    """Integrate the couple's effect out of its attempts, unless a wrapper is going to do that."""
    if b.structure.nodes_for:
        return replace(assembly, mixture=b.mixture)
    return over_attempts(assembly, b.cohort, b.mixture)


def over_attempts(assembly: Assembly, cohort: Cohort, mixture: Mixture | None) -> Assembly:
    """Add the levels that multiply a couple's attempts and integrate over its effect.

    The units are then whole couples, and `owner` gives each one's last attempt.
    """
    if mixture is None:
        return assembly
    if assembly.limits:
        raise ModelError(
            "This link puts a limit on each couple's predictor, which cannot be kept while its attempts are joined by "
            f"quadrature. Use {keyword('link', 'logit')}."
        )
    first, sample = cohort.first_attempts, assembly.sample
    ends, above = _expectations(cohort)
    # With no late entry and no known history, each couple has a single expectation, and it is a numerator.
    begins, plain = cohort.first_of(ends), above.all()
    term, place = expand(ends - begins + 1)
    *below, attempts = sample.levels if plain else sample.take(begins[term] + place).levels
    function: Any = attempts.function
    data = {**attempts.data, "leading": place == 0}
    if not plain:
        data["recorded"] = above[term] | (begins[term] + place < ends[term])
    levels = [*below, replace(attempts, function=AttemptByNode(function), data=data, heavy=True)]
    product = LogExpectation(function.predictors, attempts.width, mixture)
    offsets = np.append(0, np.cumsum(ends - begins + 1))
    levels.append(Level(product, len(ends), 0, (), {} if plain else {"above": above}, offsets))
    if not plain:
        levels.append(Level(Ratio(), len(first), 0, (), {}, np.searchsorted(ends, np.append(first, len(cohort)))))
    last = np.append(first[1:], len(cohort)) - 1
    joined = Sample(sample.size, tuple(levels))
    return replace(assembly, sample=joined, owner=last, source=cohort.offsets[last], shared=True)


def _expectations(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The expectations that remain in the couples' likelihoods after cancelling.

    Attempt a contributes E[P_1 ... P_a] / E[P_1 ... P_(a-1) S_a], where P is the chance of an attempt's record, S that
    of reaching its entry, and E is over the couple's effect. Most denominators cancel the numerator before them. For
    each expectation left, this gives the last attempt in it and whether it is a numerator.
    """
    opens = np.zeros(len(cohort), bool)
    opens[cohort.first_attempts] = True
    counts = np.ones(len(cohort), bool) if cohort.couples.given is None else ~cohort.couples.given
    late = cohort.couples.entry > 0
    continues = counts & np.roll(counts, 1) & ~opens & ~late  # its denominator is the numerator of the one before
    denominators = counts & ~continues & (late | ~opens)
    numerators = counts & ~np.roll(continues, -1)
    ends, side = np.column_stack([denominators, numerators]).nonzero()
    return ends, side == 1
