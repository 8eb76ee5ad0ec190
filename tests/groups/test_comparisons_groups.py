"""Likelihood-ratio tests, profiles, AIC, many fits and pooling, for models with clinics and donors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def logistic(formula, link="logit", baseline="constant"):
    return jf.HazardRegression(formula, link=link, baseline=baseline)


def study_of(clinics=10, size=40, seed=1):
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(clinics), size)
    doctor, treated = rng.integers(3, size=len(clinic)), rng.integers(2, size=len(clinic))
    effects = rng.normal(0, 0.6, clinics)[clinic] + rng.normal(0, 0.4, (clinics, 3))[clinic, doctor]
    time = rng.geometric(expit(-1.2 + 0.3 * treated + effects))
    columns = {"clinic": clinic, "doctor": doctor, "name": 3 * clinic + doctor, "donor": np.arange(len(clinic)) % 7}
    frame = pd.DataFrame(columns).assign(treated=treated, time=np.minimum(time, 6), event=time <= 6)
    return jf.Study.from_couples(frame, time="time", event="event")


@pytest.fixture(scope="module")
def study():
    return study_of()


@pytest.mark.parametrize(
    ("smaller", "larger", "tested"),
    [
        ("treated", "treated + (1 | clinic)", "variance[clinic]"),
        ("(1 | clinic)", "(1 | clinic/doctor)", "variance[clinic:doctor]"),
        ("(1 | name)", "(1 | clinic/doctor)", "variance[clinic]"),
    ],
)
def test_a_variance_of_0_is_a_bound(study, smaller, larger, tested):
    small, large = (jf.fit(logistic(formula), study) for formula in (smaller, larger))
    test, held = jf.lr_test(small, large), jf.fit(large.model, study, fixed={tested: 0})
    assert test.statistic == pytest.approx(2 * (large.loglik - held.loglik), abs=1e-5)
    assert (test.df, test.p_value) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1) / 2))


def test_it_is_a_bound_beside_a_free_baseline_too(study):
    small, large = (jf.fit(logistic(formula, baseline="cycle"), study) for formula in ("1", "(1 | clinic)"))
    test = jf.lr_test(small, large)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        (logistic("(1 | donor)"), logistic("treated + (1 | clinic)")),
        (logistic("(1 | clinic)"), logistic("treated", baseline="cycle")),
        (logistic("(1 | clinic)"), logistic("treated + (1 | clinic)", link="cloglog")),
    ],
)
def test_models_with_other_groups_are_not_nested(study, smaller, larger):
    with pytest.raises(jf.ModelError, match="not a special case"):
        jf.lr_test(jf.fit(smaller, study), jf.fit(larger, study))


def test_the_error_of_laplace_s_approximation_is_no_evidence():
    study, both = study_of(clinics=150, size=3), logistic("(1 | clinic) + (1 | donor)")
    small, large = jf.fit(logistic("(1 | clinic)"), study), jf.fit(both, study)
    held = jf.fit(both, study, fixed={"variance[donor]": 0})
    assert abs(small.loglik - held.loglik) > 0.1
    assert jf.lr_test(small, large).statistic == pytest.approx(2 * (large.loglik - held.loglik), abs=1e-5)
    with pytest.warns(jf.FitWarning, match="some by Laplace"):
        assert jf.compare([small, large])["parameters"].tolist() == [2, 3]


@pytest.fixture(scope="module")
def huge_clinics():
    """Eight clinics so large that their log odds are known, and are a sample from a normal regression."""
    odds, treated = np.array([-0.9, 0.3, -0.4, 0.2, -0.1, 0.9, 0.1, 0.4]), np.arange(8) % 2
    conceived = np.rint(1e5 * expit(odds))
    rows = pd.DataFrame({"clinic": range(8), "treated": treated, "time": 1})
    frame = pd.concat([rows.assign(event=1, n=conceived), rows.assign(event=0, n=1e5 - conceived)], ignore_index=True)
    odds = logit(conceived / 1e5)
    return jf.Study.from_couples(frame, time="time", event="event", counts="n"), odds[1::2], odds[::2]


def test_a_treatment_by_clinic_gets_the_t_test_of_the_clinics(huge_clinics):
    study, treated, control = huge_clinics
    small, large = (jf.fit(logistic(formula), study) for formula in ("(1 | clinic)", "treated + (1 | clinic)"))
    test, expected = jf.lr_test(small, large), stats.ttest_ind(treated, control)
    assert (test.p_value, test.denominator_df) == (pytest.approx(expected.pvalue, rel=0.01), 6)
    limits = large.conf_int(method="profile").loc["treated"]
    np.testing.assert_allclose(limits, expected.confidence_interval(), atol=0.002)


def test_the_variance_s_default_interval_is_the_chi_square_interval_of_the_clinics(huge_clinics):
    study, treated, control = huge_clinics
    limits = jf.fit(logistic("treated + (1 | clinic)"), study).conf_int().loc["variance[clinic]"]
    squares = 4 * (treated.var() + control.var())
    np.testing.assert_allclose(limits, squares / stats.chi2.ppf([0.975, 0.025], 6), rtol=0.005)


def test_a_treatment_by_couple_gets_the_chi_square(study):
    test = jf.lr_test(*(jf.fit(logistic(it), study) for it in ("(1 | clinic)", "treated + (1 | clinic)")))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1), rel=0.02)


def test_saved_fits_are_compared_only_if_they_share_a_method(study, tmp_path):
    fits = [jf.fit(logistic(it), study) for it in ("(1 | clinic)", "treated + (1 | clinic)", "(1 | clinic/doctor)")]
    for k, fit in enumerate(fits):
        fit.save(tmp_path / f"{k}.json")
    small, large, nested = (jf.load(tmp_path / f"{k}.json") for k in range(3))
    assert jf.lr_test(small, large).p_value == pytest.approx(jf.lr_test(*fits[:2]).p_value)
    with pytest.raises(jf.ModelError, match="Laplace's approximation against one by quadrature"):
        jf.lr_test(small, nested)


def test_many_fits_are_the_single_ones(study):
    models = [logistic(it) for it in ("treated + (1 | clinic)", "treated", "(1 | clinic) + (1 | donor)")]
    for model, fit in zip(models, jf.fit_many(models, study), strict=True):
        np.testing.assert_allclose(fit.params, jf.fit(model, study).params, atol=1e-4)


def test_pooling_keeps_the_few_degrees_of_freedom_of_the_clinics():
    fits = jf.fit_many(logistic("treated + (1 | clinic)"), [study_of()] * 3)
    table = jf.pool(fits).table()
    # Barnard and Rubin's figure where nothing is missing, from 9 complete degrees of freedom.
    assert table.at["Intercept", "df"] == pytest.approx(9 * 10 / 12, rel=0.15)
    assert table.at["treated", "df"] > 300
