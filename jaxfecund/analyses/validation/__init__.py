"""How well a fit predicts, either for the couples of any study or by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxfecund.analyses.validation.scores import Scores, Scoring, cross_validated_scores, require_no_groups
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.errors import choice
from jaxfecund.inference.batches import check_seed
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.models.base import Model
from jaxfecund.notes import caution, warn
from jaxfecund.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Validation(Scores):
    """How well a model predicts the chance of conceiving by `cycles`, from `Fit.validate` or `jf.cross_validate`.

    Attributes:
        loglik: the log-likelihood of every couple's whole record, beyond `cycles` too. It is -inf if the fit gives some
            record no chance, and NaN if it has no estimate for one.
        c_index: Harrell's c, which sets each conception up to `cycles` against every couple who failed that cycle. A
            tie in risk counts as a half.
        brier: the Brier score, weighted for censoring and late entry.
        brier_null: the Brier score of giving every couple the life table's risk.
        calibration: a data frame with a row for each group of risk: its `couples`, `conceptions`, mean `predicted`
            risk, and the life table's `observed` risk with `lower` and `upper`.
        predicted: each couple's risk, which is its chance of conceiving by `cycles`. The index is the row's label if
            the study has a row for each couple or attempt, and otherwise the couple's identifier.
        cycles, n_couples: the horizon, and the number of couples scored.
        notes, cautions: which couples were scored and on what assumptions; and any warnings.
        folds, seed: those of a cross-validation, and otherwise None.
    """

    def plot(self, kind: str = "calibration", *, ax: Axes | None = None) -> Axes:
        """Plot each group's observed chance of conceiving against its mean predicted risk.

        Args:
            kind: "calibration", which is the only kind.
            ax: the Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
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
    """Score a model's predictions by cross-validation, predicting each fold from a fit to the others.

    Couples, or clusters if the study has them, are dealt into folds at random. A row with a count is shared among the
    folds. All the fits keep the whole study's knots, centres and levels. The scores are of all the folds' risks
    together, so a model with no covariates has a c-index slightly below 0.5.

    Args:
        model: the model, which may not have a term such as `(1 | clinic)`.
        study: a prospective study of couples, with whole counts and no imputations.
        folds: the number of folds, from 2 to the number of couples or clusters.
        cycles: the horizon. A couple's risk is its chance of conceiving by this cycle.
        seed: the seed of the folds; by default a fresh one. One seed gives the same folds to every model that has the
            same couples.
        groups: the number of groups of risk in the calibration table.
        level: the confidence level in the calibration table.
        fixed, penalty, devices: as in `jf.fit`.

    Returns:
        The record that `Fit.validate` gives, with `loglik`, `c_index`, `brier`, `brier_null`, `calibration`,
        `predicted`, `notes`, `cautions` and `plot()`, and also with `folds` and `seed`.

    Example:
        >>> scores = jf.cross_validate(jf.BetaGeometric("smoker"), study, folds=5, cycles=6, seed=1)
        >>> round(scores.brier, 1)
        0.1
    """
    job, scoring = Job.of(model, study, penalty, fixed=fixed), Scoring(cycles, groups, level)
    require_no_groups(model, "Cross-validation")
    [(estimate, fit_data)] = fit_jobs([job], Workers.of(devices).local, strict=True)
    if estimate.states.max() > BOUNDARY:
        warn(caution("in_whole_fit", "In the fit to the whole study: {caution}", caution=estimate.warnings[0]))
    return Validation(**vars(cross_validated_scores(estimate, fit_data, scoring, folds, check_seed(seed))))
