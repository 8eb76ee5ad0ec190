"""The beta-geometric model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from jaxfecund.engine.problem import Limit
from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.frailties import BetaNodes, Rule, UnitRate
from jaxfecund.likelihoods.heterogeneity import ByNode, FixedCovariates
from jaxfecund.likelihoods.processes import Beta, Process
from jaxfecund.models import mixing
from jaxfecund.models.attempts import most_conceptions, refuse_changing, require_shareable, sum_of_earlier
from jaxfecund.models.base import Assembly, ModelInfo, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter, Role, link_of
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy, optional_formula
from jaxfecund.notes import Note, information
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Measure

_JUST_ABOVE_1 = 1 + 1e-10  # the lower bound of 1 / mean, since log S has no derivative at exactly 1
_SHAPE = ModelParameter("shape", 0, 0, role=Role.HETEROGENEITY, null=0, noun="The shape", ceiling=1e7, relative=True)


@dataclass(frozen=True)
class BetaGeometric(TimeToPregnancy):
    """The beta-geometric model: each couple has its own constant fecundability, drawn from a beta distribution.

    The most fertile couples conceive first, so the chance of conceiving in cycle j, among those still trying, falls as
    `mean / (1 + shape (j - 1))`, where `shape = 1 / (alpha + beta)` (Weinberg and Gladen 1986). Covariates must stay
    the same over a couple's cycles and, except those of `sterile`, over its attempts.

    Args:
        formula: the covariates of the logit of mean fecundability, such as "age + C(parity)". A coefficient is the log
            of an odds ratio. A term such as `(1 | clinic)` adds a random effect for each clinic.
        shape: a formula for the log of the shape. With no covariates, the parameter `shape` is on its natural scale,
            and is 0 if all couples are alike. An estimate above 1e7 is reported as infinite.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        link: "logit", or "inverse" for the paper's own form, `1 / h(j) = c + d (j - 1)`. Then `formula` is linear in c,
            so that a positive coefficient means lower fecundability, and `shape` is linear in d, whose parameter is
            `slope`.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> jf.fit(jf.BetaGeometric("smoker"), study).params.round(2).to_dict()
        {'Intercept': -0.39, 'smoker': -0.5, 'shape': 0.13}
    """

    formula: str = "1"
    _: KW_ONLY
    shape: str = "1"
    sterile: bool | str = False
    link: str = "logit"

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Beta-geometric model",
            "Weinberg and Gladen 1986",
            {"formula": self.formula, "shape": self.shape} | optional_formula("sterile", self.sterile),
            link=self.link,
            population=Population(
                points=mixing.beta, marginal=True, to_textbook=self._to_textbook, from_textbook=self._from_textbook
            ),
        )

    def __post_init__(self) -> None:
        choice("link", self.link, ("logit", "inverse"))
        super().__post_init__()

    def _process(self, b: Builder) -> Process:
        mean = 1.3 * b.crude_hazard
        shape = mean / 4
        if self.link == "logit":
            like = ModelParameter("", measure=Measure.named("odds ratio of mean fecundability", "odds"))
            intercept = ModelParameter("Intercept", link_of("logit", mean))
            target = b.couples.add("mean", "logit")
            b.regression(b.couples, "formula", target, intercept, like)
            b.groups(b.couples, target)
            b.auxiliary(b.couples, "shape", _SHAPE.but(start=shape), "log")
        else:
            target, alone = b.couples.add("intercept"), not b.structure.terms["formula"].names
            intercept = ModelParameter("Intercept", 1 / mean, _JUST_ABOVE_1 if alone else -np.inf, relative=True)
            b.regression(b.couples, "formula", target, intercept, ModelParameter("", relative=True))
            if not alone:  # With covariates, the bound applies to each couple's predictor.
                b.limits.append(Limit(target, -1, -_JUST_ABOVE_1))
            b.auxiliary(b.couples, "shape", _SHAPE.but(name="slope", start=shape / mean), "identity")
        return self._process_of_attempts(b) if b.cohort.repeated else Beta(self.link == "inverse", b.cohort.grouped)

    def _process_of_attempts(self, b: Builder) -> Process:
        """The distribution of the time when couples have several attempts.

        Given the conceptions and failures of its earlier attempts, a couple's fecundability has a beta distribution
        again, so the likelihood has a closed form. If those counts are uncertain, as with grouped times or a sterile
        share, it takes quadrature.
        """
        cohort, data, inverse = b.cohort, b.couples.data, self.link == "inverse"
        known = "event" in data and not cohort.grouped  # under `Heaped` the data have reports, and no true outcomes
        if self.sterile or not known:
            b.mixture = BetaNodes(inverse=inverse, rule=Rule(most_conceptions(cohort)))
            return FixedCovariates(UnitRate(), ByNode(b.mixture, multiplies=True))
        data["earlier conceptions"] = sum_of_earlier(cohort, data["event"])
        data["earlier failures"] = sum_of_earlier(cohort, data["lower"])
        return Beta(inverse, grouped=False)

    def _check_attempts(self, cohort: Cohort) -> None:
        require_shareable(cohort)
        remedy = (
            "In BetaGeometric a couple has one fecundability for all its attempts. For covariates that differ between "
            "them, fit GammaFrailty."
        )
        for formula in (self.formula, self.shape):
            refuse_changing(cohort, formula, remedy)

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        return replace(super().assemble(structure, cohort), shared=True)

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [
            information(
                "heterogeneity",
                "Each couple's fecundability stays the same from cycle to cycle, and is beta-distributed among "
                "couples.",
                paper="Fecundability was assumed to be constant within each couple, and to follow a beta distribution "
                "among couples.",
            )
        ]
        if self.link == "inverse":
            notes.append(
                information(
                    "inverse_link",
                    "Coefficients add to 1 / fecundability, so a positive one means lower fecundability.",
                    paper="Covariates were additive on the reciprocal of fecundability, so that a positive coefficient "
                    "means lower fecundability.",
                )
            )
        return notes + super().assumptions(cohort)

    def _to_textbook(self, mean: np.ndarray, own: Mapping[str, np.ndarray], failures: float) -> dict[str, np.ndarray]:
        """Alpha and beta, for couples who have failed this many cycles."""
        shape = own["slope"] * mean if self.link == "inverse" else own["shape"]
        with np.errstate(divide="ignore"):
            return {"alpha": mean / shape, "beta": (1 - mean) / shape + failures}

    def _from_textbook(self, params: Mapping[str, float]) -> dict[str, float]:
        """Convert alpha and beta, or a mean with an sd or shape, to the model's parameters.

        Other values pass through.
        """
        rest = dict(params)
        if {"alpha", "beta"} <= rest.keys():
            alpha, beta = rest.pop("alpha"), rest.pop("beta")
            if not (alpha > 0 and beta > 0):
                raise ModelError(f"alpha and beta must be positive, but they are {alpha} and {beta}.")
            mean, shape = alpha / (alpha + beta), 1 / (alpha + beta)
        elif "mean" in rest and ({"sd", "shape"} & rest.keys()):
            mean, sd = rest.pop("mean"), rest.pop("sd", None)
            if not 0 < mean < 1 or (sd is not None and not (sd >= 0 and sd**2 < mean * (1 - mean))):
                raise ModelError(
                    f"No beta distribution has mean {mean} and sd {sd}. The mean must lie between 0 and 1, and the "
                    "sd below the square root of mean (1 - mean)."
                )
            shape = rest.pop("shape") if sd is None else sd**2 / (mean * (1 - mean) - sd**2)
        else:
            return rest
        own = {"Intercept": link_of(self.link, mean)}
        own |= {"shape": shape} if self.link == "logit" else {"slope": shape / mean}
        if own.keys() & rest.keys():
            raise ModelError(f"The beta distribution is given twice. Leave out {sorted(own.keys() & rest.keys())}.")
        return own | rest
