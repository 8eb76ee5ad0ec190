import json

import numpy as np
import pandas as pd
import pytest
from saved_files import signed
from scipy.stats import chi2

import jaxfecund as jf

# Log-likelihoods of the smoking study, from SciPy.
GEOMETRIC, BETA, BETA_SMOKER, GAMMA_SMOKER = -1137.881739, -1115.754484, -1109.35742, -1109.17202
CONSTANT = jf.HazardRegression(baseline="constant")


def couples(frame, **options):
    return jf.Study.from_couples(frame, time="cycles", event="pregnant", **{"counts": "count"} | options)


@pytest.fixture(scope="module")
def study():
    data = jf.datasets.smoking()
    return couples(data.assign(clean=1 - data.smoker, other=data.index % 2, third=data.index % 3))


@pytest.fixture(scope="module")
def beta(study):
    return jf.fit(jf.BetaGeometric(), study)


@pytest.fixture(scope="module")
def smoker(study):
    return jf.fit(jf.BetaGeometric("smoker"), study)


@pytest.fixture(scope="module")
def gamma(study):
    return jf.fit(jf.GammaFrailty("smoker"), study)


def test_a_covariate_is_tested_by_the_chi_square(beta, smoker):
    test = jf.lr_test(beta, smoker)
    assert (test.statistic, test.df) == (pytest.approx(2 * (BETA_SMOKER - BETA), abs=1e-4), 1)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, 1))


def test_no_heterogeneity_is_on_the_bound_however_it_is_put(study, beta, smoker):
    for null in (jf.fit(jf.BetaGeometric(), study, fixed={"shape": 0}), jf.fit(CONSTANT, study)):
        statistic = 2 * (BETA - GEOMETRIC)
        assert jf.lr_test(null, beta).p_value == pytest.approx(chi2.sf(statistic, 1) / 2, rel=1e-4, abs=0)
        mixture = chi2.sf(2 * (BETA_SMOKER - GEOMETRIC), [1, 2]).mean()
        assert jf.lr_test(null, smoker).p_value == pytest.approx(mixture, rel=1e-4, abs=0)
    inside = jf.lr_test(jf.fit(jf.BetaGeometric(), study, fixed={"shape": 0.1}), beta)
    assert inside.p_value == pytest.approx(chi2.sf(inside.statistic, 1))


@pytest.mark.slow
def test_a_sterile_share_is_on_the_bound(study, beta):
    data = jf.datasets.smoking()
    more = couples(pd.concat([data, pd.DataFrame({"cycles": [12], "pregnant": 0, "count": 90})], ignore_index=True))
    sterile = jf.fit(jf.BetaGeometric(sterile=True), more)
    test = jf.lr_test(jf.fit(jf.BetaGeometric(), more), sterile)
    assert test.statistic == pytest.approx(4.856, abs=1e-3)
    assert test.p_value == pytest.approx(chi2.sf(4.856, 1) / 2, rel=1e-3)
    with pytest.warns(jf.FitWarning, match="conservative"):
        jf.lr_test(jf.fit(CONSTANT, more), sterile)
    with pytest.warns(jf.FitWarning, match="boundary"):
        none = jf.fit(sterile.model, study)
    assert (jf.lr_test(beta, none).statistic, jf.lr_test(beta, none).p_value) == (0, 1)


def test_recoded_covariates_and_free_baselines_are_nested(study, beta, smoker):
    assert jf.lr_test(smoker, jf.fit(jf.BetaGeometric("clean + other"), study)).df == 1
    test = jf.lr_test(beta, jf.fit(jf.HazardRegression(), study))
    assert (test.df, test.p_value) == (10, pytest.approx(chi2.sf(test.statistic, 10)))


def test_pairs_that_are_not_nested_are_refused(study, beta, smoker, gamma):
    unrelated = jf.fit(jf.BetaGeometric("other + third"), study)
    held = jf.fit(jf.BetaGeometric("clean + other"), study, fixed={"shape": 0.1})
    for smaller, larger, reason in (
        (smoker, beta, "3 free parameters"),
        (smoker, gamma, "3 free parameters"),
        (beta, gamma, "distribution of fecundability"),
        (smoker, unrelated, "only the first has 'smoker'"),
        (beta, held, "holds 'shape'"),
    ):
        with pytest.raises(jf.ModelError, match=reason):
            jf.lr_test(smaller, larger)


def test_the_number_of_classes_is_not_tested(study):
    classes = jf.fit(jf.LatentClass(), study)
    with pytest.raises(jf.ModelError, match="number of classes"):
        jf.lr_test(jf.fit(CONSTANT, study), classes)


@pytest.mark.slow
def test_covariates_of_an_absent_frailty_are_not_tested(study):
    with pytest.raises(jf.ModelError, match="two steps"):
        jf.lr_test(jf.fit(CONSTANT, study), jf.fit(jf.BetaGeometric(shape="smoker"), study))


def test_carry_overs_are_nested_only_in_the_free_one():
    study = jf.Study.from_table(
        jf.datasets.insemination(), cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm"
    )
    tied, free, even = (
        jf.fit(jf.AlternatingBeta("frozen", c), study) for c in ("failure_ratio", "free", "even_cycles")
    )
    assert jf.lr_test(tied, free).p_value == pytest.approx(np.exp(433.43886 - 433.93014), rel=1e-4)
    with pytest.raises(jf.ModelError, match="carry-over"):
        jf.lr_test(tied, even)


def test_failed_and_local_fits_are_refused(beta, smoker, tmp_path):
    smoker.save(path := tmp_path / "fit.json")
    saved = json.loads(path.read_text())

    def edited(**changes):
        path.write_text(json.dumps(signed(saved | changes)))
        return jf.load(path)

    failed = edited(parameters=[entry | {"state": "not_converged"} for entry in saved["parameters"]])
    with pytest.raises(jf.ModelError, match="not_converged"):
        jf.lr_test(beta, failed)
    with pytest.warns(jf.FitWarning, match="not_converged"):
        assert jf.compare([beta, failed]).delta_aic.isna().tolist() == [False, True]
    with pytest.raises(jf.ModelError, match="local maximum"):
        jf.lr_test(beta, edited(loglik=-2000.0))


def test_compare_gives_aic_and_bic(beta, smoker, gamma):
    table = jf.compare({"none": beta, "beta": smoker, "gamma": gamma})
    deviance, parameters = -2 * np.array([BETA, BETA_SMOKER, GAMMA_SMOKER]), np.array([2, 3, 3])
    assert table.index.tolist() == ["none", "beta", "gamma"] and set(table.status) == {"converged"}
    for name, penalty in (("aic", 2), ("bic", np.log(586))):
        expected = deviance + penalty * parameters
        np.testing.assert_allclose(table[name], expected, atol=1e-4)
        np.testing.assert_allclose(table[f"delta_{name}"], expected - expected[2], atol=1e-4)
    names = ["BetaGeometric()", "GammaFrailty('smoker')", "BetaGeometric() #2"]
    assert jf.compare([beta, gamma, beta]).index.tolist() == names


@pytest.mark.slow
def test_layouts_of_one_study_compare(study, beta, smoker):
    table = jf.Study.from_table(jf.life_table(study), cycle="cycle", at_risk="at_risk", events="events")
    test = jf.lr_test(jf.fit(jf.BetaGeometric(), table), smoker)
    assert test.statistic == pytest.approx(2 * (BETA_SMOKER - BETA), abs=1e-4)


def test_saved_fits_compare(tmp_path, beta, smoker):
    beta.save(tmp_path / "fit.json")
    assert jf.lr_test(jf.load(tmp_path / "fit.json"), smoker) == jf.lr_test(beta, smoker)
    with pytest.raises(jf.ModelError, match="different couples"):
        jf.compare([jf.load(tmp_path / "fit.json"), jf.fit(beta.model, couples(jf.datasets.smoking().drop(5)))])


@pytest.mark.parametrize("function", [jf.lr_test, lambda *fits: jf.compare(fits)])
def test_what_is_not_comparable_is_refused(function, study, beta, smoker):
    data = jf.datasets.smoking()
    for other, reason in (
        (jf.fit(beta.model, couples(data, censor_at=6)), "different couples"),
        (jf.fit(beta.model, couples(data, counts=None, weights="count")), "different couples"),
        (jf.fit(jf.GammaExponential(exact=True), study, fixed={"variance": 0.3}), "density"),
        (jf.from_params(beta.model, {"alpha": 2, "beta": 6}), "not fitted to data"),
        (beta.model, "must be a fit"),
    ):
        with pytest.raises(jf.ModelError, match=reason):
            function(other, smoker)


def test_dropping_other_couples_with_the_same_outcomes_is_noticed():
    data = jf.datasets.smoking()
    data = pd.concat([data, data], ignore_index=True)
    data = data.assign(x=data.smoker.mask(data.index == 0), z=data.smoker.mask(data.index == len(data) // 2))
    study = couples(data, missing="drop")
    with pytest.raises(jf.ModelError, match="missing='drop'"):
        jf.compare([jf.fit(jf.BetaGeometric(name), study) for name in "xz"])
