"""Weights for loss to follow-up. R's figures are made by censoring_reference.R."""

import json

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json
from pytest import approx

import jaxfecund as jf

i = np.arange(150)
DATA = pd.DataFrame({"entry": (i % 5 == 4) * (i % 3), "age": 25 + i * 7 % 15, "smoker": 1 * (i % 4 == 0)})
END = (i * i // 7 + DATA.age // 33) % 5
DATA = DATA.assign(t=np.minimum(DATA.entry + 1 + (i * i + i // 7) % 7, 6), e=END % 2)
DATA["why"] = np.array(["", "", "moved", "", "stopped"])[END]
FORMULA = "age + smoker + log(cycle)"
RATIO = jf.HazardRegression("smoker", link="logit", baseline="constant")


def study(frame=DATA, **options):
    return jf.Study.from_couples(frame, time="t", event="e", entry="entry", **options)


def figures(weighted):
    rows = weighted.to_frame("cycle")
    weights = rows.censoring_weight
    return [weights.sum(), weights.max(), *weights[rows.couple == 10].iloc[[0, 1, 5]]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [565.174155922, 1.293184958, 1, 1.012237337, 1.140532495]),
        ({"stabilize": False}, [748.850821376, 2.956370730, 1, 1.106588070, 2.607389502]),
        ({"trim": 0.05}, [564.146538358, 1.106180083, 1, 1.012237337, 1.106180083]),
    ],
)
def test_weights_agree_with_glm(options, expected):
    assert figures(jf.censoring_weights(study(), FORMULA, **options)) == approx(expected)


def test_one_reason_is_weighted_for_and_the_others_stay_exits():
    weighted = jf.censoring_weights(study(competing="why"), "age + smoker", reason="moved", stabilize="smoker")
    assert figures(weighted) == approx([564.981253618, 1.011624860, 1, 1.001233500, 1.006182735])
    assert [name for name in jf.life_table(weighted, by="smoker") if "[" in name] == ["incidence[stopped]"]


def test_a_weighted_fit_agrees_with_glm_and_tells_of_its_weights(tmp_path):
    fit = jf.fit(RATIO, jf.censoring_weights(study(), FORMULA))
    assert fit.params.tolist() == approx([-2.14946070463, -0.07796361474])
    assert "weights have mean 1.00" in " ".join(str(fit.summary()).split())
    DATA.to_csv(tmp_path / "cohort.csv")
    flags = (
        "--time t --event e --entry entry --model hazard-regression --formula smoker --link logit --baseline constant"
    )
    assert "-0.077963" in json.dumps(as_json(f"fit '{tmp_path}/cohort.csv' {flags} --censoring-weights '{FORMULA}'"))


def test_counts_and_sampling_weights_act_as_repeated_rows():
    frame = DATA.assign(n=1 + i % 3 * (DATA.t < 6))
    repeated = jf.censoring_weights(study(frame.loc[frame.index.repeat(frame.n)]), FORMULA, stabilize=False)
    for role in ("counts", "weights"):
        table = jf.life_table(jf.censoring_weights(study(frame, **{role: "n"}), FORMULA, stabilize=False))
        assert table.cumulative.tolist() == approx(jf.life_table(repeated).cumulative.tolist())


def test_a_missing_covariate_is_refused_or_ends_follow_up():
    frame = DATA.assign(age=DATA.age.mask(i == 9))
    with pytest.raises(jf.DataError, match=r"'age' is missing in 1 row \(9\)"):
        jf.censoring_weights(study(frame), FORMULA)
    assert (jf.censoring_weights(study(frame, missing="drop"), FORMULA).to_frame("cycle").couple == 10).sum() == 1


def test_extreme_weights_are_warned_of_until_they_are_trimmed():
    # Of 40 smokers who fail cycle 1 one stays, and stands for them all.
    frame = {
        "t": [1, 2, 1, 2, 2],
        "e": [0, 1, 0, 1, 0],
        "smoker": [1, 1, 0, 0, 0],
        "n": [39, 1, 10, 50, 40],
        "entry": 0,
    }
    lost = study(pd.DataFrame(frame), counts="n")
    with pytest.warns(jf.FitWarning, match="extreme in 1 cycle: up to 40,"):
        jf.censoring_weights(lost, "smoker", stabilize=False)
    assert jf.censoring_weights(lost, "smoker", stabilize=False, trim=5).to_frame("cycle").censoring_weight.max() == 5


def test_refusals():
    with pytest.raises(jf.ModelError, match="Did you mean 'moved'"):
        jf.censoring_weights(study(competing="why"), "age", reason="move")
    with pytest.raises(jf.ModelError, match="Give it competing="):
        jf.censoring_weights(study(), "age", reason="moved")
    with pytest.raises(jf.DataError, match="no couple leaves"):
        jf.censoring_weights(study(DATA.assign(e=1)), "age")
    with pytest.raises(jf.ModelError, match="the outcome"):
        jf.censoring_weights(study(), "t")


def test_weights_for_one_reason_restore_the_cohort_in_which_nobody_left_for_it():
    # Of 100 in each group, 50 stop after cycle 1. In group 1, 40 of the rest move, and all the rest would conceive.
    frame = {"t": [1, 2, 1, 1, 2], "e": [0, 0, 0, 0, 1], "group": [0, 0, 1, 1, 1], "n": [50, 50, 50, 40, 10]}
    frame |= {"why": ["stopped", "", "stopped", "moved", ""], "entry": 0}
    left = study(pd.DataFrame(frame), counts="n", competing="why")
    table = jf.life_table(jf.censoring_weights(left, "group", reason="moved", stabilize=False))
    assert table.weighted_at_risk.tolist() == approx([200, 100])
    assert table.incidence.tolist() == approx([0, 50 / 200])


@pytest.mark.parametrize("design", [{"cluster": "town", "survey_strata": "region"}, {"weights": "age"}])
def test_those_outside_a_subset_remain_survey_units(design):
    # With no covariates the stabilised weights are all 1, so nothing may change.
    domain = study(DATA.assign(town=i % 50, region=i % 25), subset="town < 35", **design)
    weighted = jf.censoring_weights(domain, "1")
    assert jf.fit(RATIO, weighted).se.tolist() == approx(jf.fit(RATIO, domain).se.tolist())
    assert jf.life_table(weighted).lower.tolist() == approx(jf.life_table(domain).lower.tolist())


@pytest.mark.parametrize(
    "analysis",
    [
        jf.life_table,
        lambda weighted: jf.fit(RATIO, weighted),
        lambda weighted: jf.ratio_table(weighted, "smoker", adjust="age"),  # whose crude ratio lacks it
    ],
)
def test_an_analysis_without_the_covariate_that_stabilised_the_weights_is_refused(analysis):
    with pytest.raises(jf.ModelError, match="stabilised on 'age'.*stabilize=True"):
        analysis(jf.censoring_weights(study(), FORMULA, stabilize="age + log(cycle)"))


def test_an_analysis_with_that_covariate_is_made():
    plain, weighted = (jf.censoring_weights(study(), "smoker", stabilize=it) for it in (False, "smoker"))
    # Stabilising on the whole formula makes every weight 1.
    assert jf.life_table(weighted, by="smoker").cumulative.tolist() == approx(
        jf.life_table(study(), by="smoker").cumulative.tolist()
    )
    assert len(jf.life_table(plain)) == 6
    model = jf.HazardRegression(link="logit", baseline="constant")
    ratio = np.exp(jf.fit(RATIO, study()).params["smoker"])
    assert jf.ratio_table(weighted, "smoker", model=model).ratio[1] == approx(ratio)


def test_a_study_is_weighted_for_leaving_only_once():
    with pytest.raises(jf.ModelError, match="already weighted"):
        jf.censoring_weights(jf.censoring_weights(study(), "age"), "smoker")


def test_a_model_of_a_diary_s_days_is_told_what_serves_instead():
    days = study().to_frame("cycle").merge(pd.DataFrame({"day": [-1, 0], "sex": [0, 1]}), how="cross")
    roles = {"couple": "couple", "cycle": "cycle", "day": "day", "event": "e"}
    weighted = jf.censoring_weights(jf.Study.from_diary(days, **roles, daily=["sex"], window=(-1, 0)), FORMULA)
    assert figures(weighted)[0] == approx(565.174155922)
    with pytest.raises(jf.ModelError, match="'sex' is a daily variable.*jf.Exits"):
        jf.fit(jf.DaySpecific(days="sex"), weighted)


def with_exits(formula="age + smoker", stabilize=False):
    frame = DATA.assign(why=DATA.why.mask((DATA.why == "stopped") & (i % 3 == 0), "treated"))
    return jf.censoring_weights(study(frame, competing="why"), formula, reason="moved", stabilize=stabilize)


def test_exits_with_weights_agree_with_glm_and_multinom_and_their_sandwich():
    fit = jf.fit(jf.Exits(RATIO, "smoker + log(cycle)"), with_exits())
    expected = [
        [-2.02841153, -0.06752255, -4.53979991, 0.16383967, 0.99599205, -5.44201424, 0.24886847, 0.97294367],
        [0.13214367, 0.28442907, 0.82731131, 0.58822654, 0.63132975, 1.13782766, 0.90572241, 1.00342691],
    ]
    np.testing.assert_allclose(fit.table()[["estimate", "se"]].T, expected, atol=1e-5)
    assert fit.cov.loc["smoker", "exit[stopped].smoker"] == approx(-0.02383981, abs=1e-6)


def test_each_cycle_s_weight_is_that_of_leaving_after_it_even_if_it_was_not_at_risk():
    rows = study(competing="why").to_frame("cycle")
    rows = rows.assign(
        w=1 + (rows.couple + rows.cycle**2) % 4, risk=(rows.e == 1) | ((rows.couple + rows.cycle) % 3 > 0)
    )
    weighted = jf.Study.from_cycles(
        rows, couple="couple", cycle="cycle", event="e", competing="why", at_risk="risk", weights="w"
    )
    fit = jf.fit(jf.Exits(jf.HazardRegression(link="logit", baseline="constant")), weighted)
    conceiving = rows.w @ rows.e / (rows.w @ rows.risk)
    moving, stopping = (rows.w @ (rows.why == why) / (rows.w @ (1 - rows.e)) for why in ("moved", "stopped"))
    staying = 1 - moving - stopping
    odds = [conceiving / (1 - conceiving), moving / staying, stopping / staying]
    assert np.exp(fit.params).tolist() == approx(odds)
    incidence = conceiving * (1 + (1 - conceiving) * staying)
    assert fit.predict(cycles=2, kind="incidence").estimate[0] == approx(incidence)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jf.Exits(jf.GammaFrailty("smoker"), "smoker"), "all together, and takes one weight"),
        (jf.Exits(jf.BetaGeometric("smoker"), "smoker"), "all together, and takes one weight"),
        (jf.Exits(RATIO, "smoker", informative=True), "has no such term"),
        (jf.Exits(RATIO), "stabilised on 'smoker'.*The formula for leaving does not"),
        (jf.Exits(jf.HazardRegression(), "smoker"), "stabilised on 'smoker'.*The formula for conceiving does not"),
    ],
)
def test_exits_that_the_weights_do_not_suit_are_refused(model, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.fit(model, with_exits(stabilize="smoker"))
