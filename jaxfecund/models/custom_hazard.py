"""A model from the user's own chance of conceiving in a cycle."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import jax
import numpy as np

from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError, choice
from jaxfecund.formulas import variables
from jaxfecund.likelihoods.cycles import ROUNDING, Cycle, GivenHazard
from jaxfecund.likelihoods.frailties import GammaNodes, Normal
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous, NumberedCycles
from jaxfecund.likelihoods.processes import Process
from jaxfecund.models import gamma_frailty, normal_frailty
from jaxfecund.models.base import FitRules, ModelInfo, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.custom import Parameter, UsersModel
from jaxfecund.models.cycles import Spells, spells
from jaxfecund.models.mixing import Population
from jaxfecund.models.time_to_pregnancy import CycleModel
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort

_EFFECTS = np.array([0, -1, 1, -3, 3, -7, 7.0])  # at which the function is tried, if there is a frailty
_FAR = np.array([1e4, 1e6])
_ACCURATE = {"normal": 9, "gamma": 20}  # the variances up to which the quadrature is good to 1e-6 a couple
_HORIZONS, _LONGEST = 12, 240  # cycles that are compiled in: a multiple of the first, and at most the second


@dataclass(frozen=True, init=False)
class CustomHazard(UsersModel, CycleModel):
    """Any chance of conceiving in a cycle, with covariates that may change, a frailty, and every design.

    Args:
        hazard: `hazard(cycle, effect, **values)` gives one couple's chance in one cycle, written with `jax.numpy`.
        frailty: how `effect` varies among couples. With None it is 0, and with "normal" it has mean 0. With "gamma" it
            is log z, where z is gamma with mean 1. Either adds the parameter `variance`.
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
        parameters: a `Parameter` for each of the function's other arguments.
    """

    hazard: Callable[..., Any]
    frailty: str | None = None
    sterile: bool | str = False
    parameters: tuple[tuple[str, Parameter], ...] = ()

    _timed = False  # whether the function reads the cycle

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
        vars(self).update(_timed=self._try_out(), _history=bool(frailty or sterile))
        self.__post_init__()

    def _chances(self, cycles: np.ndarray, effects: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """By cycle, and then by effect."""
        with float64():
            by_effect = jax.vmap(lambda cycle, effect: self._function(cycle, effect, **values), (None, 0))
            chances = jax.jit(jax.vmap(by_effect, (0, None)))(cycles, effects)
        return np.asarray(chances, float).reshape(len(cycles), len(effects))

    def _try_out(self) -> bool:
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
                f"effect {effects[place]:g}. It must be a chance, from 0 to 1." + advice * bool(self.frailty)
            )
        if not chances.any():
            advice = " Without a frailty the effect is 0: add it on a link's scale, or multiply by jnp.exp(effect)."
            raise ModelError(
                "At the starting values, hazard gives 0 in the first 12 cycles. Start where couples can conceive."
                + advice * (not self.frailty)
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
            # Under a gamma frailty the mean wait may be infinite, where no nodes show it.
            remainder=not self._timed and self.frailty != "gamma",
            function=self._function,
            timed=self._timed,
        )

    def _plateau(self) -> str | None:
        """The chances must add up to infinity, so that in the end they may fall no faster than 1 / cycle."""
        for trial in self._nearby if self._timed else ():
            early, late = self._chances(_FAR, _EFFECTS[:1], trial)[:, 0] * _FAR
            if 0 <= late <= early / 2:
                return f"{self._written(trial)}, the chance dies away, and some couples never conceive"
        return None

    def check(self, cohort: Cohort) -> None:
        if self._timed and cohort.sampling.design == "current_duration" and cohort.sampling.truncate_at is None:
            raise ModelError(
                "Without a limit, the current_duration design needs the mean time to pregnancy or to stopping, but a "
                f"hazard that changes with the cycle is followed for at most {_LONGEST} cycles. Give the study a "
                "truncate_at, such as 36."
            )
        super().check(cohort)

    def _by_spells(self, cohort: Cohort) -> bool:
        return (self._timed and not cohort.conditioned) or super()._by_spells(cohort)

    def _spells(self, structure: Structure, cohort: Cohort) -> Spells:
        if not self._timed:
            return super()._spells(structure, cohort)
        every = tuple(range(1, int(cohort.couples.time.max(initial=1)) + 1))
        return spells(cohort, None, self.exposed(cohort), self._history, every)

    def _stretches(self, structure: Structure, cohort: Cohort, where: str) -> tuple[int, ...]:
        needs = f"{where} the chance of conceiving in cycles that were never seen"
        if clocks := self.info.clocks(cohort):
            raise ModelError(f"{needs}. Take {clocks[0]!r} out of the formulas, and use the function's own argument.")
        if not self._timed:
            return ()
        last = cohort.sampling.truncate_at or cohort.couples.time.max()
        if last > _LONGEST:
            raise ModelError(
                f"{needs}. Where the hazard changes with the cycle, the limit of those is {_LONGEST}. Censor or "
                "truncate the times sooner, or give the survival function to jf.Custom."
            )
        return tuple(range(1, _HORIZONS * ceil(last / _HORIZONS) + 1))

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        if self._timed and b.cycles.cycle is not None:
            b.cycles.data["cycle"] = np.minimum(b.cycles.cycle, b.structure.clock_stops)
        cycle, precise = (
            GivenHazard(self._function, self._declare(b, b.cycles)),
            b.cohort.sampling.design == "pregnancy_only",
        )
        if self.frailty is None:
            return cycle, Homogeneous()
        b.rules = FitRules(cautions=self._cautions)
        b.spread(gamma_frailty.VARIANCE if self.frailty == "gamma" else normal_frailty.VARIANCE)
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
        if self.frailty and _ACCURATE[self.frailty] < values["variance"] < np.inf:
            return [
                caution(
                    "quadrature",
                    "The variance is above {limit}, where the quadrature is no longer good to 1e-6 a couple. So large "
                    "a variance often stands for sterile couples: try {sterile}.",
                    paper="The variance among couples is above {limit}, where the numerical integration is less "
                    "accurate. So large a variance often reflects a share of sterile couples.",
                    limit=_ACCURATE[self.frailty],
                    sterile=keyword("sterile", True),
                )
            ]
        return []
