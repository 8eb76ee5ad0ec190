"""The score test of proportionality, against R (sensitivity_reference.R)."""

import numpy as np
import pandas as pd
import pytest
from paper.cohort import cycles, imputed, study
from paper.exported import rows_of
from pytest import approx
from scipy import stats

import jaxfecund as jf


def logit(formula, own=None, **options):
    return jf.fit(jf.HazardRegression(formula, link="logit", **options), own or study())


@pytest.mark.parametrize(
    ("case", "formula", "baseline", "term", "df"),
    [
        ("levels", "tea + age", "cycle", "tea", 2),
        ("constant baseline", "tea + age", "constant", "age", 1),
        ("constant baseline", "tea + I(1e6 + age / 1000) + log(cycle)", "constant", "age", 1),
        ("grouped baseline", "stress", [1, 3], "stress", 1),
        ("square", "age + I(age**2)", "cycle", "age", 2),
        ("product", "age * bmi", "cycle", "age:bmi", 1),
    ],
)
def test_it_is_raos_test(reference, case, formula, baseline, term, df):
    test, expected = logit(formula, baseline=baseline).proportionality(term), reference[case]["statistic"].item()
    assert (test.statistic, test.df, test.p_value) == approx((expected, df, stats.chi2.sf(expected, df)), rel=1e-4)


def test_under_the_log_link_it_differs_from_glms_only_by_the_information(reference):
    test = jf.fit(jf.HazardRegression("tea + parous"), study()).proportionality("tea")
    assert test.statistic == approx(reference["log link"]["statistic"].item(), rel=0.05)


def test_weights_take_the_sandwich_and_clusters_take_f(reference):
    expected = reference["weighted score"]["statistic"].item()
    assert logit("tea + bmi", study(weights="weight")).proportionality("tea").statistic == approx(expected, rel=1e-4)
    test = logit("tea + bmi", study(cycles().assign(site=cycles().id), weights="weight", cluster="site"))
    f = expected * 698 / (2 * 699)  # from Hotelling's T² of 700 pairs of scores
    assert vars(test.proportionality("tea")) == approx(
        {"statistic": f, "df": 2, "denominator_df": 698, "p_value": stats.f.sf(f, 2, 698)}, 1e-4
    )


def test_imputations_are_pooled_by_d1(reference, tmp_path):
    test = logit("tea + bmi", study(imputed(), imputation="imp")).proportionality("tea")
    assert test.statistic == approx(reference["pooled score"]["statistic"].item(), rel=1e-4)
    jf.export({"tea": test}, tmp_path / "tests.html")
    assert rows_of(tmp_path / "tests.html")[1][0] == "tea"


def test_a_last_cycle_in_which_all_conceive_leaves_the_test_free_of_the_origin():
    last = pd.DataFrame({"time": [1, 1, 2, 2, 3, 3, 4, 4], "x": [0, 1] * 4, "n": [40, 20, 25, 22, 10, 20, 1, 1]})
    own = jf.Study.from_couples(last.assign(z=5 - 2 * last.x), time="time", event=True, counts="n")
    with pytest.warns(jf.FitWarning):
        first, second = (jf.fit(jf.HazardRegression(name), own).proportionality(name).statistic for name in "xz")
    assert first == approx(second, rel=1e-4)


@pytest.mark.slow
def test_with_a_frailty_it_is_close_to_the_likelihood_ratio():
    truth = {"Intercept": -1.4, "x": -0.4, "x:log(cycle)": 0.15, "variance": 0.5}
    couples = {"x": np.arange(8000) % 2}
    data = jf.simulate(jf.GammaFrailty("x + x:log(cycle)"), truth, couples, cycles=8, seed=1)
    own = jf.Study.from_couples(data, time="time", event="event")
    smaller, larger = (jf.fit(jf.GammaFrailty(it), own) for it in ("x + log(cycle)", "x * log(cycle)"))
    test = jf.fit(jf.GammaFrailty("x"), own).proportionality("x")
    assert test.statistic == approx(jf.lr_test(smaller, larger).statistic, rel=0.25)


def test_what_has_no_test_is_refused_with_the_reason(smoking):
    changing = logit("parous + parous:log(cycle)")
    for fit, term, reason in [
        (changing, "parous", "already lets this effect change"),
        (changing, "parous:log(cycle)", "already changes"),
        (changing, "cycle[1]", "no covariate of the main formula"),
        (changing.bootstrap(2, seed=1), "parous", "in which the effect is constant"),
        (jf.fit(jf.BetaGeometric("smoker"), smoking), "smoker", "no covariate's effect can change"),
    ]:
        with pytest.raises(jf.ModelError, match=reason):
            fit.proportionality(term)
