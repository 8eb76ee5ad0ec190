"""The chance of staying in a study after each failed cycle, by logistic regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError, Status
from jaxfecund.formulas import parse, variables
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.models.cycles import expand
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import select_covariates
from jaxfecund.study.study import Study

_CERTAIN = 0.99  # a chance of leaving at which hardly anybody is left to stand for those who do


@dataclass(frozen=True, eq=False)
class Failures:
    """The cycles after which a couple could leave, as a cohort whose `event` is leaving."""

    cohort: Cohort
    couple: np.ndarray  # by couple of the cohort, its place in the study

    @staticmethod
    def of(study: Study, formulas: list[str], leaves: np.ndarray, last: np.ndarray) -> Failures:
        """By couple of the study: whether it `leaves` when its follow-up ends, and the `last` cycle it could do so."""
        names = list(dict.fromkeys(name for formula in formulas for name in variables(formula)))
        cohort = select_covariates(study, names, formulas, leaving=names)
        place = cohort.places
        time = np.minimum(cohort.couples.lower, last[place])
        left = leaves[place] & (time == study._base.couples.time[place])  # and not cut short by a missing value
        kept = np.flatnonzero(time > cohort.couples.entry)
        if not left[kept].any():
            raise DataError("none of the couples who leave has all the formula's covariates. Fill in or impute them.")
        failures = cohort.observe(kept, cohort.couples.entry[kept], time[kept], left[kept])
        return Failures(failures.with_rows(at_risk=None), place[kept])

    def log_staying(self, formula: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of these cycles: its couple's place in the study, its number, and the log chance of staying."""
        cohort, model = self.cohort, HazardRegression(formula, link="logit", baseline="constant")
        job = Job(model, model.learn(cohort), cohort)
        [(estimate, _)] = fit_jobs([job], Workers.of(), strict=True, explained=False)
        # A group in which nobody leaves has an infinite coefficient, and yet a sound chance of staying, which is 1.
        if estimate.status == Status.NOT_CONVERGED:
            raise ModelError(f"The regression of leaving on {formula!r} found no maximum. Give a simpler formula.")
        couple, number = expand((cohort.couples.time - cohort.couples.entry).astype(np.intp))
        cycle = cohort.couples.entry[couple] + number + 1
        logs = np.concatenate([log_chances(estimate, it)[0][0] for _, it in spans(cohort, couple, cycle - 1, cycle)])
        if (certain := logs < np.log1p(-_CERTAIN)).any():
            warn(
                caution(
                    "certain_to_leave",
                    "By the formula {formula:names}, some couples are all but certain to leave, first after cycle "
                    "{cycle:g}. Nobody like them stays, so no weight can make up for them. If follow-up was meant to "
                    "end there, do not count that as leaving: mark those who left with {competing}.",
                    paper="Some couples were all but certain to leave, first after cycle {cycle:g}, so the weights "
                    "cannot make up for them.",
                    formula=formula,
                    cycle=float(cycle[certain].min()),
                    competing=keyword("competing"),
                )
            )
        return self.couple[couple], cycle, logs


def in_cycle_alone(formula: str, clocks: tuple[str, ...]) -> str:
    """The formula's terms that hold nothing but the cycle."""
    terms = [term for term in parse(formula).terms if set(term.variables) <= set(clocks)]
    return " + ".join(term.name for term in terms) or "1"
