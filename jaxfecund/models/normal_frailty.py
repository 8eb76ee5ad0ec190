"""The normal random-intercept model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.problem import Globals
from jaxfecund.errors import choice
from jaxfecund.likelihoods.normal_frailty import NormalEffect
from jaxfecund.likelihoods.waiting import Additive
from jaxfecund.models import mixing
from jaxfecund.models.base import Structure, Unknown, crude_hazard, link_of
from jaxfecund.models.baseline import check_baseline
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.spells import Spells
from jaxfecund.models.time_to_pregnancy import AdditiveModel, optional_formula

MEASURES = {"logit": "odds ratio", "cloglog": "hazard ratio"}


@dataclass(frozen=True)
class NormalFrailty(AdditiveModel):
    """link(h(j) | b) = baseline(j) + covariates + b, where each couple's b is normal with mean 0.

    Args:
        formula: for the link of a couple's hazard. Covariates may change by cycle.
        link: "logit" or "cloglog".
        baseline: "constant", "cycle", or the first cycles of groups, such as [1, 2, 4, 7].
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
    """

    formula: str = "1"
    _: KW_ONLY
    link: str = "logit"
    baseline: str | Sequence[int] = "constant"
    sterile: bool | str = False

    _title = "Normal-frailty model"
    _citation = "Ecochard and Clayton 1998"

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(MEASURES))
        object.__setattr__(self, "baseline", check_baseline(self.baseline))
        super().__post_init__()

    def _formulas(self) -> dict[str, str]:
        return {"formula": self.formula, **optional_formula("sterile", self.sterile)}

    def _family(self, b: Builder, cycles: Site, cut: Spells | None, question: str) -> tuple[Additive, int]:
        start = link_of(self.link, crude_hazard(b.cohort))
        cycles.predictors(2)
        intercepts = self._intercepts(b, cycles, cut, Unknown("", start))
        like = Unknown("", measure=f"couple-specific {MEASURES[self.link]}")
        b.columns(cycles, b.covariates(cycles, "formula", like), (0,), intercepts)
        variance = Unknown("variance", 0.6, 0, ceiling=30, other_starts=(6.0,), vague=0.3, relative=True)
        (place,) = b.numbers(b.couples, [variance], [b.couples.predictors(1)])
        cycles.blocks.append(Globals(place, ((1,),)))
        return NormalEffect(self.link, b.cohort.design == "pregnancy_only"), 2

    def _mixing(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing:
        return mixing.normal(params["variance"], self.link, mean)

    def _assumptions(self, cohort: Cohort) -> list[str]:
        return [
            f"Each couple has its own constant, normal effect on the {self.link} scale.",
            *super()._assumptions(cohort),
        ]

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[str]:
        if 9 < values["variance"] < float("inf"):
            return [
                "The variance is above 9, where the quadrature is no longer good to 1e-6 a couple. So large a "
                "variance often stands for sterile couples: try sterile=True, or GammaFrailty."
            ]
        return []
