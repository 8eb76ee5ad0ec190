"""The joint model of conceiving and leaving, and the level that it adds to those of any model of conception."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from typing import Any, cast

import jax
import numpy as np

from jaxfecund.engine.problem import Columns, Globals, Level, Lookup, Problem, Sample, Start
from jaxfecund.errors import ModelError, choice
from jaxfecund.formulas import Terms, variables
from jaxfecund.likelihoods.exits import Carrying, ExitSpell, WithExits, WithInformativeExits, certain
from jaxfecund.likelihoods.frailties import GammaNodes, Normal
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Params
from jaxfecund.models.attempts import most_conceptions, over_attempts, require_shareable
from jaxfecund.models.base import LEAVING, Assembly, FitRules, ModelInfo, Structure, as_written
from jaxfecund.models.builder import Builder, LevelDraft
from jaxfecund.models.cycles import Spells, changes, clocks_among, each_cycle, spells
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.time_to_pregnancy import CycleModel, TimeToPregnancy, Wrapper, unwrapped
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import offenders, varies
from jaxfecund.study.cohort import UNASKED, Cohort
from jaxfecund.study.covariates import require_suitable_weights

_WEAK_SE = 0.3  # a standard error of the frailty's coefficient beyond which the data say little about it
_STEEP = 3.0  # the quadrature is accurate while that coefficient times the frailty's SD is below this
_SOONER = -0.7  # the likelihood often has a second maximum with that coefficient near this value
# A reason has its own start with fewer leavers than this, or with this share of all leavers.
_FEW_LEAVERS, _COMMON = 100, 0.25
_INDEPENDENT = information(
    "independent_exits",
    "A couple who fails a cycle then stays or leaves, by a multinomial logit, and one that is censored stayed. Its "
    "odds of leaving are taken to say nothing more of its fecundability. Predictions are the chances if nobody left, "
    "except those of incidence.",
    paper="Leaving the study after a cycle without conception was modelled by a multinomial logistic regression, and "
    "was assumed to be independent of fecundability, given the covariates. Cumulative incidences allow for leaving, "
    "and other probabilities are those that would apply if no couple left.",
)
_INFORMATIVE = information(
    "informative_exits",
    "A couple who fails a cycle then stays or leaves, by a multinomial logit, and one that is censored stayed. Its "
    "odds of leaving depend on its frailty. Predictions are the chances if nobody left, except those of incidence.",
    paper="Leaving the study after a cycle without conception was modelled jointly with conception, by a multinomial "
    "logistic regression in which the odds of leaving depended on the couple's frailty. Cumulative incidences allow "
    "for leaving, and other probabilities are those that would apply if no couple left.",
)
VARIANCE = "variance"  # the inner model's parameter on which the quadrature's nodes depend
# A reason's slope can have a maximum on either side of 0, even with hundreds of leavers.
_SLOPE = ModelParameter(
    "", role=Role.EFFECT, null=0, other_starts=(-1.5, 1.5), multistart_above_se=0.3, through=VARIANCE
)


@dataclass(frozen=True)
class Exits(Wrapper):
    """A joint model of conceiving and of leaving the study, for a study with `competing=`.

    After each failed cycle a couple stays, or leaves for one of the study's reasons, by a multinomial logit with the
    parameters `exit[reason].Intercept` and so on. Predictions are the chances if nobody left, except that those of
    `kind="incidence"` allow for leaving. The test of fit counts the exits too. Unless leaving is informative, the inner
    model has the estimates that it has alone. The study must be prospective, in whole cycles that are not grouped.

    If nobody leaves after the study's last cycle, leaving after it is taken as not recorded, unless the formula gives
    that cycle a parameter of its own. Around `HazardRegression` weights may change by cycle, as those of
    `censoring_weights` do, and a cycle's weight then applies to leaving after it too.

    Args:
        model: a model of the time to pregnancy, whose parameters keep their names. It cannot have a term such as `(1 |
            clinic)`, nor be `Heaped` or a trial's model.
        formula: the covariates of each reason's log odds against staying. They may change by cycle, and may include
            `cycle`, the number of the cycle that has just failed. In a cycle that is not at risk, an empty cell takes
            the couple's latest value, or else its next.
        informative: whether those log odds also have `exit[reason].frailty` times the couple's normal effect, or times
            the log of its gamma frailty. Below 0, the less fertile leave sooner. The model must be `GammaFrailty`,
            `NormalFrailty`, or `DaySpecific` or `CustomHazard` with a frailty. The fit warns if this coefficient's
            standard error is above 0.3. A late entrant is conditioned on having failed and stayed until entry.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> values = {"Intercept": -1, "shape": 0.1, "exit[stopped].Intercept": -2}
        >>> stated = jf.from_params(jf.Exits(jf.BetaGeometric()), values)
        >>> stated.predict(cycles=12)["estimate"].round(2).tolist()  # if nobody left
        [0.91]
        >>> stated.predict(cycles=12, kind="incidence")["estimate"].round(2).tolist()
        [0.7]
    """

    model: TimeToPregnancy
    formula: str = "1"
    _: KW_ONLY
    informative: bool = False

    _part = LEAVING

    def __post_init__(self) -> None:
        choice("informative", self.informative, (False, True))
        super().__post_init__()
        if self.informative and not isinstance(self.model, CycleModel):
            raise self._no_effect()
        if self.informative and "frailty" in variables(self.formula):
            raise ModelError("An informative model has its own parameter called 'frailty'. Rename that column.")

    def _no_effect(self) -> ModelError:
        return ModelError(
            "With informative=True, leaving depends on a couple's normal or gamma frailty, and "
            f"{as_written(self.model)} has no such term in a cycle's chance. Use GammaFrailty or NormalFrailty; or "
            "frailty= in DaySpecific or CustomHazard."
        )

    def _describe(self) -> ModelInfo:
        return replace(
            self._inner_info("with other exits"),
            exits="informative" if self.informative else "independent",
            multinomial=self.model.info.binomial,
        )

    @property
    def _formula_uses_history(self) -> bool:
        return self.informative

    def select(self, study: Any, *more: str, without: Sequence[str] = ()) -> Cohort:
        cohort = super().select(study, *more, without=without)
        # Conceiving and leaving are two regressions, and stabilised weights must suit each.
        require_suitable_weights(study, self.model.info.variables, "The formula for conceiving")
        require_suitable_weights(study, variables(self.formula), "The formula for leaving")
        return cohort

    def check(self, cohort: Cohort) -> None:
        if cohort.sampling.design != "prospective":
            raise ModelError(
                f"A {cohort.sampling.design} study samples none who have left, so it has no exits to model."
            )
        if not _reasons_seen(cohort):
            raise ModelError(
                "Exits needs couples who leave, and this study has none. Name the column that says why follow-up "
                f"ended with {keyword('competing')}; or, if all who did not conceive are censored, fit the inner "
                "model alone."
            )
        if cohort.grouped:
            raise ModelError(
                "The cycle of conception is not known in "
                f"{offenders(cohort, cohort.couples.time - cohort.couples.lower > 1)}, and so neither is how often "
                f"they chose to stay. For grouped times, take the incidence from {call('jf.life_table')}."
            )
        if self.model.info.takes_exact(cohort):
            raise ModelError(
                "Couples leave at the end of a cycle, but these times are not whole, and so are exact. Round each "
                "conception up to its cycle, and each other time down to the cycles completed."
            )
        super().check(cohort)

    def _check_attempts(self, cohort: Cohort) -> None:
        """A couple may leave one attempt and make another, if the inner model takes several."""

    def learn(self, cohort: Cohort) -> Structure:
        return self.adapt(replace(super().learn(cohort), reasons=_reasons_seen(cohort)), cohort)

    def adapt(self, structure: Structure, cohort: Cohort) -> Structure:
        return replace(structure, last_exit=_last_exit(structure.terms[LEAVING], cohort))

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        own, conceiving = unwrapped(self, structure)[1], self.info.read_by(cohort)
        inner = self._by_node(own, conceiving) if self.informative else self.model.assemble(own, conceiving)
        leaving = Leaving(structure, cohort, inner)
        rules = replace(
            inner.rules,
            searches=(partial(self._search, inner, leaving),),
            cornered=lambda _, values: inner.rules.cornered(inner, values),
            cautions=partial(self._cautions, inner.rules),
        )
        if self.informative and any(each.name == VARIANCE for each in inner.parameters):
            rules = replace(rules, fill=partial(_fill_slopes, structure.reasons))
        return replace(leaving.beneath(inner), rules=rules)

    def _by_node(self, structure: Structure, cohort: Cohort) -> Assembly:
        """The inner likelihood of each attempt at each node of the quadrature, with the frailty not integrated out."""
        if cohort.repeated:  # The inner model sees single attempts, so it cannot make this check.
            require_shareable(cohort)
        single = cohort.with_couples(couple=None, given=None)
        inner = self.model.assemble(replace(structure, nodes_for=most_conceptions(cohort)), single)
        if not isinstance(inner.mixture, Normal | GammaNodes):
            raise self._no_effect()
        return inner

    def _search(self, inner: Assembly, leaving: Leaving, plain: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """The inner model's search, with its starts and constraints, applied to the joint likelihood."""
        inner = replace(inner, parameters=assembly.parameters)
        problem = inner.problem(cohort, cohort.couples.counts[slice(None) if inner.owner is None else inner.owner])
        searched = assembly.sample
        if problem.sample is not inner.sample:
            searched = leaving.beneath(replace(inner, sample=problem.sample)).sample
        problem = replace(problem, sample=searched, weights=plain.weights)
        if not self.informative:
            return problem
        slopes = np.array([bool(parameter.through) for parameter in assembly.parameters])
        sloping = _slope_starts(problem.starts[0], np.flatnonzero(slopes), leaving.left)
        problem = replace(problem, starts=problem.starts + sloping)
        if VARIANCE not in problem.names:
            return problem
        variance = problem.names.index(VARIANCE)
        return replace(problem, dropped=lambda x: slopes & (x[:, [variance]] <= 0))

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [_INFORMATIVE if self.informative else _INDEPENDENT]
        if clocks := clocks_among(variables(self.formula), cohort):
            sentence = "In the formula for leaving, {column:names} is the number of the cycle that has just failed."
            notes.append(information("cycle_in_leaving", sentence, column=clocks[0]))
        if _none_left_at_end(cohort) and (last := self.learn(cohort).last_exit) is not None:
            notes.append(
                information(
                    "last_exit",
                    "Nobody left after cycle {cycle}, the study's last, so leaving after it is taken as not recorded.",
                    paper="Leaving after cycle {cycle}, with which follow-up ended, was treated as not recorded.",
                    cycle=last + 1,
                )
            )
        if self.informative and cohort.couples.entry.any():
            notes.append(
                information(
                    "stayed_until_entry",
                    "A late entrant is taken to have failed and stayed until entry, as the model describes.",
                    paper="The likelihood of a couple who entered late was conditional on its having neither conceived "
                    "nor left before entry.",
                )
            )
        return self.model.assumptions(cohort) + notes

    def _cautions(
        self, inner: FitRules, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]
    ) -> list[Note]:
        cautions = inner.cautions(structure, values, se)
        slopes = [slope_name(reason) for reason in structure.reasons] if self.informative else []
        if weak := [name for name in slopes if se[name] > _WEAK_SE or not np.isfinite(values[name])]:
            cautions.append(
                caution(
                    "weak_dependence",
                    "The data say little about {parameters:names}, on which the chances if nobody left depend. Do not "
                    "rely on one estimate: hold it at several values, as in {fixed}, then 0 and 1, and report the "
                    "range of results.",
                    paper="The data say little about how leaving depends on fecundability, and the chances of "
                    "conception if nobody left rest on that.",
                    parameters=weak,
                    fixed=keyword("fixed", {weak[0]: -1}),
                )
            )
        spread = np.sqrt(values.get(VARIANCE, 1)) if slopes else 0
        if steep := [name for name in slopes if _STEEP < abs(values[name]) * spread < np.inf]:
            cautions.append(
                caution(
                    "steep_dependence",
                    "With {parameter:names} so far from 0, leaving is all but decided by the frailty, and the "
                    "quadrature is no longer good to 1e-6 a couple. Hold it at a smaller value with {fixed}, or add "
                    "'cycle' to the formula for leaving.",
                    paper="In this fit leaving is all but decided by the frailty, and the numerical integration is "
                    "then less accurate.",
                    parameter=steep[0],
                    fixed=keyword("fixed"),
                )
            )
        return cautions


def _fill_slopes(reasons: Sequence[str], names: Sequence[str], values: Any) -> Any:
    """Replace NaN by 0 in the frailty's coefficients, which have no effect if its variance is 0."""
    xp, slopes = values.__array_namespace__(), np.isin(names, [*map(slope_name, reasons)])
    return xp.where(slopes & xp.isnan(values) & (values[names.index(VARIANCE)] == 0), 0, values)


def _slope_starts(start: Start, slopes: np.ndarray, left: np.ndarray) -> tuple[Start, ...]:
    """Extra starts at which the less fertile leave sooner. `left` is the number of couples who left for each reason.

    Such leaving hides heterogeneity. So a fit with little of both can be almost as good as one with much of both, and
    each can be a sharp maximum whose standard errors give no sign of the other. One start moves all the reasons'
    coefficients. A reason has a start of its own too if it accounts for much of the leaving, or if it has so few
    leavers that its coefficient may be anywhere.
    """
    alone = slopes[(left >= _COMMON * left.sum()) | (left < _FEW_LEAVERS)]
    starts = []
    for sloping in [slopes, *(alone if len(slopes) > 1 else ())]:
        x = start.x.copy()
        x[sloping] = _SOONER
        starts.append(replace(start, x=x, frozen=tuple(slopes.tolist())))
    return tuple(starts)


def _last_exit(terms: Terms, cohort: Cohort) -> int | None:
    """The last cycle after which leaving was recorded, or None if it was recorded after every cycle."""
    if not _none_left_at_end(cohort):
        return None
    last = int(cohort.couples.time[cohort.couples.counts > 0].max())
    return None if _has_own_parameter(terms, cohort, last) else last - 1


def _none_left_at_end(cohort: Cohort) -> bool:
    """Whether some couples failed the last cycle and none then left, as when follow-up had ended for all."""
    couples = cohort.couples
    if couples.reason is None:
        return False
    seen = couples.counts > 0
    last = couples.time[seen].max(initial=0)
    reasons = couples.reason[seen & ~couples.event & (couples.time == last)]
    return len(reasons) > 0 and not reasons.any()


def _has_own_parameter(terms: Terms, cohort: Cohort, last: int) -> bool:
    """Whether the columns of the formula for leaving lose rank without the last cycle, as those of C(cycle) do.

    That cycle must then stay in the likelihood to identify its parameter, which absorbs the lack of exits after it.
    """
    rows = cohort.rows
    if clocks := clocks_among(terms.variables, cohort):
        row, cycle = each_cycle(cohort)
    else:  # a row's first cycle stands for all of them
        row, cycle = (np.arange(len(rows.start)), np.maximum(rows.start, cohort.couples.entry[cohort.owner]) + 1)
    couple = cohort.owner[row]
    failed = (cohort.couples.counts[couple] > 0) & (cycle <= np.minimum(rows.stop[row], cohort.couples.lower[couple]))
    row, cycle = row[failed], cycle[failed]
    values = {name: cycle if name in clocks else rows.values[name][row] for name in terms.variables}
    design = np.column_stack([np.full(len(row), float(terms.has_intercept)), *terms.columns(values, len(row))])
    design /= np.where(design.any(0), np.abs(design).max(0, initial=0), 1)
    earlier = design[cycle < last]
    return len(earlier) == 0 or bool(np.linalg.matrix_rank(earlier) < np.linalg.matrix_rank(design))


def _reasons_seen(cohort: Cohort) -> tuple[str, ...]:
    """The reasons for which somebody left. Couples who are yet to be simulated may leave for any of the reasons."""
    if cohort.couples.reason is None:
        return cohort.reasons
    return tuple(
        name for k, name in cohort.numbered_reasons if cohort.couples.counts @ (cohort.couples.reason == k) > 0
    )


def slope_name(reason: str) -> str:
    return f"{LEAVING}[{reason}].frailty"


class Leaving:
    """The part of the likelihood that is about leaving: its parameters, and a level with an element for each spell.

    The level goes below the inner model's units, into which its spells are summed, so a spell takes its unit's weight.
    The cohort's rows are therefore divided into "runs" that have one weight: whole couples or, if weights change by
    cycle, single rows. A run's spells go below its first unit.

    Informative leaving has a sum for each node of the quadrature, and these are costly to pass from level to level. So
    if each couple has a single spell, the spells are `merged` into the couples' own level.
    """

    def __init__(self, structure: Structure, cohort: Cohort, inner: Assembly) -> None:
        self.cohort, self.mixture = cohort, inner.mixture
        informative, couples = inner.mixture is not None, inner.sample.units
        weights, rows = cohort.rows.weights, np.arange(len(cohort.rows.start))
        by_row = inner.owner is not None and weights is not None and bool(varies(cohort, weights).any())
        cut = _spells(structure.terms[LEAVING], cohort, informative, by_row)
        self.runs = rows if by_row else cohort.offsets[:-1]  # the first row of each
        self.offsets = np.searchsorted(rows[cut.source], np.append(self.runs, len(rows)))  # of the runs' spells
        self.late = cut.before is not None
        self.merged = informative and len(cut.final) == len(cohort)
        b = Builder(structure, cohort, "", cut)
        b.declare(inner.parameters)
        draft, owner = b.cycles, cut.owner
        draft.data, draft.heavy = _outcomes(structure, cohort, cut, informative), informative
        if self.merged:
            draft.predictors, draft.width = cast(Any, couples.function).predictors, couples.width
            draft.blocks, draft.data = list(couples.blocks), {**couples.data, **draft.data}
        elif informative:
            _share_variance(couples, draft, owner)
        self.left = cohort.couples.counts[owner] @ draft.data["left"]  # how many, by reason
        _declare(b, self.left, cohort.couples.counts[owner] @ draft.data["failed"], informative)
        self.parameters, self.spell = tuple(b.parameters), ExitSpell(draft.predictors, self.mixture)
        self.level = draft.level(self.spell)

    def beneath(self, inner: Assembly) -> Assembly:
        """The joint likelihood: the inner model's, with the level of leaving below its units."""
        inner = replace(inner, parameters=self.parameters)
        if self.mixture is None:
            inner = inner if inner.shared else _with_every_run(inner, self.cohort, self.runs)
            return self._joined(inner, WithExits(inner.sample.units.function))
        *below, couples = inner.sample.levels
        if self.merged:
            top = WithInformativeExits(couples.function, self.mixture, self.late, 0, self.spell)
            levels = *below, replace(self.level, function=top, offsets=couples.offsets)
            joined = replace(inner, sample=Sample(len(self.parameters), levels))
        else:
            count = _node_count(self.mixture) * (2 if self.late else 1)  # Late entry adds the sums before entry.
            joined = self._joined(inner, WithInformativeExits(couples.function, self.mixture, self.late, count))
        joined = replace(joined, mixture=None, shared=True)
        return over_attempts(joined, self.cohort, self.mixture) if self.cohort.repeated else joined

    def _joined(self, inner: Assembly, top: Any) -> Assembly:
        """Insert the spells below the units, whose function becomes `top`.

        If the units had a level below them already, each unit's first spell carries that level's sum up to it.
        """
        *below, units = inner.sample.levels
        first = np.searchsorted(_run_of_units(inner, self.cohort, self.runs), np.arange(len(self.runs)))
        offsets = np.append(0, np.cumsum(np.bincount(first, np.diff(self.offsets), units.length))).astype(np.intp)
        level = self.level
        if units.offsets is not None:
            carried = units.offsets[np.searchsorted(offsets, np.arange(level.length + 1))]
            level = replace(level, function=Carrying(self.spell), offsets=carried)
        levels = *below, level, replace(units, function=top, offsets=offsets)
        return replace(inner, sample=Sample(len(self.parameters), levels))


def _spells(terms: Terms, cohort: Cohort, history: bool, by_row: bool) -> Spells:
    """The spells for leaving, which cover all cycles, at risk or not.

    With `history` they cover those before entry too.
    """
    couples = cohort.couples
    clocks = clocks_among(terms.variables, cohort)
    if by_row or clocks or any(varies(cohort, cohort.rows.values[name]).any() for name in terms.variables):
        return spells(cohort, None, None, history, changes({LEAVING: terms}, clocks, couples.time.max(initial=0)))
    before = couples.entry if history and couples.entry.any() else None
    failed, final = couples.lower - couples.entry, couples.time - couples.lower
    return Spells(cohort.offsets[:-1], np.arange(len(cohort) + 1), None, before, failed, final)


def _declare(b: Builder, left: np.ndarray, failed: float, informative: bool) -> None:
    """Each reason's regression, which starts from its crude odds."""
    draft, reasons = b.cycles, b.structure.reasons
    starts = np.log((left + 0.5) / (failed - left.sum() + 1))
    odds = draft.add("exit_odds", size=len(reasons))
    slopes = draft.add("exit_slopes", size=len(reasons)) if informative else ()
    for k, reason in enumerate(reasons):
        like = ModelParameter(f"{LEAVING}[{reason}].", measure="odds ratio of leaving")
        b.regression(draft, LEAVING, (odds[k],), ModelParameter(f"{like.name}Intercept", starts[k]), like)
        if informative:
            b.constants(draft, [_SLOPE.but(name=slope_name(reason), term=slope_name(reason))], (slopes[k],))


def _share_variance(couples: Any, draft: LevelDraft, owner: np.ndarray) -> None:
    """Give the spells the couples' predictor for the variance, since their quadrature's nodes depend on it."""
    predictors = couples.function.predictors
    place = [predictor.name for predictor in predictors].index(VARIANCE)
    own = (sum(predictor.size or 1 for predictor in predictors[:place]),)
    target = draft.add(VARIANCE, predictors[place].link)
    for block in couples.blocks:
        if isinstance(block, Columns) and block.targets == own:
            draft.blocks.append(replace(block.take(owner), targets=target))
        elif isinstance(block, Globals) and block.targets == (own,):
            draft.blocks.append(Globals(block.first, (target,)))


def _outcomes(structure: Structure, cohort: Cohort, cut: Spells, informative: bool) -> dict[str, np.ndarray]:
    """For each spell, the failed cycles after which staying or leaving was recorded, and the exit by reason."""
    couples = cohort.couples
    reason = np.full(len(cohort), UNASKED) if couples.reason is None else couples.reason
    reasons, asked = structure.reasons, reason != UNASKED
    if couples.given is not None and not informative:  # a known history then says nothing about a later attempt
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


def _run_of_units(inner: Assembly, cohort: Cohort, runs: np.ndarray) -> np.ndarray:
    if inner.owner is None:
        return np.arange(len(cohort))
    return np.searchsorted(runs, np.arange(len(cohort.rows.start))[inner.source], "right") - 1


def _with_every_run(inner: Assembly, cohort: Cohort, runs: np.ndarray) -> Assembly:
    """Add a unit of log-likelihood 0 for each run with no cycle at risk, since it can still end in leaving."""
    run = _run_of_units(inner, cohort, runs)
    absent = np.flatnonzero(np.bincount(run, minlength=len(runs)) == 0)
    if inner.owner is None or len(absent) == 0:
        return inner
    places, rows = np.searchsorted(run, absent), np.arange(len(cohort.rows.start))
    source = np.insert(rows[inner.source], places, runs[absent])
    if len(run):
        sample = inner.sample.take(np.insert(np.arange(len(run)), places, 0))
        exposed = np.insert(np.ones(len(run), bool), places, False)
        blocks = tuple(_exposed_only(block, exposed) for block in sample.units.blocks)
        units = replace(sample.units, blocks=blocks, data={**sample.units.data, "exposed": exposed})
        inner = replace(inner, sample=replace(sample, levels=(*sample.levels[:-1], units)))
    else:  # No run has a cycle at risk, as can happen in a prediction.
        inner = Assembly(Sample(inner.sample.size, (Level(certain, len(runs), 0, (), {}),)), inner.parameters)
    return replace(inner, owner=cohort.owner[source], source=source)


def _exposed_only(block: Any, exposed: np.ndarray) -> Any:
    """The block, with only the `exposed` units counting as successes or failures of a baseline's category."""
    if not isinstance(block, Lookup) or block.cells is None:
        return block
    successes, failures = block.cells.successes & exposed, block.cells.failures & exposed
    return replace(block, cells=replace(block.cells, successes=successes, failures=failures))


@cache
def _node_count(mixture: Mixture) -> int:
    """The number of nodes in the quadrature."""
    return len(jax.eval_shape(lambda variance: mixture.effects(Params(variance=variance)), 1.0))
