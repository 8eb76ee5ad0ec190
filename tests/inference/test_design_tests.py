"""Tests of fit and comparisons under weights, clusters and strata. R's figures come from design_tests_reference.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json
from paper.exported import rows_of
from pytest import approx
from scipy import stats

import jaxfecund as jf

FILE = Path(__file__).parent / "survey_reference.csv"
ROWS = pd.read_csv(FILE)  # 240 couples over up to 4 cycles, in 6 strata of 5 clusters
SURVEY = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
CONSTANT = jf.HazardRegression(baseline="constant", link="logit")


def survey(rows=ROWS, **design):
    return jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="pregnant", **SURVEY | design)


def logistic(formula, study=None, **options):
    return jf.fit(jf.HazardRegression(formula, link="logit"), study or survey(), **options)


def whole_cohort(weights):
    """Observed less expected under a constant hazard, and their variances: by cycle, and then for the rest."""
    hazard, total = weights @ ROWS.pregnant / weights.sum(), weights[ROWS.cycle == 1].sum()
    observed = np.bincount(ROWS.cycle - 1, weights * ROWS.pregnant)
    expected = total * np.append(hazard * (1 - hazard) ** np.arange(4), (1 - hazard) ** 4)
    return np.append(observed, total - observed.sum()) - expected, expected


def at_risk(weights):
    """The same for the couples at risk in each cycle."""
    hazard, trials = weights @ ROWS.pregnant / weights.sum(), np.bincount(ROWS.cycle - 1, weights)
    return np.bincount(ROWS.cycle - 1, weights * ROWS.pregnant) - hazard * trials, trials * hazard * (1 - hazard)


@pytest.mark.parametrize(("column", "counted"), [("weight", whole_cohort), ("varying", at_risk)])
def test_the_test_of_fit_has_rao_and_scotts_correction(column, counted):
    weights = (ROWS[column] / ROWS[column][ROWS.cycle == 1].mean()).to_numpy()
    residuals, variances = counted(weights)
    # A cluster's part in the residuals is how they move, with the hazard estimated again, as its weights grow.
    parts = [(counted(weights * (1 + 1e-6 * (ROWS.psu == psu)))[0] - residuals) / 1e-6 for psu in range(1, 31)]
    parts = (parts / np.sqrt(variances)).reshape(6, 5, -1)
    parts = (parts - parts.mean(1, keepdims=True)).reshape(30, -1)
    effects = np.linalg.eigvalsh(5 / 4 * parts.T @ parts)
    pearson, plain_df = (residuals**2 / variances).sum(), effects.sum() ** 2 / (effects**2).sum()
    statistic, df = pearson / effects.sum(), min((25 * plain_df - 2) / (24 - plain_df), 3)

    test = jf.fit(CONSTANT, survey(weights=column)).goodness_of_fit()
    assert (test.table.observed - test.table.expected).to_numpy() == approx(residuals, abs=1e-5)
    assert (test.chi_square, test.design_effect) == approx((pearson, effects.sum() / 3), rel=1e-4)
    assert (test.statistic, test.df, test.denominator_df) == approx((statistic, df, 24 * df), rel=1e-4)
    assert test.p_value == approx(stats.f.sf(statistic, df, 24 * df), rel=1e-4)


@pytest.mark.slow
def test_exits_in_a_simple_random_sample_have_a_design_effect_of_1():
    # 0.3 conceive in each cycle, and 0.2 of the rest leave. The counts are near to what that leads one to expect.
    frame = pd.DataFrame({"time": [1, 2, 3, 1, 2, 3], "n": [3020, 1660, 945, 1390, 795, 2190]})
    frame = frame.assign(event=[1, 1, 1, 0, 0, 0], why=["", "", "", "left", "left", ""], weight=7.0)
    columns = {"time": "time", "event": "event", "counts": "n", "competing": "why"}
    plain, weighted = (
        jf.fit(jf.Exits(CONSTANT), jf.Study.from_couples(frame, **columns, weights=weights)).goodness_of_fit()
        for weights in (None, "weight")
    )
    assert weighted.chi_square == approx(plain.statistic)
    assert (weighted.design_effect, weighted.df) == approx((1, plain.df), abs=0.02)


def test_a_parameter_for_every_bin_leaves_no_test():
    with pytest.warns(jf.FitWarning, match="no test of fit"):
        test = logistic("1").goodness_of_fit()
    assert test.df == 0 and np.isnan(test.p_value)


def test_aic_and_the_likelihood_ratio_are_those_of_survey():
    small, large = logistic("1"), logistic("smoker + age")
    table = jf.compare([small, large])
    assert table.design_effect.tolist() == approx([1.77171307, 1.67759053], rel=1e-6)
    assert table.design_aic.tolist() == approx([715.112177, 706.775232], abs=1e-4)
    assert table.delta_design_aic.tolist() == approx([715.112177 - 706.775232, 0], abs=1e-4)
    for smaller in (small, logistic("smoker + age", fixed={"smoker": 0, "age": 0})):
        test = jf.lr_test(smaller, large)
        assert (test.chi_square, test.design_effect) == approx((14.2943263, (2.12973965 + 0.65942463) / 2), rel=1e-6)
        assert (test.denominator_df, test.p_value) == approx((24, 0.0198955147), rel=1e-5)


def test_units_of_weights_and_covariates_change_nothing():
    other = survey(ROWS.assign(weight=1e4 * ROWS.weight, age=1e3 * ROWS.age + 5e4)[::-1])
    figures = []
    for study in (survey(), other):
        small, large = logistic("1", study), logistic("smoker + age", study)
        tests = (
            jf.lr_test(small, large),
            jf.fit(jf.HazardRegression("age", baseline="constant"), study).goodness_of_fit(),
        )
        figures.append([*jf.compare([small, large]).design_aic, *(test.chi_square for test in tests), tests[0].p_value])
    assert figures[1] == approx(figures[0], rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_a_parameter_on_its_bound_is_charged_and_tested():
    def fits(times):
        frame = pd.DataFrame({"time": np.repeat([1, 2, 3, 4], times)})
        frame = frame.assign(event=frame.time < 4, time=frame.time.clip(upper=3), weight=1 + frame.index % 3)
        study = jf.Study.from_couples(frame, time="time", event="event", weights="weight")
        return jf.fit(jf.BetaGeometric(), study, fixed={"shape": 0}), jf.fit(jf.BetaGeometric(), study)

    with pytest.warns(jf.FitWarning, match="bound"):
        none, free = fits([30, 45, 45, 30])  # a rising hazard, so the shape's estimate is 0
    table = jf.compare([none, free])
    assert table.delta_design_aic.tolist() == approx([0, 2 * table.design_effect.iloc[0]], abs=1e-5)
    assert jf.lr_test(none, free).p_value == 1
    test = jf.lr_test(*fits([60, 24, 12, 54]))
    assert test.p_value == approx(stats.chi2.sf(test.chi_square / test.design_effect, 1) / 2)


def test_what_has_no_design_effect_is_refused(tmp_path):
    with pytest.raises(jf.ModelError, match="left out or held"):
        jf.lr_test(jf.fit(CONSTANT, survey()), logistic("1"))
    with pytest.warns(jf.FitWarning):
        study = survey(ROWS.assign(rare=ROWS.psu == 1))
        fits = logistic("1", study), logistic("rare", study)
        alone = jf.fit(CONSTANT, survey(ROWS.assign(psu=1), survey_strata=None))
    with pytest.raises(jf.ModelError, match="no standard error"):
        jf.lr_test(*fits)
    for ask in (alone.goodness_of_fit, lambda: jf.compare([alone])):
        with pytest.raises(jf.ModelError, match="only one"):
            ask()
    fits[0].save(tmp_path / "fit.json")
    with pytest.raises(jf.ModelError, match="needs the data"):
        jf.compare([jf.load(tmp_path / "fit.json")])
    assert jf.compare([jf.load(tmp_path / "fit.json", study=study)]).design_aic.item() == approx(715.112177)


def test_an_export_says_what_its_columns_are(tmp_path):
    fit = jf.fit(CONSTANT, survey())
    for table, words in (
        (jf.compare([fit]), ["Pseudo-log-likelihood", "Design-based AIC", "Lumley and Scott"]),
        (fit.goodness_of_fit().table, ["Observed, weighted", "sums of weights"]),
    ):
        jf.export(table, tmp_path / "table.html")
        assert all(word in str(rows_of(tmp_path / "table.html")) for word in words)


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path):
    found = as_json(
        f"fit {FILE} --couple couple --cycle cycle --event pregnant --weights weight --cluster psu --survey-strata "
        "stratum --model hazard-regression --link logit --baseline constant --formula smoker --goodness-of-fit "
        f"--lr-test '--formula 1' --compare '--formula 1' --report {tmp_path / 'fit.html'}"
    )
    assert found["lr_test"][0]["denominator_df"] == 24 and "design_effect" in found["lr_test"][0]
    assert "design_aic" in found["compare"][0]
    assert f"F = {found['goodness_of_fit']['statistic']:.2f}" in (tmp_path / "fit.html").read_text()
