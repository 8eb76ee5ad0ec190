"""How well a fit predicts: for the couples of any study, or for those whom each fold leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxfecund.analyses.validation.scores import Scores, Scoring, by_folds, require_no_groups
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.errors import choice
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.progress import check_seed
from jaxfecund.models.base import Model
from jaxfecund.notes import caution, warn
from jaxfecund.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Validation(Scores):
    """How well a model predicts the chance of conceiving by `cycles`, from `Fit.validate` or `jf.cross_validate`.

    Attributes:
        loglik: of the whole of every couple's record.
        c_index: Harrell's concordance, over the conceptions up to `cycles`.
        brier, brier_null: the Brier score, weighted for censoring; and that of giving all the life table's risk.
        calibration: by group of risk, its `couples`, `conceptions`, mean `predicted` risk, and the life table's
            `observed` one with its `lower` and `upper`.
        predicted: each couple's risk.
        notes, cautions: which couples were scored and on what assumptions; and what was warned of.
        folds, seed: of a cross-validation.
    """

    def plot(self, kind: str = "calibration", *, ax: Axes | None = None) -> Axes:
        """Draw each group's life table against its mean risk."""
        from jaxfecund.output.plots.checks import draw_calibration
        from jaxfecund.output.plots.style import on_new_figure

        choice("kind", kind, ("calibration",))
        if ax is None:
            return on_new_figure(lambda new: self.plot(ax=new))
        draw_calibration(self, ax)
        return ax


def cross_validate(
    model: Model,
    study: Study,
    *,
    folds: int = 10,
    cycles: float = 12,
    seed: int | None = None,
    groups: int = 10,
    level: float = 0.95,
    fixed: Mapping[str, float] | None = None,
    penalty: str | Mapping[str, float] | None = None,
    devices: Any = None,
) -> Validation:
    """As `Fit.validate`, with each couple predicted by a fit to the folds that it is not in.

    Folds are made of couples, or of clusters if the study has them, and are fitted as one batch. All keep the whole
    study's knots, centres and levels. One seed gives every model the same folds, if it has the same couples.
    """
    job, scoring = Job.of(model, study, penalty, fixed=fixed), Scoring(cycles, groups, level)
    require_no_groups(model, "Cross-validation")
    [(estimate, fit_data)] = fit_jobs([job], Workers.of(devices).local, strict=True)
    if estimate.states.max() > BOUNDARY:
        warn(caution("in_whole_fit", "In the fit to the whole study: {caution}", caution=estimate.warnings[0]))
    return Validation(**vars(by_folds(estimate, fit_data, scoring, folds, check_seed(seed))))
