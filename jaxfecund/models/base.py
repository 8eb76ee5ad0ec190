"""What every model is: a frozen specification that learns a `Structure` from a cohort and assembles a `Sample`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxfecund.codebook import Meaning
from jaxfecund.engine.problem import Limit, Problem, Sample, Start
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Terms, variables
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.models.baseline import Baseline
from jaxfecund.models.clock import clocks_among
from jaxfecund.models.habits import Habits
from jaxfecund.models.imperfections import Chances, shift_chances
from jaxfecund.models.parameters import Unknown
from jaxfecund.notes import Note
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.checks import naming_couples, offenders, require_cycles, require_exposed
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.study.covariates import CYCLE, require_suitable_weights, select_covariates
from jaxfecund.study.exits import without_exits
from jaxfecund.study.reading import Reading


class Traits(NamedTuple):
    """What the rest of the package may know of a model's arguments. One without such an argument has the default."""

    link: str | None = None
    baseline: str | tuple[int, ...] = "constant"
    sterile: bool | str = False
    days: str | tuple[str, ...] | None = None  # a diary's variable, or a column for each day
    combine: str | None = None
    ovulation_error: Chances | float | None = None
    unlogged: float | str | bool | None = None
    unreported: bool = False
    classes: int = 1
    treatment: str | None = None
    function: Callable[..., Any] | None = None  # the user's own
    timed: bool = False  # whether that is a hazard which reads the cycle
    heaps: tuple[int, ...] = ()  # the multiples to which times may have been rounded
    exits: str | None = None  # if leaving is modelled too: "independent" of the couple's effect, or "informative"
    exact: bool | None = None  # whether a continuous model takes times as exact; None if the times decide it

    @property
    def day_variables(self) -> tuple[str, ...]:
        return (self.days,) if isinstance(self.days, str) else self.days or ()

    @property
    def reading(self) -> Reading | None:
        """How a study's days of intercourse are to be read."""
        if self.days is None:
            return None
        own, shifts = self.unlogged is True, tuple(shift_chances(self.ovulation_error))
        return Reading(
            self.days, self.combine is not None, shifts, None if own else self.unlogged, own, self.unreported
        )


@dataclass(frozen=True)
class Structure:
    """What a model takes from the data besides its estimates. It is all that predictions need, and is saved."""

    terms: Mapping[str, Terms] = field(default_factory=dict)  # by the name of the formula's argument
    baseline: Baseline | None = None
    days: tuple[int, ...] = ()  # the window of a diary
    treatments: tuple[Any, ...] = ()  # a trial's values for control and for treatment
    cycles: int = 0  # how many a trial's moments speak for
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # of the model's columns in the study
    clocks: tuple[str, ...] = ()  # the variables that stand for the cycle
    windows: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # of daily variables with other `days`
    habits: Habits | None = None  # of intercourse, if the study has cycles before entry that need them
    copies_first_cycle: bool = False  # whether those repeat the first's instead, as where no couple changes its habit
    reasons: tuple[str, ...] = ()  # for leaving, in a model of that too
    last_exit: int | None = None  # the last cycle after which the study recorded leaving; None if after every one
    exact_times: bool = False  # whether a continuous model takes times as exact, so that its likelihood holds a density
    # Above 0 if a wrapper integrates over the couple's effect itself. The inner model then gives its chances at each
    # node of a rule that suits a couple with this many conceptions. It is set for one assembly, and is never saved.
    nodes_for: int = 0

    def window(self, name: str) -> tuple[int, ...]:
        """The days of a daily variable."""
        return self.windows.get(name, self.days)

    def column_window(self, column: str) -> tuple[int, ...]:
        """The days of one of the main formula's daily columns."""
        own = (name for name in self.terms["formula"].design[column].term.variables if name in self.windows)
        return next(map(self.window, own), self.days)

    def meaning(self, name: str) -> Meaning:
        """Where there is no record of a column, as for published values, its levels say much of what it means."""
        if name in self.meanings:
            return self.meanings[name]
        levels = (terms.levels(name) for terms in self.terms.values())
        return Meaning.implied(next(filter(None, levels), self.treatments))


@dataclass(frozen=True, eq=False)
class Assembly:
    """A cohort as the engine's sample. Its units are couples, or else their spells or cycles."""

    sample: Sample
    unknowns: tuple[Unknown, ...]
    owner: np.ndarray | None = None  # by unit, its couple, in rising order; None where units are couples
    source: Any = None  # by unit, its row in the cohort, where units are not couples
    limits: tuple[Limit, ...] = ()
    shared: bool = False  # whether it allows for what a couple's attempts have in common
    mixture: Mixture | None = None  # the nodes by which its last level gives its chances, for `Structure.nodes_for`

    def changed(self, level: int, **parts: Any) -> Assembly:
        """With other parts in the likelihood of one level."""
        levels: list[Any] = list(self.sample.levels)
        levels[level] = replace(levels[level], function=replace(levels[level].function, **parts))
        return replace(self, sample=replace(self.sample, levels=tuple(levels)))


class Model(ABC):
    """How conception works. A model holds no data and no estimates; `jf.fit` joins it to a study."""

    _title: ClassVar[str]
    _citation: ClassVar[str] = ""
    _continuous: ClassVar[bool] = False  # whether times need not be whole cycles
    _marginal: ClassVar[bool] = False  # whether the link acts on mean fecundability, and not on each couple's own
    _remainder: ClassVar[bool] = (
        False  # whether S has a closed form however far out, and so a known sum over all cycles
    )
    _most_cycles: ClassVar[int] = 0  # the limit of `Structure.cycles`
    _no_population: ClassVar[str] = ""  # if studies cannot be simulated from the model: why, and what would serve
    _by_cycle: ClassVar[tuple[str, ...]] = ()  # the formulas that are worked out anew in each cycle

    @abstractmethod
    def _formulas(self) -> dict[str, str]:
        """By the name of the argument."""

    @abstractmethod
    def _assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        """The cohort's likelihood, in the parameters that users see."""

    @property
    def _arguments(self) -> dict[str, Any]:
        return {it.name: getattr(self, it.name) for it in fields(self)}  # type: ignore[arg-type]

    @property
    def _traits(self) -> Traits:
        return Traits(**{name: value for name, value in vars(self).items() if name in Traits._fields})

    @property
    def _distribution(self) -> str:
        """Models that have the same distribution of fecundability among couples give the same name."""
        return type(self).__name__

    def _label(self) -> str:
        """As it would be written, without the arguments that are defaults."""
        defaults, written = {it.name: it.default for it in fields(self)}, []  # type: ignore[arg-type]
        for name, value in self._arguments.items():
            if value != defaults[name] and name != "parameters":
                text = value._label() if isinstance(value, Model) else getattr(value, "__name__", repr(value))
                leading = name == next(iter(defaults)) and name in ("formula", "treatment", "model")
                written.append(text if leading else f"{name}={text}")
        return f"{type(self).__name__}({', '.join(written)})"

    def _truth(self, structure: Structure) -> tuple[Model, Structure]:
        """The model of the true time, less any part that says how times are recorded. Its parameters come first."""
        return self, structure

    def _stopping_at(self, cycle: float) -> Model:
        """With later cycles like this one, where neither a formula nor a baseline is what makes them differ."""
        return self

    def _with_formula(self, formula: str) -> Model:
        """With other covariates in the formula that `_formulas` calls "formula"."""
        return replace(self, formula=formula)  # type: ignore[type-var]

    def _variables(self) -> tuple[str, ...]:
        """The names that the model reads."""
        return tuple(dict.fromkeys(self._formula_variables() + self._traits.day_variables))

    def _select(self, study: Any, *more: str) -> Cohort:
        """The study's couples as this model reads them, with any more variables."""
        names, leaving = (*self._variables(), *more), self._leaving_variables()
        require_suitable_weights(study, self._variables())
        cohort = select_covariates(study, names, self._formulas().values(), self._traits.reading, leaving)
        return cohort if self._traits.exits else without_exits(cohort)

    def _leaving_variables(self) -> tuple[str, ...]:
        """Those that it reads in cycles that are not at risk too."""
        return ()

    def _read_by(self, cohort: Cohort, part: str = "formula") -> Cohort:
        """With the values that one of its formulas reads, which differ only in cycles that are not at risk."""
        return cohort

    def _formula_variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self._formulas().values() for name in variables(formula)))

    def _clocks(self, cohort: Cohort) -> tuple[str, ...]:
        """The variables that stand for the cycle in this cohort."""
        return clocks_among(self._formula_variables(), cohort)

    def _presumed_clocks(self) -> tuple[str, ...]:
        """With no study to say otherwise, `cycle` is the cycle, unless it stands where that is not allowed."""
        users = {name for name, formula in self._formulas().items() if CYCLE in variables(formula)}
        return (CYCLE,) if users and users <= set(self._by_cycle) else ()

    def _check(self, cohort: Cohort) -> None:
        """Refuse a study for which the model has no likelihood, or no identified one."""
        rows = cohort.rows
        for name, formula in self._formulas().items():
            if name not in self._by_cycle and (clocks := clocks_among(variables(formula), cohort)):
                raise ModelError(
                    f"{clocks[0]!r} is the number of the cycle, but {type(self).__name__}'s {name} describes a couple "
                    "once, for all its cycles. For an effect that changes with time, put it in the main formula of "
                    "HazardRegression, GammaFrailty, NormalFrailty, LatentClass or DaySpecific."
                )
        if not self._continuous_in(cohort.sampling.design):
            require_cycles(cohort)
        if rows.at_risk is not None:
            require_exposed(cohort, rows.at_risk, "at_risk 0")
        if rows.weights is not None and not self._weights_by_cycle(cohort):
            refuse_varying(cohort, {cohort.roles.get("weights", "weights"): rows.weights}, _WEIGHTS)
        if cohort.repeated:
            self._check_attempts(cohort)

    def _check_attempts(self, cohort: Cohort) -> None:
        """A model that takes several attempts of a couple says so here."""
        refuse_attempts(
            cohort,
            f"{type(self).__name__} has no likelihood for a couple's further attempts",
            "Fit GammaFrailty, NormalFrailty or BetaGeometric, in which they share the couple's own fecundability; "
            f"or keep one attempt a couple, with {keyword('subset')}.",
        )

    def _continuous_in(self, design: str) -> bool:
        """Current durations are counted in whole cycles by every model."""
        return self._continuous and design != "current_duration"

    def _takes_exact(self, cohort: Cohort) -> bool:
        """Whether it takes the study's ungrouped times of conception as exact, and not as intervals (t - 1, t]."""
        return self._continuous_in(cohort.sampling.design) and has_exact_times(cohort, self._traits.exact)

    def _exposed(self, cohort: Cohort) -> np.ndarray | None:
        """By row, whether conception is possible."""
        return cohort.rows.at_risk

    def _exposed_under_null(self, cohort: Cohort) -> np.ndarray | None:
        """The same where each parameter that has a `null` is at it."""
        return self._exposed(cohort)

    def _weights_by_cycle(self, cohort: Cohort) -> bool:
        return False

    def _learn(self, cohort: Cohort) -> Structure:
        terms = {name: learn_terms(formula, cohort) for name, formula in self._formulas().items()}
        return self._as_recorded(Structure(terms, days=cohort.days, meanings=cohort.meanings), cohort)

    def _as_recorded(self, structure: Structure, cohort: Cohort) -> Structure:
        """With how this study recorded its outcomes, which may differ from the study that gave the structure.

        Times that were exact there stay exact. A fit to whole cycles still takes fractional times as exact.
        """
        return replace(structure, exact_times=structure.exact_times or self._takes_exact(cohort))

    def _completed(self, structure: Structure, cohort: Cohort) -> Structure:
        """With what another study's couples need and the fit's own did not, learnt from them."""
        return structure

    def _named_structure(self, names: Sequence[str]) -> Structure | None:
        """What parameters of these names imply where there is no study, if that is not read from the formulas."""
        return None

    def _named_reasons(self, names: Sequence[str]) -> tuple[str, ...]:
        """The reasons for leaving that parameters of these names speak of."""
        return ()

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        """What the engine searches, which may have other parameters, more starts or a smoother likelihood."""
        return plain_problem(assembly, weights)

    def _precision(self, unknowns: Sequence[Unknown]) -> np.ndarray | None:
        """P, if the model has a normal prior of its own, which adds -v'Pv / 2 at the values v. It may be singular."""
        return None

    def _inward(self, values: np.ndarray) -> np.ndarray:
        """The solver's parameters at or near these reported ones."""
        return values

    def _settle(self, names: Sequence[str], values: np.ndarray, reported: np.ndarray, fixed: np.ndarray) -> None:
        """In maxima on the last axis, move what has no effect to where `_filled` will put it again."""
        return

    def _filled(self, names: Sequence[str], values: Any) -> Any:
        """With a number in place of each NaN that has no effect, as `params` shows those. JAX may trace it."""
        return values

    def _excludes(self, smaller: Model) -> str | None:
        """Why it cannot hold that model as a special case, if its parameters and traits do not show it."""
        return None

    def _assumptions(self, cohort: Cohort) -> list[Note]:
        """What the summary and a paper's methods should say of it."""
        return []

    def _day_notes(self) -> list[Note]:
        """Sentences on how to read its predictions by day."""
        return []

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        """Warnings about a fit that its status does not give."""
        return []

    def _cornered(self, assembly: Assembly, values: np.ndarray) -> bool:
        """Whether the likelihood has a corner at these values, so that its curvature says nothing of precision."""
        return False

    def _trials(self, sample: Sample) -> tuple[Sample, np.ndarray] | None:
        """If the units are binomial counts, as in a GLM: each as one failed trial, and how many trials it holds.

        The sandwich then takes the expected information as its bread, as GLM and GEE programs do.
        """
        return None

    def _mixing(self, params: Mapping[str, float], mean: float, sd: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The distribution of first-cycle fecundability that has this mean and sd, if the model determines one."""
        return None

    def _usual(self, mean: np.ndarray, assembly: Assembly, values: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters by which the family's distribution is usually given, for each couple."""
        return {}

    def _usual_after(self, usual: dict[str, np.ndarray], failures: float) -> dict[str, np.ndarray]:
        """Those among the couples who have failed so many cycles, if their distribution is of the same family."""
        return {}

    def _from_usual(self, params: Mapping[str, float]) -> dict[str, float]:
        """The model's own parameters, from a mapping that may hold the usual ones."""
        return dict(params)

    def _require_possible(self, values: Mapping[str, float]) -> None:
        """Refuse given values that break a restriction which the solver keeps by its choice of parameters."""
        return


def require_model(model: Any, argument: str = "The first argument") -> None:
    if not isinstance(model, Model):
        hint = f"{model.__name__}(), with its brackets" if isinstance(model, type) else "jf.BetaGeometric('age')"
        raise ModelError(f"{argument} must be a model, such as {hint}; it is a {type(model).__name__}.")


_WEIGHTS = (
    "Weights may vary by cycle only in life tables, and in HazardRegression on a prospective study with exact "
    "times. Use that model, or give each couple one weight."
)


def has_exact_times(cohort: Cohort, exact: bool | None = None) -> bool:
    """Whether the study has ungrouped times of conception that are exact: by default, if any of them is not whole."""
    couples = cohort.couples
    if couples.exact is None or not couples.exact.any():
        return False
    fractional = couples.exact & (couples.time % 1 > 0)
    if exact is False and fractional.any():
        raise DataError(
            f"column {cohort.roles.get('time', 'time')!r} is not a whole number in {offenders(cohort, fractional)}, "
            f"such as {couples.time[fractional][0]:.15g}, and with {keyword('exact', False)} times count "
            "cycles. Round each conception up to its cycle, or leave that option out to take the times as exact."
        )
    return bool(fractional.any()) if exact is None else exact


def in_whole_cycles(structure: Structure, cohort: Cohort) -> bool:
    """Whether the likelihood is that of whole cycles, as it can be under a continuous model too."""
    if structure.exact_times or cohort.longest > MAX_CYCLES or (cohort.sampling.truncate_at or 0) % 1:
        return False
    return not any((times % 1).any() for times in (cohort.couples.entry, cohort.couples.lower, cohort.couples.time))


def varies(cohort: Cohort, values: Any) -> np.ndarray:
    """By row, whether the value differs from that of the couple's row before."""
    codes = np.asarray(getattr(values, "codes", values))
    changed = np.zeros(len(codes), bool)
    changed[1:] = (codes[1:] != codes[:-1]).reshape(len(codes) - 1, -1).any(1) if len(codes) > 1 else False
    changed[cohort.offsets[:-1]] = False
    return changed


def refuse_varying(cohort: Cohort, columns: Mapping[str, Any], remedy: str) -> None:
    if len(cohort.rows.start) == len(cohort):
        return
    for name, values in columns.items():
        changed = varies(cohort, values)
        if changed.any():
            couples = np.logical_or.reduceat(changed, cohort.offsets[:-1])
            raise ModelError(f"Column {name!r} changes from cycle to cycle in {offenders(cohort, couples)}. {remedy}")


def learn_terms(formula: str, cohort: Cohort, intercept: bool | None = None) -> Terms:
    """Means and knots are taken over couples where the variables allow it, so that they are the same in any layout."""
    values = {name: cohort.rows.values[name] for name in variables(formula)}
    owner = cohort.owner
    if "(" in formula and not any(varies(cohort, column).any() for column in values.values()):
        values = {name: column[cohort.offsets[:-1]] for name, column in values.items()}
        owner = np.arange(len(cohort))
    counts, names = cohort.couples.counts[owner], naming_couples(cohort, owner)
    return Terms.learn(formula, values, len(owner), intercept, counts, cohort.meanings, names)


def plain_problem(assembly: Assembly, weights: np.ndarray) -> Problem:
    """The problem in which the solver's parameters are the assembly's unknowns."""
    unknowns = assembly.unknowns
    lower = np.array([u.lower for u in unknowns])
    upper = np.array([min(u.upper, u.ceiling) for u in unknowns])
    start, places = np.array([u.start for u in unknowns]), np.arange(len(unknowns))
    return Problem(
        assembly.sample,
        weights,
        names=tuple(u.name for u in unknowns),
        starts=(Start(start, lower, upper),),
        ceiling=np.array([u.ceiling < np.inf for u in unknowns]),
        relative=np.array([u.relative for u in unknowns]),
        saturating=np.array([u.saturating for u in unknowns]),
        vague=np.array([u.vague for u in unknowns]),
        extra_starts=tuple(
            Start(np.where(places == k, value, start), lower, upper, waiting=(k,))
            for k, unknown in enumerate(unknowns)
            for value in unknown.other_starts
        ),
        limits=assembly.limits,
    )


def crude_hazard(cohort: Cohort) -> float:
    """Conceptions per cycle, to start a search from."""
    couples = cohort.couples
    events = couples.counts @ couples.event
    exposure = couples.counts @ ((couples.time + couples.lower) / 2 - couples.entry) + events / 2
    return min(max(float((events + 0.5) / (exposure + 1)), 1e-12), 0.7)
