"""`jf.fit` and `jf.load`, and the classes that they return: `Fit` and, for multiple imputations, `Pooled`.

These classes hold an `Estimate` and its data, and hand each method's work to another module. Methods such as `plot` and
`scan` need higher layers of the package, which they import only when they are called.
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
from jaxfecund.inference.batches import check_count, check_seed
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs, require_study
from jaxfecund.inference.given import study_facts
from jaxfecund.inference.imputations import pooled_fit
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
    """Fit a model to a study by maximum likelihood.

    If the search does not end at an interior maximum, the fit's `status` says what happened, and a `FitWarning` names
    the parameters concerned. A study with `imputation=` is fitted once for each imputation, with the same knots and
    centres, and the fits are pooled by Rubin's rules as in `jf.pool`.

    Firth's penalty takes up to 200 parameters, and makes profile intervals the default. In a normal prior, a parameter
    that is named by itself overrides its term, and columns that have a prior may be collinear.

    Args:
        model: a model, such as `jf.BetaGeometric("smoker")`.
        study: the data, as a `Study`.
        fixed: values at which to hold parameters, by name. All of them may be fixed, to evaluate the log-likelihood.
            Another fit's `params` can be given as they are, unless that fit's status is "infinite".
        start: values from which to begin the search, by name.
        covariance: how to find standard errors. "observed" uses the exact Hessian, and is the default. "expected" takes
            the cycles at risk as Bernoulli trials, as R's `glm` does; it is not available for grouped or continuous
            times. "robust" is the sandwich over couples, or over clusters within strata; it is the default with
            weights, strata or at least 50 clusters, and is not available for a table of counts. "jackknife" refits
            without each cluster in turn, and is the default with fewer than 50 clusters and no strata.
        devices: JAX devices, or a back end's name such as "cpu". By default, the local devices of the default back end.
            The fit's predictions, refits and scans run on the same devices.
        penalty: "firth" for the penalty of Firth (1993), or the standard deviations of normal priors with mean 0, by
            term or parameter, as in `{"smoker": 1.0}`. Either keeps an estimate finite when nobody in a group
            conceives.

    Returns:
        A `Fit`. A pooled fit has the same methods, except for those that need a single likelihood or data set, and also
        has `n_imputations`.

    Example:
        >>> fit = jf.fit(jf.BetaGeometric("smoker"), study)
        >>> fit.params.round(2).to_dict()
        {'Intercept': -0.39, 'smoker': -0.5, 'shape': 0.13}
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
    """Wrap a single fit as a `Fit`, or the fits to several imputations as a `Pooled`."""
    return Fit(*fits[0]) if len(fits) == 1 else Pooled(*pooled_fit(fits))


def load(path: str | os.PathLike[str], study: Study | None = None) -> Fit:
    """Open a fit that was written by `Fit.save`, and repeat its warnings.

    A loaded fit gives tables, Wald tests and predictions. It has the profile intervals of `summary()` at 95%, and any
    others that were found before it was saved. Nothing in the file is run as code. A file that is damaged, edited, of a
    newer format or over 50 MB raises a `DataError`.

    Args:
        path: the JSON file.
        study: the study that was fitted. New profile intervals, the bootstrap, `standardize` and the test of fit need
            it. It is refused unless it has the same outcomes and gives the same estimates.

    Returns:
        A `Fit`, with the knots, centres, levels and covariance that it was saved with.

    Example:
        >>> fit.save("smoking.json")
        >>> jf.load("smoking.json").params.round(2).to_dict()
        {'Intercept': -0.39, 'smoker': -0.5, 'shape': 0.13}
    """
    from jaxfecund.output.saved import read_fit

    estimate, fit_data = read_fit(path, study)
    for note in estimate.cautions:
        warn(caution("when fitted", "When this model was fitted: {note}", note=note))
    return (Fit if estimate.pooling is None else Pooled)(estimate, fit_data)  # type: ignore[return-value]


def from_params(model: Model, params: Mapping[str, float], cov: Any = None) -> Fit:
    """Make a fit from given parameter values, such as published ones, in order to predict from them.

    There are no data from which to learn knots, centres or levels, so the formula must state them, as in
    `rcs(age, [25, 30, 35])` or `I(age - 30)`.

    A fit's `params` carry the study's codings of two-valued columns. With a plain dict, "yes" is taken as 1.

    Args:
        model: the model that the values belong to.
        params: a value for every parameter, by name. A beta distribution may also be given as `alpha` and `beta`, or as
            `mean` and `sd`, and a gamma-exponential as `a` and `nu`. A fit's own `params` can be given, unless its
            status is "infinite".
        cov: the covariance matrix of the values, as a data frame with their names or as an array in their order.
            Without it, predictions have no intervals.

    Returns:
        A `Fit` with no data and no log-likelihood.

    Example:
        >>> published = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})
        >>> published.predict(cycles=[1, 6])["estimate"].round(2).tolist()
        [0.25, 0.73]
    """
    from jaxfecund.inference.given import given_estimate

    return Fit(given_estimate(model, params, cov))


def from_draws(fit: Fit, draws: Any) -> Posterior:
    """Summarize posterior draws of a model's parameters, and predict from them.

    The draws come from your own sampler, to which `jf.loglik` can supply the likelihood. Nothing checks that the
    sampler converged. With weights or clusters a posterior has the wrong spread, unless the sampler allows for them.

    Args:
        fit: a fit of the model that was sampled. It supplies only the model, its knots and levels, and the couples over
            whom `standardize` averages. With imputations, give the pooled fit and all the imputations' draws together.
        draws: a data frame, or a dict of arrays, with at least 40 draws of each parameter, under its name in
            `fit.params` and on the same scale. Other columns, such as the chain, are ignored, and a parameter that the
            fit held fixed may be left out. A value that is missing or out of range is refused.

    Returns:
        An object with `params`, `se`, `table`, `conf_int` and the prediction methods of `Refits`. Each estimate is the
        posterior median of the quantity asked for, and each interval is the central credible interval. `table` has no
        p-values, and `wald_test` uses the draws' mean and covariance.

    Example:
        >>> import numpy as np
        >>> normal = np.random.default_rng(1).multivariate_normal(fit.params, fit.cov, 1000)  # in place of a sampler
        >>> posterior = jf.from_draws(fit, dict(zip(fit.params.index, normal.T)))
        >>> posterior.predict({"smoker": [0, 1]}, cycles=6)["estimate"].round(1).tolist()
        [0.9, 0.8]
    """
    from jaxfecund.inference.resampling.posterior import Posterior

    if not isinstance(fit, Estimated):
        raise ModelError(f"The first argument must be a fit of the model that was sampled, not a {type(fit).__name__}.")
    return Posterior(fit._estimate, fit._fit_data, draws)


def loglik(model: Model | Fit, study: Study, *, pointwise: bool = False) -> Callable[[Mapping[str, Any]], Any]:
    """Return the log-likelihood as a pure function, for JAX's `jit`, `grad` and `vmap`, or for a sampler.

    To trace the function, turn on double precision first, with `jax.config.update("jax_enable_x64", True)` or inside
    `with jax.enable_x64(True):`. Models with a term such as `(1 | clinic)` are refused.

    Args:
        model: a model, which learns its knots, centres and levels from the study; or a fit, which keeps its own.
        study: the data.
        pointwise: whether to return the terms of the sum. There is one for each couple or counted row, in order of
            first appearance, and each includes its count and weight.

    Returns:
        A function of a dict of the parameters, whose attribute `names` lists them. Its value includes no penalty, and
        is -inf outside the parameters' range.

    Example:
        >>> loglik = jf.loglik(fit.model, study)
        >>> loglik.names
        ('Intercept', 'smoker', 'shape')
        >>> bool(loglik(fit.params) > loglik({"Intercept": -0.5, "smoker": 0.0, "shape": 0.1}))
        True
    """
    from jaxfecund.inference import pure

    return pure.loglik(_estimate_or_model(model), study, pointwise)


def _estimate_or_model(given: Any) -> Any:
    return given._estimate if isinstance(given, Estimated) else given


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Cached, because building an index is slow beside the rest of `params`."""
    return pd.Index(names, name="parameter")


class Estimated(Questions):
    """What `Fit` and `Pooled` share. A method belongs here only if it can pool its result over imputations."""

    def __init__(self, estimate: Estimate, fit_data: FitData | None = None) -> None:
        self._estimate, self._fit_data = estimate, fit_data

    def _uncertainty(self, level: float) -> Uncertainty:
        return uncertainty_of(self._estimate, self._fit_data, level)

    def _workers(self, devices: Any) -> Workers:
        """Interpret a `devices=` argument. By default, use the devices that made the fit."""
        return self._fit_data.workers if devices is None and self._fit_data else Workers.of(devices)

    @property
    def _cohort(self) -> Cohort | None:
        return None if self._fit_data is None else self._fit_data.cohort

    @property
    def _index(self) -> pd.Index:
        return _index_of(tuple(self._estimate.names)).view()

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._estimate.model

    @property
    def params(self) -> pd.Series:
        """The estimates, as a series by parameter.

        A value is ±inf if the likelihood has no finite maximum in it, or if it stands for a probability of 0 or 1. It
        is NaN if the parameter has no effect at the maximum.
        """
        params = pd.Series(self._estimate.reported, self._index, name="estimate", copy=True)
        params.attrs = study_facts(self._estimate.structure)
        return params

    @property
    def se(self) -> pd.Series:
        """The standard errors, as a series.

        One is NaN if its parameter is fixed, on a bound, infinite or not identified.
        """
        return pd.Series(self._estimate.se, self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, as a data frame.

        It has NaN for a parameter with no standard error.
        """
        root, measured = self._estimate.cov_factor, self._estimate.measured
        return pd.DataFrame(np.where(np.outer(measured, measured), root @ root.T, np.nan), self._index, self._index)

    @property
    def n_couples(self) -> float:
        """The number of couples in the analysis."""
        return self._estimate.n_couples

    @property
    def n_cycles(self) -> float:
        """The number of cycles at risk under this model.

        It is 0 for current durations, and for a saved fit whose file does not record it.
        """
        return self._estimate.n_cycles

    @property
    def n_attempts(self) -> float:
        """The number of attempts to conceive, which exceeds `n_couples` if some couples made several."""
        return self._estimate.attempts or self.n_couples

    @property
    def n_events(self) -> float:
        """The number of conceptions."""
        return self._estimate.n_events

    @property
    def status(self) -> Status:
        """How the search ended, as a `Status`, which equals its string, such as "converged".

        It is the worst of the parameters' states.
        """
        return self._estimate.status

    def table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Tabulate the parameters' estimates, confidence intervals and p-values.

        Args:
            level: the confidence level.
            method: None, "wald" or "profile", as in `conf_int`.

        Returns:
            A data frame by parameter, with `estimate`, `se`, `lower`, `upper`, `p_value`, `state` (its own status, or
            "fixed") and the `method` of its interval ("wald", "t" or "profile"). Where exp(estimate) is a ratio between
            couples, `ratio`, `ratio_lower` and `ratio_upper` give it and `measure` names it. A column of a spline or
            polynomial has no ratio; use `contrast` for those. A pooled fit adds the degrees of freedom `df` and the
            fraction of missing information `fmi`.

        Example:
            >>> fit.table()[["estimate", "lower", "upper", "method"]].round(2)
                       estimate  lower  upper method
            parameter
            Intercept     -0.39  -0.54  -0.23   wald
            smoker        -0.50  -0.78  -0.23   wald
            shape          0.13   0.07   0.19   wald
        """
        fit_data = self._data("A profile interval") if method == "profile" else self._fit_data
        return parameter_tables.table(self._estimate, fit_data, level, method=method)

    def conf_int(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Give a confidence interval for each parameter.

        The default is Wald's interval, cut to the parameter's range, with a t distribution for clusters and
        imputations. The profile likelihood is the default where the log-likelihood is skewed: for an estimate that is
        infinite or on a bound; for one within 4 standard errors of a bound, in a study of under 10,000 conceptions; for
        the variance of a grouping factor within 15 standard errors of 0; and under Firth's penalty, except for a
        baseline. A baseline's profiles are skipped if the number of profiles times the number of parameters exceeds
        2,000.

        A profile limit is infinite only if the profile is seen to level off. Once found, a profile is kept with the
        fit, and is saved with it. With weights or clusters, an estimate on a constraint has no interval; use the
        bootstrap.

        Args:
            level: the confidence level.
            method: None for the default. "wald" uses the profile only for an estimate that is on a bound or infinite.
                "profile" uses it for every parameter; that needs the data, and is refused with weights, clusters,
                strata or imputations.

        Returns:
            A data frame by parameter, with `lower` and `upper`.

        Example:
            >>> fit.conf_int(method="profile").loc["shape"].round(2).to_dict()
            {'lower': 0.08, 'upper': 0.19}
        """
        return parameter_tables.only_limits(self.table(level, method))

    @property
    def knots(self) -> dict[str, list[float]]:
        """A dict of each spline's knots, including the outer ones. Look one up by its term or by its column's name."""
        return parameter_tables.Knots(self._estimate.structure)

    def proportionality(self, term: str | Sequence[str]) -> ChiSquareTest | FTest:
        """Test that a term's effect is the same in every cycle.

        This is the score test for adding the term's columns times log(cycle). It uses the sandwich if the fit's
        covariance is robust, an F distribution with clusters, and the D1 statistic of one-step estimates over
        imputations. It needs a model in which an effect can change with the cycle, such as `HazardRegression` or
        `GammaFrailty`.

        Args:
            term: a term or a covariate, or a list of them. All the terms named are tested together.

        Returns:
            A record with `statistic`, `df` and `p_value`, and for an F test also `denominator_df`.

        Example:
            >>> test = jf.fit(jf.HazardRegression("smoker"), study).proportionality("smoker")
            >>> test.df, test.p_value < 0.05
            (1, False)
        """
        from jaxfecund.analyses.proportionality import proportionality

        return proportionality(self._estimate, self._data("A test of proportionality"), term)

    def group_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate the effect of each level of a grouping factor, such as each clinic under `(1 | clinic)`.

        An estimate is the conditional mode of the level's random effect, on the scale of the coefficients. It is shrunk
        towards 0, the more so the fewer couples the level has. Its standard error takes the parameters as known.

        The expected conceptions hold any other factor's effects at their estimates, and are not given for grouped
        times.

        Args:
            group: the factor's name. It may be left out if the model has only one.
            level: the confidence level.

        Returns:
            A data frame with each `level`, its `couples` and `conceptions`, and the conceptions `expected` in its
            cycles at risk if its effect were 0; and the effect's `estimate`, `se`, `lower` and `upper`.

        Example:
            >>> rows = {"clinic": list("AABBCC"), "time": [1] * 6, "event": [1, 0] * 3, "n": [10, 90, 20, 80, 40, 60]}
            >>> clinics = jf.Study.from_couples(rows, time="time", event="event", counts="n")
            >>> model = jf.HazardRegression("(1 | clinic)", link="logit", baseline="constant")
            >>> jf.fit(model, clinics).group_effects()["estimate"].round(1).tolist()
            [-0.7, -0.1, 0.8]
        """
        from jaxfecund.inference.groups import group_effects

        return group_effects(self._estimate, self._fit_data, group, level)

    def moments(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Compare the model's chance of failing k cycles with the life table's.

        That chance is the kth moment of 1 - fecundability, whatever the distribution of fecundability among couples. If
        a group's first couples entered late, its chances are of failing from then on.

        Args:
            by: the column or columns that define groups. By default, the model's covariate if it has just one, with at
                most 6 values.
            level: the confidence level.

        Returns:
            A data frame by group and `cycle`. `fitted` is the model's chance for the study's couples, and `observed` is
            the life table's, with its `lower` and `upper` limits.

        Example:
            >>> fit.moments().head(2).round(2)
               smoker  cycle  fitted  observed  lower  upper
            0       0      1    0.60      0.59   0.55   0.63
            1       0      2    0.38      0.37   0.33   0.42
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
        """Refit the model to bootstrap replicates of the study.

        Imputations take the replicates in turn. The replicates of a table of counts are always drawn from the fit.

        A couple's attempts are resampled together, and the parametric bootstrap keeps their number. For standard errors
        and intervals, each imputation's replicates are moved away from the mean to give the variance of Rubin's rules.

        Args:
            n: the number of replicates. BCa intervals need 2,000 or more.
            seed: a whole number of at least 0. Replicate i depends only on the seed and on i. By default a fresh seed
                is drawn, and kept in the result's `seed`.
            kind: "resample" draws couples with replacement or, in a survey, n - 1 of each stratum's n clusters (the
                Rao-Wu bootstrap). Under `(1 | clinic)` it draws whole levels of the outermost factor, and becomes
                "parametric" if the factors are crossed. "parametric" draws new outcomes from the fit, and is refused
                with weights, clusters or strata.
            devices: as in `jf.fit`. By default, those that made the fit.
            progress: whether to show a progress bar. By default it shows on a terminal or in a notebook.

        Returns:
            `Refits`, which has the fit's tables and predictions with percentile intervals.

        Example:
            >>> refits = fit.bootstrap(200, seed=1)
            >>> refits.conf_int().loc["smoker"].round(1).to_dict()
            {'lower': -0.8, 'upper': -0.2}
        """
        from jaxfecund.inference.resampling.bootstrap import bootstrap

        choice("kind", kind, ("resample", "parametric"))
        fit_data, workers = self._data("The bootstrap"), self._workers(devices)
        return bootstrap(
            self._estimate, fit_data, check_count("n", n), check_seed(seed, workers), kind, workers, progress
        )

    def plot(self, kind: str | None = None, /, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a figure of the fit.

        "cumulative", "survival" and "hazard" draw the fit against the life table, as does "incidence" under `jf.Exits`.
        Their options are `by`, which makes at most 8 groups, and `level`. Given `newdata` or `cycles`, or for a fit
        with no data, they draw predictions with their intervals instead.
        The default groups are those of the model's covariate, if it has just one with at most 6 values.

        "distribution" draws the distribution of first-cycle fecundability among the fertile (`newdata`). "days" draws
        the chance of conceiving from one act of intercourse on each day (`newdata`, `cycles`, `level`).

        "forest" draws the ratios, or the coefficients if there are none (`level`, and `terms`, a list or a mapping to
        their titles). "dose_response" draws the ratio along a covariate (`term`; `reference`, by default the median;
        `values`, the ends of the axis; `at`, any covariates that it interacts with; `level`). "standardized" draws the
        cumulative curve that the study's couples would have under each setting (`settings`, `cycles`, `level`, and
        `kind` as in `predict`). These three also take `labels`.

        "groups" draws a grouping factor's effects in order (`group`, `labels`, `level`), and "funnel" draws its levels'
        observed over expected conceptions (`group`, `labels`).
        The first names up to 40 levels, and the second the 12 that lie furthest beyond its outer limits.

        "calibration" draws predicted against observed risks (`study`, `cycles`, `groups`, `level`). "profile" draws a
        profile log-likelihood beside Wald's approximation (`parameter`, `level`). "bootstrap" draws a parameter's
        replicates (`refits`, `parameter`, `method`, `level`).

        Args:
            kind: one of the kinds above; by default "cumulative".
            ax: the Matplotlib axes to draw on. By default a new figure is made.
            options: those of the kind, as listed above.

        Returns:
            The Matplotlib axes.

        Example:
            >>> fit.plot("cumulative", by="smoker").figure.savefig("smoking.png")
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
        """Write a report of the fit as one self-contained HTML file.

        It has the warnings, the study, the estimates, the plots that apply, the test of fit and a methods paragraph. It
        is made to be shared, so it holds no cell of the data, no identifier and no path. With a term such as
        `(1 | clinic)`, however, it does hold each level's name, effect and counts.

        Args:
            path: the file to write.
            refits: a result of `bootstrap`, whose intervals are added.
            method: "percentile" or "bca", for the bootstrap's intervals.
            level: the confidence level.
            validation: a result of `validate` or `jf.cross_validate`. Without it, a model with covariates is scored on
                its own couples.

        Example:
            >>> fit.report("smoking.html")
        """
        from jaxfecund.output.reports.fit import write_report

        contents: dict[str, Any] = {"level": level, "refits": refits, "method": method, "validation": validation}
        write_report(self._estimate, self._fit_data, self.summary(level), path, **contents)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a JSON file, which `jf.load` opens in this release and every later one.

        The file holds no couple's row. It does hold the names, levels and labels of columns, and the centres and knots
        of formulas. With a term such as `(1 | clinic)`, it also holds each level's name, effect and counts. A `Custom`
        or `CustomHazard` model cannot be saved.

        Args:
            path: the file to write.

        Example:
            >>> fit.save("smoking.json")
        """
        from jaxfecund.output.saved import write_fit

        write_fit(self._estimate, self._fit_data, path)

    def summary(self, level: float = 0.95) -> Summary:
        """Describe the fit for reading: the study, the status, the estimates and the assumptions.

        To stay quick, a summary computes profile intervals only if their number times the number of parameters is at
        most 200. It names any that it skipped, which `table` then computes. Of a baseline with more than 36 levels, it
        prints only the first 12.

        Args:
            level: the confidence level.

        Returns:
            A record that prints as text, and whose `table` has every parameter.

        Example:
            >>> print(fit.summary())
            Beta-geometric model (Weinberg and Gladen 1986)
            formula: smoker; link: logit
            586 couples, 567 conceptions in 1,844 cycles at risk; prospective design
            ...
        """
        from jaxfecund.output.summaries import summarise

        table = parameter_tables.table(self._estimate, self._fit_data, level, asked=False)
        return summarise(self._estimate, self._fit_data, table, level, self._criteria)

    @property
    def _criteria(self) -> tuple[float, float]:
        """AIC and BIC, for the summary. A pooled fit has neither."""
        return np.nan, np.nan


class Fit(Estimated):
    """A fitted model, with its estimates, tests and predictions.

    It is returned by `jf.fit`, `jf.fit_many`, `jf.load` and `jf.from_params`, and is never built by hand.

    Example:
        >>> fit.status == "converged"
        True
        >>> fit.se.round(2).to_dict()
        {'Intercept': 0.08, 'smoker': 0.14, 'shape': 0.03}
    """

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: {self.status}, loglik {self.loglik:.4f}>"

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, with no combinatorial constant and no penalty."""
        return self._estimate.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Under a normal prior it counts the effective number of parameters.

        It is NaN with weights, clusters or strata, for which `jf.compare` gives a design-based AIC.
        """
        return np.nan if self._estimate.pseudo else 2 * self._estimate.effective - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of couples as the sample size. It is NaN if `aic` is."""
        return float(self.aic + self._estimate.effective * (np.log(self.n_couples or np.nan) - 2))

    @property
    def _criteria(self) -> tuple[float, float]:
        return self.aic, self.bic

    def goodness_of_fit(self, bins: Sequence[float] | None = None) -> GoodnessOfFit:
        """Test the fit by comparing observed with expected conceptions, in bins of time.

        The statistic is Pearson's chi-square, adjusted for the estimated parameters as by Rao and Robson (1974). With
        weights, clusters or strata it has the second-order correction of Rao and Scott (1984), and is an F statistic.
        Models with a term such as `(1 | clinic)` are refused.

        Args:
            bins: the last cycle of each bin, in rising order, such as `[1, 2, 3, 6, 12]`. By default a bin is a row of
                a table of counts, or else a run of cycles in which at least 5 conceptions are expected.

        Returns:
            A record with `statistic`, `df`, `p_value`, and a `table` of the `observed` and `expected` conceptions after
            `time_lower` and up to `time`. For a survey it also has `denominator_df`, the uncorrected `chi_square` and
            the mean `design_effect`.

        Example:
            >>> round(fit.goodness_of_fit().p_value, 3)
            0.037
        """
        from jaxfecund.inference.goodness import goodness_of_fit

        return goodness_of_fit(self._estimate, self._data("goodness_of_fit"), bins)

    def validate(
        self, study: Study | None = None, *, cycles: float = 12, groups: int = 10, level: float = 0.95
    ) -> Validation:
        """Score the fit's predictions against what happened, preferably to other couples.

        A couple's risk is its chance of conceiving by `cycles`, predicted from its first row with the fit's own knots,
        centres and levels. Tables of counts, retrospective designs and models with a term such as `(1 | clinic)` are
        refused.

        Of several attempts, the first is scored. If all couples enter late, risks are from the earliest entry. In a
        diary only the first cycle's intercourse is taken as known, and later cycles are averaged over 64 sequences of
        the study's cycles. If no couple ever changes its pattern, that pattern is taken to repeat.

        Args:
            study: the couples to score. By default they are the fit's own, which is optimistic; `jf.cross_validate`
                avoids that.
            cycles: the number of cycles within which a conception counts.
            groups: the number of groups of risk in the calibration table.
            level: the confidence level of the observed risks.

        Returns:
            A record with Harrell's `c_index`; the Brier score `brier`, and `brier_null` for giving every couple the
            life table's risk; the `loglik` of the couples' whole follow-up; each couple's `predicted` risk; `notes` and
            `cautions`; and `plot()`. Its table `calibration` has, by group of risk, the `couples`, `conceptions`, mean
            `predicted` risk, and the life table's `observed` risk with `lower` and `upper`.

        Example:
            >>> round(fit.validate(cycles=6).c_index, 2)
            0.54
        """
        from jaxfecund.analyses.validation import Validation
        from jaxfecund.analyses.validation.scores import Scoring, validate

        return Validation(**vars(validate(self._estimate, self._fit_data, study, Scoring(cycles, groups, level))))

    def refit(self, weights: Any, *, devices: Any = None, progress: bool | None = None) -> Refits:
        """Refit the model under each of many sets of weights, such as a survey's replicate weights.

        Models with a term such as `(1 | clinic)` are refused.

        Args:
            weights: a row for each replicate, and a column for each couple or counted row. They multiply the counts,
                must not be negative, and leave a couple out where they are 0. A data frame's columns, or a series'
                index, are matched to the couples' identifiers. An array's columns are in order of first appearance.
            devices: as in `jf.fit`. By default, those that made the fit.
            progress: whether to show a progress bar. By default it shows on a terminal or in a notebook.

        Returns:
            `Refits`, with a replicate for each row of the weights.

        Example:
            >>> refits = fit.refit([[1] * 26, [2] * 26])  # doubling every weight leaves the estimates as they were
            >>> refits.params["smoker"].round(2).tolist()
            [-0.5, -0.5]
        """
        from jaxfecund.inference.resampling import replicating
        from jaxfecund.inference.resampling.bootstrap import Refits

        estimate, fit_data = self._estimate, self._data("A refit")
        counts, n = replicating.weighted_counts(fit_data, weights)
        replicates = replicating.refit_counts(estimate, fit_data, counts, n, self._workers(devices), progress)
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
        """Test each of many exposures, such as chemicals or genotypes, as one more covariate of the model.

        Every exposure gets the score test at this fit, and the estimate from one Newton step. One whose p-value is
        below `refit_below` is then fitted in full, and gets the likelihood ratio's p-value or, under a robust
        covariance, Wald's. Among the 500 smallest p-values below 0.05, an exposure is also fitted in full if one step
        would miss its estimate by a tenth of a standard error, but it keeps the score test's p-value. The p-values are
        not corrected for their number.

        Refused are Firth's penalty, pooled fits, terms such as `(1 | clinic)`, and a fit whose effects are constrained
        by the limit of the log or inverse link.

        In a custom model, the exposure joins the first parameter that has covariates. A negative whole number such as
        -9 among genotypes of 0, 1 and 2 is refused until it is named in `na`.

        Args:
            exposures: a data frame, an array, a sparse matrix, a memory map, or the path of a table or a .npy file,
                with a column for each exposure. It is read a little at a time. A table that has the couples'
                identifiers is joined by them. Any other has a row for each couple or counted row, in order of first
                appearance.
            refit_below: the p-value below which an exposure is fitted in full. With 0, none is.
            na: the number or numbers that stand for a missing value, such as -9.
            impute: whether to put an exposure's mean in place of its missing values, which are otherwise refused.
            progress: whether to show a progress bar. By default it shows on a terminal or in a notebook.
            devices: as in `jf.fit`. By default, those that made the fit.

        Returns:
            A data frame by exposure, with `estimate`, `se`, `p_value` and whether it was `refitted`. An exposure that
            is constant, or collinear with the covariates, has NaN, and `attrs["notes"]` says why.

        Example:
            >>> crude = jf.fit(jf.BetaGeometric(), study)
            >>> crude.scan(jf.datasets.smoking()[["smoker"]], refit_below=0.01)["estimate"].round(2).to_dict()
            {'smoker': -0.5}
        """
        from jaxfecund.analyses.scan_exposures import exposures_of
        from jaxfecund.analyses.scans import scan

        fit_data = self._data("A scan")
        table = exposures_of(exposures, fit_data, na, impute)
        return scan(self._estimate, fit_data, table, refit_below, self._workers(devices), progress)


class _NotPooled(ModelError, AttributeError):
    """Raised for what a pooled fit lacks. It is also an `AttributeError`, so that `hasattr` returns False."""


def _refused(name: str, reason: str) -> Any:
    def refuse(self: Pooled) -> None:
        raise _NotPooled(f"A pooled fit has no {name}, which does not pool over imputations: {reason}.")

    return property(refuse)


_NO_LIKELIHOOD = "each has its own likelihood. Use wald_test() to compare models"
_OF_ONE_DATA_SET = "it is no estimate with a variance, to which Rubin's rules apply. Check one imputation's own fit"


class Pooled(Estimated):
    """Estimates pooled over imputations by Rubin's rules, from `jf.pool` or from `jf.fit` with `imputation=`.

    Intervals and tests use t and F distributions. `table` adds the degrees of freedom `df` of Barnard and Rubin (1999),
    and the fraction of missing information `fmi`. A prediction is pooled on the scale on which its interval is
    computed. Counts are means over the imputations. There is no single log-likelihood, and so no AIC, profile interval
    or likelihood-ratio test.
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
        """The number of imputations that were pooled."""
        assert self._estimate.pooling is not None
        return len(self._estimate.pooling.members)
