"""Models from the user's own function: `Custom` from a survival function, and `CustomHazard` from a hazard."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from hashlib import sha256
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError, choice
from jaxfecund.formulas import variables
from jaxfecund.likelihoods.cycles import ROUNDING, Cycle, GivenHazard
from jaxfecund.likelihoods.frailties import GammaNodes, Normal
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous, NumberedCycles
from jaxfecund.likelihoods.processes import GivenSurvival, Process
from jaxfecund.models import gamma_frailty, normal_frailty
from jaxfecund.models.base import FitRules, ModelInfo, Structure
from jaxfecund.models.builder import Builder, LevelDraft
from jaxfecund.models.cycles import Spells, spells, whole_years
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.time_to_pregnancy import CycleModel, TimeToPregnancy, optional_formula
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort

_RANGES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1)}
# Times at which to look for a plateau in log S. At later ones, a difference of log-gammas is all rounding error.
_LATE_TIMES = np.array([1, 1e4, 1e6, 1e8])
_UNDERFLOW = -600.0  # a plateau in log S below this is taken as the user's guard against log(0)
_EFFECTS = np.array([0, -1, 1, -3, 3, -7, 7.0])  # the effects at which a hazard is checked, if there is a frailty
_LATE_CYCLES = np.array([1e4, 1e6])  # the cycles at which to see whether a hazard dies away
_ACCURATE = {"normal": 9, "gamma": 20}  # the variances up to which the quadrature is good to 1e-6 a couple
_LONGEST = 240  # the most cycles that a hazard which reads the cycle is followed for


class Traced:
    """A user's function of scalars, traced once by JAX. It takes `leading` arguments by position and the rest by name.

    Compiled code is made later, and is shared between models whose functions are equal. If a global or a closure had
    changed by then, one model would get another's numbers. So the function is run once, now, and the traced program is
    kept and compared.
    """

    def __init__(self, function: Callable[..., Any], leading: int, names: tuple[str, ...]) -> None:
        self.function, self.leading, self.names = function, leading, tuple(sorted(names))
        numbers = np.ones(leading + len(names))
        with float64():
            closed = jax.make_jaxpr(self._by_position)(*numbers)
            self.program, self.constants = closed.jaxpr, [np.array(constant) for constant in closed.consts]
            lowered = jax.jit(self._run, keep_unused=True).lower(*numbers)
        self.digest = sha256(lowered.as_text().encode()).digest()

    def _by_position(self, *numbers: Any) -> Any:
        named = dict(zip(self.names, numbers[self.leading :], strict=True))
        return jnp.reshape(self.function(*numbers[: self.leading], **named), ())

    def _run(self, *numbers: Any) -> Any:
        return jax.core.eval_jaxpr(self.program, self.constants, *(jnp.asarray(x, float) for x in numbers))[0]

    def __call__(self, *leading: Any, **named: Any) -> Any:
        return self._run(*leading, *(named[name] for name in self.names))

    def reads(self, position: int) -> bool:
        """Whether the program uses the argument in this position."""
        used = [*self.program.outvars, *(each for equation in self.program.eqns for each in equation.invars)]
        return any(each is self.program.invars[position] for each in used)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and (self.function, self.digest) == (other.function, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: Any) -> Traced:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Traced, (self.function, self.leading, self.names)


@dataclass(frozen=True)
class Parameter:
    """One parameter of the function of a `Custom` or `CustomHazard` model.

    With no covariates it is one number on its natural scale, under the name of its argument. With covariates its
    coefficients are on the link's scale, with names such as `rate.Intercept` and `rate.smoker`. The function always
    receives the value on the natural scale.

    Args:
        formula: its covariates, if it has any.
        link: the scale on which the formula is linear: None, "log" for a positive parameter, or "logit" for one between
            0 and 1.
        lower, upper: bounds on the natural scale. In `CustomHazard`, a parameter with covariates can have none.
        start: the value at which the search starts, on the natural scale and within the bounds.

    Returns:
        A description of the parameter, to give to the model under its argument's name.

    Example:
        >>> rate = jf.Parameter("smoker", link="log", start=0.3)
        >>> jf.fit(jf.Custom(lambda t, rate: -rate * t, rate=rate), study).params.index.tolist()
        ['rate.Intercept', 'rate.smoker']
    """

    formula: str | None = None
    _: KW_ONLY
    link: str | None = None
    lower: float | None = None
    upper: float | None = None
    start: float

    def __post_init__(self) -> None:
        choice("link", self.link, (None, *_RANGES))
        if not isinstance(self.start, Real) or not all(isinstance(x, Real | None) for x in (self.lower, self.upper)):
            raise ModelError("A Parameter's start, lower and upper must be numbers.")
        (low, high), (least, most) = self._bounds, _RANGES[self.link or "identity"]
        if not (low <= self.start <= high and low < high and least < self.start < most):
            raise ModelError(f"start={self.start} must lie inside the parameter's range, from {low} to {high}.")

    @property
    def _bounds(self) -> tuple[float, float]:
        low, high = _RANGES[self.link or "identity"]
        low = low if self.lower is None else max(low, self.lower)
        return low, high if self.upper is None else min(high, self.upper)

    @property
    def _limited(self) -> bool:
        """Whether it has bounds that its link does not keep by itself."""
        return self._bounds != _RANGES[self.link or "identity"]

    @property
    def _neighbours(self) -> list[float]:
        """Other values that a search might reach, strictly inside the bounds."""
        (low, high), start = self._bounds, float(self.start)
        others = (start / 3, start * 3, -start, start - 0.1, start + 0.1)
        return [value for value in others if low < value < high and value != 0]


class UsersModel(TimeToPregnancy):
    """A model whose parameters are the arguments of the user's function."""

    parameters: tuple[tuple[str, Parameter], ...]
    sterile: bool | str
    _function: Traced

    @abstractmethod
    def _plateau(self) -> str | None:
        """Words for an error that give values at which some couples never conceive, or None if none are found."""

    @staticmethod
    def _listed(parameters: Mapping[str, Any]) -> tuple[tuple[str, Parameter], ...]:
        if not parameters or not all(isinstance(value, Parameter) for value in parameters.values()):
            raise ModelError("Give each argument of the function as a Parameter, as in rate=jf.Parameter(start=0.2).")
        return tuple(parameters.items())

    @property
    def _starts(self) -> dict[str, float]:
        return {name: float(parameter.start) for name, parameter in self.parameters}

    @property
    def _nearby(self) -> list[dict[str, float]]:
        """The starting values, and then the same with one of them changed."""
        others = [{name: other} for name, parameter in self.parameters for other in parameter._neighbours]
        return [self._starts | other for other in ({}, *others)]

    @staticmethod
    def _written(values: Mapping[str, float]) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in values.items())

    def _trace(self, argument: str, *leading: str) -> None:
        try:
            vars(self).update(_function=Traced(getattr(self, argument), len(leading), tuple(self._starts)))
        except Exception as error:  # whatever the user's function raises
            reason = str(error).partition("\n")[0]
            raise ModelError(
                f"{argument}({', '.join([*leading, *self._starts])}) failed: {reason} It must give one number "
                "for one couple, and be written with jax.numpy, using jnp.where in place of if."
            ) from error

    def check(self, cohort: Cohort) -> None:
        super().check(cohort)
        if (
            cohort.sampling.design == "pregnancy_only"
            and cohort.sampling.truncate_at is None
            and (level := self._plateau())
        ):
            raise ModelError(
                f"This curve need not fall to 0: with {level}. A pregnancy_only study holds only the couples who "
                "conceive, so its likelihood must be divided by their share. Give the study a truncate_at, the "
                "longest time that could have been in the sample."
            )

    @property
    def _all_formulas(self) -> dict[str, str]:
        own = {name: parameter.formula or "1" for name, parameter in self.parameters}
        return own | optional_formula("sterile", self.sterile)

    def _declare(self, b: Builder, draft: LevelDraft) -> tuple[str, ...]:
        """Declare each parameter as a predictor of the same name, and return the names."""
        for name, parameter in self.parameters:
            natural = ModelParameter(name, parameter.start, *parameter._bounds, relative=True)
            measure = {"log": f"ratio of {name}", "logit": f"odds ratio of {name}"}.get(parameter.link or "")
            b.auxiliary(draft, name, natural, parameter.link or "identity", measure)
        return tuple(self._starts)


@dataclass(frozen=True, init=False)
class Custom(UsersModel):
    """A model from your own survival function, in whole cycles.

    It takes formulas, every design and a sterile share, and has exact standard errors. Each couple has one attempt,
    with covariates that stay the same; otherwise use `CustomHazard`. A current-duration study needs `truncate_at`, or a
    `stopping` that stays above 0. A pregnancy-only study needs `truncate_at` if the curve can level off above 0.

    The function is read once, so make a new model after changing a value that it uses. The fit cannot be saved, since a
    file never holds code. To test a parameter on its bound, give `lr_test` the same model fitted with that parameter in
    `fixed`.

    Args:
        log_survival: a function `log_survival(t, **values)` that gives log P(T > t) for one couple. Write it with
            `jax.numpy`, using `jnp.where` in place of `if`.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        parameters: a `Parameter` for each of the function's other arguments, by name.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> def weibull(t, rate, power):
        ...     return -((rate * t) ** power)
        >>> rate, power = jf.Parameter("smoker", link="log", start=0.3), jf.Parameter(lower=0, start=1)
        >>> jf.fit(jf.Custom(weibull, rate=rate, power=power), study).params.round(2).to_dict()
        {'rate.Intercept': -0.78, 'rate.smoker': -0.5, 'power': 0.79}
    """

    log_survival: Callable[..., Any]
    sterile: bool | str
    parameters: tuple[tuple[str, Parameter], ...]

    _smooth_from = 120  # the user's function may have steps

    def __init__(self, log_survival: Callable[..., Any], sterile: bool | str = False, **parameters: Parameter) -> None:
        vars(self).update(log_survival=log_survival, sterile=sterile, parameters=self._listed(parameters))
        self._check_function()
        self.__post_init__()

    def _describe(self) -> ModelInfo:
        return ModelInfo("Custom model", formulas=self._all_formulas, remainder=False, function=self._function)

    def _curves(self, times: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
        """log S at these times, with a line for each set of values."""
        with float64():
            curve = jax.vmap(lambda t, values: self._function(t, **values), (0, None))
            return np.asarray(jax.jit(jax.vmap(curve, (None, 0)))(times, values)).reshape(-1, len(times))

    def _check_function(self) -> None:
        """Trace the function, and refuse it unless it is a log survival function at the starting values."""
        self._trace("log_survival", "t")
        (logs,) = self._curves(np.arange(1.0, 13.0), {name: np.array([start]) for name, start in self._starts.items()})
        if not np.isfinite(logs[0]) or np.isnan(logs).any() or (logs > np.append(0, logs[:-1])).any():
            raise ModelError(
                f"At the starting values, log_survival gives {np.round(logs[:4], 3).tolist()} for t = 1 to 4. It must "
                "be the log of P(T > t): at most 0, and falling."
            )

    def _plateau(self) -> str | None:
        trials = self._nearby
        logs = self._curves(_LATE_TIMES, {name: np.array([trial[name] for trial in trials]) for name in self._starts})
        for trial, (first, early, middle, late) in zip(trials, logs.tolist(), strict=True):
            # A power of t falls by the same amount in log S over each hundredfold of time. A curve with a limit above 0
            # falls by less and less.
            if _UNDERFLOW < late < 0 and late <= first <= 0 and abs(middle - late) <= abs(early - middle) / 2:
                return f"{self._written(trial)}, a share of {np.exp(late):.2g} never conceives"
        return None

    def _process(self, b: Builder) -> Process:
        return GivenSurvival(self._function, self._declare(b, b.couples))


@dataclass(frozen=True, init=False)
class CustomHazard(UsersModel, CycleModel):
    """A model from your own function for a couple's chance of conceiving in one cycle.

    It takes covariates that change by cycle, a frailty, a sterile share, late entry, repeated attempts and every
    design. If the function reads `cycle`, a current-duration study needs `truncate_at`. Such a function is followed for
    at most 240 cycles under `truncate_at` or inside `Heaped`, where the formulas may not hold `cycle`.

    The function is read once, so make a new model after changing a value that it uses. The fit cannot be saved, since a
    file never holds code; keep its `params` and `cov` for `jf.from_params`. There is no "distribution" plot.

    Args:
        hazard: a function `hazard(cycle, effect, **values)`, written with `jax.numpy`. `cycle` counts from 1, and
            `effect` is the couple's own, which is the same in all its cycles. The result must lie from 0 to 1, and be
            smooth, for every real `effect`. Any other result has no likelihood, and predicts NaN.
        frailty: how `effect` varies among couples. With None it is 0, and with "normal" it has mean 0. With "gamma" it
            is log z, where z is gamma with mean 1. Either adds the parameter `variance`, and the fit warns if that is
            above 9 for the normal or 20 for the gamma.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        parameters: a `Parameter` for each of the function's other arguments, by name.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> def falling(cycle, effect, mean, shape):  # the beta-geometric hazard
        ...     return mean / (1 + shape * (cycle - 1))
        >>> mean, shape = jf.Parameter("smoker", link="logit", start=0.3), jf.Parameter(lower=0, start=0.1)
        >>> jf.fit(jf.CustomHazard(falling, mean=mean, shape=shape), study).params.round(2).to_dict()
        {'mean.Intercept': -0.39, 'mean.smoker': -0.5, 'shape': 0.13}
    """

    hazard: Callable[..., Any]
    frailty: str | None = None
    sterile: bool | str = False
    parameters: tuple[tuple[str, Parameter], ...] = ()

    _reads_cycle = False

    def __init__(
        self,
        hazard: Callable[..., Any],
        *,
        frailty: str | None = None,
        sterile: bool | str = False,
        **parameters: Parameter,
    ) -> None:
        choice("frailty", frailty, (None, *_ACCURATE))
        vars(self).update(hazard=hazard, frailty=frailty, sterile=sterile, parameters=self._listed(parameters))
        for name, parameter in self.parameters:
            if variables(parameter.formula or "1") and parameter._limited:
                raise ModelError(
                    f"{name!r} has both covariates and bounds, which cannot be held in every cycle. Keep it in range "
                    f"with {keyword('link', 'log')} or {keyword('link', 'logit')}, or inside the function."
                )
        vars(self).update(_reads_cycle=self._check_function(), _uses_history=bool(frailty or sterile))
        self.__post_init__()

    def _chances(self, cycles: np.ndarray, effects: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """The hazard, with a line for each cycle and a column for each effect."""
        with float64():
            by_effect = jax.vmap(lambda cycle, effect: self._function(cycle, effect, **values), (None, 0))
            chances = jax.jit(jax.vmap(by_effect, (0, None)))(cycles, effects)
        return np.asarray(chances, float).reshape(len(cycles), len(effects))

    def _check_function(self) -> bool:
        """Refuse a function that gives no probability, and say whether it reads the cycle."""
        effects = _EFFECTS if self.frailty else _EFFECTS[:1]
        self._trace("hazard", "cycle", "effect")
        chances = self._chances(np.arange(1.0, 13.0), effects, self._starts)
        wrong = ~((chances >= -ROUNDING) & (chances <= 1 + ROUNDING))
        if wrong.any():
            place, cycle = np.argwhere(wrong.T)[0]
            advice = " The effect may be any real number: a frailty that multiplies a rate is jnp.exp(effect)."
            raise ModelError(
                f"At the starting values, hazard gives {chances[cycle, place]:.3g} in cycle {cycle + 1} with the "
                f"effect {effects[place]:g}. It must be a chance, from 0 to 1." + (advice if self.frailty else "")
            )
        if not chances.any():
            advice = " Without a frailty the effect is 0: add it on a link's scale, or multiply by jnp.exp(effect)."
            raise ModelError(
                "At the starting values, hazard gives 0 in the first 12 cycles. Start where couples can conceive."
                + ("" if self.frailty else advice)
            )
        if self.frailty and not self._function.reads(1):
            raise ModelError("hazard does not change with the effect, so a frailty would do nothing. Use the effect.")
        return self._function.reads(0)

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Custom hazard model",
            formulas=self._all_formulas,
            by_cycle=tuple(self._starts),
            population=Population(str(self.frailty)),
            # Under a gamma frailty the mean wait may be infinite, and a quadrature would not show it.
            remainder=not self._reads_cycle and self.frailty != "gamma",
            function=self._function,
            timed=self._reads_cycle,
        )

    def _plateau(self) -> str | None:
        """All couples conceive only if the hazards have an infinite sum, so they may fall no faster than 1 / cycle."""
        for trial in self._nearby if self._reads_cycle else ():
            early, late = self._chances(_LATE_CYCLES, _EFFECTS[:1], trial)[:, 0] * _LATE_CYCLES
            if 0 <= late <= early / 2:
                return f"{self._written(trial)}, the chance dies away, and some couples never conceive"
        return None

    def check(self, cohort: Cohort) -> None:
        if self._reads_cycle and cohort.sampling.design == "current_duration" and cohort.sampling.truncate_at is None:
            raise ModelError(
                "Without a limit, the current_duration design needs the mean time to pregnancy or to stopping, but a "
                f"hazard that changes with the cycle is followed for at most {_LONGEST} cycles. Give the study a "
                "truncate_at, such as 36."
            )
        super().check(cohort)

    def _by_spells(self, cohort: Cohort) -> bool:
        return (self._reads_cycle and not cohort.conditioned) or super()._by_spells(cohort)

    def _spells(self, structure: Structure, cohort: Cohort) -> Spells:
        if not self._reads_cycle:
            return super()._spells(structure, cohort)
        every = tuple(range(1, int(cohort.couples.time.max(initial=1)) + 1))
        return spells(cohort, None, self.exposed(cohort), self._uses_history, every)

    def _stretches(self, structure: Structure, cohort: Cohort, where: str) -> tuple[int, ...]:
        needs = f"{where} the chance of conceiving in cycles that were never seen"
        if clocks := self.info.clocks(cohort):
            raise ModelError(f"{needs}. Take {clocks[0]!r} out of the formulas, and use the function's own argument.")
        if not self._reads_cycle:
            return ()
        last = cohort.sampling.truncate_at or cohort.couples.time.max()
        if last > _LONGEST:
            raise ModelError(
                f"{needs}. Where the hazard changes with the cycle, the limit of those is {_LONGEST}. Censor or "
                "truncate the times sooner, or give the survival function to jf.Custom."
            )
        return tuple(range(1, whole_years(last) + 1))

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        if self._reads_cycle and b.cycles.cycle is not None:
            b.cycles.data["cycle"] = np.minimum(b.cycles.cycle, b.structure.clock_stops)
        cycle = GivenHazard(self._function, self._declare(b, b.cycles))
        precise = b.cohort.sampling.design == "pregnancy_only"
        if self.frailty is None:
            return cycle, Homogeneous()
        b.rules = FitRules(cautions=self._cautions)
        b.quadrature_variance(gamma_frailty.VARIANCE if self.frailty == "gamma" else normal_frailty.VARIANCE)
        return cycle, GammaNodes(precise) if self.frailty == "gamma" else Normal(precise)

    def _process(self, b: Builder) -> Process:
        return NumberedCycles(*self._matching_parts(b), b.couples.edges or (1,))

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = super().assumptions(cohort)
        if self.frailty is None:
            return notes
        kinds = {"normal": "normal with mean 0", "gamma": "the log of a gamma frailty with mean 1"}
        effect = information(
            "heterogeneity",
            "Each couple has its own constant effect, which is {distribution}.",
            paper="Each couple had its own random effect, which was constant over its cycles and was {distribution}.",
            distribution=kinds[self.frailty],
        )
        return [effect, *notes]

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        return normal_frailty.quadrature_cautions(values["variance"], _ACCURATE[str(self.frailty)])
