"""The gamma-exponential model, in continuous time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.frailties import Exponential
from jaxfecund.likelihoods.processes import Process
from jaxfecund.models import mixing
from jaxfecund.models.base import ModelInfo
from jaxfecund.models.builder import Builder
from jaxfecund.models.gamma_frailty import RATE_RATIO, VARIANCE
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy, optional_formula
from jaxfecund.notes import Note, information
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True)
class GammaExponential(TimeToPregnancy):
    """The gamma-exponential model, in continuous time: waits are exponential, with rates that vary among couples.

    The rates have a gamma distribution, so `S(t) = (1 + variance rate t)^(-1 / variance)` (Brass 1958). The textbook's
    parameters are `a = 1 / (variance rate)` and `nu = 1 / variance`. An exact time contributes the density. A
    conception in cycle t contributes the chance of (t - 1, t], and the fit is then that of `GammaFrailty`. Each couple
    has one attempt, with covariates that stay the same.

    Args:
        formula: the covariates of the log of the mean rate. A coefficient is the log of a couple-specific hazard ratio.
            A term such as `(1 | clinic)` adds a random effect for each clinic.
        variance: a formula for the log of the frailty's variance. With no covariates, the parameter `variance` is on
            its natural scale, and may be 0.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        exact: whether times of conception are exact. By default they count cycles if all are whole, and are otherwise
            exact. The choice is made for the whole study, and the summary states it. A fit to exact times takes another
            study's as exact too. False refuses times that are not whole. Only `Study.from_couples` can give exact
            times, in rows with no `time_lower`, and current durations always count cycles.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> table = jf.datasets.minnesota()
        >>> months = jf.Study.from_couples(table, time="months", time_lower="lower", event="pregnant", counts="count")
        >>> jf.fit(jf.GammaExponential(), months).params.round(2).to_dict()
        {'Intercept': -2.98, 'variance': 0.75}
    """

    formula: str = "1"
    _: KW_ONLY
    variance: str = "1"
    sterile: bool | str = False
    exact: bool | None = None

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Gamma-exponential model",
            "Brass 1958",
            {"formula": self.formula, "variance": self.variance} | optional_formula("sterile", self.sterile),
            population=Population(
                "gamma", mixing.gamma, to_textbook=self._to_textbook, from_textbook=self._from_textbook
            ),
            continuous=True,
            exact=self.exact,
        )

    def __post_init__(self) -> None:
        choice("exact", self.exact, (None, False, True))
        super().__post_init__()

    def _process(self, b: Builder) -> Process:
        cohort, data = b.cohort, b.couples.data
        exposure = cohort.couples.counts @ (cohort.couples.time - cohort.couples.entry)
        rate = (cohort.couples.counts @ cohort.couples.event + 0.5) / (exposure or 1)
        intercept = ModelParameter("Intercept", np.log(1.3 * rate))
        target = b.couples.add("rate", "log")
        b.regression(b.couples, "formula", target, intercept, RATE_RATIO)
        b.groups(b.couples, target)
        b.auxiliary(b.couples, "variance", VARIANCE, "log")
        takes_exact = b.structure.exact_times and self.info.continuous_in(cohort.sampling.design)
        exact = cohort.couples.exact
        data["exact"] = exact if takes_exact and exact is not None else np.zeros(len(cohort), bool)
        data["lower"] = np.where(data["exact"], data["time"], data["lower"])
        return Exponential()

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [
            information(
                "heterogeneity",
                "Each couple has a constant rate of conception in continuous time, gamma-distributed among couples.",
                paper="Each couple was assumed to conceive at a constant rate in continuous time, and the rates to "
                "follow a gamma distribution among couples.",
            )
        ]
        if cohort.sampling.design == "current_duration":
            notes.append(
                information(
                    "whole_cycles",
                    "Current durations are counted in whole cycles.",
                    paper="Current durations were counted in whole cycles.",
                )
            )
        elif self.info.takes_exact(cohort):
            notes.append(
                information(
                    "exact_times",
                    "Times without a time_lower are taken as exact.",
                    paper="Times of conception that were not grouped were treated as exact.",
                )
            )
        elif cohort.couples.exact is not None and cohort.couples.exact.any():
            notes.append(
                information(
                    "whole_cycles",
                    "A time of t cycles is a conception between t - 1 and t.",
                    paper="A conception in cycle t was treated as interval-censored between times t − 1 and t.",
                )
            )
        return notes + super().assumptions(cohort)

    def _to_textbook(self, mean: np.ndarray, own: Mapping[str, np.ndarray], failures: float) -> dict[str, np.ndarray]:
        """The textbook's a and nu, for couples who have failed this many cycles."""
        with np.errstate(divide="ignore"):
            return {"a": 1 / (own["rate"] * own["variance"]) + failures, "nu": 1 / own["variance"]}

    def _from_textbook(self, params: Mapping[str, float]) -> dict[str, float]:
        """Convert a and nu to the model's parameters. Other values pass through."""
        rest = dict(params)
        if not {"a", "nu"} <= rest.keys() or {"Intercept", "variance"} & rest.keys():
            return rest
        a, nu = rest.pop("a"), rest.pop("nu")
        if not (a > 0 and nu > 0):
            raise ModelError(f"a and nu must be positive, but they are {a} and {nu}.")
        return {"Intercept": float(np.log(nu / a)), "variance": 1 / nu, **rest}
