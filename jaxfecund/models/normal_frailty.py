"""The normal random-intercept model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from jaxfecund.errors import choice
from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.frailties import Normal
from jaxfecund.likelihoods.heterogeneity import Heterogeneity
from jaxfecund.models import mixing
from jaxfecund.models.base import FitRules, ModelInfo, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.time_to_pregnancy import CycleModel, optional_formula
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Measure

MEASURES = {
    "logit": Measure.named("couple-specific odds ratio", "odds"),
    "cloglog": Measure.named("couple-specific hazard ratio", "hazards"),
}
VARIANCE = ModelParameter("variance", 0.6, 0, role=Role.HETEROGENEITY, null=0, relative=True)
VARIANCE = VARIANCE.but(ceiling=30, other_starts=(6.0,), multistart_above_se=0.3)


@dataclass(frozen=True)
class NormalFrailty(CycleModel):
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

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Normal-frailty model",
            "Ecochard and Clayton 1998",
            {"formula": self.formula} | optional_formula("sterile", self.sterile),
            by_cycle=("formula",),
            link=self.link,
            baseline=self.baseline,
            population=Population(points=self._points),
        )

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(MEASURES))
        super().__post_init__()

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        cycle = b.hazard(self.link, MEASURES[self.link])
        b.spread(VARIANCE)
        b.rules = FitRules(cautions=self._cautions)
        return cycle, Normal(precise=b.cohort.sampling.design == "pregnancy_only")

    def _points(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing:
        return mixing.normal(params["variance"], self.link, mean)

    def assumptions(self, cohort: Cohort) -> list[Note]:
        effect = information(
            "heterogeneity",
            "Each couple has its own constant, normal effect on the {link} scale.",
            paper="Differences among couples were modelled by a normally distributed random effect on the {link} "
            "scale, which was constant over each couple's cycles.",
            link=self.link,
        )
        return [effect, *super().assumptions(cohort)]

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        if 9 < values["variance"] < float("inf"):
            return [
                caution(
                    "quadrature",
                    "The variance is above {limit}, where the quadrature is no longer good to 1e-6 a couple. So large "
                    "a variance often stands for sterile couples: try {sterile}, or GammaFrailty.",
                    paper="The variance among couples is above {limit}, where the numerical integration is less "
                    "accurate. So large a variance often reflects a share of sterile couples.",
                    limit=9,
                    sterile=keyword("sterile", True),
                )
            ]
        return []
