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
    """The normal-frailty model: hazard regression with a normal random intercept for each couple.

    A couple with the effect b has `link(h(j)) = baseline(j) + covariates + b`, and b is normal with mean 0 (Ecochard
    and Clayton 1998). Its variance is the parameter `variance`, and a couple's attempts share it. The fit warns if the
    variance is above 9, where the quadrature loses accuracy, and reports one above 30 as infinite.

    Args:
        formula: the covariates, which may change by cycle and may include `cycle`. A term such as `(1 | clinic)` adds a
            random effect for each clinic.
        link: "logit" for couple-specific odds ratios, or "cloglog" for couple-specific hazard ratios.
        baseline: "constant" for one `Intercept`; "cycle" for a parameter in each cycle; or the first cycles of groups,
            rising from 1, such as [1, 2, 4, 7], which gives `cycle[1]`, `cycle[2-3]`, `cycle[4-6]` and `cycle[7+]`.
            Cycles in which nobody is at risk get no parameter.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> jf.fit(jf.NormalFrailty("smoker"), study).params.round(2).to_dict()
        {'Intercept': -0.42, 'smoker': -0.62, 'variance': 0.66}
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
        b.quadrature_variance(VARIANCE)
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
        return quadrature_cautions(values["variance"], 9, ", or GammaFrailty")


def quadrature_cautions(variance: float, limit: int, other_remedy: str = "") -> list[Note]:
    """A caution if the variance is finite but above the limit to which the quadrature is accurate."""
    if not limit < variance < float("inf"):
        return []
    note = caution(
        "quadrature",
        "The variance is above {limit}, where the quadrature is no longer good to 1e-6 a couple. So large a variance "
        "often stands for sterile couples: try {sterile}" + other_remedy + ".",
        paper="The variance among couples is above {limit}, where the numerical integration is less accurate. So "
        "large a variance often reflects a share of sterile couples.",
        limit=limit,
        sterile=keyword("sterile", True),
    )
    return [note]
