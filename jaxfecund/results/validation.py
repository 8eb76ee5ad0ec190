"""The result of a validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxfecund.descriptive.validation.scores import Scores
from jaxfecund.errors import choice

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
