"""Models of the chance of conception from intercourse on each day."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass, replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Lookup, Problem, Start
from jaxfecund.errors import ModelError, choice
from jaxfecund.formulas import Terms
from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.days import TIE, Days, UncertainDays, act_rate
from jaxfecund.likelihoods.frailties import Gamma
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous
from jaxfecund.models import mixing, unknown_acts
from jaxfecund.models.base import Assembly, FitRules, ModelInfo, Structure
from jaxfecund.models.builder import Builder, LevelDraft
from jaxfecund.models.by_days import (
    DayModel,
    acts,
    any_act,
    are_certain,
    check_days,
    day_parameters,
    gamma_nodes,
    require_intercourse,
)
from jaxfecund.models.gamma_frailty import GAMMA_FRAILTY, RATE_RATIO, VARIANCE
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter, Role, link_of
from jaxfecund.models.time_to_pregnancy import optional_formula
from jaxfecund.models.unknown_acts import Habits, daily_habits
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.intercourse import Reading
from jaxfecund.tables import Measure

# Up to this many days, it is quicker to give each cycle a predictor for every day than to add a level of acts.
_FEW_DAYS = 8
_WEAK_SE = 0.15  # a standard error of the viability beyond which the data say little about it
_VIABILITY = ModelParameter(
    "viability", 1, 0, 1, Role.SHARE, null=1, noun="Cycle viability", multistart_above_se=_WEAK_SE
)
_UNREPORTED = ModelParameter("unreported", 0.05, 0, 1, Role.SHARE, null=0, noun="The chance of an unreported act")
_ACT_RATIO = ModelParameter("", measure=Measure.named("hazard ratio of an act", "hazards"))
_INDEPENDENT_ACTS = information(
    "combined_acts",
    "Acts on different days succeed independently.",
    paper="Acts of intercourse on different days were assumed to lead to conception independently of one another.",
)
_BEST_ACT = information(
    "combined_acts",
    "Only the best-timed act counts.",
    paper="Only the best-timed act of intercourse in a cycle was assumed to contribute to its chance of conception.",
)
_DAY_PARAMETERS = information(
    "day_parameters",
    "A day's parameter is the complementary log-log of its chance; a cycle with no intercourse has none.",
    paper="Each day's probability of conception was modelled on the complementary log-log scale, and a cycle without "
    "intercourse had no chance of conception.",
)
Declared = Sequence[tuple[ModelParameter, np.ndarray]]
MAX_ORDERED = 12  # With more days than this, trying their orders for the best-day model costs more than it saves.
_ALL = 6  # with up to this many days, every order is tried

Order = tuple[int, ...]


@dataclass(frozen=True)
class DaySpecific(DayModel):
    """The day-specific model: the chance of conception from intercourse on each day of the fertile window.

    One act on day k succeeds with chance `p(k) = 1 - exp(-exp(day k + covariates))`. With no options, acts succeed
    independently, so a cycle fails with the product of `1 - p(k)` over its days with intercourse (Barrett and Marshall
    1969). A day's parameter has its column's name or, in a diary, a name such as `sex[-2]`. The last four arguments
    allow for an imperfect diary, and may be used together.

    Args:
        formula: the covariates of the log rate of an act, which may change by cycle and may include `cycle`. A diary's
            variable takes its value on the day of the act. A term such as `(1 | clinic)` adds a random effect for each
            clinic, except with "best_day".
        days: intercourse, as a list of up to 60 columns of 0 and 1, one for each day, or the name of a diary's
            variable.
        viability: whether only a share of cycles can succeed (Schwartz and others 1980): False, True, or a formula for
            the logit of that share. It cannot go with `frailty`.
        frailty: whether a gamma frailty multiplies each couple's rates (Dunson and Stanford 2005). It adds the
            parameter `variance`.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        combine: "independent", or "best_day" if only the best-timed act counts (Royston and Ferreira 1999).
        ovulation_error: how far ovulation may be misdated, by at most 7 days. Give a mapping from k to the chance that
            it came k days after the recorded day, or the standard deviation in days of a normal error, which is cut off
            at 3 standard deviations. `days` must be a diary's variable, with rows for that many days on each side of
            the window. Without `unlogged`, those days must be logged.
        unlogged: the chance of an act on a day that was not logged, or in a cycle with no day of ovulation: a number, a
            column, or True for the share of the couple's own logged days that have an act. A couple that logged no day
            gets the study's share.
        unreported: whether to estimate `unreported`, the chance of an act on a day logged as having none.
        smooth: the standard deviation of a normal prior on second differences of the days' parameters. 0.3 smooths
            much, and 1 a little. It needs three days or more.

    Returns:
        A model, for `jf.fit`. The fit's `predict_days` gives each day's chance.

    Example:
        >>> rows = {"early": [1, 1, 0, 0], "late": [0, 0, 1, 1], "pregnant": [1, 0, 1, 0], "n": [10, 90, 30, 70]}
        >>> cycles = jf.Study.from_couples(rows | {"time": [1] * 4}, time="time", event="pregnant", counts="n")
        >>> jf.fit(jf.DaySpecific(days=["early", "late"]), cycles).predict_days()["estimate"].round(2).tolist()
        [0.1, 0.3]
    """

    formula: str = "1"
    _: KW_ONLY
    days: str | Sequence[str]
    viability: bool | str = False
    frailty: bool = False
    sterile: bool | str = False
    combine: str = "independent"
    ovulation_error: Mapping[int, float] | float | None = None
    unlogged: float | str | bool | None = None
    unreported: bool = False
    smooth: float | None = None

    _own_intercepts = True

    def __post_init__(self) -> None:
        choice("combine", self.combine, ("independent", "best_day"))
        choice("frailty", self.frailty, (False, True))
        choice("unreported", self.unreported, (False, True))
        vars(self).update(
            days=check_days(self.days),
            ovulation_error=unknown_acts.check_ovulation_error(self.ovulation_error),
            unlogged=unknown_acts.check_unlogged(self.unlogged),
            smooth=unknown_acts.check_smooth(self.smooth),
        )
        if self._reading.shifts != (0,) and not isinstance(self.days, str):
            raise ModelError(
                "ovulation_error needs the days on either side of the window, which a list of columns does not give. "
                "Make the study with Study.from_diary, and give days the name of its variable."
            )
        if self.combine == "best_day" and self.info.groups:
            raise ModelError(
                "The best day's likelihood has corners, where groups give it no standard errors. Use "
                f"{keyword('combine', 'independent')} with (1 | {self.info.groups[0].name})."
            )
        if self.viability and self.frailty:
            raise ModelError(
                "viability and frailty both cap the chance in a cycle with much intercourse, and the data cannot tell "
                f"them apart. Fit each by itself, and choose with {call('jf.compare')}."
            )
        super().__post_init__()

    @property
    def _reading(self) -> Reading:
        assert self.info.reading is not None
        return self.info.reading

    @property
    def _source(self) -> str:
        if self.combine == "best_day":
            return "Royston and Ferreira 1999"
        if self.frailty:
            return "Dunson and Stanford 2005"
        return "Schwartz and others 1980" if self.viability else "Barrett and Marshall 1969"

    @property
    def _is_mixture(self) -> bool:  # type: ignore[override]
        return bool(self.viability)

    @property
    def _start_offset(self) -> float:
        """Roughly how much viability or a frailty raises the days' parameters, which is added to their starts."""
        return (0.7 if self.viability else 0.0) + (0.2 if self.frailty else 0.0)

    def _describe(self) -> ModelInfo:
        options = optional_formula("viability", self.viability) | optional_formula("sterile", self.sterile)
        return ModelInfo(
            "Day-specific model",
            self._source,
            {"formula": self.formula, **options},
            by_cycle=("formula", "viability"),
            population=Population(points=mixing.gamma if self.frailty else None),
            days=self.days,
            combine=self.combine,
            ovulation_error=self.ovulation_error,
            unlogged=self.unlogged,
            unreported=self.unreported,
        )

    def exposed(self, cohort: Cohort) -> np.ndarray:
        return any_act(self.info, cohort)

    def check(self, cohort: Cohort) -> None:
        super().check(cohort)
        require_intercourse(self.info, cohort)
        if self.frailty and self._reading.imperfect and cohort.sampling.needs_mean:
            raise ModelError(
                "Without a limit, the current_duration design needs the mean time to pregnancy, which a frailty does "
                "not give where acts are uncertain. Give the study a truncate_at, such as 36, or a stopping that "
                "stays above 0."
            )
        if self.smooth and len(cohort.days if isinstance(self.days, str) else self.days) < 3:
            raise ModelError("smooth acts on second differences, so it needs three days or more. Leave it out.")

    def _codes(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The acts as a matrix, with a line for each row and a column for each day under each shift of ovulation."""
        columns = acts(self.info, values)
        return values[self.days] if isinstance(self.days, str) else np.array(columns).T

    def _recorded(self, values: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
        return as_recorded(values, len(window if isinstance(self.days, str) else self.days), self._reading.shifts)

    def _learn_terms(self, name: str, formula: str, cohort: Cohort) -> Terms:
        if self._reading.shifts != (0,):
            cohort = cohort.with_rows(values={k: self._recorded(v, cohort.days) for k, v in cohort.rows.values.items()})
        return super()._learn_terms(name, formula, cohort)

    @property
    def _needs_unseen_acts(self) -> bool:
        """With no frailty and no sterile share, the cycles before entry cancel from the likelihood."""
        return self.frailty or bool(self.sterile)

    def _habits(self, structure: Structure, cohort: Cohort) -> Habits:
        return daily_habits(cohort, self._recorded(self._codes(cohort.rows.values), structure.days), self.unreported)

    def _unseen_code(self, habits: Habits) -> float:
        """The chance of an act.

        If acts may be unreported, 1 is subtracted: a negative code marks a day that may have one.
        """
        return habits.share_of_days - 1 if self.unreported and habits.share_of_days < 1 else habits.share_of_days

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        return super().assemble(structure, on_every_shift(cohort) if self.ovulation_error else cohort)

    def _by_spells(self, cohort: Cohort) -> bool:
        """The best-day model always uses spells in a prospective study, since its starts are computed from them."""
        return (self.combine == "best_day" and cohort.sampling.design == "prospective") or super()._by_spells(cohort)

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        b.rules = FitRules((self._search,), cornered=self._cornered, cautions=self._cautions)
        cycles, reading = b.cycles, self._reading
        codes = self._codes(b.values(cycles, self.info.day_variables))
        days = day_parameters(self.info, b.structure.days, ModelParameter("", saturating=True, smooth=self.smooth))
        starts = self._starts(b, self._recorded(codes, b.structure.days))
        days = [day.but(start=start) for day, start in zip(days, starts, strict=True)]
        columns = b.covariates(cycles, "formula", RATE_RATIO if self.frailty else _ACT_RATIO, daily=True)
        if any(column.ndim == 2 and column.shape[1] != codes.shape[1] for _, column in columns):
            raise ModelError("A diary's variable in the formula needs days to be one of the diary's variables too.")
        shifted = codes.shape[1] > len(days)
        # The acts are known if ovulation is not misdated and every day's code is exactly 0 or 1.
        known = not shifted and (not (reading.imperfect or b.cohort.couples.entry.any()) or are_certain(codes).all())
        if known and self.combine == "independent" and len(days) > _FEW_DAYS:
            _declare_acts(b, codes, days, columns)
        else:
            cycles.data["acts"], targets = codes, cycles.add("days", size=len(days))
            declare_columns(b, columns, targets, b.constants(cycles, days, targets), reading.shifts)
            b.groups(cycles, targets)
        if self.viability:
            hazard = b.crude_hazard
            viability = _VIABILITY.but(start=(1 + hazard) / 2, other_starts=(min(1.5 * hazard, 0.9), 1))
            b.auxiliary(cycles, "viability", viability, "logit", "odds ratio of viability")
        if self.unreported:
            b.constants(cycles, [_UNREPORTED], cycles.add("unreported"))
        if known:
            if self.frailty:
                b.constants(b.couples, [VARIANCE], b.couples.add("variance"))
            return Days(self.combine, bool(self.viability)), Gamma() if self.frailty else Homogeneous()
        chances = list(unknown_acts.shift_chances(self.info.ovulation_error).values()) if shifted else [1.0]
        cycles.data["shifts"] = np.broadcast_to(chances, (cycles.length, len(chances)))
        if self.frailty:
            b.quadrature_variance(VARIANCE)
        cycle = UncertainDays(self.combine, bool(self.viability), self.unreported)
        return cycle, gamma_nodes(b.cohort) if self.frailty else Homogeneous()

    def _starts(self, b: Builder, codes: np.ndarray) -> np.ndarray:
        """The days' starting values, from the crude hazard."""
        cut, hazard, days = b.cut, b.crude_hazard, codes.shape[1]
        starts = np.full(days, link_of("cloglog", hazard) + self._start_offset)
        if self.combine == "independent":
            return starts - (np.log(max(codes[:1000].clip(0).mean() * days, 1)) if len(codes) else 0)
        if cut is None:
            return starts
        # The best-day search starts with the days in the order of their crude chances, and with no two tied.
        crude = (cut.final @ codes.clip(0) + hazard) / ((cut.final + cut.survived) @ codes.clip(0) + 1)
        return starts + (3 * np.log(crude / crude.max()) + 0.3 + 0.01 * np.arange(days))

    def _assembled_acts(self, assembly: Assembly) -> np.ndarray:
        codes = assembly.sample.levels[0].data["acts"]
        return as_recorded(codes, _count_days(assembly.parameters), self._reading.shifts)

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """For the best-day model, round off the likelihood's corners and add starts with the days in other orders."""
        couples = cohort.couples
        if self.combine == "independent":
            return replace(problem, summed_rates=len(self._reading.shifts) > 1)
        problem = replace(problem, sample=rounded_off(assembly).sample)
        sample, done = assembly.sample, self._assembled_acts(assembly) > 0.5
        data = sample.levels[0].data
        if "final" in data:
            counts = np.repeat(problem.weights, np.diff(sample.offsets[0]))
            events, trials = counts * (data["final"] > 0), counts * (data["survived"] + data["final"])
        else:  # a retrospective design, in which a couple's cycles are all alike
            events, trials = (couples.counts * couples.event, couples.counts * (couples.time - couples.entry))
        return replace(problem, starts=ordered_starts(problem.starts[0], done, events, trials, self._start_offset))

    def _cornered(self, assembly: Assembly, values: np.ndarray) -> bool:
        """Whether two days tie for the best in some cycle, which puts the best-day likelihood at a corner."""
        if self.combine == "independent" or _count_days(assembly.parameters) < 2:
            return False
        level, done = assembly.sample.levels[0], self._assembled_acts(assembly) != 0
        days = np.column_stack([level.predictor(values, (k,)) for k in range(done.shape[1])])
        best = np.sort(np.where(done, days, -np.inf), 1)[done.sum(1) > 1]
        gaps = np.diff(best[:, -2:] if are_certain(level.data["acts"]).all() else np.nan_to_num(best, neginf=np.nan))
        return bool((gaps < 20 * TIE).any())

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [_INDEPENDENT_ACTS if self.combine == "independent" else _BEST_ACT, _DAY_PARAMETERS]
        if self.frailty:
            notes.append(GAMMA_FRAILTY)
        notes += unknown_acts.diary_notes(self._reading, unknown_acts.shift_chances(self.info.ovulation_error))
        if self.smooth:
            notes.append(
                information(
                    "smoothed_days",
                    "The days' parameters are smoothed: their second differences have a prior SD of {sd:g}.",
                    paper="The day-specific parameters were smoothed by a normal prior on their second differences, "
                    "with a standard deviation of {sd:g}.",
                    sd=self.smooth,
                )
            )
        return notes + (super().assumptions(cohort) if self._needs_unseen_acts else [])

    def _unseen_note(self, habits: Habits) -> Note:
        return information(
            "unseen_intercourse",
            "It has on each day the study's share of days with intercourse, {share:.3g}.",
            paper="Intercourse on each of their days was given a probability of {share:.3g}, which was the share of "
            "days with intercourse in the study.",
            share=habits.share_of_days,
        )

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        spread = se.get("viability", 0)
        if "viability.Intercept" in se:
            # The inverse logit's slope is at most 1/4. An intercept at covariates of 0 gets a higher threshold.
            spread = se["viability.Intercept"] / 4
            spread = spread if spread > 0.5 else 0
        if spread > _WEAK_SE:
            return [
                caution(
                    "weak_viability",
                    "The viability is weakly identified: it trades off against the days' chances, and only their "
                    "product is well determined. Quote predict_days, and give the viability its profile interval.",
                    paper="Cycle viability is weakly identified: only its product with the day-specific probabilities "
                    "is well determined.",
                )
            ]
        return []


def _declare_acts(b: Builder, codes: np.ndarray, days: Sequence[ModelParameter], columns: Declared) -> None:
    """Add a level below the cycles with an element for each act, whose rates are summed into its cycle's.

    The cycle's covariates are added to each act's predictor. If their factor were applied to the sum instead, a
    covariate far from 0 would make one of the two factors overflow.
    """
    cycle, day = np.divmod(np.flatnonzero(codes != 0), len(days))
    rows = np.arange(len(b.cohort.rows.start))[b.cycles.source]
    draft, intercepts = (
        LevelDraft(rows[cycle], len(cycle), remedy_if_varying=b.cycles.remedy_if_varying),
        b.declare(days),
    )
    target = draft.add("predictor")
    draft.blocks.append(Lookup(intercepts[0], len(days), target[0], day))
    by_act = [(own, column[cycle] if column.ndim == 1 else column[cycle, day]) for own, column in columns]
    b.columns(draft, by_act, target, intercepts)
    b.groups(draft, target)
    b.cycles.beneath = draft.level(act_rate), np.append(0, np.cumsum(np.bincount(cycle, minlength=len(codes))))


def _count_days(parameters: Sequence[ModelParameter]) -> int:
    """The number of the days' parameters, which come first."""
    return sum(parameter.saturating and parameter.term == parameters[0].term for parameter in parameters)


def as_recorded(values: np.ndarray, days: int, shifts: tuple[int, ...]) -> np.ndarray:
    """A daily variable on the days as they were recorded.

    Under `ovulation_error` the variable holds a copy of its window for each shift of ovulation. This takes the copy
    whose shift is nearest to 0.
    """
    if values.ndim == 1 or values.shape[1] == days:
        return values
    first = days * int(np.argmin(np.abs(shifts)))
    return values[:, first : first + days]


def on_every_shift(cohort: Cohort) -> Cohort:
    """Repeat, for each shift of ovulation, any daily variable that is given on the true days and so has one window."""
    widths = {name: values.shape[1] for name, values in cohort.rows.values.items() if values.ndim == 2}
    widest = max(widths.values(), default=0)
    tiled = {
        name: np.tile(cohort.rows.values[name], widest // width) for name, width in widths.items() if width < widest
    }
    return cohort.with_rows(values={**cohort.rows.values, **tiled}) if tiled else cohort


def declare_columns(
    b: Builder, columns: Declared, targets: tuple[int, ...], intercepts: tuple[int, ...], shifts: tuple[int, ...]
) -> None:
    """Declare the covariates of the days' predictors.

    If ovulation may be misdated, a daily covariate has other values under each shift. The days' predictors get its
    recorded values. The differences from those go into the data as `moves`, which the likelihood multiplies by the
    covariate's coefficient.

    A likelihood sees only predictors, and the search centres and mixes the columns. So the coefficient is passed as the
    difference of two extra predictors, the `probes`. Both have the first day's covariates, except that in the second
    this covariate is one `unit` higher.
    """
    moving = [k for k, (_, column) in enumerate(columns) if column.ndim == 2 and column.shape[1] > len(targets)]
    if not moving:
        b.columns(b.cycles, columns, targets, intercepts)
        return
    probes, declared, moves = b.cycles.add("probes", size=len(moving) + 1), list(columns), []
    for number, k in enumerate(moving, 1):
        parameter, column = columns[k]
        recorded = as_recorded(column, len(targets), shifts).astype(float, copy=False)
        unit = float(np.ptp(recorded)) / 2 or 1.0
        declared[k] = parameter, np.hstack([recorded, recorded[:, :1] + unit * np.eye(len(probes))[number]])
        move = column.reshape(len(column), -1, len(targets)) - recorded[:, None]
        moves.append(np.divide(move, unit, out=move).reshape(column.shape))
    b.cycles.data["moves"] = moves[0] if len(moves) == 1 else np.hstack(moves)
    b.columns(b.cycles, declared, targets + probes, intercepts)


def rounded_off(assembly: Assembly) -> Assembly:
    """The best-day likelihood, smoothed where two days tie so that Newton's method can search it."""

    def rounded(part: Any) -> Any:
        if isinstance(part, Days | UncertainDays):
            return replace(part, combine="near_best_day")
        return replace(part, **parts_of(part)) if is_dataclass(part) else part  # type: ignore[type-var]

    def parts_of(whole: Any) -> dict[str, Any]:
        return {field.name: rounded(getattr(whole, field.name)) for field in fields(whole)}

    return assembly.changed(0, **parts_of(assembly.sample.levels[0].function))


def ordered_starts(
    first: Start, acts: np.ndarray, events: np.ndarray, trials: np.ndarray, lift: float
) -> tuple[Start, ...]:
    """Starts for the best-day model, whose likelihood has a maximum for each order of the days.

    They are the first start, four with a single peak on a promising day, and four in the likeliest orders.
    """
    count, starts = acts.shape[1], [first]
    for peak in np.argsort(-first.x[:count])[:4]:
        x = first.x.copy()
        x[:count] = x[:count].max() - 0.2 * np.abs(np.arange(count) - peak - 0.1)
        starts.append(replace(first, x=x))
    if count <= MAX_ORDERED and len(events) == len(acts) and acts.any():
        for chances in likely_chances(acts, events, trials, 4):
            starts.append(replace(first, x=np.append(np.log(-np.log1p(-chances)) + lift, first.x[count:])))
    return tuple(starts)


def _moved(order: Order, old: int, new: int) -> Order:
    """The order with the day in position `old` moved to position `new`."""
    rest = order[:old] + order[old + 1 :]
    return (*rest[:new], order[old], *rest[new:])


def likely_chances(acts: np.ndarray, events: np.ndarray, trials: np.ndarray, count: int) -> list[np.ndarray]:
    """The days' chances at the `count` highest maxima, from each row's days of intercourse and its totals.

    Given the order, and with no covariates, the days' chances are an isotonic regression. So many orders can be tried
    for the price of one search.
    """
    from scipy.optimize import isotonic_regression
    from scipy.special import xlog1py, xlogy

    days = acts.shape[1]
    codes = (acts != 0) @ (1 << np.arange(days))
    events, trials = np.bincount(codes, events), np.bincount(codes, trials)
    seen = np.flatnonzero(trials[1:]) + 1
    patterns, events, trials = (seen[:, None] >> np.arange(days)) & 1, events[seen], trials[seen]

    @cache
    def fitted(order: Order) -> tuple[float, np.ndarray]:
        """The log-likelihood and the days' chances, if the days rank in this order from the best."""
        place = patterns[:, order].argmax(1)
        k, n = np.bincount(place, events, days), np.bincount(place, trials, days)
        p = isotonic_regression(k / (n + 1e-9), weights=n + 1e-9, increasing=False).x
        chances = np.empty(days)
        chances[list(order)] = np.clip(p, 0.01 * p[0] + 1e-6, 0.95) * 0.99 ** np.arange(days)  # no ties
        return round(float((xlogy(k, p) + xlog1py(n - k, -p)).sum()), 6), chances

    def climb(order: Order) -> Order:
        """Move one day at a time until no move raises the likelihood."""
        best = max((_moved(order, *move) for move in permutations(range(days), 2)), key=lambda o: fitted(o)[0])
        return climb(best) if fitted(best)[0] > fitted(order)[0] else order

    crude = tuple(np.argsort(-(events @ patterns) / (trials @ patterns + 1)).tolist())
    orders = permutations(range(days)) if days <= _ALL else (climb(_moved(crude, k, 0)) for k in range(days))
    maxima = dict(map(fitted, orders))
    return [maxima[height] for height in sorted(maxima, reverse=True)[:count]]
