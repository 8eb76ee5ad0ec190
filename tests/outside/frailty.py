"""The model that declares the inverse-Gaussian frailty's parameters."""

from dataclasses import dataclass

from outside.inverse_gaussian import InverseGaussian

from jaxfecund.models.by_cycle import CycleModel
from jaxfecund.models.parameters import Role, Unknown
from jaxfecund.models.registry import register

DISPERSION = Unknown("dispersion", 0.4, lower=0, role=Role.HETEROGENEITY, null=0, ceiling=1e4, relative=True)


@register
@dataclass(frozen=True)
class InverseGaussianFrailty(CycleModel):
    formula: str = "1"
    baseline: str | tuple[int, ...] = "constant"
    dispersion: str = "1"
    sterile: bool | str = False

    _title = "Inverse-Gaussian frailty model"
    _regressions = ("formula", "dispersion")

    def _parts(self, b):
        cycle = b.hazard("cloglog", "couple-specific hazard ratio")
        b.auxiliary(b.couples, "dispersion", DISPERSION, "log")
        return cycle, InverseGaussian()
