"""Models of the chance of conception from intercourse on each day."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from jaxfecund.data.checks import require_exposed
from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.problem import Problem
from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.cycles.days import TIE, Days
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous
from jaxfecund.likelihoods.heterogeneity.gamma import Gamma
from jaxfecund.likelihoods.levels import SurvivalLikelihood
from jaxfecund.likelihoods.processes.fixed import FixedCovariates
from jaxfecund.likelihoods.processes.sterile import Sterile
from jaxfecund.models import mixing
from jaxfecund.models.base import Assembly, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.by_cycle import CycleModel
from jaxfecund.models.day_orders import MAX_ORDERED, likely_chances
from jaxfecund.models.gamma_frailty import RATE_RATIO, VARIANCE
from jaxfecund.models.intercourse import acts, any_act, check_days, day_unknowns
from jaxfecund.models.parameters import Role, Unknown, link_of
from jaxfecund.models.time_to_pregnancy import optional_formula

_WEAK = 0.15  # a standard error of the viability beyond which the data say little about it
_VIABILITY = Unknown("viability", 1, 0, 1, Role.SHARE, null=1, noun="Cycle viability", vague=_WEAK)


@dataclass(frozen=True)
class DaySpecific(CycleModel):
    """One act on day k gives a conception with chance 1 - exp(-exp(day k + covariates)).

    With no options the days act independently (Barrett and Marshall 1969).

    Args:
        formula: for the log rate of an act. A diary's variable takes that day's value.
        days: columns of 0 and 1 for intercourse, one a day, or the name of a diary's variable.
        viability: True, or a formula for its logit: only this share of cycles can succeed (Schwartz and others 1980).
        frailty: whether each couple's rates have a gamma frailty (Dunson and Stanford 2005).
        sterile: False, True, or a formula for the logit of the share of couples who cannot conceive.
        combine: "independent", or "best_day", where only the best-timed act counts (Royston and Ferreira 1999).
    """

    formula: str = "1"
    _: KW_ONLY
    days: str | Sequence[str]
    viability: bool | str = False
    frailty: bool = False
    sterile: bool | str = False
    combine: str = "independent"

    _title = "Day-specific model"
    _own_intercepts = True
    _by_cycle = ("formula", "viability")

    def __post_init__(self) -> None:
        choice("combine", self.combine, ("independent", "best_day"))
        choice("frailty", self.frailty, (False, True))
        object.__setattr__(self, "days", check_days(self.days))
        if self.viability and self.frailty:
            raise ModelError(
                "viability and frailty both cap the chance in a cycle with much intercourse, and the data cannot tell "
                "them apart. Fit each by itself, and choose with jf.compare."
            )
        super().__post_init__()

    @property
    def _citation(self) -> str:  # type: ignore[override]
        if self.combine == "best_day":
            return "Royston and Ferreira 1999"
        if self.frailty:
            return "Dunson and Stanford 2005"
        return "Schwartz and others 1980" if self.viability else "Barrett and Marshall 1969"

    @property
    def _mixed(self) -> bool:  # type: ignore[override]
        return bool(self.viability)

    @property
    def _lift(self) -> float:
        """About how far the options raise the days' parameters above their crude values."""
        return 0.7 * bool(self.viability) + 0.2 * self.frailty

    def _formulas(self) -> dict[str, str]:
        options = optional_formula("viability", self.viability) | optional_formula("sterile", self.sterile)
        return {"formula": self.formula, **options}

    def _exposed(self, cohort: Cohort) -> np.ndarray:
        return any_act(self._traits, cohort)

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        require_exposed(cohort, self._exposed(cohort), "no intercourse in the window")

    def _by_spells(self, cohort: Cohort) -> bool:
        """The best day's likelihood has several maxima, and its first start is read from the rows."""
        return (self.combine == "best_day" and cohort.design == "prospective") or super()._by_spells(cohort)

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        cycles, cut, hazard = b.cycles, b.cut, b.crude_hazard
        values = b.values(cycles, self._traits.day_variables)
        done = values[self.days] if isinstance(self.days, str) else np.array(acts(self._traits, values)).T
        cycles.data["acts"] = done
        days = day_unknowns(self._traits, b.structure.days, Unknown("", saturating=True))
        starts = np.full(len(days), link_of("cloglog", hazard) + self._lift)
        if self.combine == "independent":
            starts -= np.log(max(done[:1000].mean() * len(days), 1)) if len(done) else 0
        elif cut is not None:  # start from the days' crude order, and off the corner where all tie
            crude = (cut.final @ done + hazard) / ((cut.final + cut.survived) @ done + 1)
            starts += 3 * np.log(crude / crude.max()) + 0.3 + 0.01 * np.arange(len(days))
        targets = cycles.add("days", size=len(days))
        intercepts = b.numbers(cycles, [day.but(start=x) for day, x in zip(days, starts, strict=True)], targets)
        like = RATE_RATIO if self.frailty else Unknown("", measure="hazard ratio of an act")
        columns = b.covariates(cycles, "formula", like, daily=True)
        if any(column.ndim == 2 and column.shape[1] != len(days) for _, column in columns):
            raise ModelError("A diary's variable in the formula needs days to be one of the diary's variables too.")
        b.columns(cycles, columns, targets, intercepts)
        if self.viability:
            viability = _VIABILITY.but(start=(1 + hazard) / 2, other_starts=(min(1.5 * hazard, 0.9), 1))
            b.auxiliary(cycles, "viability", viability, "logit", "odds ratio of viability")
        if self.frailty:
            b.numbers(b.couples, [VARIANCE], b.couples.add("variance"))
        return Days(self.combine, bool(self.viability)), Gamma() if self.frailty else Homogeneous()

    def _rounded(self, assembly: Assembly) -> Assembly:
        """With the corner where two days tie rounded off, for a search."""
        cycle, function = Days("near_best_day", bool(self.viability)), assembly.sample.levels[0].function
        if not isinstance(function, SurvivalLikelihood):
            return assembly.changed(0, cycle=cycle)
        process = FixedCovariates(cycle, Gamma() if self.frailty else Homogeneous())
        return assembly.changed(0, process=Sterile(process) if self.sterile else process)

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        if self.combine == "independent":
            return super()._problem(cohort, assembly, weights)
        problem = super()._problem(cohort, self._rounded(assembly), weights)
        rows, offsets = assembly.sample.levels[0], assembly.sample.units.offsets
        done = rows.data["acts"]
        # Each order of the days has its own maximum, so other orders are tried: a peak on each of several days.
        first, count = problem.starts[0], done.shape[1]
        starts = [first]
        for peak in np.argsort(-first.x[:count])[:4]:
            x = first.x.copy()
            x[:count] = x[:count].max() - 0.2 * np.abs(np.arange(count) - peak - 0.1)
            starts.append(replace(first, x=x))
        if offsets is None:  # a retrospective design, in which a couple's cycles are all alike
            events, trials = weights * cohort.event, weights * (cohort.time - cohort.entry)
        else:
            counts, final = np.repeat(weights, np.diff(offsets)), rows.data["final"]
            events, trials = counts * (final > 0), counts * (rows.data["survived"] + final)
        if count <= MAX_ORDERED:
            for chances in likely_chances(done, events, trials, 4):
                days = np.log(-np.log1p(-chances)) + self._lift
                starts.append(replace(first, x=np.append(days, first.x[count:])))
        return replace(problem, starts=tuple(starts))

    def _cornered(self, assembly: Assembly, values: np.ndarray) -> bool:
        level = assembly.sample.levels[0]
        done = level.data["acts"]
        if self.combine == "independent" or done.shape[1] < 2:
            return False
        days = np.column_stack([level.predictor(values, (k,)) for k in range(done.shape[1])])
        best = np.sort(np.where(done > 0, days, -np.inf), 1)[done.sum(1) > 1]
        return bool((best[:, -1] - best[:, -2] < 20 * TIE).any())

    def _mixing(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing | None:
        return mixing.gamma(mean, sd) if self.frailty else None

    def _assumptions(self, cohort: Cohort) -> list[str]:
        notes = [
            "Acts on different days succeed independently."
            if self.combine == "independent"
            else "Only the best-timed act counts.",
            "A day's parameter is the complementary log-log of its chance; a cycle with no intercourse has none.",
        ]
        if self.frailty:
            notes.append("Each couple's rates are multiplied by its own constant frailty, gamma with mean 1.")
        return notes + (super()._assumptions(cohort) if self.frailty or self.sterile else [])

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[str]:
        spread = se.get("viability", 0)
        if "viability.Intercept" in se:
            spread = se["viability.Intercept"] / 4 * (structure.terms["viability"].names != ())
            spread = spread if spread > 0.5 else 0
        if spread > _WEAK:
            return [
                "The viability is weakly identified: it trades off against the days' chances, and only their product "
                "is well determined. Quote predict_days, and give the viability its profile interval."
            ]
        return []
