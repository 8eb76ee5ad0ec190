"""Comparing fits of the same couples: the likelihood-ratio test, and a table of AIC and BIC, also for surveys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.nesting import check_nesting, refuse_as_not_nested, refuse_test_of_classes, with_names_of
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED
from jaxfecund.errors import ModelError, Status, counted
from jaxfecund.inference.covariances import (
    DesignTest,
    design_effects,
    f_p_value,
    mean_design_effect,
    require_variation,
    satterthwaite_df,
)
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.parameter_tables import least_sure
from jaxfecund.inference.results import Fit, Pooled
from jaxfecund.models.base import as_written
from jaxfecund.models.parameters import Role
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import Note, caution, cautions_among, information, warn
from jaxfecund.quantiles import ChiSquareTest, Student
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import fingerprint
from jaxfecund.tables import Column, described

_LOGLIK_TOLERANCE = 1e-6  # Log-likelihoods this close differ only by the optimiser's error.
_COLUMNS = {
    "loglik": Column("number", "Log-likelihood"),
    "parameters": Column("number", "Parameters"),
    "aic": Column("number", "AIC"),
    "bic": Column("number", "BIC"),
    "delta_aic": Column("number", "ΔAIC"),
    "delta_bic": Column("number", "ΔBIC"),
    "status": Column("text", "Status"),
}
_DESIGN_COLUMNS = {
    "loglik": Column("number", "Pseudo-log-likelihood"),
    "parameters": _COLUMNS["parameters"],
    "design_effect": Column("number", "Mean design effect"),
    "design_aic": Column("number", "Design-based AIC"),
    "delta_design_aic": Column("number", "Difference from the lowest"),
    "status": _COLUMNS["status"],
}
_DESIGN_AIC = (
    "The design-based AIC (Lumley and Scott 2015) is -2 times the pseudo-log-likelihood, plus 2 times the number of "
    "parameters times their mean design effect. Any weights are scaled to a mean of 1."
)
_SAME_PENALTY = "Give both fits the same penalty, on the parameters that they share."


@dataclass(frozen=True)
class FewGroupsTest(ChiSquareTest):
    """A likelihood-ratio test that is referred to an F distribution, because the model has only a few groups."""

    denominator_df: float


def lr_test(smaller: Fit, larger: Fit) -> ChiSquareTest | DesignTest:
    """Test a model against a larger one that includes it, by the likelihood ratio.

    The statistic is twice the difference in log-likelihood. If the smaller model puts a parameter on its bound, by
    `fixed=` or by having no sterile share or no frailty, the p-value is from the 50:50 mixture of chi-squares on df and
    df - 1 (Self and Liang 1987). With several parameters on their bounds that mixture is conservative, and a warning
    says so. Models that are clearly not nested are refused, and so is a test of the number of latent classes.

    Penalised fits are both compared under the larger fit's penalty. With a term such as `(1 | clinic)`, both
    log-likelihoods are integrated by the larger fit's method, and a test of covariates is referred to an F distribution
    that allows for the number of clinics. With weights, clusters or strata the test is the working likelihood-ratio
    test (Lumley and Scott 2014), and the smaller model must be the larger with some parameters left out or fixed.

    Args:
        smaller: the fit under the null hypothesis.
        larger: the fit of the larger model to the same couples. Neither fit may be pooled over imputations. Both must
            assume the same `stopping`. For the working test, a saved fit must be loaded with its study.

    Returns:
        A record with `statistic`, `df` and `p_value`, and also `denominator_df` if the p-value is from an F
        distribution. In the working test `statistic` is F, `chi_square` is the uncorrected statistic, and
        `design_effect` is the mean design effect of the tested parameters.

    Example:
        >>> test = jf.lr_test(jf.fit(jf.BetaGeometric(), study), fit)
        >>> print(f"{test.statistic:.1f} on {test.df} df, p = {test.p_value:.2g}")
        12.8 on 1 df, p = 0.00035
    """
    _require_comparable({"smaller": smaller, "larger": larger})
    smaller = with_names_of(smaller, larger)
    small, large = smaller._estimate, larger._estimate
    for name, fit in (("smaller", smaller), ("larger", larger)):
        if fit.status == Status.NOT_CONVERGED:
            raise ModelError(
                f"The {name} fit is not_converged, so its log-likelihood is no maximum. Try other {keyword('start')}."
            )
    refuse_test_of_classes(small, large)
    df = large.free - small.free
    if df <= 0:
        refuse_as_not_nested(f"it has {counted(small.free, 'free parameter')}, and the second has {large.free}")
    nested = check_nesting(smaller, larger)
    null_loglik, full_loglik = _penalised_logliks(smaller, larger)
    if small.groups and small.groups[0].laplace != large.groups[0].laplace:
        null_loglik, full_loglik = _logliks_by_one_method(small, larger)
    gain = full_loglik - null_loglik
    if gain < -_LOGLIK_TOLERANCE - 1e-10 * abs(large.loglik):
        raise ModelError(
            f"The larger model has the lower log-likelihood, {full_loglik:.4f} against {null_loglik:.4f}. Either it "
            f"does not include the smaller (use {call('jf.compare')}), or its fit is a local maximum (try other "
            f"{keyword('start')} values)."
        )
    statistic = 2 * gain if gain > _LOGLIK_TOLERANCE else 0.0
    mixture = (df, df - 1) if nested.bounded else (df, df)
    test: ChiSquareTest | DesignTest
    if _are_pseudo_likelihoods([smaller, larger]):
        test = _working_test(float(statistic), mixture, small, larger)
    else:
        test = _plain_test(statistic, mixture, _student_of_test(small, large))
    cautions = [] if nested.checked else [_unchecked_nesting_caution()]
    if len(nested.bounded) > 1:
        cautions.append(
            caution(
                "several_bounds",
                "The smaller model puts {parameters} on their bounds, so the p-value is conservative: the true one is "
                "no larger.",
                paper="The P value is conservative, since the null hypothesis puts several parameters on their bounds.",
                parameters=", ".join(nested.bounded),
            )
        )
    if Status.NOT_IDENTIFIED in (small.status, large.status):
        cautions.append(
            caution(
                "unknown_df",
                "A fit is not_identified, so the difference in parameters may not be the degrees of freedom. Simplify "
                "the model until all are identified.",
                paper="The degrees of freedom are uncertain, since some parameters are not identified.",
            )
        )
    warn(*cautions)
    return test


def _plain_test(deviance: float, mixture: tuple[int, int], student: Student) -> ChiSquareTest:
    """The ordinary test, whose null distribution is an equal mixture on the two degrees of freedom in `mixture`.

    The two are equal unless the null hypothesis puts a parameter on a bound.
    """
    p_value = sum(student.deviance_p_value(deviance, k) if k else float(deviance == 0) for k in mixture) / 2
    if np.isfinite(student.df):
        return FewGroupsTest(deviance, mixture[0], p_value, student.df)
    return ChiSquareTest(deviance, mixture[0], p_value)


def _working_test(deviance: float, mixture: tuple[int, int], small: Estimate, larger: Fit) -> DesignTest:
    """As `_plain_test`, but with the deviance divided by the mean design effect of the tested parameters."""
    large, fit_data, df = larger._estimate, larger._data("A design-based likelihood-ratio test"), mixture[0]
    require_variation(large, "The likelihood-ratio test")
    effects = design_effects(large, fit_data, _tested_by_design(small, large, df))
    if not len(effects):  # All the tested parameters are on their bounds.
        effects = np.array([mean_design_effect(large, fit_data)])
    # Satterthwaite's correction lowers the degrees of freedom by this factor if the design effects are unequal.
    mean, df_factor = float(effects.mean()), satterthwaite_df(effects) / len(effects)
    tails = [
        f_p_value(deviance / (k * mean), max(k * df_factor, 1), large.df) if k else float(deviance == 0)
        for k in mixture
    ]
    return DesignTest(deviance / (df * mean), df * df_factor, sum(tails) / 2, large.df, deviance, mean)


def _tested_by_design(small: Estimate, large: Estimate, df: int) -> list[int]:
    """The indices of the larger model's free parameters that the smaller model fixes or lacks."""
    tested = []
    for place, it in enumerate(large.parameters):
        can_vanish = it.role is Role.EFFECT or (it.whole or it).null is not None
        if not large.fixed[place] and (it.name in small.held or (it.name not in small.names and can_vanish)):
            tested.append(place)
    if len(tested) != df:
        raise ModelError(
            f"With {large.sampling} the test needs the design effects of the parameters that it tests, so the smaller "
            f"model must be the larger with some parameters left out or held by {keyword('fixed')}. Write it so, or "
            f"use {call('jf.compare')}."
        )
    if unknown := [large.names[k] for k in tested if not (large.measured[k] or large.on_bound[k])]:
        raise ModelError(
            f"With {large.sampling} the test needs the design effect of {unknown[0]!r}, which has no standard error. "
            f"The larger fit's warnings say why. Simplify that term, or give it a {keyword('penalty')}."
        )
    return tested


def _student_of_test(small: Estimate, large: Estimate) -> Student:
    """The t distribution of the tested coefficient that has the fewest degrees of freedom."""
    tested = [
        place
        for place, it in enumerate(large.parameters)
        if (it.name in small.held and it.role is not Role.GROUPS)
        or (it.name not in small.names and it.role is Role.EFFECT)
    ]
    return least_sure(large, tested) if tested and large.groups else Student(np.inf)


def _logliks_by_one_method(small: Estimate, larger: Fit) -> tuple[float, float]:
    """Both log-likelihoods by the larger fit's method, so that any error of Laplace's approximation cancels."""
    if not set(small.names) <= set(larger._estimate.names):
        raise ModelError(
            "Only one of these fits is by Laplace's approximation, whose error would count in the statistic. Write "
            "the larger model as the smaller one with more terms, or test the differences one at a time."
        )
    return _refitted_logliks(small, larger, "A test of a fit by Laplace's approximation against one by quadrature")


def _unchecked_nesting_caution() -> Note:
    return caution(
        "unchecked_nesting",
        "It could not be checked that the smaller model is a special case of the larger. The p-value is valid only if "
        "it is, and is too large if that puts a parameter on its bound other than by {fixed}.",
        paper="The P value is valid only if the smaller model is a special case of the larger, which was not checked.",
        fixed=keyword("fixed"),
    )


def compare(fits: Iterable[Fit] | Mapping[Any, Fit]) -> pd.DataFrame:
    """Compare fits of the same couples by AIC and BIC.

    The models need not be nested. BIC counts couples, and a penalised fit counts its effective number of parameters. A
    parameter whose estimate is on its bound counts like any other. With weights, clusters or strata the criterion is
    the design-based AIC (Lumley and Scott 2015): -2 `loglik` + 2 `parameters` × `design_effect`. There is then no BIC.
    An estimate on its bound is charged the mean design effect of the others.

    Args:
        fits: a list of fits, or a dict whose keys name the rows. None may be pooled over imputations.

    Returns:
        A data frame with a row for each fit, in the order given, and the columns `loglik`, `parameters`, `aic`, `bic`,
        `delta_aic`, `delta_bic` and `status`. The differences are from the lowest value, which is the best. For a
        survey the columns are `loglik`, `parameters`, `design_effect`, `design_aic`, `delta_design_aic` and `status`.

    Example:
        >>> fits = {"no covariate": jf.fit(jf.BetaGeometric(), study), "smoking": fit}
        >>> jf.compare(fits)["delta_aic"].round(1).to_dict()
        {'no covariate': 10.8, 'smoking': 0.0}
    """
    named = {}
    if isinstance(fits, Mapping):
        named = dict(fits)
    elif isinstance(fits, Iterable):
        named = _named_by_model(list(fits))
    if not named:
        raise ModelError("compare takes a list or a dict of fits, as in jf.compare([first, second]).")
    _require_comparable(named)
    table = pd.DataFrame(
        [(fit.loglik, fit._estimate.effective, str(fit.status)) for fit in named.values()],
        pd.Index(list(named), name="model", tupleize_cols=False),
        ["loglik", "parameters", "status"],
    )
    failed = table["status"] == Status.NOT_CONVERGED
    cautions = []
    if failed.any():
        cautions.append(
            caution(
                "no_criteria",
                "These fits are not_converged, and so have no AIC or BIC: {models}.",
                paper="These models did not converge, and so have no AIC or BIC: {models}.",
                models=", ".join(map(str, table.index[failed])),
            )
        )
    if len({group.laplace for fit in named.values() for group in fit._estimate.groups}) > 1:
        cautions.append(_two_methods_caution())
    warn(*cautions)
    for name, fit in named.items():
        cautions += [
            caution("in_fit", "{model}: {caution}", model=str(name), caution=own) for own in fit._estimate.warnings
        ]
    cautions += [note for fit in named.values() for note in cautions_among(fit._estimate.notes)]
    if _are_pseudo_likelihoods(named.values()):
        table["design_effect"] = [_design_effect(fit) for fit in named.values()]
        table["design_aic"] = 2 * table["parameters"] * table["design_effect"] - 2 * table["loglik"]
        table["delta_design_aic"] = table["design_aic"] - table["design_aic"].min()
        notes = [information("design_aic", _DESIGN_AIC, paper=_DESIGN_AIC), *cautions]
        return described(table[list(_DESIGN_COLUMNS)], "compare", _DESIGN_COLUMNS, notes=notes)
    # A table of counts does not reveal its late entrants, so two layouts of one study can differ in their numbers of
    # couples. BIC needs the same number for all the fits.
    couples = max(fit.n_couples for fit in named.values())
    for name, penalty in (("aic", 2), ("bic", np.log(couples))):
        table[name] = (penalty * table["parameters"] - 2 * table["loglik"]).mask(failed)
        table[f"delta_{name}"] = table[name] - table[name].min()
    return described(table[list(_COLUMNS)], "compare", _COLUMNS, notes=cautions)


def _are_pseudo_likelihoods(fits: Collection[Fit]) -> bool:
    """True if these fits must be compared as pseudo-likelihoods, with design effects.

    A fit that ignores the dependence of a couple's attempts is a pseudo-likelihood by itself. But beside a fit that
    models the dependence, it is the true likelihood of the special case of independence. So all the fits must be
    pseudo-likelihoods.
    """
    return all(fit._estimate.pseudo for fit in fits)


def _design_effect(fit: Fit) -> float:
    if fit.status == Status.NOT_CONVERGED:
        return np.nan
    require_variation(fit._estimate, "A design-based AIC")
    return mean_design_effect(fit._estimate, fit._data("A design-based AIC"))


def _two_methods_caution() -> Note:
    return caution(
        "two_methods",
        "Some of these fits are by quadrature and some by Laplace's approximation, whose error counts in their "
        "differences. It is small unless groups have few conceptions. To compare like with like, use {lr_test}, or "
        "give every model all the grouping factors and hold the unwanted variances at 0 with {fixed}.",
        paper="Some log-likelihoods were computed by quadrature, and others by Laplace's approximation.",
        lr_test=call("jf.lr_test"),
        fixed=keyword("fixed"),
    )


def _named_by_model(fits: list[Any]) -> dict[Any, Any]:
    """Name each fit after its model, showing the arguments that are not at their defaults."""
    named, seen = {}, Counter[str]()
    for place, fit in enumerate(fits):
        name = f"item {place}"
        if isinstance(fit, Fit):
            held = ", ".join(f"{key}={value:g}" for key, value in fit._estimate.held.items())
            name = as_written(fit.model) + (f" with {held}" if held else "")
            if fit._estimate.penalty:
                name += ", penalised"
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} #{seen[name]}"] = fit
    return named


def _require_comparable(fits: Mapping[Any, Any]) -> None:
    """Refuse log-likelihoods that are not of the same observations."""
    for name, fit in fits.items():
        if isinstance(fit, Pooled):
            raise ModelError(
                f"{name} is pooled over imputations, and so has no log-likelihood. Test the terms in which the models "
                f"differ with the larger one's {call('wald_test()')}."
            )
        if not isinstance(fit, Fit):
            raise ModelError(f"{name} must be a fit, as from jf.fit(model, study), not a {type(fit).__name__}.")
        if np.isnan(fit.loglik) and fit.status != Status.NOT_CONVERGED:
            raise ModelError(
                f"{name} was not fitted to data, so it has no log-likelihood. Use jf.fit, with {keyword('fixed')}."
            )
    (first, first_fit), *others = fits.items()
    first_fingerprint = _fingerprint(first_fit)
    for name, fit in others:
        if bool(fit._estimate.structure.reasons) != bool(first_fit._estimate.structure.reasons):
            raise ModelError(
                f"Only one of {first} and {name} models leaving too, so their likelihoods are of different outcomes. "
                "Put jf.Exits around both: with informative=False, it keeps the inner model's own estimates."
            )
        if fit._estimate.stopping != first_fit._estimate.stopping:
            raise ModelError(
                f"{first} and {name} assume different chances of stopping, among which the data cannot choose. Give "
                f"both studies the same {keyword('stopping')}, and report the others as sensitivity analyses."
            )
        # Weights have a mean of 1, so a pseudo-log-likelihood's scale is its number of couples.
        rescaled = _are_pseudo_likelihoods([first_fit, fit]) and not np.isclose(
            first_fit.n_couples, fit.n_couples, rtol=1e-9
        )
        if _fingerprint(fit) != first_fingerprint or _dropped_different_couples(first_fit, fit) or rescaled:
            sizes = [
                f"{counted(f.n_couples, 'couple')} and {counted(f.n_events, 'conception')}" for f in (first_fit, fit)
            ]
            raise ModelError(
                f"The fits are of different couples, times or designs: {first} has {sizes[0]}, and {name} has "
                f"{sizes[1]}. Fit both to one study. With {keyword('missing', 'drop')}, each model loses the couples "
                f"who lack its own covariates: keep those with all of them, by {keyword('subset')}."
            )
        if fit._estimate.structure.exact_times != first_fit._estimate.structure.exact_times:
            raise ModelError(
                f"{first} and {name} do not take the same times as exact, and a density cannot be compared with a "
                f"probability. For GammaExponential on whole cycles, leave {keyword('exact')} out."
            )
        if fit._estimate.structure.last_exit != first_fit._estimate.structure.last_exit:
            raise ModelError(
                f"Only one of {first} and {name} counts those who failed the last cycle as having stayed after it. If "
                "its formula for leaving gives that cycle a parameter of its own, as C(cycle) does, add a term such as "
                "I(cycle == 12) for the last cycle to the other's. If it was saved by an earlier version, fit it again."
            )


def _fingerprint(fit: Fit) -> str | None:
    return fit._estimate.fingerprint if fit._cohort is None else fingerprint(fit._cohort)


def _dropped_different_couples(one: Fit, other: Fit) -> bool:
    """True if missing values removed different couples from one study, even though the outcomes total the same."""
    if one._fit_data is None or other._fit_data is None or one._fit_data.study is not other._fit_data.study:
        return False
    first, second = one._fit_data.cohort, other._fit_data.cohort
    return not (np.array_equal(first.places, second.places) and np.array_equal(first.couples.time, second.couples.time))


def _penalised_logliks(smaller: Fit, larger: Fit) -> tuple[float, float]:
    """The two log-likelihoods that the test compares.

    Both include the larger model's penalty, if there is one, so that the test agrees with that model's profile
    intervals.
    """
    small, large = smaller._estimate, larger._estimate
    if not (small.penalised or large.penalised):
        return small.loglik, large.loglik
    if (small.penalty == FIRTH) != (large.penalty == FIRTH):
        raise ModelError(f"Only one of the fits has Firth's penalty. {_SAME_PENALTY}")
    if extra := [name for name in small.names if name not in large.names]:
        raise ModelError(
            f"A penalised test holds the larger model's extra parameters at 0, so it must have all of the smaller's, "
            f"and it lacks {extra[0]!r}. Write the larger model as the smaller one with more terms."
        )
    # Firth's penalty depends on the design matrix, so the null fit must use the larger one (Heinze and Schemper 2002).
    if large.penalty == FIRTH:
        return _refitted_logliks(small, larger, "A test under Firth's penalty")
    return _logliks_under_prior(small, large)


def _refitted_logliks(small: Estimate, larger: Fit, what: str) -> tuple[float, float]:
    """The larger model's maximum with its extra parameters at their null values, and its maximum with them free.

    Both include any penalty.
    """
    fit_data = larger._data(what)
    held = {
        k: small.held.get(it.name, it.null or 0.0)
        for k, it in enumerate(larger._estimate.parameters)
        if it.name in small.held or it.name not in small.names
    }
    (solution,) = maximise([fit_data.request(held=held)], fit_data.workers)
    if solution is None or solution.states.max() == NOT_CONVERGED:
        raise ModelError(
            f"The larger model has no maximum with its extra parameters at 0. Use its {call('wald_test()')}."
        )
    return solution.loglik, fit_data.solution.loglik


def _logliks_under_prior(small: Estimate, large: Estimate) -> tuple[float, float]:
    """Each log-likelihood plus the log density of the larger fit's normal prior, up to a common constant."""
    small_precision, precision = (
        np.diag(0 * it.fixed) if it.precision is None else it.precision for it in (small, large)
    )
    shared, free = np.array([large.names.index(name) for name in small.names]), ~small.fixed
    if not np.allclose(small_precision[free], precision[np.ix_(shared[free], shared)], rtol=1e-9, atol=0):
        raise ModelError(f"The fits have different priors. {_SAME_PENALTY}")
    null = np.array([parameter.null or 0.0 for parameter in large.parameters])
    null[shared] = small.values
    # A parameter with no prior may be infinite, and would turn the quadratic form into NaN.
    at_null, at_full = (np.where(precision.any(1), values, 0) for values in (null, large.values))
    return small.loglik - at_null @ precision @ at_null / 2, large.loglik - at_full @ precision @ at_full / 2
