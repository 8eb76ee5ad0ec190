"""Predictions in which each couple has its own number of failed cycles, and perhaps earlier attempts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.exits import ending
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.predictions import Question, accumulated, incidence_column, incidence_kinds
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.uncertainties import CLOGLOG, Scale
from jaxfecund.models.base import Structure
from jaxfecund.spelling import keyword
from jaxfecund.tables import Column, labelled


def subject_of(estimate: Estimate, kind: str) -> Estimate:
    """The part of a fit that answers. Where the less fertile leave sooner, to have stayed is part of a history."""
    informative = estimate.model._traits.exits == "informative"
    if informative and kind == "sterile":
        raise ModelError(f"With informative exits, a history gives no chance of being sterile. Use {keyword('after')}.")
    return estimate if informative or kind in incidence_kinds(estimate, kind) else estimate.truth


@dataclass(frozen=True, eq=False)
class OwnQuestion(Question):
    """Each of `cycles` is asked of one couple, who has failed a number of its own."""

    couple: np.ndarray
    failed: np.ndarray
    structure: Structure  # the fit's, to which the history may have added

    def imagined(self, couples: Cohort, base: np.ndarray | None = None) -> Cohort:
        time = np.maximum(self.cycles, self.failed)
        if self.kind == "sterile":
            return couples.observe(self.couple, couples.entry[self.couple], time)
        entry = np.maximum(self.cycles - 1, self.failed) if self.kind == "hazard" else self.failed
        return couples.observe(self.couple, entry, time)

    def answer(
        self, estimate: Estimate, imagined: Cohort, points: np.ndarray, quiet: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sterility is drawn anew, so after other attempts its chance is its share over that of failing so far."""
        estimate = replace(estimate, structure=self.structure)
        if self.kind != "sterile" or imagined.past is None:
            return super().answer(estimate, imagined, points, quiet)
        if imagined.entry.any() and estimate.model._traits.days:
            raise ModelError(
                "With earlier attempts, the chance of being sterile needs the current one's diary from cycle 1. Give "
                f"history only the current attempt, with {keyword('subset')}."
            )
        everyone, zero = np.arange(len(imagined)), np.zeros(len(imagined))
        odds, slopes = super().answer(estimate, replace(imagined, past=None).observe(everyone, zero, zero), points)
        failing, gradients, _ = log_chances(estimate.truth, imagined.observe(everyone, zero, imagined.time), points)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_chance = np.minimum(-np.logaddexp(0, -odds) - failing, 0)
            rest, slopes = -np.expm1(log_chance), slopes / (1 + np.exp(odds))[..., None] - gradients
            return log_chance - np.log(rest), slopes / rest[..., None]

    def _log_chances(self, estimate: Estimate, imagined: Cohort, points: np.ndarray) -> tuple[np.ndarray, ...]:
        if estimate.model._traits.exits == "informative":
            return log_chances(estimate, imagined, points)
        return super()._log_chances(estimate, imagined, points)

    def labels(self, frame: pd.DataFrame) -> pd.DataFrame:
        return labelled(frame.iloc[self.couple], {"cycle": self.cycles})


@dataclass(frozen=True, eq=False)
class OwnIncidence(OwnQuestion):
    """The sum of the chances of ending in one way in each cycle to come."""

    reason: int  # 0 for a conception

    @property
    def scale(self) -> Scale:
        return CLOGLOG

    @property
    def column(self) -> Column:
        return incidence_column(self.reason, self.structure.reasons)

    @property
    def _spans(self) -> np.ndarray:
        return np.maximum(self.cycles - self.failed, 0).astype(np.intp)

    def imagined(self, couples: Cohort, base: np.ndarray | None = None) -> Cohort:
        """As many for each couple. One with fewer cycles to come repeats its last, which no sum then reaches."""
        first = np.flatnonzero(np.diff(self.couple, prepend=-1))
        steps = np.arange(max(self._spans.max(), 1)) + 1
        ahead = np.minimum(steps, np.maximum(np.maximum.reduceat(self._spans, first), 1)[:, None]).ravel()
        entry = self.failed[first].repeat(len(steps))
        imagined = couples.observe(self.couple[first].repeat(len(steps)), entry, entry + ahead)
        return ending(imagined, self.reason, self.structure.reasons)

    def _log_chances(self, estimate: Estimate, imagined: Cohort, points: np.ndarray) -> tuple[np.ndarray, ...]:
        spans = np.arange(self._spans.max() + 1)
        logs, gradients, broken = accumulated(*log_chances(estimate, imagined, points), spans)
        places = self.couple * len(spans) + self._spans
        return logs[:, places], gradients[:, places], broken[places]
