"""A model from the user's own survival function, and what it shares with one from the user's own hazard."""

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
from jaxfecund.likelihoods.processes import GivenSurvival, Process
from jaxfecund.models.base import ModelInfo
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy, optional_formula
from jaxfecund.study.cohort import Cohort


class Traced:
    """A function of single numbers: `leading` of them by position, and the rest by name.

    Kernels are traced at any later time, and are shared between equal functions. A global or a closure that has changed
    by then would give one model's numbers to another, so the function is run once, and its program is kept.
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


_RANGES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1)}
_FAR = np.array([1, 1e4, 1e6, 1e8])  # any later, and differences of log-gammas would be all rounding error
_UNDERFLOW = -600.0  # a log chance below which a plateau is the user's guard against log(0)


@dataclass(frozen=True)
class Parameter:
    """One argument of the function of a `Custom` or `CustomHazard` model.

    Args:
        formula: its covariates. With none it is one number on its natural scale.
        link: None, "log" or "logit": the scale on which the formula is linear, and the range that this implies.
        lower, upper: bounds on the natural scale.
        start: where the search starts, on the natural scale.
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
        """In words, some values of the parameters at which the curve levels off above 0, if any can be found."""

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

    def _declare(self, b: Builder, site: Site) -> tuple[str, ...]:
        """Each parameter as a predictor of its own name."""
        for name, parameter in self.parameters:
            natural = ModelParameter(name, parameter.start, *parameter._bounds, relative=True)
            measure = {"log": f"ratio of {name}", "logit": f"odds ratio of {name}"}.get(parameter.link or "")
            b.auxiliary(site, name, natural, parameter.link or "identity", measure)
        return tuple(self._starts)


@dataclass(frozen=True, init=False)
class Custom(UsersModel):
    """Any survival function in whole cycles, with formulas, every design, a sterile share and exact standard errors.

    Args:
        log_survival: `log_survival(t, **values)` gives log P(T > t) for one couple, written with `jax.numpy`.
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
        parameters: a `Parameter` for each of the function's other arguments.
    """

    log_survival: Callable[..., Any]
    sterile: bool | str
    parameters: tuple[tuple[str, Parameter], ...]

    _smooth_from = 120  # the user's function may have steps

    def __init__(self, log_survival: Callable[..., Any], sterile: bool | str = False, **parameters: Parameter) -> None:
        vars(self).update(log_survival=log_survival, sterile=sterile, parameters=self._listed(parameters))
        self._try_out()
        self.__post_init__()

    def _describe(self) -> ModelInfo:
        return ModelInfo("Custom model", formulas=self._all_formulas, remainder=False, function=self._function)

    def _curves(self, times: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
        """log S at these times, with a line for each set of values."""
        with float64():
            curve = jax.vmap(lambda t, values: self._function(t, **values), (0, None))
            return np.asarray(jax.jit(jax.vmap(curve, (None, 0)))(times, values)).reshape(-1, len(times))

    def _try_out(self) -> None:
        self._trace("log_survival", "t")
        (logs,) = self._curves(np.arange(1.0, 13.0), {name: np.array([start]) for name, start in self._starts.items()})
        if not np.isfinite(logs[0]) or np.isnan(logs).any() or (logs > np.append(0, logs[:-1])).any():
            raise ModelError(
                f"At the starting values, log_survival gives {np.round(logs[:4], 3).tolist()} for t = 1 to 4. It must "
                "be the log of P(T > t): at most 0, and falling."
            )

    def _plateau(self) -> str | None:
        trials = self._nearby
        logs = self._curves(_FAR, {name: np.array([trial[name] for trial in trials]) for name in self._starts})
        for trial, (first, early, middle, late) in zip(trials, logs.tolist(), strict=True):
            # Over each hundredfold of time a power of t falls equally far, and a curve with a limit ever less.
            if _UNDERFLOW < late < 0 and late <= first <= 0 and abs(middle - late) <= abs(early - middle) / 2:
                return f"{self._written(trial)}, a share of {np.exp(late):.2g} never conceives"
        return None

    def _process(self, b: Builder) -> Process:
        return GivenSurvival(self._function, self._declare(b, b.couples))
