"""The level of a couple's staying and leaving, and how it goes beneath the levels of any model of conception."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any, cast

import jax
import numpy as np

from jaxfecund.engine.problem import Columns, Globals, Level, Lookup, Sample
from jaxfecund.formulas import Terms
from jaxfecund.likelihoods.exits import Carrying, ExitSpell, WithExits, WithInformativeExits, certain
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Params
from jaxfecund.models.attempts import over_attempts
from jaxfecund.models.base import LEAVING, Assembly, Structure, varies
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.cycles import Spells, changes, clocks_among, spells
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.study.cohort import UNASKED, Cohort

PART = LEAVING
VARIANCE = "variance"  # the inner model's parameter that places the nodes
_SLOPE = ModelParameter(
    "", role=Role.EFFECT, null=0, other_starts=(-1.5, 1.5), multistart_above_se=0.3, through=VARIANCE
)


def slope_name(reason: str) -> str:
    return f"{PART}[{reason}].frailty"


class Leaving:
    """The parameters of leaving, declared after the inner model's, and the spells of cycles in which they act.

    Sums by node are costly to hand up, so where each couple has one informative spell, it joins the couple's level.
    """

    def __init__(self, structure: Structure, cohort: Cohort, inner: Assembly) -> None:
        self.cohort, self.mixture = cohort, inner.mixture
        informative, couples = inner.mixture is not None, inner.sample.units
        cut = _spells(structure.terms[PART], cohort, informative)
        self.offsets, self.late = cut.offsets, cut.before is not None
        self.merged = informative and len(cut.final) == len(cohort)
        b = Builder(structure, cohort, "", cut)
        b.declare(inner.parameters)
        site, owner = b.cycles, np.repeat(np.arange(len(cohort)), np.diff(cut.offsets))
        site.data = _outcomes(structure, cohort, cut, informative)
        if self.merged:
            site.predictors, site.width = cast(Any, couples.function).predictors, couples.width
            site.blocks, site.data = list(couples.blocks), {**couples.data, **site.data}
        elif informative:
            _share_variance(couples, site, owner)
        _declare(b, cohort.couples.counts[owner], informative)
        self.parameters, self.spell = tuple(b.parameters), ExitSpell(site.predictors, self.mixture)
        self.level = site.level(self.spell)

    def beneath(self, inner: Assembly) -> Assembly:
        """The joint likelihood."""
        inner = replace(inner, parameters=self.parameters)
        if self.mixture is None:
            inner = inner if inner.shared else _with_every_couple(inner, self.cohort)
            return self._joined(inner, WithExits(inner.sample.units.function), 1)
        *below, couples = inner.sample.levels
        if self.merged:
            top = WithInformativeExits(couples.function, self.mixture, self.late, 0, self.spell)
            levels = *below, replace(self.level, function=top, offsets=couples.offsets)
            joined = replace(inner, sample=Sample(len(self.parameters), levels))
        else:
            count = _count(self.mixture) * (1 + self.late)
            joined = self._joined(inner, WithInformativeExits(couples.function, self.mixture, self.late, count), count)
        joined = replace(joined, mixture=None, shared=True)
        return over_attempts(joined, self.cohort, self.mixture) if self.cohort.repeated else joined

    def _joined(self, inner: Assembly, top: Any, count: int) -> Assembly:
        """A couple's spells are summed into the first element of its first unit, and carried up from there."""
        sample, couples = inner.sample, np.arange(len(self.cohort))
        units = couples if inner.owner is None else np.searchsorted(inner.owner, couples)
        lengths = np.bincount(sample.offsets[0][units], np.diff(self.offsets), sample.levels[0].length)
        levels = [replace(level, function=Carrying(level.function, count)) for level in sample.levels[:-1]]
        levels.append(replace(sample.units, function=top))
        levels[0] = replace(levels[0], offsets=np.append(0, np.cumsum(lengths)).astype(np.intp))
        return replace(inner, sample=Sample(len(self.parameters), (self.level, *levels)))


def _spells(terms: Terms, cohort: Cohort, history: bool) -> Spells:
    """A couple can leave after any cycle, at risk or not. With `history`, its cycles before entry count too."""
    couples = cohort.couples
    clocks = clocks_among(terms.variables, cohort)
    if clocks or any(varies(cohort, cohort.rows.values[name]).any() for name in terms.variables):
        return spells(cohort, None, None, history, changes({PART: terms}, clocks, couples.time.max(initial=0)))
    before = couples.entry if history and couples.entry.any() else None
    failed, final = couples.lower - couples.entry, couples.time - couples.lower
    return Spells(cohort.offsets[:-1], np.arange(len(cohort) + 1), None, before, failed, final)


def _declare(b: Builder, counts: np.ndarray, informative: bool) -> None:
    """Each reason's regression, which starts from its crude odds."""
    site, reasons = b.cycles, b.structure.reasons
    left = counts @ site.data["left"]
    starts = np.log((left + 0.5) / (counts @ site.data["failed"] - left.sum() + 1))
    odds = site.add("exit_odds", size=len(reasons))
    slopes = site.add("exit_slopes", size=len(reasons)) if informative else ()
    for k, reason in enumerate(reasons):
        like = ModelParameter(f"{PART}[{reason}].", measure="odds ratio of leaving")
        b.regression(site, PART, (odds[k],), ModelParameter(f"{like.name}Intercept", starts[k]), like)
        if informative:
            b.numbers(site, [_SLOPE.but(name=slope_name(reason), term=slope_name(reason))], (slopes[k],))


def _share_variance(couples: Any, site: Site, owner: np.ndarray) -> None:
    """The couples' variance, with any covariates, also places the nodes of their spells."""
    predictors = couples.function.predictors
    place = [predictor.name for predictor in predictors].index(VARIANCE)
    own = (sum(predictor.size or 1 for predictor in predictors[:place]),)
    target = site.add(VARIANCE, predictors[place].link)
    for block in couples.blocks:
        if isinstance(block, Columns) and block.targets == own:
            site.blocks.append(replace(block.take(owner), targets=target))
        elif isinstance(block, Globals) and block.targets == (own,):
            site.blocks.append(Globals(block.first, (target,)))


def _outcomes(structure: Structure, cohort: Cohort, cut: Spells, informative: bool) -> dict[str, np.ndarray]:
    """By spell: the failed cycles after which a couple stayed or left, and the reason for which it then left."""
    couples = cohort.couples
    reason = np.full(len(cohort), UNASKED) if couples.reason is None else couples.reason
    reasons, asked = structure.reasons, reason != UNASKED
    if couples.given is not None and not informative:  # earlier attempts then say nothing of the last
        asked &= ~couples.given
    left = np.zeros((len(cut.final), len(reasons)))
    for k, name in cohort.numbered_reasons:
        if name in reasons:  # or else none of these couples left for it
            left[cut.offsets[1:] - 1, reasons.index(name)] = asked & (reason == k)
    failed = cut.survived * np.repeat(asked, np.diff(cut.offsets))
    if structure.last_exit is not None:  # it is not known whether those who failed the last cycle would have stayed
        unknown = asked & (reason == 0) & ~couples.event & (couples.time == structure.last_exit + 1)
        failed[cut.offsets[1:] - 1] -= unknown
    data = {"failed": failed, "left": left}
    return data if cut.before is None else data | {"stayed": cut.before}


def _with_every_couple(inner: Assembly, cohort: Cohort) -> Assembly:
    """Where units are cycles at risk, a couple with none can still leave. It gets a copy of one, which adds nothing."""
    if inner.owner is None or len(absent := np.setdiff1d(np.arange(len(cohort)), inner.owner)) == 0:
        return inner
    places, rows = np.searchsorted(inner.owner, absent), np.arange(len(cohort.rows.start))
    if not len(inner.owner):  # as among a few imagined couples
        return Assembly(Sample(inner.sample.size, (Level(certain, len(cohort), 0, (), {}),)), inner.parameters)
    sample = inner.sample.take(np.insert(np.arange(len(inner.owner)), places, 0))
    exposed = np.insert(np.ones(len(inner.owner), bool), places, False)
    blocks = tuple(_only(block, exposed) for block in sample.units.blocks)
    units = replace(sample.units, blocks=blocks, data={**sample.units.data, "exposed": exposed})
    return replace(
        inner,
        sample=replace(sample, levels=(*sample.levels[:-1], units)),
        owner=np.insert(inner.owner, places, absent),
        source=np.insert(rows[inner.source], places, cohort.offsets[absent]),
    )


def _only(block: Any, exposed: np.ndarray) -> Any:
    if not isinstance(block, Lookup) or block.cells is None:
        return block
    successes, failures = block.cells.successes & exposed, block.cells.failures & exposed
    return replace(block, cells=replace(block.cells, successes=successes, failures=failures))


@cache
def _count(mixture: Mixture) -> int:
    return len(jax.eval_shape(lambda variance: mixture.effects(Params(variance=variance)), 1.0))
