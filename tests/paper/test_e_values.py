"""E-values, by hand from VanderWeele and Ding's formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from paper.cohort import study
from paper.exported import rows_of
from pytest import approx

import jaxfecund as jf

# A ratio of chances of 4 has 4 + √12. Odds of 4 stand for 2, and a hazard ratio of 4 for 0.75 / (1 - √0.5) = 2.56066.
OF_FOUR = {"log": 7.464102, "logit": 3.414214, "cloglog": 4.559740}


def given(link, formula="x", **effects):
    model = jf.HazardRegression(formula, link=link, baseline="constant")
    return jf.from_params(model, {"Intercept": -2, "x": -np.log(4), **effects}, 0.01 * np.eye(2 + len(effects)))


@pytest.mark.parametrize("link", OF_FOUR)
def test_a_table_says_itself_what_its_ratios_are_of(link):
    fit = pickle.loads(pickle.dumps(given(link)))
    assert jf.e_value(fit.table())["e_value"].tolist() == approx([np.nan, OF_FOUR[link]], nan_ok=True)
    assert jf.e_value(fit.contrast({"x": 0}, reference={"x": 1}))["e_value"].item() == approx(OF_FOUR[link])


def test_the_limit_is_the_nearer_to_1():
    own = pd.DataFrame(
        {"ratio": [8, 1 / 8, 2, 0, 4], "lower": [4, 0.1, 0.9, 0, np.nan], "upper": [9, 0.25, 3, 0.25, np.nan]}
    )
    found = jf.e_value(own, ratio_of="chances")
    assert found["e_value_limit"].tolist() == approx([7.464102, 7.464102, 1, 7.464102, np.nan], nan_ok=True)
    assert found["e_value"][3] == np.inf and not own.attrs and "e_value" not in own


def test_standardized_and_trial_ratios_are_of_chances_whatever_the_link():
    fit = jf.fit(jf.HazardRegression("parous", link="logit"), study())
    data = jf.datasets.insemination()
    trial = jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
    for table in (
        fit.standardize({"parous": [0, 1]}, cycles=1),
        jf.compare_treatments(trial, treatment="frozen", methods="crude"),
    ):
        ratio = np.maximum(table["ratio"], 1 / table["ratio"])
        assert jf.e_value(table)["e_value"].tolist() == approx((ratio + np.sqrt(ratio**2 - ratio)).tolist())


def test_of_an_interaction_only_the_three_ratios_have_one():
    fit = jf.fit(jf.HazardRegression("parous * tea", link="logit"), study())
    table = fit.interaction({"parous": 1}, {"tea": "much"}, reference={"parous": 0, "tea": "none"})
    ratio, found = table["estimate"]["first"], jf.e_value(table)["e_value"]
    assert found["first"] == approx(ratio + np.sqrt(ratio**2 - ratio))
    assert found.isna().tolist() == [False, False, False, True, True]


def test_they_are_exported_beneath_their_ratios(smoking, tmp_path):
    # The ratio is 0.7208, and its upper limit 0.8727.
    jf.export(jf.e_value(jf.ratio_table(smoking, "smoker")), tmp_path / "t.html")
    rows = rows_of(tmp_path / "t.html")
    assert ["E-value (for the limit)", "2.12 (1.55)"] in rows and "VanderWeele" in str(rows)
    jf.export(jf.e_value(given("logit").table()), tmp_path / "t.html")
    assert "square root of an odds ratio" in str(rows_of(tmp_path / "t.html"))


def test_what_has_none_is_refused():
    table = given("log", "x * z", **{"z": 0.1, "x:z": 0.2}).table()
    assert jf.e_value(table)["e_value"].isna().tolist() == [True, False, False, True]
    with pytest.raises(jf.ModelError, match="ratio of ratios"):
        jf.e_value(table.loc[["x:z"]])
    with pytest.raises(jf.ModelError, match="Leave ratio_of out"):
        jf.e_value(table, ratio_of="odds")
    with pytest.raises(jf.DataError, match="lost 'measure'"):
        jf.e_value(table.drop(columns="measure"))
    with pytest.raises(jf.DataError, match="A frame of your own needs"):
        jf.e_value(pd.DataFrame(table.to_dict()))
    with pytest.raises(jf.DataError, match="below 0"):
        jf.e_value(pd.DataFrame({"ratio": [-0.3], "lower": [-0.5], "upper": [0.1]}), ratio_of="odds")
