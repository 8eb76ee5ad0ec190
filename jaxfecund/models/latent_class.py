"""The latent-class model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.problem import Problem
from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.latent_class import Classes
from jaxfecund.likelihoods.waiting import Additive
from jaxfecund.models import mixing
from jaxfecund.models.base import Assembly, Structure, Unknown, crude_hazard, link_of
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.normal_frailty import MEASURES
from jaxfecund.models.spells import Spells
from jaxfecund.models.time_to_pregnancy import AdditiveModel, optional_formula

# Mixtures have several maxima. Each start puts the classes between two offsets, and tilts the shares.
_STARTS = ((-0.7, 0.9, 0.0), (-2.5, 0.5, 2.0), (-0.3, 2.5, -2.0), (-1.5, 1.5, 0.0))


@dataclass(frozen=True)
class LatentClass(AdditiveModel):
    """Couples fall into a few classes, each with its own intercept: class[1] < class[2] < ...

    Args:
        formula: for the link of a couple's hazard. Covariates may change by cycle.
        classes: how many, from 2 to 10. The last class has the share that the others leave.
        link: "logit" or "cloglog".
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
    """

    formula: str = "1"
    _: KW_ONLY
    classes: int = 2
    link: str = "logit"
    sterile: bool | str = False

    _title = "Latent-class model"
    _citation = "Heckman and Walker 1990"
    _own_intercepts = True
    _mixed = True

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(MEASURES))
        if not isinstance(self.classes, Integral) or not 2 <= self.classes <= 10:
            raise ModelError(
                f"classes must be a whole number from 2 to 10, not {self.classes!r}. "
                "For one class, use HazardRegression(link='logit', baseline='constant')."
            )
        object.__setattr__(self, "classes", int(self.classes))
        super().__post_init__()

    def _formulas(self) -> dict[str, str]:
        return {"formula": self.formula, **optional_formula("sterile", self.sterile)}

    def _family(self, b: Builder, cycles: Site, cut: Spells | None, question: str) -> tuple[Additive, int]:
        start, targets = link_of(self.link, crude_hazard(b.cohort)), cycles.predictors(self.classes)
        classes = [Unknown(f"class[{k + 1}]", start, saturating=True, term="class") for k in targets]
        intercepts = b.numbers(cycles, classes, [(k,) for k in targets])
        like = Unknown("", measure=f"couple-specific {MEASURES[self.link]}")
        b.columns(cycles, b.covariates(cycles, "formula", like), targets, intercepts)
        shares = [Unknown(f"share[{k}]", 1 / self.classes, 0, 1, term="share") for k in range(1, self.classes)]
        b.numbers(b.couples, shares, [(k,) for k in b.couples.predictors(self.classes - 1)])
        return Classes(self.link), self.classes

    def _problem(self, structure: Structure, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        problem, count = super()._problem(structure, cohort, assembly, weights), self.classes
        shares = problem.names.index("share[1]") + np.arange(count - 1)
        axes, starts = np.eye(len(problem.names)), []
        for low, high, tilt in _STARTS:
            x, sizes = problem.starts[0].x.copy(), np.exp(np.linspace(0, tilt, count))
            x[:count] += np.linspace(low, high, count)
            x[shares] = (sizes / sizes.sum())[:-1]
            starts.append(replace(problem.starts[0], x=x))

        def dropped(x: np.ndarray) -> np.ndarray:
            """Two classes that coincide have no separate shares, and a class with no share has no value."""
            mask = np.zeros(len(x), bool)
            merged = np.diff(x[:count]) < 1e-8
            mask[shares] = merged
            alone = ~(np.append(merged, False) | np.append(False, merged))
            mask[:count] = alone & (np.append(x[shares], 1 - x[shares].sum()) < 1e-9)
            return mask

        normals = np.vstack([axes[: count - 1] - axes[1:count], axes[shares].sum(0)])
        return replace(problem, starts=tuple(starts), inequalities=(normals, np.eye(count)[-1]), dropped=dropped)

    def _mixing(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing:
        effects = np.array([params[f"class[{k + 1}]"] for k in range(self.classes)])
        shares = [params[f"share[{k}]"] for k in range(1, self.classes)]
        return mixing.shifted(effects, np.array([*shares, 1 - sum(shares)]), self.link, mean)

    def _assumptions(self, cohort: Cohort) -> list[str]:
        note = f"Couples belong to {self.classes} classes, whose intercepts are on the {self.link} scale."
        return [note, *super()._assumptions(cohort)]
