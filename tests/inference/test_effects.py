"""Contrasts, standardized curves, the delta method and Wald tests, against sums done by hand."""

from pathlib import Path
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxfecund as jf

Z = NormalDist().inv_cdf(0.975)
ROWS = pd.read_csv(Path(__file__).parent / "survey_reference.csv")
COUPLES = ROWS.groupby("couple").last().assign(group=lambda frame: np.array(list("abc"))[frame.index % 3])
LIMITS = ["estimate", "lower", "upper"]


def fitted(model, frame=COUPLES, **design):
    return jf.fit(model, jf.Study.from_couples(frame, time="cycle", event="pregnant", **design))


def one_cycle(model, **groups):
    """Each group is (conceived, all)."""
    rows = [(name, event, n) for name, (k, size) in groups.items() for event, n in ((1, k), (0, size - k))]
    frame = pd.DataFrame(rows, columns=["group", "pregnant", "n"]).assign(cycle=1)
    return fitted(model, frame, counts="n")


def gradient_of(function, fit):
    x = fit.params.to_numpy()
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


def ratio_by_hand(fit, log_ratio):
    gradient = gradient_of(log_ratio, fit)
    se = np.sqrt(gradient @ fit.cov.to_numpy() @ gradient)
    return np.exp(log_ratio(fit.params.to_numpy()) + Z * se * np.array([0, -1, 1]))


@pytest.fixture(scope="module")
def interaction():
    return fitted(jf.HazardRegression("smoker * age", baseline="constant"))


@pytest.fixture(scope="module")
def curved():
    return fitted(jf.HazardRegression("C(group, reference='b') + rcs(age, 3) + center(weight)", baseline="constant"))


@pytest.fixture(scope="module")
def separated():
    with pytest.warns(jf.FitWarning, match="infinite"):
        return one_cycle(jf.HazardRegression("group", baseline="constant"), a=(0, 10), b=(30, 100), c=(15, 100))


def test_a_contrast_of_two_groups_is_the_risk_ratio_with_katzs_interval():
    fit = one_cycle(jf.HazardRegression("group", baseline="constant"), a=(20, 100), b=(30, 100), c=(15, 100))
    result = fit.contrast({"group": ["c", "b"]}, reference={"group": "b"})
    se = np.sqrt(1 / 15 - 1 / 100 + 1 / 30 - 1 / 100)
    np.testing.assert_allclose(result[LIMITS], [0.5 * np.exp(Z * se * np.array([0, -1, 1])), [1, 1, 1]], rtol=1e-5)
    assert set(result.measure) == {"fecundability ratio"}


def test_a_ratio_within_a_stratum(interaction):
    result = interaction.contrast({"smoker": 1, "age": [1.5]}, reference={"smoker": 0})
    np.testing.assert_allclose(result[LIMITS].iloc[0], ratio_by_hand(interaction, lambda x: x[1] + 1.5 * x[3]), 1e-7)
    with pytest.raises(jf.DataError, match="also needs a value for .*age"):
        interaction.contrast({"smoker": 1}, reference={"smoker": 0})


def test_a_splines_contrast_is_the_ratio_of_the_hazards(curved):
    ages = [-2, 0.3, 1]
    hazard = curved.predict({"age": ages, "group": "a", "weight": 1}, 1).estimate
    result = curved.contrast({"age": ages}, reference={"age": 0.3})
    np.testing.assert_allclose(result.estimate, hazard / hazard[1], rtol=1e-9)


def test_one_row_of_new_data_is_that_row_among_all(curved):
    frame, reference = COUPLES[["group", "age", "weight"]], {"group": "b", "age": 0, "weight": 1}
    for ask in (
        lambda rows: curved.predict(rows, 3),
        lambda rows: curved.contrast(rows, reference=reference),
        lambda rows: curved.standardize(rows[["group", "age"]], cycles=3),
    ):
        np.testing.assert_allclose(ask(frame.iloc[[7]])[LIMITS], ask(frame.iloc[:20])[LIMITS].iloc[[7]], rtol=1e-9)
        with pytest.raises(jf.DataError, match="'z'"):
            ask(frame.iloc[[7]].assign(group="z"))


def test_an_unknown_level_is_placed_in_newdata(curved):
    with pytest.raises(jf.DataError, match=r"'z' in 1 row \(2\)"):
        curved.predict({"group": ["a", "b", "z"], "age": 0, "weight": 1}, [3, 6])


def test_a_misspelt_covariate_does_not_cancel_in_silence(curved):
    for newdata in ({"age": [1], "weihgt": [2]}, pd.DataFrame({"age": [1], "weihgt": [2]})):
        with pytest.raises(jf.DataError, match="Did you mean 'weight'"):
            curved.contrast(newdata, reference={"age": 0, "weight": 1})
    with pytest.raises(jf.DataError, match="Did you mean 'weight'"):
        curved.standardize({"weihgt": [1, 2]})
    assert "label" in curved.contrast(pd.DataFrame({"age": [1], "label": ["old"]}), reference={"age": 0})


@pytest.mark.slow
def test_with_no_ratio_in_the_model_the_first_cycles_are_compared(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker", link="inverse"), smoking)
    result = fit.contrast({"smoker": 1}, reference={"smoker": 0})
    assert result.estimate.item() == pytest.approx(2.450845 / (2.450845 + 1.175078), rel=1e-5)
    np.testing.assert_allclose(result[LIMITS].iloc[0], ratio_by_hand(fit, lambda x: -np.log1p(x[1] / x[0])), 1e-6)
    assert "first cycle" in result.measure.item()


def test_a_trials_contrast_is_its_ratio():
    table = jf.datasets.insemination()
    study = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
    fit = jf.fit(jf.AlternatingBeta("frozen"), study)
    result = fit.contrast({"frozen": 1}, reference={"frozen": 0})
    np.testing.assert_allclose(result[LIMITS].iloc[0], 0.41229 * np.exp(Z * 0.2285 * np.array([0, -1, 1])), 5e-4)
    with pytest.raises(jf.ModelError, match="no couples"):
        fit.standardize({"frozen": [0, 1]})


def test_only_the_covariates_that_differ_decide_the_measure():
    params = {"Intercept": -1, "age": -0.1, "smoker": -0.5, "variance": 0.5}
    params |= {"sterile.Intercept": -2, "sterile.smoker": 0.4, "sterile.site": 0.3}
    fit = jf.from_params(jf.GammaFrailty("age + smoker", sterile="smoker + site"), params)
    reference = {"age": 0, "smoker": 0, "site": 0}
    age, smoker, site = (fit.contrast(reference | {name: 1}, reference=reference).iloc[0] for name in reference)
    assert (age.estimate, age.measure) == (pytest.approx(np.exp(-0.1)), "couple-specific hazard ratio")
    assert smoker.estimate == pytest.approx(np.exp(-0.5)) and "among the fertile" in smoker.measure
    assert site.estimate == pytest.approx(expit(1.7) / expit(2)) and "first cycle" in site.measure


def test_under_separation_only_what_the_data_hold_has_an_interval(separated):
    result = separated.contrast({"group": ["a", "c"]}, reference={"group": "b"})
    se = np.sqrt(1 / 15 - 1 / 100 + 1 / 30 - 1 / 100)
    np.testing.assert_allclose(result[LIMITS], [[0, np.nan, np.nan], 0.5 * np.exp([0, -Z * se, Z * se])], rtol=1e-5)
    curves = separated.standardize({"group": ["b", "a", "c"]}, cycles=1)
    np.testing.assert_allclose(curves.difference, [0, -0.3, -0.15], atol=1e-6)
    assert curves.difference_lower.isna().tolist() == curves.ratio_lower.isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_delta_under_separation(separated):
    held = separated.delta(lambda p: p["group[T.c]"] - p["group[T.b]"])
    assert (held.estimate, held.se) == pytest.approx((np.log(0.5), np.sqrt(0.08)), rel=1e-5)
    with pytest.warns(jf.FitWarning, match="'Intercept', with no standard error"):
        lost = separated.delta(lambda p: {"log": p["Intercept"], "chance": jnp.exp(p["Intercept"])})
    assert lost.estimate.tolist() == [-np.inf, 0] and lost.se.isna().all()


def test_delta_lets_a_parameter_on_its_bound_vary():
    frame = pd.DataFrame({"cycle": [1, 2, 3, 3], "pregnant": [1, 1, 1, 0], "n": [20, 24, 22, 34]})
    with pytest.warns(jf.FitWarning, match="boundary"):
        fit = fitted(jf.BetaGeometric(), frame, counts="n")
    assert fit.delta(lambda p: p["Intercept"]).se == pytest.approx(0.145031, rel=1e-5)
    shape = fit.delta(lambda p: p["shape"])
    assert (shape.lower, shape.upper) == pytest.approx((0, fit.conf_int().upper["shape"]), abs=1e-4)


def test_delta_by_hand(interaction):
    result = interaction.delta(lambda p: p["smoker"] / p["age"], level=0.9)
    gradient = gradient_of(lambda x: x[1] / x[2], interaction)
    assert result.se == pytest.approx(np.sqrt(gradient @ interaction.cov.to_numpy() @ gradient), rel=1e-6)
    assert result.upper == pytest.approx(result.estimate + 1.6448536 * result.se)
    assert len(interaction.delta(lambda p: jnp.exp(p["age"] * jnp.arange(3)))) == 3


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda p: np.exp(p["age"]), "jax.numpy"), (lambda p: p["aeg"], "Did you mean 'age'"), ("age", "a function")],
)
def test_delta_explains_its_refusals(interaction, function, words):
    with pytest.raises(jf.ModelError, match=words):
        interaction.delta(function)


def test_wald_test_of_a_term_whatever_its_coding(curved):
    names = [name for name in curved.params.index if name.startswith("C(")]
    b = curved.params[names].to_numpy()
    statistic = b @ np.linalg.solve(curved.cov.loc[names, names], b)
    recoded = fitted(jf.HazardRegression("group + rcs(age, 3) + center(weight)", baseline="constant"))
    for test in (curved.wald_test('C(group, reference="b")'), recoded.wald_test("group")):
        assert (test.statistic, test.df, test.p_value) == pytest.approx((statistic, 2, np.exp(-statistic / 2)), 1e-5)


def test_standardized_risks_in_one_cycle_have_the_two_sample_interval():
    fit = one_cycle(jf.HazardRegression("group", baseline="constant"), a=(30, 100), b=(30, 200))
    row = fit.standardize({"group": ["a", "b"]}, cycles=1).iloc[1]
    assert row.difference_lower == pytest.approx(-0.15 - Z * np.sqrt(0.3 * 0.7 / 100 + 0.15 * 0.85 / 200), rel=1e-5)
    assert row.ratio_upper == pytest.approx(0.5 * np.exp(Z * np.sqrt(2 / 30 - 1 / 100 - 1 / 200)), rel=1e-5)


def gamma_chances(x, smoker, kind, after):
    """For GammaFrailty("smoker + age", sterile=True), at cycle 4."""
    rate = np.exp(x[0] + x[1] * smoker + x[2] * COUPLES.age.to_numpy())
    survival = [x[4] + (1 - x[4]) * (1 + x[3] * rate * t) ** (-1 / x[3]) for t in range(5)]
    return {
        "cumulative": 1 - survival[4] / survival[after],
        "survival": survival[4] / survival[after],
        "hazard": 1 - survival[4] / survival[3],
        "sterile": x[4] / survival[4],
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "after"), [("cumulative", 2), ("survival", 0), ("hazard", 0), ("sterile", 0)])
def test_a_standardized_difference_has_both_sources_of_variance(kind, after):
    rng = np.random.default_rng(5)
    rate = rng.gamma(2, 0.5, 12 * len(COUPLES)) * np.tile(np.exp(-0.6 - 0.5 * COUPLES.smoker - 0.4 * COUPLES.age), 12)
    time = np.where(rng.random(len(rate)) < 0.15, 99, rng.geometric(-np.expm1(-rate)))
    frame = pd.concat([COUPLES] * 12).assign(cycle=np.minimum(time, 30), pregnant=time <= 30)
    fit = fitted(jf.GammaFrailty("smoker + age", sterile=True), frame)
    result = fit.standardize({"smoker": [0, 1]}, cycles=4, kind=kind, after=after)

    def differences(x):
        return np.tile(gamma_chances(x, 1, kind, after) - gamma_chances(x, 0, kind, after), 12)

    x, gradient = fit.params.to_numpy(), gradient_of(lambda x: differences(x).mean(), fit)
    se = np.sqrt(gradient @ fit.cov.to_numpy() @ gradient + differences(x).var(ddof=1) / len(frame))
    np.testing.assert_allclose(result.estimate, [gamma_chances(x, k, kind, after).mean() for k in (0, 1)], 1e-9)
    assert result.difference_upper[1] == pytest.approx(differences(x).mean() + Z * se, rel=1e-6)
    assert (result.lower < result.estimate).all() and (result.estimate < result.upper).all()


def test_in_a_survey_a_standardized_risk_has_the_variance_of_its_linearisation():
    design = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
    fit = fitted(jf.HazardRegression("smoker + age", link="logit", baseline="constant"), **design)
    x, w = fit.params.to_numpy(), COUPLES.weight.to_numpy() / COUPLES.weight.sum()
    columns = np.column_stack([np.ones(len(COUPLES)), COUPLES.smoker, COUPLES.age])
    hazard, cycles = expit(columns @ x), COUPLES.cycle.to_numpy()
    scores = columns * (w * (COUPLES.pregnant.to_numpy() - cycles * hazard))[:, None]
    information = (columns.T * w * cycles * hazard * (1 - hazard)) @ columns

    def risks(x):
        return 1 - expit(-x[0] - x[1] - x[2] * columns[:, 2]) ** 3

    mean = w @ risks(x)
    linear = w * (risks(x) - mean) + scores @ np.linalg.solve(information, gradient_of(lambda x: w @ risks(x), fit))
    totals = pd.Series(linear, COUPLES.index).groupby([COUPLES.stratum, COUPLES.psu]).sum()
    se = np.sqrt(5 * totals.groupby(level=0).var().sum()) / -((1 - mean) * np.log(1 - mean))
    expected = 1 - (1 - mean) ** np.exp(stats.t.ppf(0.975, 24) * se * np.array([0, -1, 1]))
    np.testing.assert_allclose(fit.standardize({"smoker": 1}, cycles=3)[LIMITS].iloc[0], expected, rtol=1e-6)


@pytest.mark.slow
def test_an_average_over_a_current_duration_sample_is_that_of_couples_who_start():
    # Half of those who start are older. They wait 8 cycles and not 2, so they are four fifths of the sample.
    rng = np.random.default_rng(1)
    older = (rng.random(20_000) < 0.8) * 1
    frame = pd.DataFrame({"older": older, "smoker": np.arange(20_000) % 2, "pregnant": 1})
    frame["cycle"] = rng.geometric(np.where(older, 1 / 8, 1 / 2))
    model = jf.HazardRegression("smoker + older", link="logit", baseline="constant")
    average = fitted(model, frame, design="current_duration").standardize({"smoker": 0}, cycles=1)
    assert average.estimate.item() == pytest.approx((1 / 8 + 1 / 2) / 2, abs=0.01)
