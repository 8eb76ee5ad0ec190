"""Weights, clusters and strata. R's figures come from survey_reference.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, expit

import jaxfecund as jf

HERE = Path(__file__).parent
ROWS = pd.read_csv(HERE / "survey_reference.csv")
R = json.loads((HERE / "survey_reference.json").read_text())
SURVEY = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
DESIGNS = {
    "weights": {"weights": "weight"},
    "strata": {"weights": "weight", "survey_strata": "stratum"},
    "clusters": SURVEY,
    "subset": SURVEY | {"subset": "chosen"},
    "varying": {"weights": "varying"},
    "vcovCL couple": {},
    "vcovCL psu": {"cluster": "psu"},
}
LINKS = ["log", "logit", pytest.param("cloglog", marks=pytest.mark.slow)]


def fit_rows(link="log", rows=ROWS, covariance="robust", **design):
    study = jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="pregnant", **design)
    return jf.fit(jf.HazardRegression("smoker + age", link=link), study, covariance=covariance)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("link", LINKS)
def test_standard_errors_are_those_of_svyglm_and_vcovcl(link, design):
    fit, expected = fit_rows(link, **DESIGNS[design]), R[f"{link} {design}"]
    np.testing.assert_allclose(fit.params, expected["params"], atol=1e-6)
    np.testing.assert_allclose(fit.se, expected["se"], rtol=1e-6)
    if "chi_square" in expected:
        test, clustered = fit.wald_test(["smoker", "age"]), "cluster" in DESIGNS[design]
        multiple = 2 * (test.denominator_df + 1) / test.denominator_df if clustered else 1  # of F, in Hotelling's T²
        assert multiple * test.statistic == pytest.approx(expected["chi_square"], rel=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_a_lonely_stratum_is_adjusted_as_in_survey(link):
    with pytest.warns(jf.FitWarning, match="single cluster"):
        fit = fit_rows(link, **SURVEY | {"survey_strata": "lonely"})
    np.testing.assert_allclose(fit.se, R[f"{link} lonely"]["se"], rtol=1e-6)


def test_the_sandwich_is_the_same_by_couple_as_by_cycle():
    couples = ROWS.groupby("couple").last()
    study = jf.Study.from_couples(couples, time="cycle", event="pregnant", **SURVEY)
    np.testing.assert_allclose(jf.fit(jf.HazardRegression("smoker + age"), study).se, R["log clusters"]["se"], 1e-6)


def test_weights_are_not_counts():
    frame = pd.DataFrame({"time": 1, "event": np.arange(400) < 100, "each": 1000})
    for role, variance in (("weights", 0.25 * 0.75 / 399), ("counts", 0.25 * 0.75 / 400_000)):
        study = jf.Study.from_couples(frame, time="time", event="event", **{role: "each"})
        fit = jf.fit(jf.HazardRegression(), study)
        assert 0.25 * fit.se.item() == pytest.approx(np.sqrt(variance), rel=1e-6)  # 0.0217 and 0.000685


@pytest.mark.slow
def test_the_scale_of_the_weights_changes_nothing():
    first, second = (fit_rows(rows=ROWS.assign(weight=ROWS.weight * k), **SURVEY) for k in (1, 1e6))
    for ask in (
        lambda fit: fit.table(),
        lambda fit: fit.standardize({"smoker": [0, 1]}, cycles=4),
        lambda fit: fit.bootstrap(16, seed=1).conf_int(),
    ):
        pd.testing.assert_frame_equal(ask(first), ask(second), rtol=1e-6)


def test_counted_and_weighted_rows_are_repeated_weighted_rows():
    couples = ROWS.groupby("couple").last().assign(count=lambda frame: 1 + frame.index % 3)
    options = {"time": "cycle", "event": "pregnant", "weights": "weight", "survey_strata": "stratum"}
    counted = jf.Study.from_couples(couples, counts="count", **options)
    repeated = jf.Study.from_couples(couples.loc[couples.index.repeat(couples["count"])], **options)
    first, second = (jf.fit(jf.HazardRegression("smoker + age"), study) for study in (counted, repeated))
    np.testing.assert_allclose(first.se, second.se, rtol=1e-6)
    pd.testing.assert_frame_equal(*(fit.standardize({"smoker": [0, 1]}, cycles=4) for fit in (first, second)))


@pytest.mark.slow
def test_the_sandwich_of_a_current_duration_survey_by_hand():
    rng, n = np.random.default_rng(3), 600
    frame = pd.DataFrame({"time": np.minimum(rng.geometric(rng.beta(2, 8, n)), 24), "weight": rng.uniform(1, 4, n)})
    frame = frame.assign(psu=np.arange(n) // 20, stratum=np.arange(n) // 60)[frame.time < 24]
    study = jf.Study.from_couples(frame, time="time", event=True, design="current_duration", truncate_at=23, **SURVEY)
    fit = jf.fit(jf.BetaGeometric(), study)

    def logliks(x):
        alpha, beta = expit(x[0]) / x[1], expit(-x[0]) / x[1]
        survival = np.exp(betaln(alpha, beta + np.arange(23)) - betaln(alpha, beta))
        return frame.weight.to_numpy() * np.log(survival / survival.sum())[frame.time - 1]

    def slopes(function, x):
        return np.column_stack([(function(x + step) - function(x - step)) / 2e-4 for step in 1e-4 * np.eye(2)])

    x = fit.params.to_numpy()
    bread = np.linalg.inv(slopes(lambda x: slopes(logliks, x).sum(0), x))
    totals = pd.DataFrame(slopes(logliks, x)).groupby([frame.stratum.to_numpy(), frame.psu.to_numpy()]).sum()
    centred = (totals - totals.groupby(level=0).transform("mean")).to_numpy()
    np.testing.assert_allclose(fit.cov, bread @ (3 / 2 * centred.T @ centred) @ bread, rtol=1e-4)


@pytest.mark.parametrize("design", [{"weights": "weight"}, {"cluster": "psu"}, {"survey_strata": "stratum"}])
def test_what_needs_a_likelihood_refuses_and_names_what_is_valid(design):
    fit = fit_rows(covariance=None, **design)
    assert np.isnan(fit.aic) and np.isnan(fit.bic)
    for ask in (
        lambda: fit.conf_int(method="profile"),
        lambda: fit.bootstrap(10, seed=1, kind="parametric"),
        lambda: fit_rows(covariance="observed", **design),
        lambda: fit_rows(covariance="expected", **design),
    ):
        with pytest.raises(jf.ModelError, match="wald_test|bootstrap|resample"):
            ask()


def test_weights_vary_by_cycle_only_in_hazard_regression():
    study = jf.Study.from_cycles(ROWS, couple="couple", cycle="cycle", event="pregnant", weights="varying")
    with pytest.raises(jf.ModelError, match="HazardRegression"):
        jf.fit(jf.GammaFrailty("smoker"), study)


def test_a_survey_takes_t_and_f_on_its_clusters_less_its_strata():
    fit, expected = fit_rows(**SURVEY), R["log clusters"]
    half = stats.t.ppf(0.975, expected["df"]) * expected["se"][-1]
    assert fit.conf_int().loc["age"].tolist() == pytest.approx(expected["params"][-1] + np.array([-half, half]), 1e-5)
    assert fit.wald_test(["smoker", "age"]).p_value == pytest.approx(
        stats.f.sf(expected["chi_square"] / 2 * 23 / 24, 2, 23), 1e-4
    )
    assert "24 degrees of freedom" in fit.summary() and "degrees" not in fit_rows(weights="weight").summary()


def test_a_joint_test_by_the_jackknife_is_hotellings():
    rows = ROWS.assign(site=ROWS.psu % 8)
    study = jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="pregnant", cluster="site")
    fit, names = jf.fit(jf.HazardRegression("smoker + age", baseline="constant"), study), ["smoker", "age"]
    t_squared = fit.params[names] @ np.linalg.solve(fit.cov.loc[names, names], fit.params[names])
    f = t_squared * (8 - 2) / (2 * (8 - 1))
    assert fit.wald_test(names).p_value == pytest.approx(stats.f.sf(f, 2, 8 - 2))
    assert jf.pool([fit, fit]).wald_test(names).statistic == pytest.approx(f)


def test_a_test_of_more_parameters_than_clusters_is_refused():
    study = jf.Study.from_couples(
        ROWS.groupby("couple").last().assign(third=lambda rows: rows.psu % 3),
        time="cycle",
        event="pregnant",
        cluster="third",
    )
    fit = jf.fit(jf.HazardRegression("smoker * age", baseline="constant"), study)
    with pytest.raises(jf.ModelError, match="fewer clusters"):
        fit.wald_test(["Intercept", "smoker", "age", "smoker:age"])


@pytest.mark.parametrize(
    ("exposed", "design", "units"),
    [
        (ROWS.psu == ROWS.psu.min(), {"cluster": "psu"}, "clusters"),
        (ROWS.psu.isin(ROWS.psu.unique()[:2]), SURVEY, "clusters"),
        (ROWS.couple == ROWS.couple[(ROWS.pregnant == 1) & (ROWS.cycle == 3)].min(), {"weights": "weight"}, "couples"),
    ],
    ids=["one cluster", "two clusters", "one couple"],
)
def test_a_sandwich_that_rests_on_two_units_is_withheld(exposed, design, units):
    # A unit with a coefficient of its own has no residual, so the sandwich takes its outcome as known.
    with pytest.warns(jf.FitWarning, match=f"estimates of 'smoker' rest on at most two {units}"):
        fit = fit_rows("logit", ROWS.assign(smoker=1 * exposed), **design)
    assert fit.se[["smoker", "age"]].isna().tolist() == [True, False]
