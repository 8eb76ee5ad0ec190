"""The gamma-frailty model, by cycles and with days of intercourse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxfecund.data.checks import require_exposed
from jaxfecund.data.cohort import Cohort
from jaxfecund.errors import choice
from jaxfecund.likelihoods.gamma import GammaRate
from jaxfecund.likelihoods.waiting import Additive
from jaxfecund.models import mixing
from jaxfecund.models.base import Unknown, crude_hazard, link_of
from jaxfecund.models.baseline import check_baseline
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.intercourse import acts, any_act, check_days, day_names, day_variables
from jaxfecund.models.spells import Spells
from jaxfecund.models.time_to_pregnancy import AdditiveModel, optional_formula

# Past a variance of 50, the rates that go with it overflow.
VARIANCE = Unknown("variance", 0.4, 0, ceiling=50, other_starts=(20.0,), vague=0.3, relative=True)
RATE_RATIO = Unknown("", measure="couple-specific hazard ratio")


@dataclass(frozen=True)
class GammaFrailty(AdditiveModel):
    """A couple's rate of conception is its gamma frailty times exp(baseline + covariates + days with intercourse).

    S(t) = (1 + variance H(t))^(-1 / variance), where H sums the rates of the cycles at risk (Sundaram, McLain and
    Buck Louis 2012; without days, Scheike and Jensen 1997).

    Args:
        formula: for the log rate. Covariates may change by cycle; a diary's variable gets a coefficient a day.
        baseline: "constant", "cycle", or the first cycles of groups, such as [1, 2, 4, 7].
        variance: a formula for the log of the frailty's variance.
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
        days: columns of 0 and 1 for intercourse, one a day, or the name of a diary's variable.
        require_intercourse: whether a cycle without intercourse on those days has no risk. False biases the days.
    """

    formula: str = "1"
    _: KW_ONLY
    baseline: str | Sequence[int] = "constant"
    variance: str = "1"
    sterile: bool | str = False
    days: str | Sequence[str] | None = None
    require_intercourse: bool = True

    _title = "Gamma-frailty model"
    _citation = "Sundaram, McLain and Buck Louis 2012"

    def __post_init__(self) -> None:
        choice("require_intercourse", self.require_intercourse, (True, False))
        object.__setattr__(self, "baseline", check_baseline(self.baseline))
        object.__setattr__(self, "days", None if self.days is None else check_days(self.days))
        super().__post_init__()

    def _formulas(self) -> dict[str, str]:
        return {"formula": self.formula, "variance": self.variance, **optional_formula("sterile", self.sterile)}

    def _variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(super()._variables() + day_variables(self._days)))

    @property
    def _days(self) -> str | tuple[str, ...] | None:
        return self.days if self.days is None or isinstance(self.days, str) else tuple(self.days)

    def _exposed(self, cohort: Cohort) -> np.ndarray | None:
        exposed = cohort.at_risk if self._days is None else any_act(self._days, cohort)
        return exposed if self.require_intercourse else cohort.at_risk

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        if self._days is not None and self.require_intercourse:
            require_exposed(cohort, any_act(self._days, cohort), "no intercourse in the window")

    def _family(self, b: Builder, cycles: Site, cut: Spells | None, question: str) -> tuple[Additive, int]:
        hazard, target = crude_hazard(b.cohort), cycles.predictors(1)
        start = link_of("cloglog", 1.2 * hazard)
        intercepts, columns = self._intercepts(b, cycles, cut, Unknown("", start)), []
        for unknown, column in b.covariates(cycles, "formula", RATE_RATIO, daily=True):
            if unknown.name not in _daily(b):
                columns.append((unknown, column))
                continue
            by_day = column.T if column.ndim == 2 else [column] * len(b.structure.days)
            columns += [
                (unknown.but(name=f"{unknown.name}[{day}]"), values)
                for day, values in zip(b.structure.days, by_day, strict=True)
            ]
        if self._days is not None:
            term = self._days if isinstance(self._days, str) else "days"
            names, values = day_names(self._days, b.structure), b.values(cycles, day_variables(self._days))
            columns += [
                (RATE_RATIO.but(name=name, tested=True, term=term), column)
                for name, column in zip(names, acts(self._days, values), strict=True)
            ]
        b.columns(cycles, columns, target, intercepts)
        b.auxiliary(b.couples, "variance", VARIANCE, "log")
        return GammaRate(), 1

    def _mixing(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing:
        return mixing.gamma(mean, sd)

    def _assumptions(self, cohort: Cohort) -> list[str]:
        notes = ["Each couple's rate of conception is multiplied by its own constant frailty, gamma with mean 1."]
        if self.days is not None:
            notes.append(
                "A cycle with no intercourse in the window has no chance of conception."
                if self.require_intercourse
                else "A cycle with no intercourse in the window counts as at risk, which biases the days' effects."
            )
        return notes + self._day_notes() + super()._assumptions(cohort)

    def _day_notes(self) -> list[str]:
        if self.days is None:
            return []
        return [
            "An act multiplies its cycle's rate and does not add to it, so one on an infertile day keeps the baseline "
            "chance, not 0. For the chance that each day itself contributes, use DaySpecific."
        ]


def _daily(b: Builder) -> set[str]:
    terms = b.structure.terms["formula"]
    return {name for name, daily in zip(terms.names, terms.daily, strict=True) if daily}
