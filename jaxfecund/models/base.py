"""The base class of all models, and the three records through which the rest of the package knows a model.

`ModelInfo` is what is known without data. `Structure` is what the model learns from a study, such as a factor's levels.
`Assembly` is the likelihood of some couples, with its parameters and the rules for fitting them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from jaxfecund.codebook import Meaning
from jaxfecund.engine.problem import Limit, Problem, Sample, Start
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Term, Terms, parse, variables
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.models.cycles import Baseline, clocks_among
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.unknown_acts import Habits, shift_chances
from jaxfecund.notes import Note
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.checks import naming_couples, offenders, refuse_varying, require_cycles, require_exposed, varies
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.study.covariates import CYCLE, require_suitable_weights, select_covariates
from jaxfecund.study.exits import without_exits
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.selection import for_conceiving

LEAVING = "exit"  # the name of the formula for leaving, and the prefix of its parameters
_WEIGHTS = (
    "Weights may vary by cycle only in life tables, and in HazardRegression (alone or within Exits) on a prospective "
    "study with exact times. Any other likelihood is of a couple's cycles all together, and takes one weight for them. "
    "Use that model, or give each couple one weight."
)


@dataclass(frozen=True, eq=False)
class ModelInfo:
    """What is known of a model without any data."""

    title: str
    citation: str = ""
    formulas: Mapping[str, str] = field(default_factory=dict)  # by the argument's name; the main one is "formula"
    by_cycle: tuple[str, ...] = ()  # the names of the formulas whose covariates may change by cycle
    link: str | None = None
    baseline: str | Sequence[int] = "constant"
    population: Population = field(default_factory=Population)
    classes: int = 1
    binomial: bool = False  # whether each cycle is an independent trial, as in a GLM
    multinomial: bool = False  # whether each cycle is an independent trial in which the couple may also leave
    continuous: bool = False  # whether times need not be whole cycles
    exact: bool | None = None  # whether a continuous model takes times as exact; None if the times decide it
    remainder: bool = True  # whether the sum of S over all cycles, which is the mean wait, can be computed

    # Of a model with days of intercourse.
    days: str | Sequence[str] | None = None  # a diary's variable, or a column for each day
    combine: str | None = None
    ovulation_error: Any = None
    unlogged: float | str | bool | None = None
    unreported: bool = False
    day_notes: tuple[Note, ...] = ()  # notes on how to read its predictions by day

    # Of a model for a trial.
    treatment: str | None = None
    most_cycles: int = 0  # the most cycles that the trial may have

    # Of a user's own model.
    function: Callable[..., Any] | None = None
    timed: bool = False  # whether that function is a hazard which reads the cycle's number

    # Of a wrapper.
    heaps: tuple[int, ...] = ()  # the multiples to which times may have been rounded
    exits: str | None = None  # if leaving is modelled too: "independent" of the couple's effect, or "informative"

    def __post_init__(self) -> None:
        if not self.population.family:  # A model that names no family shares its distribution with no other.
            object.__setattr__(self, "population", replace(self.population, family=self.title))
        for name, formula in self.formulas.items():
            if name != "formula" and (groups := parse(formula).groups):
                raise ModelError(f"(1 | {groups[0].name}) belongs in a model's main formula, and not in {name!r}.")
        for factor in self.groups:
            if set(factor.variables) <= {*self.formula_variables, *self.day_variables}:
                raise ModelError(
                    f"{factor.name!r} is both a covariate and a grouping factor, so a prediction could not be for a "
                    "new level of it. If you mean both, give one of them a copy of the column under another name."
                )
        if self.groups:  # The textbook's parameters would then describe only one group's couples.
            object.__setattr__(self, "population", replace(self.population, to_textbook=None))

    def require_independent(self, what: str, remedy: str) -> None:
        """For an analysis that takes couples as independent, refuse a model with groups."""
        if self.groups:
            raise ModelError(
                f"{what} takes couples as independent, but under (1 | {self.groups[0].name}) they share their group's "
                f"effect. {remedy}"
            )

    @property
    def sterile(self) -> bool:
        return "sterile" in self.formulas

    @cached_property
    def formula_variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self.formulas.values() for name in variables(formula)))

    @cached_property
    def groups(self) -> tuple[Term, ...]:
        """The main formula's grouping factors, such as the clinic of (1 | clinic)."""
        return parse(self.formulas["formula"]).groups if "formula" in self.formulas else ()

    @cached_property
    def group_variables(self) -> tuple[str, ...]:
        """The columns that only name groups. A prediction may leave them out, and is then for a new group."""
        names = dict.fromkeys(name for factor in self.groups for name in factor.variables)
        return tuple(name for name in names if name not in self.formula_variables)

    @property
    def day_variables(self) -> tuple[str, ...]:
        return (self.days,) if isinstance(self.days, str) else tuple(self.days or ())

    @property
    def leaving_variables(self) -> tuple[str, ...]:
        """The variables of the formula for leaving. They are needed after every cycle, even one that is not at risk."""
        return variables(self.formulas[LEAVING]) if self.exits else ()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """All the names that the model reads."""
        treatment = () if self.treatment is None else (self.treatment,)
        return tuple(dict.fromkeys(treatment + self.formula_variables + self.day_variables + self.group_variables))

    @property
    def presumed_clocks(self) -> tuple[str, ...]:
        """The variables taken to be the cycle's number when there is no study to say.

        That is `cycle`, unless it appears in a formula that cannot change by cycle.
        """
        users = {name for name, formula in self.formulas.items() if CYCLE in variables(formula)}
        return (CYCLE,) if users and users <= set(self.by_cycle) else ()

    @property
    def reading(self) -> Reading | None:
        """How a study's days of intercourse are to be read."""
        if self.days is None:
            return None
        days = self.days if isinstance(self.days, str) else self.day_variables
        own, shifts = self.unlogged is True, tuple(shift_chances(self.ovulation_error))
        return Reading(days, self.combine is not None, shifts, None if own else self.unlogged, own, self.unreported)

    def clocks(self, cohort: Cohort) -> tuple[str, ...]:
        """The variables that stand for the cycle's number in this cohort."""
        return clocks_among(self.formula_variables, cohort)

    def read_by(self, cohort: Cohort, formula: str = "formula") -> Cohort:
        """The cohort with the values that this formula reads.

        Under `Exits`, the formulas for leaving and for conceiving read different values in cycles that are not at risk.
        """
        return for_conceiving(cohort) if self.exits and formula != LEAVING else cohort

    def continuous_in(self, design: str) -> bool:
        """Whether time is continuous in this design. Every model counts current durations in whole cycles."""
        return self.continuous and design != "current_duration"

    def takes_exact(self, cohort: Cohort) -> bool:
        """Whether the study's ungrouped times of conception are taken as exact, and not as intervals (t - 1, t]."""
        return self.continuous_in(cohort.sampling.design) and has_exact_times(cohort, self.exact)

    def weights_by_cycle(self, cohort: Cohort) -> bool:
        """Whether the likelihood is a sum over cycles, so that each may have its own weight."""
        return (self.binomial or self.multinomial) and not cohort.conditioned and not cohort.grouped


@dataclass(frozen=True)
class Structure:
    """What a model takes from the data besides its estimates. It is all that predictions need, and is saved."""

    terms: Mapping[str, Terms] = field(default_factory=dict)  # by the name of the formula's argument
    baseline: Baseline | None = None
    days: tuple[int, ...] = ()  # the window of a diary
    treatments: tuple[Any, ...] = ()  # a trial's values for control and for treatment
    cycles: int = 0  # the number of cycles in a trial, past which its moments predict nothing
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # the codes and labels of the model's columns
    clocks: tuple[str, ...] = ()  # the variables that stand for the cycle's number, such as `cycle`
    # The days of daily variables that have their own window.
    windows: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    habits: Habits | None = None  # the study's patterns of intercourse, which stand in for those before a late entry
    copies_first_cycle: bool = False  # whether those cycles instead repeat the couple's first observed one
    reasons: tuple[str, ...] = ()  # for leaving, if the model has other exits
    last_exit: int | None = None  # the last cycle after which the study recorded leaving; None if after every one
    exact_times: bool = False  # whether a continuous model takes times as exact, so that its likelihood holds a density
    # This is above 0 if a wrapper integrates over the couple's effect itself. The inner model then gives its chances at
    # each node of a quadrature that is accurate for a couple with this many conceptions. It is never saved.
    nodes_for: int = 0
    # A `CustomHazard` is given this number for every later cycle, which holds its hazard still. It is never saved.
    clock_stops: float = np.inf

    def window(self, name: str) -> tuple[int, ...]:
        """The days of a daily variable."""
        return self.windows.get(name, self.days)

    def column_window(self, column: str) -> tuple[int, ...]:
        """The days of one of the main formula's daily columns."""
        own = (name for name in self.terms["formula"].design[column].term.variables if name in self.windows)
        return next(map(self.window, own), self.days)

    def meaning(self, name: str) -> Meaning:
        """A column's meaning. Published values come with none, so it is then inferred from the column's levels."""
        if name in self.meanings:
            return self.meanings[name]
        levels = (terms.levels(name) for terms in self.terms.values())
        return Meaning.implied(next(filter(None, levels), self.treatments))


Search = Callable[[Problem, "Assembly", Cohort], Problem]
ByName = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class FitRules:
    """The hooks that a model needs if a search within bounds is not enough. The defaults do nothing.

    They are functions, so that a prediction, which makes an assembly but fits nothing, does not pay for them.
    """

    # Each changes the problem in turn. It may add starts or constraints, or change to parameters that are easier to
    # search.
    searches: tuple[Search, ...] = ()
    # If the search has its own parameters, this maps reported values to the same point in those, or to one nearby.
    inward: Callable[[np.ndarray], np.ndarray] = lambda values: values
    # Raises `ModelError` if values that a user gives break a constraint which the search's own parameters keep.
    require_possible: Callable[[ByName], None] = lambda values: None
    # Sets unidentified parameters, such as a merged class's share, to a canonical value, so that equal fits have equal
    # parameters. It works in place, on arrays whose last axis is the parameters.
    settle: Callable[[Sequence[str], np.ndarray, np.ndarray, np.ndarray], None] = lambda names, *arrays: None
    # A fit's `params` show an unidentified parameter as NaN. This puts its canonical value back, and JAX may trace it.
    fill: Callable[[Sequence[str], Any], Any] = lambda names, values: values
    # Whether the likelihood has a corner at these values, so that its curvature says nothing of precision.
    cornered: Callable[[Assembly, np.ndarray], bool] = lambda assembly, values: False
    # From the estimates and their standard errors, the warnings that the fit's status does not give.
    cautions: Callable[[Structure, ByName, ByName], list[Note]] = lambda structure, values, se: []

    def then(self, search: Search) -> FitRules:
        """These rules, with one more change to the problem after the others."""
        return replace(self, searches=(*self.searches, search))


@dataclass(frozen=True, eq=False)
class Assembly:
    """A cohort's likelihood, with its parameters and the rules for fitting them.

    The log-likelihood is a weighted sum over the `sample`'s units, which are couples, or else their spells or cycles.
    """

    sample: Sample
    parameters: tuple[ModelParameter, ...]
    owner: np.ndarray | None = None  # each unit's couple, in rising order; None if the units are couples
    source: Any = None  # each unit's row in the cohort, if the units are not couples
    limits: tuple[Limit, ...] = ()
    shared: bool = False  # whether a couple's attempts share its random effect, so that they need no clustering
    mixture: Mixture | None = None  # the quadrature that a wrapper must still apply; see `Structure.nodes_for`
    rules: FitRules = FitRules()

    def problem(self, cohort: Cohort, weights: np.ndarray) -> Problem:
        """What the engine searches, given a weight for each unit."""
        problem = plain_problem(self, weights)
        for search in self.rules.searches:
            problem = search(problem, self, cohort)
        return problem

    def changed(self, level: int, **parts: Any) -> Assembly:
        """The assembly with these fields of one level's function replaced."""
        levels: list[Any] = list(self.sample.levels)
        levels[level] = replace(levels[level], function=replace(levels[level].function, **parts))
        return replace(self, sample=replace(self.sample, levels=tuple(levels)))

    def natural_values(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each couple's predictors on their natural scales, such as its mean and shape, at these parameter values."""
        level: Any = self.sample.units
        inverses = {"identity": np.asarray, "log": np.exp, "logit": expit}
        predictors = enumerate(level.function.predictors)
        return {name: inverses[link](level.predictor(values, (k,))) for k, (name, link, _) in predictors}


class Model(ABC):
    """A specification of how couples conceive. It holds no data and no estimates; `jf.fit` joins it to a study.

    Its fields are its arguments. Its methods are for the package, which calls `select`, `check`, `learn` and `assemble`
    in that order.
    """

    __slots__ = ("_info",)  # kept apart from `vars(model)`, which then holds only the arguments
    _info: ModelInfo

    @abstractmethod
    def _describe(self) -> ModelInfo: ...

    @property
    def info(self) -> ModelInfo:
        """What is known of the model without any data."""
        if not hasattr(self, "_info"):
            object.__setattr__(self, "_info", self._describe())
        return self._info

    def select(self, study: Any, *more: str, without: Sequence[str] = ()) -> Cohort:
        """The study's couples, with this model's variables and any `more`, but `without` these grouping columns."""
        info = self.info
        require_suitable_weights(study, info.variables)
        names = [name for name in (*info.variables, *more) if name not in without]
        cohort = select_covariates(study, names, info.formulas.values(), info.reading, info.leaving_variables)
        if info.heaps:  # the study's caution about heaps does not apply to a model that allows for them
            cohort = replace(cohort, notes=tuple(note for note in cohort.notes if note.code != "heaps"))
        return cohort if info.exits else without_exits(cohort)

    def check(self, cohort: Cohort) -> None:
        """Refuse a study for which the model has no likelihood, or no identified one."""
        rows = cohort.rows
        for name, formula in self.info.formulas.items():
            if name not in self.info.by_cycle and (clocks := clocks_among(variables(formula), cohort)):
                raise ModelError(
                    f"{clocks[0]!r} is the number of the cycle, but {type(self).__name__}'s {name} describes a couple "
                    "once, for all its cycles. For an effect that changes with time, put it in the main formula of "
                    "HazardRegression, GammaFrailty, NormalFrailty, LatentClass or DaySpecific."
                )
        if not self.info.continuous_in(cohort.sampling.design):
            require_cycles(cohort)
        if rows.at_risk is not None:
            require_exposed(cohort, rows.at_risk, "at_risk 0")
        if rows.weights is not None and not self.info.weights_by_cycle(cohort):
            refuse_varying(cohort, {cohort.roles.get("weights", "weights"): rows.weights}, _WEIGHTS)
        if cohort.repeated:
            self._check_attempts(cohort)

    def _check_attempts(self, cohort: Cohort) -> None:
        """Refuse couples with several attempts. A model that has a likelihood for them overrides this."""
        refuse_attempts(
            cohort,
            f"{type(self).__name__} has no likelihood for a couple's further attempts",
            "Fit GammaFrailty, NormalFrailty or BetaGeometric, in which they share the couple's own fecundability; "
            f"or keep one attempt a couple, with {keyword('subset')}.",
        )

    def learn(self, cohort: Cohort) -> Structure:
        """What the model takes from the data besides its estimates, such as levels, knots and a baseline's cycles."""
        terms = {name: learn_terms(formula, cohort) for name, formula in self.info.formulas.items()}
        return self.adapt(Structure(terms, days=cohort.days, meanings=cohort.meanings), cohort)

    def adapt(self, structure: Structure, cohort: Cohort) -> Structure:
        """The structure for another study, which may have recorded its outcomes differently.

        Times that were exact in the first study stay exact. A fit to whole cycles takes fractional times as exact.
        """
        return replace(structure, exact_times=structure.exact_times or self.info.takes_exact(cohort))

    def exposed(self, cohort: Cohort) -> np.ndarray | None:
        """Whether conception is possible in each row, or None if it is possible in all."""
        return cohort.rows.at_risk

    @abstractmethod
    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        """The cohort's likelihood, in the parameters that users see. Every prediction calls it, so it must be cheap."""

    def assumptions(self, cohort: Cohort) -> list[Note]:
        """What the summary and a paper's methods should say of the model."""
        return []

    def __dir__(self) -> list[str]:
        """A user who explores a model is offered its arguments, and not the methods above."""
        return [name for name in super().__dir__() if name.startswith("_") or name not in vars(Model)]

    def __getstate__(self) -> dict[str, Any]:
        """Leave `info` out of copies and pickles, since a copy may be given other arguments."""
        return vars(self)


def require_model(model: Any, argument: str = "The first argument") -> None:
    if not isinstance(model, Model):
        hint = f"{model.__name__}(), with its brackets" if isinstance(model, type) else "jf.BetaGeometric('age')"
        raise ModelError(f"{argument} must be a model, such as {hint}; it is a {type(model).__name__}.")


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


def learn_terms(formula: str, cohort: Cohort, intercept: bool | None = None) -> Terms:
    """Learn a formula's levels, means and knots.

    If no variable changes by cycle, each couple counts once, so that the result is the same in any layout.
    """
    values = {name: cohort.rows.values[name] for name in variables(formula)}
    owner = cohort.owner
    # Only a function such as center() or rcs() can depend on how often a value is counted.
    if "(" in formula and not any(varies(cohort, column).any() for column in values.values()):
        values = {name: column[cohort.offsets[:-1]] for name, column in values.items()}
        owner = np.arange(len(cohort))
    counts, names = cohort.couples.counts[owner], naming_couples(cohort, owner)
    return Terms.learn(formula, values, len(owner), intercept, counts, cohort.meanings, names)


def plain_problem(assembly: Assembly, weights: np.ndarray) -> Problem:
    """The problem in which the search is over the model's own parameters, within their bounds."""
    parameters = assembly.parameters
    lower = np.array([each.lower for each in parameters])
    upper = np.array([min(each.upper, each.ceiling) for each in parameters])
    start, places = np.array([each.start for each in parameters]), np.arange(len(parameters))
    return Problem(
        assembly.sample,
        weights,
        names=tuple(each.name for each in parameters),
        starts=(Start(start, lower, upper),),
        ceiling=np.array([each.ceiling < np.inf for each in parameters]),
        relative=np.array([each.relative for each in parameters]),
        saturating=np.array([each.saturating for each in parameters]),
        multistart_above_se=np.array([each.multistart_above_se for each in parameters]),
        extra_starts=tuple(
            Start(np.where(places == k, value, start), lower, upper, frozen=(k,))
            for k, parameter in enumerate(parameters)
            for value in parameter.other_starts
        ),
        limits=assembly.limits,
    )


def arguments_of(model: Any) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(model)}


def as_written(model: Any) -> str:
    """The model as a user would write it, without the arguments that are defaults."""
    written = []
    for place, declared in enumerate(fields(model)):
        value = getattr(model, declared.name)
        if value != declared.default and declared.name != "parameters":
            text = as_written(value) if isinstance(value, Model) else getattr(value, "__name__", repr(value))
            leading = place == 0 and declared.name in ("formula", "treatment", "model")
            written.append(text if leading else f"{declared.name}={text}")
    return f"{type(model).__name__}({', '.join(written)})"


def with_formula(model: Any, formula: str) -> Model:
    """The model with another main formula."""
    if "model" in arguments_of(model):
        return replace(model, model=with_formula(model.model, formula))
    if "formula" not in arguments_of(model):
        raise ModelError(
            f"A {type(model).__name__} model has no main formula to put covariates in. Fit each model with jf.fit, and "
            "take its ratios from contrast()."
        )
    return replace(model, formula=formula)


def with_term(model: Any, term: str) -> tuple[Model, str]:
    """Add a term to the model, and return the new model and the name of the argument that took the term.

    That is the main formula or, in a user's own model, the first parameter that has covariates.
    """
    if "model" in arguments_of(model):
        inner, argument = with_term(model.model, term)
        return replace(model, model=inner), argument
    if "formula" in arguments_of(model):
        return with_formula(model, f"{model.formula or 1} + {term}"), "formula"
    parameters = dict(arguments_of(model).get("parameters", ()))
    for name, parameter in parameters.items():
        if parameter.formula and variables(parameter.formula):
            larger = copy(model)
            parameters[name] = replace(parameter, formula=f"{parameter.formula} + {term}")
            vars(larger)["parameters"] = tuple(parameters.items())
            return larger, name
    raise ModelError(
        f"This {type(model).__name__} has no formula with covariates for an exposure to join. Give it one, or fit a "
        "model that has a formula, such as GammaFrailty."
    )
