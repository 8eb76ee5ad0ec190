"""Fits to imputations stacked in one file. The data, and the figures of R's mice, are from mice_reference.R."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json, refusal
from matplotlib.figure import Figure
from saved_files import signed

import jaxfecund as jf

FILE = Path(__file__).parent / "mice_reference.csv"
LONG = pd.read_csv(FILE)
COPIES = [copy for number, copy in LONG.groupby(".imp") if number]
SPLINE, SMOKER = (jf.HazardRegression(formula, link="logit") for formula in ("rcs(bmi, 3) + smoker", "smoker"))
COLUMNS = ["estimate", "se", "lower", "p_value", "df", "fmi"]
COMMAND = f"fit {FILE} --time ttp --event pregnant --imputation .imp --model hazard-regression --link logit"


def study(frame=LONG, imputation=".imp", **options):
    return jf.Study.from_couples(frame, time="ttp", event="pregnant", imputation=imputation, **options)


@pytest.fixture(scope="module")
def pooled():
    return jf.fit(SPLINE, study())


@pytest.fixture(scope="module")
def simple():
    return jf.fit(SMOKER, study())


def test_the_table_the_knots_and_d1_are_those_of_mice(pooled):
    expected = [
        [0.03345502409, 1.8264107207, -3.771179659, 0.985563349, 20.4349067, 0.405655362],
        [-0.00752933991, 0.1018903529, -0.233464716, 0.942498937, 10.3690399, 0.581082933],
        [-0.08728676091, 0.2519194490, -0.601326849, 0.731345415, 30.6368054, 0.319136035],
    ]
    table = pooled.table().loc[["cycle[1]", "rcs(bmi, 3)[2]", "smoker"], COLUMNS]
    np.testing.assert_allclose(table, expected, rtol=1e-6, atol=1e-6)
    assert list(pooled.knots.values()) == [pytest.approx([20.9, 25.6, 30.3])]
    test = pooled.wald_test("bmi")
    assert (test.statistic, test.denominator_df, test.p_value) == pytest.approx((0.873731399, 9.84252878, 0.447410567))
    assert (pooled.n_imputations, pooled.n_couples) == (4, 200) and "before imputing" in pooled.summary()


def test_a_stratum_of_an_imputed_variable_is_that_of_mice_and_gives_no_warning():
    stacked = jf.fit(SMOKER, study(subset="bmi > 25"))
    apart = jf.pool(jf.fit(SMOKER, study(copy, None, subset="bmi > 25")) for copy in COPIES)
    expected = [-0.358136115, 0.355177326, -1.07418183, 0.318872113451, 43.4991690, 0.2066219424]
    for result in (stacked, apart):
        assert result.table().loc["smoker", COLUMNS].tolist() == pytest.approx(expected, rel=1e-6)


def test_what_is_not_imputed_learns_as_from_one_copy():
    frame = LONG.assign(age=LONG["age"] + LONG[".id"] / 1000)
    model = jf.HazardRegression("rcs(age, 3) + center(bmi)", link="logit")
    result = jf.fit(model, study(frame))
    assert list(result.knots.values()) == [pytest.approx(frame["age"][:200].quantile([0.1, 0.5, 0.9]).tolist())]
    centred = LONG.assign(age=frame["age"], bmi=LONG["bmi"] - LONG["bmi"][200:].mean())
    by_hand = jf.fit(jf.HazardRegression("rcs(age, 3) + bmi", link="logit"), study(centred))
    np.testing.assert_allclose(result.params, by_hand.params, atol=1e-6)


@pytest.mark.slow
def test_a_cycle_that_only_some_imputations_reach_has_no_estimate_and_spoils_nothing():
    frame = LONG.copy()
    longer = frame[(frame[".imp"] == 1) & (frame["pregnant"] == 0)].index[:10]
    frame.loc[longer, ["ttp", "pregnant"]] = [[5, k % 2] for k in range(10)]
    result = jf.fit(SMOKER, study(frame))
    alone = [jf.fit(SMOKER, study(copy, None)).params["smoker"] for k, copy in frame.groupby(".imp") if k]
    assert result.status == "converged" and result.params["smoker"] == pytest.approx(np.mean(alone), abs=1e-6)
    assert np.isnan(result.params["cycle[5]"]) and "nobody at risk in 'cycle[5]'" in result.summary()
    chances = result.predict({"smoker": 0}, [4, 5])
    assert chances[["estimate", "lower"]].isna().to_numpy().tolist() == [[False, False], [True, True]]


def test_rows_by_cycle_and_many_models_give_the_same(pooled, simple):
    frame = study().to_frame("cycle")
    by_cycle = jf.Study.from_cycles(frame.sample(frac=1, random_state=0), **frame.attrs["columns"])
    for found, expected in zip(jf.fit_many([SPLINE, SMOKER], by_cycle), (pooled, simple), strict=True):
        np.testing.assert_allclose(found.table()[COLUMNS], expected.table()[COLUMNS], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_has_the_variance_between_imputations(pooled):
    refits = pooled.bootstrap(800, seed=1)
    model = jf.HazardRegression("rcs(bmi, [20.9, 25.6, 30.3]) + smoker", link="logit")
    own = np.array([jf.fit(model, study(copy, None)).params for copy in COPIES])
    replicates = refits.params.to_numpy().reshape(-1, 4, len(pooled.params))
    # Each imputation's replicates lie about its own estimates, but for the bias and chance of a small study.
    assert (np.abs(replicates.mean(0) - own) < 0.35 * replicates.std(0)).all()
    # Spread so far, 4 centres have the variance (1 + 1/4) B among the replicates.
    centres = own.mean(0) + (own - own.mean(0)) * np.sqrt((1 + 1 / 4) * own.var(0, ddof=1) / own.var(0))
    widened = (replicates - own + centres).reshape(800, -1)
    np.testing.assert_allclose(refits.se, widened.std(0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(refits.conf_int(), np.quantile(widened, [0.025, 0.975], axis=0).T, atol=1e-5)
    row = {"bmi": 33, "smoker": 0}
    assert refits.predict(row, 3)["estimate"][0] == pytest.approx(pooled.predict(row, 3)["estimate"][0])
    pd.testing.assert_frame_equal(pooled.bootstrap(6, seed=1).params, refits.params[:6], atol=1e-3)
    with pytest.raises(jf.ModelError, match="percentile"):
        refits.conf_int(method="bca")


def test_a_saved_fit_opens_alone_and_with_its_stack(pooled, tmp_path):
    pooled.save(path := tmp_path / "pooled.json")
    for again in (jf.load(path), jf.load(path, study()), pickle.loads(pickle.dumps(pooled))):
        pd.testing.assert_frame_equal(again.table(), pooled.table())
    settings = {"smoker": [0, 1]}
    pd.testing.assert_frame_equal(jf.load(path, study()).standardize(settings), pooled.standardize(settings))
    for other in (study(COPIES[0], None), study(LONG[LONG[".imp"] < 4]), study(LONG.assign(smoker=1 - LONG["smoker"]))):
        with pytest.raises(jf.DataError, match="not the study"):
            jf.load(path, other)
    document = json.loads(path.read_text())
    document["imputations"] = document["imputations"][:1]
    path.write_text(json.dumps(signed(document)))
    with pytest.raises(jf.DataError, match="damaged"):
        jf.load(path)


def test_the_frozen_file_of_format_3_opens(simple):
    saved = jf.load(Path(__file__).parents[1] / "output" / "saved_3" / "pooled.json", study())
    np.testing.assert_allclose(saved.table()[COLUMNS], simple.table()[COLUMNS], rtol=1e-5)


def test_the_curves_show_the_pooled_life_table(simple):
    ax = simple.plot("cumulative", ax=Figure().add_subplot())
    tables = [jf.life_table(study(copy, None), by="smoker").query("smoker == 1") for copy in COPIES]
    expected = -np.expm1(-np.exp(np.mean([np.log(-np.log1p(-table["cumulative"])) for table in tables], axis=0)))
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected)
    widths = [np.ptp(segment[:, 1]) for segment in ax.collections[-1].get_segments()]
    assert (widths > np.mean([table["upper"] - table["lower"] for table in tables], axis=0)).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.loglik,
        lambda fit: fit.goodness_of_fit(),
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: fit.plot("profile", ax=Figure().add_subplot()),
        lambda fit: jf.lr_test(fit, fit),
        lambda fit: jf.compare([fit, fit]),
    ],
)
def test_what_rests_on_one_likelihood_is_refused(simple, call):
    with pytest.raises(jf.ModelError, match="pooled"):
        call(simple)


def test_from_the_command_line(simple, tmp_path):
    saved, report = tmp_path / "fit.json", tmp_path / "fit.html"
    found = as_json(f"{COMMAND} --formula smoker --wald-test smoker --bootstrap 20 --save {saved} --report {report}")
    assert found["se"] == pytest.approx(simple.se.to_dict()) and (found["n_imputations"], found["loglik"]) == (4, None)
    assert found["wald_test"][0]["denominator_df"] == pytest.approx(simple.table()["df"]["smoker"])
    assert "imputed data set" in report.read_text()
    (row,) = as_json(f"predict {saved} --at smoker=1 --cycles 3")["predict"]
    assert row["lower"] == pytest.approx(simple.predict({"smoker": 1}, 3)["lower"][0])
    assert as_json(f"{COMMAND} --formula smoker --subset 'age < 33'")["n_couples"] == (COPIES[0]["age"] < 33).sum()
    assert "does not pool" in refusal(f"{COMMAND} --formula smoker --goodness-of-fit")
    assert "stack of 4" in refusal(f"pearl {FILE} --time ttp --event pregnant --imputation .imp --unit cycle")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["site", "I(site == 'rare')", "C(rare)", "rare"])
def test_a_rare_level_that_one_imputation_lacks_leaves_the_other_effects_pooled(term):
    copies = [copy.assign(rare=(np.arange(200) < 8 * (k != 1)) * 1) for k, copy in enumerate(COPIES)]
    copies = [copy.assign(site=np.where(copy["rare"], "rare", "common")) for copy in copies]

    def model(formula):
        return jf.HazardRegression(formula, link="logit", baseline="constant")

    alone = [jf.fit(model("smoker + rare" if copy["rare"].any() else "smoker"), study(copy, None)) for copy in copies]
    effects, variances = np.transpose([(fit.params["smoker"], fit.se["smoker"] ** 2) for fit in alone])
    rubin = [effects.mean(), np.sqrt(variances.mean() + 1.25 * effects.var(ddof=1))]
    stack = study(pd.concat(copies))
    with pytest.warns(jf.FitWarning, match="is not_identified in 1"):
        fit = jf.fit(model(f"smoker + {term}"), stack)
    assert [fit.params["smoker"], fit.se["smoker"]] == pytest.approx(rubin, rel=1e-5)
    assert np.isnan(fit.params.iloc[-1]) and "smoker" in fit.summary()
    predicted = fit.predict({"smoker": 0, "rare": [0, 1], "site": ["common", "rare"]}, 1)["estimate"]
    assert predicted.isna().tolist() == [False, True]
    with pytest.raises(jf.ModelError, match="collinear"):
        jf.fit(model("smoker + I(2 * smoker)"), stack)
