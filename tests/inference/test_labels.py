"""A number is called what it is."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

RNG = np.random.default_rng(3)
TIME = RNG.geometric(0.25, 600)
FRAME = pd.DataFrame(
    {
        "t": np.minimum(TIME, 6),
        "y": 1 * (TIME <= 6),
        "age": RNG.normal(0, 1, 600),
        "x": RNG.integers(2, size=600),
        "z": RNG.integers(2, size=600),
        "smoke": RNG.choice(["never", "former", "current"], 600),
    }
)
STUDY = jf.Study.from_couples(FRAME, time="t", event="y")
ODDS, OF_ODDS = "fecundability odds ratio", "ratio of fecundability odds ratios"


def fit(formula):
    return jf.fit(jf.HazardRegression(formula, link="logit", baseline="constant"), STUDY)


@pytest.mark.parametrize(
    ("formula", "measures"),
    [
        ("x * z", [ODDS, ODDS, OF_ODDS]),
        ("x + z + I(x * z)", [ODDS, ODDS, OF_ODDS]),
        ("C(x) + C(x):age", [ODDS, ODDS, ODDS]),
        ("x + z + x:z:age", [ODDS, ODDS, "ratio of ratios of fecundability odds ratios"]),
        ("rcs(age, 3) + x", [None, None, ODDS]),
        ("bs(age, df=3)", [None] * 3),
        ("age + I(age**2) + x", [None, None, ODDS]),
        ("age + I(age > 0) + I(age > 1)", [ODDS] * 3),
        ("C(smoke, contr.poly, levels=['never', 'former', 'current']) + x", [None, None, ODDS]),
        ("C(smoke, contr.sum) + x", [f"{ODDS} against the levels' geometric mean"] * 2 + [ODDS]),
        ("0 + smoke + x", [None, None, None, ODDS]),
    ],
)
def test_only_a_ratio_between_couples_is_called_one(formula, measures):
    table = fit(formula).table().drop("Intercept", errors="ignore")
    assert [None if pd.isna(measure) else measure for measure in table.measure] == measures
    assert table.ratio.notna().tolist() == [measure is not None for measure in measures]


def test_an_interaction_is_a_ratio_of_ratios():
    cells = FRAME.groupby(["x", "z"])[["y", "t"]].sum()
    odds, crossed = cells.y / (cells.t - cells.y), fit("x * z")
    assert crossed.table().ratio["x:z"] == approx(odds[1, 1] / odds[0, 1] / (odds[1, 0] / odds[0, 0]))
    assert f"The ratio for x:z is the {OF_ODDS}" in crossed.summary()
    assert "The ratios for 'x', 'z' hold where" in crossed.summary()


def test_a_spline_has_its_ratios_from_contrast_when_saved_or_pooled_too(tmp_path):
    curved = fit("rcs(age, 3) + x")
    curved.save(tmp_path / "fit.json")
    for it in curved, jf.load(tmp_path / "fit.json"), jf.pool([curved, curved]):
        assert it.table().ratio.notna().tolist() == [False, False, False, True]
        assert "'rcs(age, 3)' is no ratio by itself" in it.summary()
        assert it.contrast({"age": [1]}, reference={"age": 0}).measure.item() == ODDS


def test_a_column_names_its_term_however_it_is_coded():
    plain, coded = fit("smoke * x"), fit("C(smoke, reference='never') * x")
    for name in "smoke", "C(smoke)", "x:smoke":
        right = plain.wald_test(name.replace("C(smoke)", "smoke"))
        assert (coded.wald_test(name).statistic, coded.wald_test(name).df) == (approx(right.statistic, rel=1e-4), 2)
    assert jf.pool([coded, coded]).wald_test("smoke").df == 2
    curved = fit("rcs(age, 3) + x")
    assert curved.wald_test("age") == curved.wald_test("rcs(age, 3)")
    with pytest.raises(jf.ModelError, match="no term"):
        curved.wald_test("log(age)")


def test_the_pearl_index_says_when_its_interval_is_not_the_exact_one():
    clustered = jf.Study.from_couples(FRAME.assign(clinic=FRAME.index % 40), time="t", event="y", cluster="clinic")
    assert "exact Poisson interval is not valid" in jf.pearl.index(clustered, unit="cycle").notes[-1]
    assert "exact Poisson interval is not valid" in jf.pearl.index(clustered, unit="cycle", by="x").attrs["notes"][-1]
    assert not jf.pearl.index(STUDY, unit="cycle").notes


def test_the_remedy_for_a_conception_not_at_risk_gives_the_life_table_of_the_pearl_index():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "j": [1, 2, 1, 2], "y": [0, 1, 0, 0], "risk": [1, 0, 1, 1]})
    before, after = (
        jf.Study.from_cycles(it, couple="id", cycle="j", event="y", at_risk="risk")
        for it in (rows, rows.assign(risk=1))
    )
    with pytest.raises(jf.DataError, match="mark that cycle as at risk"):
        jf.life_table(before)
    for table in jf.life_table(after), jf.pearl.index(before, unit="cycle").life_table:
        assert table.cumulative.tolist() == [0, 0.5]


def test_gamma_frailty_says_why_an_infertile_day_has_a_chance():
    published = jf.from_params(jf.GammaFrailty(days=["a", "b"]), {"Intercept": -2, "a": 0, "b": 1, "variance": 0})
    days = published.predict_days()
    assert days.estimate[0] == approx(-np.expm1(-np.exp(-2)))
    assert "infertile day keeps the baseline chance" in days.attrs["notes"][0]
