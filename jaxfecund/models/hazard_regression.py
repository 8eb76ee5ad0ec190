"""Regression on the hazard, with no heterogeneity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from jaxfecund.engine.problem import Limit, Sample
from jaxfecund.errors import choice
from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous
from jaxfecund.likelihoods.levels import Binomial
from jaxfecund.models.base import Assembly, Model, ModelInfo, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.time_to_pregnancy import CycleModel
from jaxfecund.notes import Note, information
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Measure

_MEASURES = {
    "log": Measure.named("fecundability ratio", "chances"),
    "logit": Measure.named("fecundability odds ratio", "odds"),
    "cloglog": Measure.named("hazard ratio", "hazards"),
    "inverse": None,
}
_EXTREMES = {
    "log": (-np.inf, None),
    "logit": (-np.inf, np.inf),
    "cloglog": (-np.inf, np.inf),
    "inverse": (np.inf, None),
}


@dataclass(frozen=True)
class HazardRegression(CycleModel):
    """Discrete-time hazard regression, which gives the fecundability ratios that most cohort studies report.

    The chance of conceiving in cycle j, among those still trying, has `link(h(j)) = baseline(j) + covariates`
    (Weinberg, Wilcox and Baird 1989). There is no random effect for the couple, so a couple with several attempts is
    taken as a cluster. It is the only model in which weights may change by cycle.

    Args:
        formula: the covariates, such as "age + C(parity)". They may change by cycle, and may include `cycle`, which
            under the default baseline belongs only in interactions. A term such as `(1 | clinic)` adds a random effect
            for each clinic, and needs the logit or cloglog link.
        link: "log" for fecundability ratios, "logit" for fecundability odds ratios, "cloglog" for hazard ratios, or
            "inverse", under which a positive coefficient means lower fecundability. The log and inverse links are
            constrained so that no fitted probability exceeds 1.
        baseline: "constant" for one `Intercept`; "cycle" for a parameter in each cycle; or the first cycles of groups,
            rising from 1, such as [1, 2, 4, 7], which gives `cycle[1]`, `cycle[2-3]`, `cycle[4-6]` and `cycle[7+]`.
            Cycles in which nobody is at risk get no parameter.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> table = jf.fit(jf.HazardRegression("smoker"), study).table()
        >>> table[["ratio", "ratio_lower", "ratio_upper"]].round(2).loc["smoker"].tolist()
        [0.72, 0.59, 0.87]
    """

    formula: str = "1"
    _: KW_ONLY
    link: str = "log"
    baseline: str | Sequence[int] = "cycle"

    _uses_history = False

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Discrete-time hazard regression",
            "Weinberg, Wilcox and Baird 1989",
            {"formula": self.formula},
            by_cycle=("formula",),
            link=self.link,
            baseline=self.baseline,
            binomial=True,
        )

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(_MEASURES))
        super().__post_init__()

    def _by_spells(self, cohort: Cohort) -> bool:
        """False for grouped times under the log or inverse link, whose constraints act on couples' predictors."""
        return not cohort.conditioned and (self.link in ("logit", "cloglog") or not cohort.grouped)

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        cycle = b.hazard(self.link, _MEASURES[self.link], _EXTREMES[self.link])
        if self.link in ("log", "inverse"):  # These links need constraints to keep the hazard at most 1.
            margin = 1e-10 if b.cut is None else 0.0  # a sum of log(1 - h) has no derivative at h = 1
            sign, bound = (-1, -1) if self.link == "inverse" else (1, 0)
            reaches: list[tuple[int, ...]] = [(0, shift) for shift in b.cycles.shifts] or [(0,)]
            b.limits += [Limit(reach, sign, bound - margin) for reach in reaches]
        return cycle, Homogeneous()

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        """Where the likelihood is a product over cycles, each spell is a binomial unit, as in a GLM."""
        if not self.info.weights_by_cycle(cohort):
            return super().assemble(structure, cohort)
        cut = self._spells(structure, cohort)
        owner = cut.owner
        seen = cut.survived + cut.final > 0
        if not seen.all():
            keep = np.flatnonzero(seen)
            cut, owner = cut.only(keep), owner[keep]
        b = Builder(structure, cohort, "", cut)
        self._parts(b)
        return replace(self._assembly(b, b.cycles.level(Binomial(self.link))), owner=owner, source=cut.source)

    def assumptions(self, cohort: Cohort) -> list[Note]:
        if clocks := self.info.clocks(cohort) + self._columns_of_cycle(cohort):
            effects = information(
                "effects_by_cycle",
                "Effects compare couples who are still trying in the same cycle, and change with time only through "
                "{columns:names}.",
                paper="Effects compared couples who were still trying in the same cycle, and were allowed to change "
                "with time only through the terms in {columns:names}.",
                columns=list(clocks),
            )
        else:
            effects = information(
                "constant_effects",
                "Effects compare couples who are still trying in the same cycle, and are the same in every cycle.",
                paper="Effects compared couples who were still trying in the same cycle, and were assumed to be the "
                "same in every cycle.",
            )
        notes = [effects]
        if self.link == "inverse":
            notes.append(
                information(
                    "inverse_link",
                    "Coefficients add to 1 / hazard, so a positive one means lower fecundability.",
                    paper="Covariates were additive on the reciprocal of the chance of conception, so that a positive "
                    "coefficient means lower fecundability.",
                )
            )
        if cohort.rows.weights is not None and varies(cohort, cohort.rows.weights).any():
            notes.append(
                information("cycle_weights", "Each cycle has its own weight.", paper="Each cycle had its own weight.")
            )
        return notes + super().assumptions(cohort)


def binomial_trials(model: Model, sample: Sample) -> tuple[Sample, np.ndarray] | None:
    """For binomial counts, a sample in which each unit is one failure, and each unit's number of trials.

    The sandwich finds the expected information from these and takes it as its bread, as GLM and GEE programs do. The
    result is None for any other likelihood.
    """
    if not model.info.binomial or not isinstance(sample.units.function, Binomial):
        return None
    survived, final = sample.units.data["survived"], sample.units.data["final"]
    once = replace(sample.units, data={"survived": np.ones_like(survived), "final": np.zeros_like(final)})
    return replace(sample, levels=(once,)), survived.astype(float) + final
