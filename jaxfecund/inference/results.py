"""`jf.fit` and `jf.load`, and what they return: a `Fit`, or a `Pooled` one. Each is a thin face over an `Estimate`.

Methods such as `plot` and `scan` belong to higher layers, which they import only when they are called.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfecund.engine.devices import Workers
from jaxfecund.errors import ModelError, Status, choice
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs, require_study
from jaxfecund.inference.given import study_facts
from jaxfecund.inference.imputations import pooled_fit
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.inference.questions import Questions
from jaxfecund.inference.uncertainties import Uncertainty, uncertainty_of
from jaxfecund.models.base import Model, require_model
from jaxfecund.notes import caution, warn
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxfecund.analyses.validation import Validation
    from jaxfecund.inference.goodness import GoodnessOfFit
    from jaxfecund.inference.resampling.bootstrap import Refits
    from jaxfecund.inference.resampling.posterior import Posterior
    from jaxfecund.inference.uncertainties import FTest
    from jaxfecund.output.summaries import Summary
    from jaxfecund.quantiles import ChiSquareTest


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


def from_draws(fit: Fit, draws: Any) -> Posterior:
    """Posterior draws of a fit's parameters, as a result that answers a bootstrap's questions.

    Each estimate is the posterior median of what was asked, and each interval the central credible one. The fit lends
    only its model, its knots and levels, and its couples.

    Args:
        draws: a frame, or a dict of arrays, with a column for each parameter under its name in `fit.params` and on the
            same scale. Other columns, such as the chain, are passed over.
    """
    from jaxfecund.inference.resampling.posterior import Posterior

    if not isinstance(fit, Estimated):
        raise ModelError(f"The first argument must be a fit of the model that was sampled, not a {type(fit).__name__}.")
    return Posterior(fit._estimate, fit._fit_data, draws)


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


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names, name="parameter")


class Estimated(Questions):
    """A method belongs here only if the functions beneath it pool over imputations."""

    def __init__(self, estimate: Estimate, fit_data: FitData | None = None) -> None:
        self._estimate, self._fit_data = estimate, fit_data

    def _uncertainty(self, level: float) -> Uncertainty:
        return uncertainty_of(self._estimate, self._fit_data, level)

    def _workers(self, devices: Any) -> Workers:
        """Those of a `devices=` argument, which by default are the ones that made the fit."""
        return self._fit_data.workers if devices is None and self._fit_data else Workers.of(devices)

    @property
    def _cohort(self) -> Cohort | None:
        return None if self._fit_data is None else self._fit_data.cohort

    @property
    def _index(self) -> pd.Index:
        return _index_of(tuple(self._estimate.names)).view()

    @property
    def model(self) -> Model:
        return self._estimate.model

    @property
    def params(self) -> pd.Series:
        """The estimates; ±inf for one that runs away, or that stands for a probability of 0 or 1."""
        params = pd.Series(self._estimate.reported, self._index, name="estimate", copy=True)
        params.attrs = study_facts(self._estimate.structure)
        return params

    @property
    def se(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, on a bound, infinite or not identified."""
        return pd.Series(self._estimate.se, self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        root, measured = self._estimate.cov_factor, self._estimate.measured
        return pd.DataFrame(np.where(np.outer(measured, measured), root @ root.T, np.nan), self._index, self._index)

    @property
    def n_couples(self) -> float:
        return self._estimate.n_couples

    @property
    def n_cycles(self) -> float:
        """At risk under this model; 0 for current durations, and for a saved fit that does not say."""
        return self._estimate.n_cycles

    @property
    def n_attempts(self) -> float:
        return self._estimate.attempts or self.n_couples

    @property
    def n_events(self) -> float:
        return self._estimate.n_events

    @property
    def status(self) -> Status:
        """The worst of the parameters' states. It equals its string."""
        return self._estimate.status

    def table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """By parameter: estimate, se, interval, p-value and state, any ratio, and the `method` of its interval."""
        fit_data = self._data("A profile interval") if method == "profile" else self._fit_data
        return parameter_tables.table(self._estimate, fit_data, level, method=method)

    def conf_int(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """`lower` and `upper`: by default Wald's or t's, but by profile likelihood where those would mislead.

        "wald" takes the profile only for an estimate that is on a bound or infinite, and "profile" takes it for all.
        Otherwise the levels of a long baseline are passed over if dozens of them would need one.
        """
        return parameter_tables.only_limits(self.table(level, method))

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots, the outer ones too, under its term. The name of its column also finds them."""
        return parameter_tables.Knots(self._estimate.structure)

    def proportionality(self, term: str | Sequence[str]) -> ChiSquareTest | FTest:
        """Test that a term's effect is the same in every cycle: the score test of its columns times log(cycle).

        A covariate's terms are tested together, as are all those in a list. The test is by the sandwich if the fit's
        covariance is robust, by F with clusters, and by D1 of one-step estimates over imputations.
        """
        from jaxfecund.analyses.proportionality import proportionality

        return proportionality(self._estimate, self._data("A test of proportionality"), term)

    def group_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The shrunken effect of each level of a grouping factor, such as the "clinic" of `(1 | clinic)`.

        A row has the `level`, its `couples` and `conceptions`, and the conceptions `expected` in its cycles at risk if
        its effect were 0. Then come the effect's `estimate`, `se`, `lower` and `upper`, on the predictor's scale.
        """
        from jaxfecund.inference.groups import group_effects

        return group_effects(self._estimate, self._fit_data, group, level)

    def moments(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """By `cycle` k, the chance of failing k times, which is the kth moment of 1 - fecundability.

        `fitted` is the model's for the study's couples, and `observed` is the life table's, with its `lower` and
        `upper`. `by` names the groups: by default those of the model's one covariate, if it has few values.
        """
        from jaxfecund.analyses.descriptive.observed import moments

        return moments(self._estimate, self._data("moments"), by, level)

    def bootstrap(
        self,
        n: int,
        *,
        seed: int | None = None,
        kind: str = "resample",
        devices: Any = None,
        progress: bool | None = None,
    ) -> Refits:
        """Refit `n` replicates, of which number i depends only on the seed and i.

        "resample" draws couples, or clusters within strata; "parametric" draws new outcomes from the fit. A table's
        events are always drawn from the fit. Imputations take the replicates in turn. Under `(1 | clinic)` it draws
        whole levels of the factor in which all else nests, and is "parametric" if there is no such factor.
        `progress` shows a bar: by default on a terminal or in a notebook.
        """
        from jaxfecund.inference.resampling.bootstrap import bootstrap

        choice("kind", kind, ("resample", "parametric"))
        fit_data, workers = self._data("The bootstrap"), self._workers(devices)
        return bootstrap(
            self._estimate, fit_data, check_count("n", n), check_seed(seed, workers), kind, workers, progress
        )

    def plot(self, kind: str | None = None, /, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the fit. The manual's page on output has each kind's options.

        The kinds are "cumulative", "survival", "hazard", "distribution", "days", "forest", "dose_response",
        "incidence", "calibration", "standardized", "groups", "funnel", "profile" and "bootstrap".
        """
        from jaxfecund.output.plots import plot

        # The plot's kind may be given by name too. After a positional one, `kind=` is the kind of prediction.
        kind = options.pop("kind", "cumulative") if kind is None else kind
        return plot(self._estimate, self._fit_data, kind, ax, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        refits: Refits | None = None,
        method: str = "percentile",
        level: float = 0.95,
        validation: Validation | None = None,
    ) -> None:
        """Write one self-contained HTML file: the study, the table, plots, checks and a methods paragraph.

        `refits` adds a bootstrap, with intervals by the "percentile" or "bca" `method`. `validation` is from
        `validate` or `jf.cross_validate`; without it, a model with covariates is scored on its own couples. With a term
        such as `(1 | clinic)`, the report holds each level's name, effect and counts.
        """
        from jaxfecund.output.reports.fit import write_report

        contents: dict[str, Any] = {"level": level, "refits": refits, "method": method, "validation": validation}
        write_report(self._estimate, self._fit_data, self.summary(level), path, **contents)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with no couple's row in it, for `jf.load`.

        With a term such as `(1 | clinic)`, the file holds each level's name, effect and counts, as a report does.
        """
        from jaxfecund.output.saved import write_fit

        write_fit(self._estimate, self._fit_data, path)

    def summary(self, level: float = 0.95) -> Summary:
        """The table, with the study, the assumptions and the status in words. It waits on no slow profiles."""
        from jaxfecund.output.summaries import summarise

        table = parameter_tables.table(self._estimate, self._fit_data, level, asked=False)
        return summarise(self._estimate, self._fit_data, table, level, self._criteria)

    @property
    def _criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        return np.nan, np.nan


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
        """Under a normal prior it counts the effective number of parameters.

        It is NaN with weights, clusters or strata, for which `jf.compare` gives a design-based AIC.
        """
        return np.nan if self._estimate.pseudo else 2 * self._estimate.effective - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of couples as the sample size."""
        return float(self.aic + self._estimate.effective * (np.log(self.n_couples or np.nan) - 2))

    @property
    def _criteria(self) -> tuple[float, float]:
        return self.aic, self.bic

    def goodness_of_fit(self, bins: Sequence[float] | None = None) -> GoodnessOfFit:
        """Observed against expected conceptions, with a chi-square test. `bins` are the last cycles of the groups.

        With weights, clusters or strata it has Rao and Scott's correction, and `statistic` is F.
        """
        from jaxfecund.inference.goodness import goodness_of_fit

        return goodness_of_fit(self._estimate, self._data("goodness_of_fit"), bins)

    def validate(
        self, study: Study | None = None, *, cycles: float = 12, groups: int = 10, level: float = 0.95
    ) -> Validation:
        """Score the chance of conceiving by `cycles`, from each couple's first row, against what happened.

        The record has `loglik`, `c_index`, `brier`, `calibration` in so many `groups`, and `predicted` by couple. The
        fit keeps its own knots, centres and levels. With no `study` it is scored on its own couples, which flatters
        it; `jf.cross_validate` does not.
        """
        from jaxfecund.analyses.validation import Validation
        from jaxfecund.analyses.validation.scores import Scoring, validate

        return Validation(**vars(validate(self._estimate, self._fit_data, study, Scoring(cycles, groups, level))))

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
        from jaxfecund.analyses.scanning.exposures import exposures_of
        from jaxfecund.analyses.scanning.scan import scan

        fit_data = self._data("A scan")
        table = exposures_of(exposures, fit_data, na, impute)
        return scan(self._estimate, fit_data, table, refit_below, self._workers(devices), progress)


class _NotPooled(ModelError, AttributeError):
    """A refusal like any other, of which `hasattr` can still make sense."""


def _refused(name: str, reason: str) -> Any:
    def refuse(self: Pooled) -> None:
        raise _NotPooled(f"A pooled fit has no {name}, which does not pool over imputations: {reason}.")

    return property(refuse)


_NO_LIKELIHOOD = "each has its own likelihood. Use wald_test() to compare models"
_OF_ONE_DATA_SET = "it is no estimate with a variance, to which Rubin's rules apply. Check one imputation's own fit"


class Pooled(Estimated):
    """Estimates pooled over imputations by Rubin's rules, from `jf.fit` of a study with `imputation=` or `jf.pool`.

    Intervals and tests use t and F distributions, and `table` adds Barnard and Rubin's `df` and `fmi`, the fraction
    of missing information. A prediction is pooled on the scale of its interval. Counts are means over imputations.
    There is no log-likelihood, and so no AIC, profile or likelihood-ratio test.
    """

    loglik = _refused("loglik", _NO_LIKELIHOOD)
    aic = _refused("aic", _NO_LIKELIHOOD)
    bic = _refused("bic", _NO_LIKELIHOOD)
    goodness_of_fit = _refused("goodness_of_fit", _OF_ONE_DATA_SET)
    validate = _refused("validate", _OF_ONE_DATA_SET)
    scan = _refused("scan", "the imputations were drawn without the exposures, which would bias each towards no effect")
    refit = _refused("refit", "weights that stand for another sample would need other imputations. Use bootstrap()")

    def __repr__(self) -> str:
        return f"<Pooled over {self.n_imputations} imputations of {self.model!r}: {self.status}>"

    @property
    def n_imputations(self) -> int:
        assert self._estimate.pooling is not None
        return len(self._estimate.pooling.members)
