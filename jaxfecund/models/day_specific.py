"""Models of the chance of conception from intercourse on each day."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from jaxfecund.data.checks import require_exposed
from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.problem import Problem
from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.day_specific import TIE, Days
from jaxfecund.likelihoods.waiting import Additive
from jaxfecund.models import mixing
from jaxfecund.models.base import Assembly, Structure, Unknown, crude_hazard, link_of
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.day_orders import MAX_ORDERED, likely_chances
from jaxfecund.models.gamma_frailty import RATE_RATIO, VARIANCE
from jaxfecund.models.intercourse import acts, any_act, check_days, day_names, day_variables
from jaxfecund.models.spells import Spells
from jaxfecund.models.time_to_pregnancy import AdditiveModel, optional_formula

_WEAK = 0.15  # a standard error of the viability beyond which the data say little about it


@dataclass(frozen=True)
class DaySpecific(AdditiveModel):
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
        return (
            "Dunson and Stanford 2005"
            if self.frailty
            else "Schwartz and others 1980"
            if self.viability
            else "Barrett and Marshall 1969"
        )

    @property
    def _days(self) -> str | tuple[str, ...]:
        return self.days if isinstance(self.days, str) else tuple(self.days)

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

    def _variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(super()._variables() + day_variables(self._days)))

    def _exposed(self, cohort: Cohort) -> np.ndarray:
        return any_act(self._days, cohort)

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        require_exposed(cohort, self._exposed(cohort), "no intercourse in the window")

    def _by_spells(self, cohort: Cohort) -> bool:
        """The best day's likelihood has several maxima, and its first start is read from the rows."""
        return (self.combine == "best_day" and cohort.design == "prospective") or super()._by_spells(cohort)

    def _family(self, b: Builder, cycles: Site, cut: Spells | None, question: str) -> tuple[Additive, int]:
        names, values = day_names(self._days, b.structure), b.values(cycles, day_variables(self._days))
        done = values[self._days] if isinstance(self._days, str) else np.array(acts(self._days, values)).T
        cycles.data["acts"] = done
        hazard = crude_hazard(b.cohort)
        starts = np.full(len(names), link_of("cloglog", hazard) + self._lift)
        if self.combine == "independent":
            starts -= np.log(max(done[:1000].mean() * len(names), 1)) if len(done) else 0
        elif cut is not None:  # start from the days' crude order, and off the corner where all tie
            crude = (cut.final @ done + hazard) / ((cut.final + cut.survived) @ done + 1)
            starts += 3 * np.log(crude / crude.max()) + 0.3 + 0.01 * np.arange(len(names))
        targets, term = cycles.predictors(len(names)), self._days if isinstance(self._days, str) else "days"
        days = [Unknown(name, start, saturating=True, term=term) for name, start in zip(names, starts, strict=True)]
        intercepts = b.numbers(cycles, days, [(k,) for k in targets])
        like = RATE_RATIO if self.frailty else Unknown("", measure="hazard ratio of an act")
        columns = b.covariates(cycles, "formula", like, daily=True)
        if any(column.ndim == 2 and column.shape[1] != len(names) for _, column in columns):
            raise ModelError("A diary's variable in the formula needs days to be one of the diary's variables too.")
        b.columns(cycles, columns, targets, intercepts)
        link = None
        if self.viability:
            natural = Unknown("viability", (1 + hazard) / 2, 0, 1, other_starts=(min(1.5 * hazard, 0.9), 1), vague=0.05)
            link = b.auxiliary(cycles, "viability", natural, "logit", "odds ratio of viability")
            cycles.links[-1] = "identity"  # the family applies this link itself
        width = len(cycles.links)
        if self.frailty:
            b.numbers(b.couples, [VARIANCE], [b.couples.predictors(1)])
        rounded = self.combine == "best_day" and question == "search"
        return Days("near_best_day" if rounded else self.combine, link, self.frailty), width

    def _problem(self, structure: Structure, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        problem = super()._problem(structure, cohort, assembly, weights)
        if self.combine == "independent":
            return problem
        # Each order of the days has its own maximum, so other orders are tried: a peak on each of several days.
        first, count = problem.starts[0], len(day_names(self._days, structure))
        starts = [first]
        for peak in np.argsort(-first.x[:count])[:4]:
            x = first.x.copy()
            x[:count] = x[:count].max() - 0.2 * np.abs(np.arange(count) - peak - 0.1)
            starts.append(replace(first, x=x))
        rows, offsets = assembly.sample.levels[0], assembly.sample.units.offsets
        if offsets is None:  # a retrospective design, in which a couple's cycles are all alike
            done = assembly.sample.units.data["acts"]
            events, trials = weights * cohort.event, weights * (cohort.time - cohort.entry)
        else:
            done, counts, final = rows.data["acts"], np.repeat(weights, np.diff(offsets)), rows.data["final"]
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
