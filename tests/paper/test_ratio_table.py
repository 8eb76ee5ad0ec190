"""The results table, against R (reference.R) and hand counts."""

import numpy as np
import pandas as pd
import pytest
from paper.cohort import cycles, imputed, study
from pytest import approx

import jaxfecund as jf

LOGIT = jf.HazardRegression(link="logit")
NUMBERS = ["couples", "conceptions", "cycles", "ratio", "lower", "upper"]


def adjusted(own, exposure, formula, **options):
    return jf.ratio_table(own, exposure, adjust={"Adjusted": formula}, model=LOGIT, **options)


def check(table, expected, rel=1e-5):
    for column, values in expected.items():
        found = table[column][~table["reference"]] if column in ("ratio", "lower", "upper") else table[column]
        found = found.unique() if column.startswith("p_") else found.to_numpy()
        assert found == approx(values.to_numpy(), rel=rel), column


def test_the_smoking_study(smoking):
    table = jf.ratio_table(smoking, "smoker")
    assert table[["adjustment", "level", *NUMBERS[:3]]].to_numpy().tolist() == [
        ["Crude", 0, 486, 474, 1429],
        ["Crude", 1, 100, 93, 415],
    ]
    assert table["ratio"].tolist() == approx([1, np.exp(-0.327368)], abs=1e-6)
    assert table.loc[0, ["lower", "upper"]].isna().all() and table["p_trend"][0] == approx(table["p_value"][1])
    reverse = jf.ratio_table(smoking, "smoker", reference=1, level=0.9)
    assert reverse["ratio"].tolist() == approx([np.exp(0.327368), 1], abs=1e-5)
    assert np.log(reverse["upper"][0] / reverse["ratio"][0]) / np.log(table["upper"][1] / table["ratio"][1]) == approx(
        1.644854 / 1.959964, rel=1e-5
    )


def test_crude_and_adjusted_fecundability_ratios(reference):
    table = jf.ratio_table(study(), "tea", adjust="age + parous")
    assert table["level"].tolist() == ["none", "some", "much"] * 2 and set(table["measure"]) == {"fecundability ratio"}
    check(table, reference["log"])


def test_quartiles_and_their_trend_in_any_layout(reference):
    table = adjusted(study(), "bmi", "age + tea", quantiles=4, reference=2)
    check(table, reference["quartiles"])
    last = cycles().drop_duplicates("id", keep="last").rename(columns={"cycle": "time"}).sample(frac=1, random_state=0)
    by_couple = jf.Study.from_couples(last.assign(bmi=last.bmi / 7 + 90), time="time", event="pregnant", entry="entry")
    again = adjusted(by_couple, "bmi", "age + tea", quantiles=[0, 0.25, 0.5, 0.75, 1], reference="Q2")
    pd.testing.assert_frame_equal(table[[*NUMBERS, "p_trend"]], again[[*NUMBERS, "p_trend"]], rtol=1e-6)


@pytest.mark.parametrize("by", ["parous", "stress"], ids=["of couples", "of cycles"])
def test_strata_and_their_interaction(reference, by):
    table = adjusted(study(), "tea", f"age + {by}", by=by)
    assert table["stratum"].tolist() == [0, 0, 0, 1, 1, 1]
    check(table, reference[by])


def test_the_crude_model_has_the_couples_of_the_adjusted_one(reference):
    data = cycles().assign(bmi=lambda rows: rows.bmi.mask(rows.unknown))
    table = jf.ratio_table(study(data, missing="drop"), "tea", adjust="bmi", model=LOGIT)
    check(table, reference["complete"])
    assert table["cycles"].sum() == 2 * data["bmi"].count() and "Missing values in 'bmi'" in table.attrs["notes"][0]
    with pytest.raises(jf.DataError, match="'bmi' is missing"):
        jf.ratio_table(study(data), "tea", adjust="bmi")


def test_weights_act_on_ratios_and_not_on_counts(reference):
    table = adjusted(study(weights="weight"), "tea", "age")
    check(table, reference["weighted"], rel=1e-4)
    assert table["cycles"].tolist() == cycles()["tea"].value_counts(sort=False).tolist()


def test_a_weighted_stratum_is_a_subset_of_the_sample():
    table = adjusted(study(weights="weight"), "tea", "age", by="I(age >= 30)")
    subset = adjusted(study(weights="weight", subset="age >= 30"), "tea", "age")
    assert table[table["stratum"]][NUMBERS].to_numpy() == approx(subset[NUMBERS].to_numpy(), rel=1e-7, nan_ok=True)


def test_imputations_share_their_quartiles_and_are_pooled(reference):
    table = adjusted(study(imputed(), imputation="imp"), "bmi", "age", quantiles=4)
    check(table, reference["imputed"])
    assert table["couples"].sum() == approx(700) and table["cycles"].sum() == approx(len(cycles()))


def test_strata_of_an_imputed_variable_give_no_warning():
    table = adjusted(study(imputed(), imputation="imp"), "tea", "rcs(bmi, 3)", by="I(bmi > 25)")
    alone = jf.fit(
        jf.HazardRegression("tea + rcs(bmi, 3)", link="logit"), study(imputed(), imputation="imp", subset="bmi > 25")
    )
    assert table[["ratio", "upper"]].to_numpy()[4:] == approx(
        alone.table()[["ratio", "ratio_upper"]].dropna().to_numpy()
    )
    assert 0 < table["p_interaction"][0] < 1


def test_only_levels_with_an_order_have_a_trend():
    data = cycles().assign(tea=lambda rows: rows.tea.astype(str))
    assert adjusted(study(data), "tea", "1", reference="none")["p_trend"].isna().all()
    table = adjusted(study(), "cut(age, [0, 27, 34, 99])", "1")
    assert table["level"].tolist() == ["(0, 27]", "(27, 34]", "(34, 99]"] and table["p_trend"].notna().all()


def test_equal_values_stay_in_one_quantile():
    data = cycles().assign(cups=lambda rows: (rows.age - 33).clip(0))
    with pytest.warns(jf.FitWarning, match="make 3 groups, not 4"):
        table = adjusted(study(data), "cups", "1", quantiles=4)
    assert table["level"][0] == "Q1 (≤0)" and table["cycles"][0] == (data["cups"] == 0).sum()


@pytest.mark.slow
def test_a_level_in_which_nobody_conceives_has_an_upper_limit():
    data = pd.DataFrame({"exposed": [0, 0, 1], "time": 1, "event": [1, 0, 0], "count": [30, 70, 10]})
    separated = jf.Study.from_couples(data, time="time", event="event", counts="count")
    with pytest.warns(jf.FitWarning, match="model for 'Crude': The fit's status is infinite"):
        row = jf.ratio_table(separated, "exposed").iloc[1]
    assert [row["ratio"], row["lower"], row["upper"], row["status"]] == [0, 0, approx(0.59731, abs=1e-5), "infinite"]
    assert jf.ratio_table(separated, "exposed", model=LOGIT, penalty="firth")["ratio"][1] == approx(np.exp(-2.206636))


def test_a_stratum_without_the_reference_has_counts_and_no_ratios():
    data = cycles().query("parous == 0 or tea != 'none'")
    with pytest.warns(jf.FitWarning, match="no ratios where parous = 1"):
        table = adjusted(study(data), "tea", "1", by="parous")
    assert table["ratio"].notna().tolist() == [True, True, True, True, False, False]
    assert (table["cycles"] > 0).tolist() == [True, True, True, False, True, True]


@pytest.mark.parametrize(
    ("exposure", "options", "message"),
    [
        ("bmi", {}, "give quantiles="),
        ("tae", {}, "Did you mean 'tea'"),
        ("pregnant", {}, "That is the outcome"),
        ("cycle", {}, "number of the cycle"),
        ("rcs(age, 3)", {}, "dose_response"),
        ("tea", {"quantiles": 3}, "is a category"),
        ("bmi", {"quantiles": [20, 25]}, "cut points of your own"),
        ("bmi", {"quantiles": 4, "adjust": "age + log(bmi)"}, "holds the exposure"),
        ("tea", {"by": "tea"}, "the exposure itself"),
        ("tea", {"reference": "green"}, "'none', 'some', 'much'"),
        ("tea", {"adjust": ["age"]}, "maps names to formulas"),
        ("tea", {"model": jf.HazardRegression("age")}, "put the covariates in adjust="),
        ("tea", {"model": jf.GammaFrailty(), "by": "stress"}, "changes from cycle to cycle"),
    ],
)
def test_refusals(exposure, options, message):
    with pytest.raises((jf.DataError, jf.ModelError), match=message):
        jf.ratio_table(study(), exposure, **options)


@pytest.mark.parametrize("grouped", ["cut(age, [0, 30, 99])", "I(age > 30)"])
def test_an_expression_that_is_constant_in_each_stratum_is_not_adjusted_for(grouped):
    data = cycles().assign(older=lambda rows: rows.age > 30)
    table, plain = (adjusted(study(data), "tea", it, by="older") for it in (f"bmi + {grouped}", "bmi"))
    pd.testing.assert_frame_equal(table, plain)


def test_each_stratum_has_the_degrees_of_freedom_of_its_own_clusters(tmp_path):
    rng, site = np.random.default_rng(0), np.arange(300) % 10
    data = {"t": rng.geometric(0.3, 300), "x": rng.integers(0, 2, 300), "site": site, "urban": site < 3}
    own = jf.Study.from_couples(data, time="t", event=True, cluster="site", censor_at=3)
    jf.export(jf.ratio_table(own, "x", by="urban"), tmp_path / "table.html")
    text = (tmp_path / "table.html").read_text()
    assert "are from the t distribution on 2 to 6 degrees of freedom." in text  # of 3 clusters, and of 7
    assert "has the degrees of freedom of its own clusters" in text


def test_a_ratio_above_0_is_never_printed_as_0(tmp_path):
    table = jf.ratio_table(
        jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count"), "smoker"
    )
    for numbers, printed in {
        (0.092, 0.0007, 0.85): "0.09 (0.0007, 0.85)",
        (0.003, 2e-9, 0.85): "0.003 (2.0e-09, 0.85)",
        (0.003, np.nan, np.nan): ">0.003",
        (0, 0, 0.85): "0.00 (0.00, 0.85)",
    }.items():
        table.loc[1, ["ratio", "lower", "upper"]] = numbers
        jf.export(table, tmp_path / "table.html")
        assert printed in (tmp_path / "table.html").read_text()


def with_parity(data):
    """Parity 0 to 3 that agrees with `parous`, and the same as text."""
    parity = data.parous * (1 + data.id % 3)
    return data.assign(parity=parity, births=parity.map(dict(enumerate(["none", "one", "two", "three"]))))


def by_hand(data, formula, penalty=None, **options):
    """The ratios of tea in one stratum, from an ordinary fit."""
    fit = jf.fit(jf.HazardRegression(f"tea + {formula}", link="logit"), study(data, **options), penalty=penalty)
    return fit.table().loc[["tea[T.some]", "tea[T.much]"], ["ratio", "ratio_upper"]].to_numpy()


@pytest.mark.parametrize(
    "coding",
    [
        "C(parity)",
        "C(parity, reference=0)",
        "C(parity, levels=[2, 0, 1, 3])",
        "C(parity, contr.treatment(0))",
        "C(parity, contr.sum)",
        "C(parity, contr.poly(scores=[0, 1, 2, 5]))",
        "C(parity, [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]])",
        "births",
        "C(births, reference='none')",
        "I(births in ['none', 'one']) + I(births == 'two') + I(births != 'none')",
        "poly(parity, 3)",
        "rcs(parity, 4)",
        "parity + I(parity**2) + I(parity**3)",
    ],
)
def test_strata_that_an_adjustment_implies_give_the_same_table_under_any_coding(coding):
    data = with_parity(cycles())
    table = adjusted(study(data), "tea", f"age + {coding}", by="I(parity > 0)")
    expected = [by_hand(data.query("parity == 0"), "age"), by_hand(data.query("parity > 0"), "age + C(parity)")]
    assert table.loc[~table["reference"], ["ratio", "upper"]].to_numpy() == approx(np.vstack(expected), rel=1e-5)
    whole = jf.fit(jf.HazardRegression("tea*parous + age + I(parity == 2) + I(parity == 3)", link="logit"), study(data))
    assert table["p_interaction"].to_numpy() == approx(whole.wald_test("tea:parous").p_value, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "options", "penalty"), [(cycles, {}, "firth"), (imputed, {"imputation": "imp"}, None)]
)
def test_strata_that_an_adjustment_implies_with_a_penalty_or_imputations(rows, options, penalty):
    data = with_parity(rows())
    formula = "bmi + C(parity, reference=0)*I(cycle > 3) - I(cycle > 3)"
    table = adjusted(study(data, **options), "tea", formula, by="parous", penalty=penalty)
    plain = "bmi + C(parity) + I(parity == 2):I(cycle > 3) + I(parity == 3):I(cycle > 3)"
    expected = by_hand(data.query("parous == 1"), plain, penalty, **options)
    assert table[["ratio", "upper"]].to_numpy()[4:] == approx(expected, rel=1e-4)
    assert 0 < table["p_interaction"][0] < 1


def test_knots_that_lie_outside_a_stratum_are_no_obstacle():
    table = adjusted(study(), "tea", "bs(age, knots=[27, 35], degree=1)", by="I(age >= 30)")
    expected = by_hand(cycles().query("age >= 30"), "age + maximum(age, 35)")
    assert table[["ratio", "upper"]].to_numpy()[4:] == approx(expected, rel=1e-5)


@pytest.mark.parametrize("storage", [str, "category"])
def test_text_in_alphabetical_order_has_no_trend(storage):
    data = cycles().assign(tea=lambda rows: rows.tea.astype(str).astype(storage))
    for exposure in ("tea", "C(tea, reference='none')"):
        with pytest.raises(jf.DataError, match=r"alphabetical order: 'much', 'none', 'some'.*C\(tea, levels="):
            adjusted(study(data), exposure, "1", trend=True)
    with pytest.raises(jf.DataError, match="only alphabetical.*levels="):
        jf.fit(jf.HazardRegression("C(tea, contr.poly)"), study(data))


def test_any_stated_order_serves_for_a_trend():
    data = cycles().assign(
        text=lambda rows: rows.tea.astype(str),
        listed=lambda rows: rows.tea.cat.as_unordered(),
        cups=lambda rows: rows.tea.cat.codes,
    )
    slope = jf.fit(jf.HazardRegression("cups", link="logit"), study(data)).table()["p_value"]["cups"]
    for exposure in ("C(text, levels=['none', 'some', 'much'])", "listed", "C(cups)"):
        assert adjusted(study(data), exposure, "1", trend=True)["p_trend"][0] == approx(slope, rel=1e-5)


def test_a_ratio_for_so_many_units(reference, tmp_path):
    table = adjusted(study(), "bmi", "age", per=5, by="parous")
    check(table, reference["per 5"])
    assert table["level"].tolist() == ["per 5 units"] * 2 and table["cycles"].sum() == len(cycles())
    jf.export([table, adjusted(study(), "tea", "age")], tmp_path / "t.html")
    for arguments, reason in [({"per": 0}, "above 0"), ({"per": 5, "quantiles": 4}, "no levels")]:
        with pytest.raises(jf.ModelError, match=reason):
            jf.ratio_table(study(), "bmi", **arguments)
    with pytest.raises(jf.ModelError, match="has no units"):
        jf.ratio_table(study(), "tea", per=1)


@pytest.mark.parametrize("layout", ["cycles", "couples"])
def test_strata_of_attempt_time(reference, layout):
    couples = cycles().groupby("id").last().rename(columns={"cycle": "time"})
    own = (
        study() if layout == "cycles" else jf.Study.from_couples(couples, time="time", event="pregnant", entry="entry")
    )
    check(adjusted(own, "tea", "age", by="I(cycle > 2)"), reference["attempt time"])
    with pytest.raises(jf.ModelError, match="cannot be fitted to some of a couple's cycles"):
        jf.ratio_table(own, "tea", model=jf.GammaFrailty(), by="I(cycle > 2)")


def test_a_normal_prior_gives_a_sparse_level_a_ratio_under_the_log_link():
    # With 0 of 10 exposed conceiving, the mode b solves -b = 10 h / (1 - h), where h is 0.2 exp(b).
    counts = pd.DataFrame({"t": 1, "y": [1, 0, 0], "x": [0, 0, 1], "n": [200_000, 800_000, 10]})
    table = jf.ratio_table(jf.Study.from_couples(counts, time="t", event="y", counts="n"), "x", penalty=1)
    b = np.log(table["ratio"][1])
    assert -b == approx(10 * 0.2 * np.exp(b) / (1 - 0.2 * np.exp(b)), rel=1e-3)
    assert 0 < table["lower"][1] < table["upper"][1] < np.inf
