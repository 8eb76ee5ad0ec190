"""`fit`, and the `Fit` that it returns: a thin face over the layers below."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfecund.engine.devices import Workers
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs, require_study
from jaxfecund.inference.pooling.estimates import pooled_fit
from jaxfecund.models.base import Model, require_model
from jaxfecund.notes import caution, warn
from jaxfecund.results.pooled import Pooled
from jaxfecund.results.shared import Estimated
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study

if TYPE_CHECKING:
    from jaxfecund.inference.goodness.chi_square import GoodnessOfFit
    from jaxfecund.inference.resampling.bootstrap import Refits
    from jaxfecund.results.validation import Validation


def fit(
    model: Model,
    study: Study,
    *,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    penalty: str | Mapping[str, float] | None = None,
) -> Fit:
    """Fit a model to a study by maximum likelihood. A status other than "converged" gives a `FitWarning`.

    A study with `imputation=` gives the pooled result, as from `jf.pool`, with knots and centres shared.

    Args:
        fixed: values at which to hold parameters, by name. All may be fixed.
        start: values from which to search, by name.
        covariance: "observed" (the default), "expected", "robust" (the default with weights, strata or many clusters)
            or "jackknife" (the default with fewer than 50 clusters and no strata).
        devices: JAX devices, or a back end's name. By default, the default back end's local devices.
        penalty: "firth", or by term or parameter the SD of a normal prior about 0, as in {"smoker": 1.0}.
    """
    workers = Workers.of(devices)
    require_model(model)
    require_study(study)
    options = {"fixed": fixed, "start": start, "covariance": covariance}
    jobs = for_each(study._stack, lambda each: Job.of(model, each, penalty, **options), study._each)
    if study._stack is not None:
        jobs = [replace(job, name=f"imputation {k}") for job, k in zip(jobs, study._stack.numbers, strict=True)]
    result = result_of(fit_jobs(jobs, workers, strict=True))
    warn(*result._estimate.warnings)
    return result


def result_of(fits: Sequence[tuple[Estimate, FitData]]) -> Any:
    """A `Fit` of one study or, of a stack's imputations, the `Pooled` one."""
    return Fit(*fits[0]) if len(fits) == 1 else Pooled(*pooled_fit(fits))


def load(path: str | os.PathLike[str], study: Study | None = None) -> Fit:
    """Open a saved fit, and repeat its warnings. Given the `study` it was fitted to, it can do what needs the data."""
    from jaxfecund.output.saved import read_fit

    estimate, fit_data = read_fit(path, study)
    for note in estimate.cautions:
        warn(caution("when fitted", "When this model was fitted: {note}", note=note))
    return (Fit if estimate.pooling is None else Pooled)(estimate, fit_data)  # type: ignore[return-value]


def from_params(model: Model, params: Mapping[str, float], cov: Any = None) -> Fit:
    """A fit with no data, to predict from published values. With their covariance `cov`, predictions get intervals.

    A beta distribution may be given as `alpha` and `beta`, or as `mean` and `sd`; a gamma-exponential as `a` and `nu`.
    """
    from jaxfecund.inference.given import given_estimate

    return Fit(given_estimate(model, params, cov))


def loglik(model: Model | Fit, study: Study, *, pointwise: bool = False) -> Callable[[Mapping[str, Any]], Any]:
    """The log-likelihood as a pure function of a dict of the parameters, for `jit`, `grad`, `vmap` or a sampler.

    It is -inf outside the parameters' range. Its attribute `names` lists the parameters. To trace it, turn on
    double precision first, with `jax.config.update("jax_enable_x64", True)` or `with jax.enable_x64(True):`.

    Args:
        model: a model, which learns its knots, centres and levels from the study; or a fit, which keeps its own.
        pointwise: give the terms of the sum, one for each couple or counted row, in the order of `Fit.refit`'s weights.
    """
    from jaxfecund.inference import pure

    return pure.loglik(_unwrapped(model), study, pointwise)


def _unwrapped(source: Model | Estimated) -> Model | Estimate:
    """A fit as the record that the layers below know. This tells a fit from a model, and no model from another."""
    return source._estimate if isinstance(source, Estimated) else source


class Fit(Estimated):
    """A fitted model. It comes from `jf.fit`, `jf.fit_many`, `jf.load` or `jf.from_params`."""

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: {self.status}, loglik {self.loglik:.4f}>"

    @property
    def loglik(self) -> float:
        """With no combinatorial constant, and no penalty."""
        return self._estimate.loglik

    @property
    def aic(self) -> float:
        """NaN with weights or clusters. Under a normal prior it counts the effective number of parameters."""
        return np.nan if self._estimate.pseudo else 2 * self._estimate.effective - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of couples as the sample size."""
        return float(self.aic + self._estimate.effective * (np.log(self.n_couples or np.nan) - 2))

    @property
    def _criteria(self) -> tuple[float, float]:
        return self.aic, self.bic

    def goodness_of_fit(self, bins: Sequence[float] | None = None) -> GoodnessOfFit:
        """Observed against expected conceptions, with a chi-square test. `bins` are the last cycles of the groups."""
        from jaxfecund.inference.goodness.chi_square import goodness_of_fit

        return goodness_of_fit(self._estimate, self._data("goodness_of_fit"), bins)

    def validate(
        self, study: Study | None = None, *, cycles: float = 12, groups: int = 10, level: float = 0.95
    ) -> Validation:
        """Score the chance of conceiving by `cycles`, from each couple's first row, against what happened.

        The record has `loglik`, `c_index`, `brier`, `calibration` in so many `groups`, and `predicted` by couple. The
        fit keeps its own knots, centres and levels. With no `study` it is scored on its own couples, which flatters
        it; `jf.cross_validate` does not.
        """
        from jaxfecund.descriptive.validation.scores import Request, validate
        from jaxfecund.results.validation import Validation

        return Validation(**vars(validate(self._estimate, self._fit_data, study, Request(cycles, groups, level))))

    def refit(self, weights: Any, *, devices: Any = None, progress: bool | None = None) -> Refits:
        """Refit under each row of `weights`, which has a multiplier for each couple or counted row.

        A frame's columns, or a series' index, may identify the couples. Otherwise they are in order of appearance.
        """
        from jaxfecund.inference.resampling import reweighting
        from jaxfecund.inference.resampling.bootstrap import Refits

        estimate, fit_data = self._estimate, self._data("A refit")
        counts, n = reweighting.reweighted(fit_data, weights)
        replicates = reweighting.refit_counts(estimate, fit_data, counts, n, self._workers(devices), progress)
        return Refits(estimate, fit_data, replicates, weights=weights)

    def scan(
        self,
        exposures: Any,
        *,
        refit_below: float = 1e-4,
        na: float | Sequence[float] | None = None,
        impute: bool = False,
        progress: bool | None = None,
        devices: Any = None,
    ) -> pd.DataFrame:
        """Test each of many exposures as one more covariate: its `estimate`, `se`, `p_value`, and if it was `refitted`.

        All get the score test at this fit. One whose p-value is below `refit_below` is then fitted in full, and gets
        the likelihood ratio's p-value or, under a robust covariance, Wald's. So is a leading one whose estimate would
        otherwise be off, but it keeps its p-value. `attrs["notes"]` explains any NaN.

        Args:
            exposures: a frame, an array, a memory map or a path, with a column for each exposure. It is read a little
                at a time. A table with the couples' identifiers is joined by them. Any other has a row for each
                couple, or counted row, in order of first appearance.
            na: the number or numbers that stand for a missing value, such as -9.
            impute: whether to put an exposure's mean in place of its missing values, which are otherwise refused.
        """
        from jaxfecund.inference.scanning.exposures import exposures_of
        from jaxfecund.inference.scanning.scan import scan

        fit_data = self._data("A scan")
        table = exposures_of(exposures, fit_data, na, impute)
        return scan(self._estimate, fit_data, table, refit_below, self._workers(devices), progress)
