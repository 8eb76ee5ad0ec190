"""The model that declares the inverse-Gaussian frailty's parameters."""

from dataclasses import dataclass

from outside.inverse_gaussian import InverseGaussian

from jaxfecund.models.base import ModelInfo
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.registry import register
from jaxfecund.models.time_to_pregnancy import CycleModel, optional_formula

DISPERSION = ModelParameter("dispersion", 0.4, lower=0, role=Role.HETEROGENEITY, null=0, ceiling=1e4, relative=True)


@register
@dataclass(frozen=True)
class InverseGaussianFrailty(CycleModel):
    formula: str = "1"
    baseline: str | tuple[int, ...] = "constant"
    dispersion: str = "1"
    sterile: bool | str = False

    def _describe(self):
        formulas = {"formula": self.formula, "dispersion": self.dispersion} | optional_formula("sterile", self.sterile)
        return ModelInfo(
            "Inverse-Gaussian frailty model", "Hougaard 1984", formulas, by_cycle=("formula",), baseline=self.baseline
        )

    def _parts(self, b):
        cycle = b.hazard("cloglog", "couple-specific hazard ratio")
        b.auxiliary(b.couples, "dispersion", DISPERSION, "log")
        return cycle, InverseGaussian()
