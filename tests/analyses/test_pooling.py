"""Rubin's rules. The figures of R's mitml come from pooling_reference.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saved_files import signed
from scipy import stats

import jaxfecund as jf

ROWS = pd.read_csv(Path(__file__).parents[1] / "inference" / "survey_reference.csv")
COUPLES = ROWS.groupby("couple").last()
MODEL = jf.HazardRegression("smoker + age", baseline="constant")
SURVEY = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
LIMITS = ["estimate", "lower", "upper"]
VALUES = np.array([[-0.52, -0.31, -0.44, -0.60, -0.38], [0.10, 0.22, 0.05, 0.17, 0.13]]).T
COVARIANCES = np.array([[0.04, 0.005], [0.005, 0.01]]) * (1 + np.arange(5) / 10)[:, None, None]


def imputed(seed):
    rng, gaps = np.random.default_rng(seed), COUPLES.index % 4 == 0
    return COUPLES.assign(
        smoker=np.where(gaps, rng.random(len(gaps)) < 0.4, COUPLES.smoker),
        age=np.where(gaps, rng.normal(size=len(gaps)), COUPLES.age),
    )


def fitted(frame, model=MODEL, fixed=None, **design):
    return jf.fit(model, jf.Study.from_couples(frame, time="cycle", event="pregnant", **design), fixed=fixed)


def by_hand(values, ses, complete_df):
    """The estimate and its limits, as in Barnard and Rubin (1999)."""
    m, within, between = len(values), np.mean(np.square(ses)), np.var(values, ddof=1)
    total = within + (1 + 1 / m) * between
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * within / total
    df = 1 / ((1 - within / total) ** 2 / (m - 1) + 1 / observed)
    return np.mean(values) + stats.t.ppf(0.975, df) * np.sqrt(total) * np.array([0, -1, 1])


def pool_of(values, covariances):
    model, given = jf.HazardRegression("0 + a + b", baseline="constant"), zip(values, covariances, strict=True)
    return jf.pool(jf.from_params(model, {"a": a, "b": b}, cov) for (a, b), cov in given)


def with_complete_df(pooled, complete_df, path):
    """As if from a design with so many degrees of freedom, which a saved fit states."""
    pooled.save(path)
    path.write_text(json.dumps(signed(json.loads(path.read_text()) | {"complete_df": complete_df})))
    return jf.load(path)


@pytest.fixture(scope="module")
def fits():
    return [fitted(imputed(seed), **SURVEY) for seed in range(4)]


@pytest.mark.parametrize(
    ("m", "df", "fmi", "p_value", "test"),
    [
        (5, 66.4852071, 0.267006117, 0.0789268294, (2.70876034, 40.3098426, 0.0787434747)),
        (3, 31.01073356, 0.297827367, 0.09121385, (2.27326938, 23.36708, 0.125283549)),
    ],
)
def test_the_table_and_d1_are_those_of_mitml(m, df, fmi, p_value, test):
    pooled = pool_of(VALUES[:m], COVARIANCES[:m])
    assert pooled.table().loc["a", ["df", "fmi", "p_value"]].tolist() == pytest.approx([df, fmi, p_value], rel=1e-7)
    assert pooled.cov.loc["a", "b"] == pytest.approx({5: 0.00837, 3: 0.0151222222}[m])
    result = pooled.wald_test(["a", "b"])
    assert (result.statistic, result.denominator_df, result.p_value) == pytest.approx(test, rel=1e-6)


def test_small_samples_have_the_degrees_of_freedom_of_mitml(tmp_path):
    pooled = with_complete_df(pool_of(VALUES, COVARIANCES), 24, tmp_path / "fit.json")
    table = pooled.table()
    assert table.se.tolist() == pytest.approx([0.252190404, 0.130675170])
    assert table.df.tolist() == pytest.approx([13.3929875, 11.6109261])
    assert table.fmi.tolist() == pytest.approx([0.337361047, 0.393453171])
    test = pooled.wald_test(["a", "b"])
    assert (test.denominator_df, test.p_value) == pytest.approx((11.3784892, 0.109100391))


@pytest.mark.parametrize("complete_df", [1, 3, 6, 24])
@pytest.mark.parametrize("m", [2, 3, 5])
def test_d1_never_has_more_degrees_of_freedom_than_the_complete_data(m, complete_df, tmp_path):
    pooled = with_complete_df(pool_of(VALUES[:m], [COVARIANCES[0]] * m), complete_df, tmp_path / "fit.json")
    assert 0 < pooled.wald_test(["a", "b"]).denominator_df < complete_df


@pytest.mark.parametrize(
    ("design", "complete_df"),
    [({}, 240 - 3), ({"weights": "weight"}, 240 - 3), (SURVEY, 30 - 6), (SURVEY | {"subset": "chosen"}, 27 - 6)],
)
def test_the_complete_datas_degrees_of_freedom_come_from_the_design(design, complete_df):
    fits = [fitted(imputed(seed), **design) for seed in range(3)]
    pooled = jf.pool(fits)
    expected = by_hand([fit.params.age for fit in fits], [fit.se.age for fit in fits], complete_df)
    np.testing.assert_allclose(pooled.table().loc["age", LIMITS].astype(float), expected, rtol=1e-9)
    assert pooled.wald_test("age").p_value == pytest.approx(pooled.table().p_value.age)


def test_a_pooled_contrast_is_the_tables_ratio(fits):
    pooled = jf.pool(fits)
    ratio = pooled.table().loc["smoker", ["ratio", "ratio_lower", "ratio_upper"]].astype(float)
    result = pooled.contrast({"smoker": [0, 1]}, reference={"smoker": 0})
    np.testing.assert_allclose(result[LIMITS], [[1, 1, 1], ratio], rtol=1e-9)


def test_predictions_and_differences_are_pooled_on_their_working_scales(fits):
    pooled, t = jf.pool(fits), stats.t.ppf(0.975, 24)
    row = {"smoker": 1, "age": 0.5}
    each = np.log(-np.log1p(-np.array([fit.predict(row, 4)[LIMITS].iloc[0] for fit in fits])))
    expected = -np.expm1(-np.exp(by_hand(each[:, 0], (each[:, 2] - each[:, 0]) / t, 24)))
    np.testing.assert_allclose(pooled.predict(row, 4)[LIMITS].iloc[0], expected, rtol=1e-9)
    settings, columns = {"smoker": [0, 1]}, ["difference", "difference_lower", "difference_upper"]
    each = np.array([fit.standardize(settings, cycles=4)[columns].iloc[1] for fit in fits])
    expected = by_hand(each[:, 0], (each[:, 2] - each[:, 0]) / t, 24)
    np.testing.assert_allclose(pooled.standardize(settings, cycles=4)[columns], [[0, 0, 0], expected], rtol=1e-9)


def test_the_summary_says_how_it_was_pooled(fits):
    summary = jf.pool(fits).summary()
    assert all(words in summary for words in ("4 imputations", "fmi", "Barnard and Rubin", "would have 24"))


def test_a_fixed_parameter_stays_fixed():
    table = jf.pool([fitted(imputed(seed), fixed={"age": 0.1}) for seed in range(3)]).table()
    assert table.loc["age", ["estimate", "state"]].tolist() == [0.1, "fixed"]
    assert table.se.isna().tolist() == [False, False, True]


def test_a_fit_on_a_bound_counts_at_the_bound():
    frame = pd.DataFrame({"cycle": [1, 2, 3, 3], "pregnant": [1, 1, 1, 0]})
    interior = fitted(frame.assign(n=[35, 18, 10, 37]), jf.BetaGeometric(), counts="n")
    with pytest.warns(jf.FitWarning):
        bound = fitted(frame.assign(n=[20, 24, 22, 34]), jf.BetaGeometric(), counts="n")
    with pytest.warns(jf.FitWarning, match="'shape' is boundary in 1"):
        pooled = jf.pool([interior, bound])
    table = pooled.table()
    assert pooled.status == "boundary" and pooled.params["shape"] == interior.params["shape"] / 2
    assert table.loc["shape", ["se", "lower", "upper"]].isna().all() and table.loc["Intercept", LIMITS].notna().all()


def test_an_infinite_fit_is_never_left_out_nor_its_stand_in_averaged():
    frame = pd.DataFrame({"cycle": 1, "rare": [0, 0, 1, 1], "pregnant": [1, 0, 1, 0]})
    model = jf.HazardRegression("rare", baseline="constant")
    with pytest.warns(jf.FitWarning):
        fits = [fitted(frame.assign(n=[30, 70, k, 10 - k]), model, counts="n") for k in (0, 2)]
    with pytest.warns(jf.FitWarning, match="'rare' is infinite in 1"):
        pooled = jf.pool(fits)
    assert pooled.params.tolist() == pytest.approx([np.log(0.3), -np.inf], abs=1e-6)
    assert pooled.cov.notna().to_numpy().tolist() == [[True, False], [False, False]]
    result = pooled.predict(cycles=1)
    assert result.estimate.tolist() == pytest.approx([0.3, 0.1], abs=1e-6)
    assert result.lower.isna().tolist() == [False, True]
    assert pooled.contrast({"rare": 1}, reference={"rare": 0}).estimate.item() == 0
    assert "infinite" in pooled.summary()
    with pytest.raises(jf.ModelError, match=r"imputation 1 of 2 has none"):
        pooled.wald_test("rare")


@pytest.mark.parametrize(
    ("learnt", "words", "mended"),
    [("rcs(age, 3)", "knots", "rcs(age, [-1, 0, 1])"), ("smoker + center(age)", "centre", "smoker + I(age - 1)")],
)
def test_what_a_formula_learns_must_be_shared_and_the_remedy_works(learnt, words, mended):
    def pooled(formula):
        return jf.pool(fitted(imputed(seed), jf.HazardRegression(formula, baseline="constant")) for seed in range(2))

    with pytest.raises(jf.ModelError, match=f"has {words} .*Write into the formula"):
        pooled(learnt)
    assert pooled(mended).status == "converged"


def test_fits_of_different_analyses_are_refused(fits):
    def groups(names):
        frame = COUPLES.assign(group=np.resize(list(names), len(COUPLES)))
        return fitted(frame, jf.HazardRegression("group", baseline="constant"))

    free, plain = jf.HazardRegression("smoker + age", link="logit"), fitted(COUPLES)
    for given, words in (
        ([plain, fitted(COUPLES, free)], "same model"),
        ([groups("abc"), groups("Abc")], "levels"),
        ([fitted(COUPLES, free), fitted(COUPLES, free, censor_at=3)], "baselines.*censor_at"),
        ([plain, fitted(COUPLES, fixed={"age": 0})], "same fixed="),
        ([plain, fits[0]], "weights or clusters"),
        ([plain], "at least two"),
        (plain, "at least two"),
        ([plain, plain.params], "at least two"),
    ):
        with pytest.raises(jf.ModelError, match=words):
            jf.pool(given)


def test_different_studies_are_not_imputations():
    with pytest.warns(jf.FitWarning, match="from 200 to 240 couples"):
        jf.pool([fitted(COUPLES), fitted(COUPLES.iloc[:200])])
