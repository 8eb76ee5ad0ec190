"""A paper's figures, read back from their axes, and the test of non-linearity, against R (reference.R)."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from paper.cohort import cycles, imputed, study
from pytest import approx

import jaxfecund as jf

SPLINE = "rcs(age, [23, 28, 34, 39])"


def new_axes():
    return Figure().add_subplot()


def logit(formula, own=None):
    return jf.fit(jf.HazardRegression(formula, link="logit"), own or study())


@pytest.fixture(scope="module")
def fit():
    return logit("tea + parous + rcs(age, 3)")


def ticks(ax):
    return [label.get_text().strip() for label in ax.get_yticklabels()]


@pytest.mark.parametrize(
    ("formula", "case"),
    [
        (SPLINE, "spline"),
        ("cr(age, knots=[28, 34], lower_bound=23, upper_bound=39)", "spline"),
        ("rcs(I(1000 * age + 2e6), [2023000, 2028000, 2034000, 2039000])", "spline"),
        ("poly(age, 2)", "square"),
        ("bs(age, df=2, degree=2)", "square"),
        ("I(age**2) + center(age)", "square"),
    ],
)
def test_non_linearity_is_the_same_in_any_basis(reference, formula, case):
    test = logit(formula).wald_test("age", nonlinear=True)
    assert (test.df, test.p_value) == (1 + (case == "spline"), approx(reference[case]["p_value"].item(), rel=1e-5))


def test_pooled_non_linearity_is_the_test_of_the_curved_columns():
    pooled = logit("rcs(bmi, 4)", study(imputed(), imputation="imp"))
    curved = pooled.wald_test(["rcs(bmi, 4)[2]", "rcs(bmi, 4)[3]"])
    assert vars(pooled.wald_test("bmi", nonlinear=True)) == approx(vars(curved))
    assert f"{curved.p_value:.2f}" in pooled.plot("dose_response", ax=new_axes()).get_legend().get_title().get_text()


def test_only_a_curve_has_that_test(fit):
    for term in ("parous", "tea", "cycle"):
        with pytest.raises(jf.ModelError, match="curve"):
            fit.wald_test(term, nonlinear=True)


def test_knots_are_harrell_s_quantiles_of_the_couples(fit):
    assert fit.knots == {
        "rcs(age, 3)": approx(cycles().groupby("id")["age"].first().quantile([0.1, 0.5, 0.9]).tolist())
    }
    assert fit.knots["age"] == fit.knots["rcs(age,3)"]


def test_the_dose_response_curve(reference):
    ax = logit(SPLINE).plot("dose_response", ax=new_axes(), term="age", reference=30, values=[24, 38])
    (x, y), band, expected = ax.lines[0].get_data(), ax.collections[0].get_paths()[0].vertices, reference["curve"]
    assert y[[0, -1]] == approx(expected["ratio"].to_numpy(), rel=1e-5) and y[x == 30] == 1
    assert np.unique(band[band[:, 0] == 38, 1]) == approx(
        [expected[end].iloc[1] for end in ("lower", "upper")], rel=1e-5
    )
    assert ax.get_ylabel() == "Fecundability odds ratio (95% CI)" and ax.get_yscale() == "log"


def test_a_curve_in_an_interaction_needs_the_other_covariate():
    fit = logit("age * parous")
    with pytest.raises(jf.DataError, match="also needs a value for 'parous'"):
        fit.plot("dose_response", ax=new_axes(), term="age")
    x, y = fit.plot("dose_response", ax=new_axes(), term="age", reference=30, at={"parous": 1}).lines[0].get_data()
    assert np.log(y) == approx((fit.params["age"] + fit.params["age:parous"]) * (x - 30))


def test_standardized_curves(fit):
    ax = fit.plot("standardized", ax=new_axes(), settings={"tea": ["none", "much"]}, labels={"much": "3 cups or more"})
    couples = cycles().drop_duplicates("id")[["age", "parous"]].assign(tea="much")
    assert ax.lines[1].get_ydata() == approx(fit.predict(couples).groupby("cycle")["estimate"].mean().to_numpy())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["none", "3 cups or more"]


def test_a_forest_s_terms_are_chosen_and_named(fit):
    ax = fit.plot("forest", ax=new_axes(), terms={"parous": "Has given birth", "tea": "Cups of tea"})
    assert ticks(ax) == ["Has given birth", "Cups of tea", "none", "some", "much"]
    expected = fit.table().loc[["parous", "tea[T.some]", "tea[T.much]"], ["ratio_lower", "ratio_upper"]]
    assert np.array(ax.collections[0].get_segments())[:, :, 0] == approx(expected.to_numpy())
    with pytest.raises(jf.ModelError, match="has no ratio"):
        fit.plot("forest", ax=new_axes(), terms=["tea", "age"])


def test_a_results_table_is_drawn_as_a_forest(smoking):
    ax = jf.plot(jf.ratio_table(smoking, "smoker"), ax=new_axes(), labels={"smoker": {0: "No", 1: "Yes"}})
    assert ticks(ax) == ["Smoker", "No", "Yes"] and ax.lines[1].get_xdata() == approx([np.exp(-0.327368)], abs=1e-6)


def test_a_life_table_has_its_numbers_at_risk(smoking):
    ax = jf.plot(jf.life_table(smoking, by="smoker"), ax=new_axes())
    assert ax.lines[1].get_xydata()[:3] == approx(np.array([[0, 0], [1, 0.29], [2, 0.45]]))
    beneath = [(text.get_position()[0], text.get_text()) for text in ax.texts]
    assert {(1, "486"), (2, "288"), (1, "100"), (2, "71"), (3, "55")} <= set(beneath)


def test_a_life_table_with_other_exits_shows_the_incidence():
    data = pd.DataFrame({"time": [1, 1, 2, 2], "event": [1, 0, 1, 0], "why": ["", "ivf", "", ""]})
    ax = jf.plot(jf.life_table(jf.Study.from_couples(data, time="time", event="event", competing="why")), ax=new_axes())
    incidence, kaplan_meier, leaving = (line.get_ydata()[2] for line in ax.lines)
    assert [incidence, kaplan_meier, leaving] == approx([1 / 2, 5 / 8, 1 / 4])


def test_named_analyses_share_a_forest(fit):
    logit_model, early = jf.HazardRegression(link="logit"), study(censor_at=3)
    table = jf.ratio_table(early, "tea", model=logit_model)
    ax = jf.plot({"Main": fit, "Early, $1 to $2": table}, ax=new_axes(), labels={"Main": "All cycles"})
    both = ["All cycles", r"Early, \$1 to \$2"]
    assert ticks(ax) == ["Tea: some against none", *both, "Tea: much against none", *both, "Parous", "All cycles"]
    drawn = {y: x for line in ax.lines if line.get_marker() in ("s", "^") for x, y in line.get_xydata()}
    assert [drawn[4], drawn[5]] == approx([np.exp(fit.params["tea[T.much]"]), table["ratio"].iloc[2]])
    assert ax.get_xlabel() == "Fecundability odds ratio (95% CI)"


def test_analyses_that_share_no_comparison_are_the_headings(fit):
    averaged = fit.standardize({"parous": [0, 1]}, cycles=3)
    ax = jf.plot({"Given age": fit.table().loc[["parous"]], "Averaged": averaged}, ax=new_axes())
    assert ticks(ax) == ["Given age", "Parous", "Averaged", "Parous: 1, Cycle: 3\n    (ratio)"]
    with pytest.raises(jf.DataError, match="'Curve' has no ratio"):
        jf.plot({"Main": fit, "Curve": jf.life_table(study())}, ax=new_axes())
    with pytest.raises(jf.ModelError, match="different levels"):
        jf.plot({"Main": fit.table(), "Other": fit.table(0.9)}, ax=new_axes())
