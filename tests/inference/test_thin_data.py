"""Terms that rest on few couples, constraints and their causes, and baselines that are mostly empty."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

Z = 1.959963985


def cohort(couples=300, seed=2):
    rng = np.random.default_rng(seed)
    time = rng.geometric(0.25, couples)
    return pd.DataFrame({"t": np.minimum(time, 6), "y": 1 * (time <= 6), "age": rng.normal(30, 4, couples), "w": 2.0})


def exposing(frame, couples):
    """The exposure `rare`, in so many couples who conceived after the first cycle."""
    return frame.assign(rare=1 * frame.index.isin(frame.index[(frame.y == 1) & (frame.t > 1)][:couples]))


def study(frame, **options):
    return jf.Study.from_couples(frame, time="t", event="y", **options)


def logistic(formula):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def told(job, *arguments, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("covariance", ["observed", "expected"])
def test_two_exposed_couples_are_named_where_the_model_gives_their_variance(covariance):
    with pytest.warns(jf.FitWarning, match="estimates of 'rare' rest on fewer than about 4 couples"):
        fit = jf.fit(logistic("rare + age"), study(exposing(cohort(), 2)), covariance=covariance)
    assert "'rare' rest on" in fit.summary()


@pytest.mark.parametrize(("design", "covariance"), [({}, "robust"), ({"weights": "w"}, None)])
def test_a_sandwich_gives_no_interval_to_what_rests_on_two_couples(design, covariance):
    frame = exposing(cohort(), 2).assign(w=[1, 2] * 150)
    with pytest.warns(jf.FitWarning, match="estimates of 'rare' rest on at most two couples"):
        fit = jf.fit(logistic("rare + age"), study(frame, **design), covariance=covariance)
    inference = fit.table()[["se", "lower", "upper", "p_value"]]
    assert inference.loc["rare"].isna().all() and inference.drop("rare").notna().all(axis=None)
    assert fit.predict({"rare": [0, 1], "age": 30}, 1).lower.isna().tolist() == [False, True]
    with pytest.raises(jf.ModelError, match="at most two"):
        fit.wald_test("rare")


@pytest.mark.parametrize("rare", ["rare", "I(1 - rare)"])
def test_what_is_withheld_does_not_depend_on_the_reference_level(rare):
    fit, _ = told(jf.fit, logistic(rare), study(exposing(cohort(), 2), weights="w"))
    assert fit.predict({"rare": [0, 1]}, 1).lower.isna().tolist() == [False, True]


def test_a_sandwich_does_not_collapse_on_three_couples_whose_outcomes_are_alike(tmp_path):
    # Each conceived in its second cycle. Three conceptions in six cycles give the log odds a variance of 2/3.
    frame = cohort().assign(rare=lambda d: 1 * d.index.isin(d.index[(d.t == 2) & (d.y == 1)][:3]))
    fit, _ = told(jf.fit, logistic("rare"), study(frame, weights="w"))
    assert fit.se["rare"] == approx(np.sqrt(2 / 3), rel=0.01)
    fit.save(tmp_path / "fit.json")
    assert told(jf.load, tmp_path / "fit.json", study(frame, weights="w"))[0].se.equals(fit.se)


def test_three_couples_in_three_of_many_clinics_are_named():
    frame = exposing(cohort(), 3).assign(clinic=np.arange(300) % 20)
    assert (
        "'rare' rest on fewer than about 4 couples" in told(jf.fit, logistic("rare"), study(frame, cluster="clinic"))[1]
    )
    assert not told(jf.fit, logistic("I(clinic < 4)"), study(frame.query("clinic < 8"), cluster="clinic"))[1]


@pytest.mark.slow
def test_a_group_in_one_clinic_has_no_interval_in_any_cycle():
    frame = cohort().assign(clinic=np.arange(300) % 8)
    fit, _ = told(jf.fit, jf.HazardRegression("I(clinic == 0)", link="logit"), study(frame, cluster="clinic"))
    hazards = fit.predict({"clinic": [0, 1]}, range(1, 7), kind="hazard")
    assert hazards.lower.isna().tolist() == [True] * 6 + [False] * 6


def test_three_couples_keep_their_interval():
    fit, said = told(jf.fit, logistic("rare + age"), study(exposing(cohort(), 3), weights="w"))
    assert "fewer than about 4 couples" in said and fit.conf_int().notna().all(axis=None)


@pytest.mark.slow
def test_resampling_gives_no_interval_to_what_rests_on_two_couples_but_simulating_does():
    fit, _ = told(jf.fit, logistic("rare + age"), study(exposing(cohort(), 2)))
    resampled, said = told(fit.bootstrap, 10, seed=1)
    assert "'rare' rest on at most two" in said and resampled.conf_int().lower.isna().tolist() == [False, True, False]
    simulated = told(fit.bootstrap, 10, seed=1, kind="parametric")[0].table()
    assert simulated.lower.notna().all() and any("'rare' rest on fewer" in note for note in simulated.attrs["cautions"])


@pytest.mark.parametrize(("couples", "words"), [(1, "about 4"), (3, "about 4"), (5, "about 6"), (6, None)])
def test_the_warning_ends_at_six_couples_whether_they_are_counted_or_repeated(couples, words):
    others = cohort().assign(rare=0, n=1)
    counted = pd.concat(
        [others, pd.DataFrame([{"t": 3, "y": 1, "age": 30, "rare": 1, "n": couples}])], ignore_index=True
    )
    for data in study(counted, counts="n"), study(counted.loc[counted.index.repeat(counted.n)]):
        said = told(jf.fit, logistic("rare + age"), data)[1]
        assert f"'rare' rest on fewer than {words} couples" in said if words else not said


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("I(2012 + rare / 1000) + age", "I(2012 + rare / 1000)"),
        ("I(1 - rare) + I(1e6 * age)", "I(1 - rare)"),
        ("C(rare, reference=1) + age", "C(rare, reference=1)"),
        ("C(site, reference='rare')", "C(site, reference='rare')"),
        ("site", "site"),
        ("age + rare:cycle", "rare:cycle"),
    ],
)
def test_origin_unit_and_reference_do_not_matter(formula, term):
    frame = exposing(cohort(), 2)
    frame["site"] = np.where(frame.rare, "rare", np.where(frame.age > 30, "east", "west"))
    assert f"estimates of {term!r} rest on" in told(jf.fit, logistic(formula), study(frame))[1]


def test_a_sparse_cell_names_the_interaction_and_not_its_parts():
    frame = exposing(cohort(), 2)
    frame = frame.assign(a=frame.rare | (frame.index % 3 == 0), b=frame.rare | (frame.index % 3 == 1))
    assert "estimates of 'a:b' rest on" in told(jf.fit, logistic("a * b"), study(frame))[1]


def test_a_couple_counts_once_however_many_cycles_it_has():
    frame = exposing(cohort(), 3).assign(t=lambda d: np.where(d.rare, 6, d.t))
    rows = frame.loc[frame.index.repeat(frame.t)].rename_axis("id").reset_index()
    rows["j"] = rows.groupby("id").cumcount() + 1
    rows["y"] *= rows.j == rows.t
    table = rows.groupby(["rare", "j"]).y.agg(["size", "sum"]).reset_index()
    for data in (
        jf.Study.from_cycles(rows, couple="id", cycle="j", event="y"),
        jf.Study.from_table(table, cycle="j", at_risk="size", events="sum", arm="rare"),
    ):
        assert "'rare' rest on fewer than about 4 couples" in told(jf.fit, logistic("rare"), data)[1]


@pytest.mark.slow
def test_a_term_of_another_formula_is_named_with_its_prefix():
    said = told(jf.fit, jf.BetaGeometric("age", shape="rare"), study(exposing(cohort(), 3)), start={"shape.rare": 0})[1]
    assert "'shape.rare'" in said and "'age' rest" not in said


@pytest.mark.parametrize("couples", [300, pytest.param(40_000, marks=pytest.mark.slow)])
def test_an_extreme_value_is_named_unless_its_couple_tells_nothing(couples):
    frame = cohort(couples)
    frame.loc[1, ["t", "y", "age"]] = 3, 1, 99_999
    assert "'age' rest on" in told(jf.fit, logistic("age"), study(frame))[1]
    # With a falling slope, a couple who is that far out and never conceives adds nothing to the likelihood.
    frame["age"] += frame.t
    frame.loc[1, ["t", "y"]] = 6, 0
    assert not told(jf.fit, logistic("age"), study(frame))[1]


@pytest.mark.slow
def test_a_rare_level_is_found_in_a_large_study():
    assert "estimates of 'rare' rest on" in told(jf.fit, logistic("rare + age"), study(exposing(cohort(40_000), 2)))[1]


@pytest.mark.slow
def test_ordinary_studies_have_no_warning():
    frames = [cohort(120, seed) for seed in range(30)]
    studies = [study(it.assign(dose=np.exp((it.age - 30) / 5), smoker=1 * (it.index % 5 == 0))) for it in frames]
    for formula in "dose * smoker", "bs(age, df=4)":
        fits, _ = told(jf.fit_many, logistic(formula), studies)
        assert not any("rest on fewer" in text for fit in fits for text in fit.summary().warnings)


@pytest.mark.slow
def test_a_rare_level_on_the_limit_is_not_blamed_on_cycles():
    frame = cohort().assign(rare=lambda d: 1 * d.index.isin(d.index[d.t == 1][:8]))
    for baseline in "cycle", "constant":
        fit, said = told(jf.fit, jf.HazardRegression("rare", baseline=baseline), study(frame, weights="w"))
        assert "rare level" in said and "Cycles in which" not in said
        assert fit.table().loc["rare", ["lower", "upper", "p_value"]].isna().all()
    pooled = told(jf.pool, [fit, fit])[0]
    assert pooled.table().loc["rare", ["lower", "upper", "p_value"]].isna().all()


def test_a_reference_level_without_conceptions_is_not_blamed_on_cycles():
    frame = cohort().assign(common=lambda d: 1 - d.index.isin(d.index[d.y == 0][:8]))
    said = told(jf.fit, jf.HazardRegression("common", link="logit"), study(frame))[1]
    assert "reference group" in said and "merging cycles" not in said


def with_last_couple(frame):
    """One more couple, who is alone in cycle 7 and conceives in it."""
    return pd.concat([frame, pd.DataFrame([{"t": 7, "y": 1, "age": 35, "w": 2.0}])], ignore_index=True)


@pytest.mark.slow
def test_a_last_cycle_in_which_all_conceive_leaves_weighted_and_pooled_effects_their_intervals(tmp_path):
    # That cycle's own parameter fits it perfectly, so the effect is as in the study censored before it.
    frame, model = with_last_couple(cohort()), jf.HazardRegression("age")
    fit, said = told(jf.fit, model, study(frame, weights="w"))
    censored = jf.fit(model, study(frame, weights="w", censor_at=6))
    assert "Cycles in which all conceive" in said and "rare level" not in said
    columns = ["estimate", "lower", "upper", "p_value"]
    right = censored.table().loc["age", columns].tolist()
    assert fit.table().loc["age", columns].tolist() == approx(right, abs=1e-5)
    fit.save(tmp_path / "fit.json")
    assert told(jf.load, tmp_path / "fit.json")[0].table().loc["age", columns].tolist() == approx(right, abs=1e-5)
    pooled = told(jf.pool, [fit, fit])[0].table()
    assert pooled.loc["age", columns].tolist() == approx(jf.pool([censored] * 2).table().loc["age", columns], abs=1e-4)
    assert (pooled.p_value.notna() == pooled.lower.notna()).all()


def long_tail():
    """240 cycles, of which only the first six and the last have a conception."""
    frame = cohort()
    return frame.assign(t=np.where(frame.y, frame.t, 239)).pipe(with_last_couple).replace({"t": {7: 240}})


@pytest.mark.slow
def test_a_long_baseline_is_shown_in_brief_and_without_its_profiles(tmp_path):
    fit, _ = told(jf.fit, jf.HazardRegression("age"), study(long_tail()))
    summary = fit.summary()
    fit.save(tmp_path / "fit.json")
    told(fit.report, tmp_path / "fit.html")
    pooled = told(jf.pool, [fit, fit])[0].summary()
    for it in summary, pooled:
        assert len(it.table) == 241 and len(str(it).splitlines()) < 45
        assert "228 later levels, cycle[13] to cycle[240], of which 227 have" in it
    assert "No profile interval has been sought for 'cycle[7]'" in summary
    assert summary.table.loc["age", "upper"] == approx(fit.params["age"] + Z * fit.se["age"])
    assert "cycle[200]" not in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_table_of_a_long_baseline_profiles_only_the_effects():
    frame = long_tail().query("t < 240").replace({"t": {239: 60}})
    fit, _ = told(jf.fit, jf.HazardRegression("age", link="logit"), study(frame))
    assert fit.table().lower.notna().sum() == 7


def test_a_summary_still_has_the_profiles_that_are_quick():
    # None of 10 couples conceives in 6 cycles, so the upper limit p has 60 log(1 - p) = -1.92.
    frame = cohort().assign(none=lambda d: 1 * d.index.isin(d.index[d.y == 0][:10]))
    fit, _ = told(jf.fit, logistic("none"), study(frame), fixed={"Intercept": 0})
    chance = -np.expm1(-(Z**2) / 120)
    assert fit.summary().table.loc["none", "upper"] == approx(np.log(chance / (1 - chance)), abs=1e-3)
    assert "by profile likelihood for none" in fit.summary()


def test_a_trial_with_two_treated_couples_is_warned_of():
    trial = study(exposing(cohort(), 2))
    assert "rest on at most two couples" in told(jf.compare_treatments, trial, treatment="rare", methods=["robust"])[1]


def test_a_scan_raises_a_collapsed_sandwich_as_a_fit_does():
    # Each of the three conceived in its second cycle, which gives the log odds a variance of 2/3.
    frame = cohort().assign(rare=lambda d: 1 * d.index.isin(d.index[(d.t == 2) & (d.y == 1)][:3]))
    scanned = jf.fit(logistic("1"), study(frame, weights="w")).scan(frame[["rare"]].to_numpy(), refit_below=1)
    assert scanned.se.item() == approx(np.sqrt(2 / 3), rel=0.01)


def test_among_many_rare_levels_only_their_term_is_named():
    frame = cohort().assign(centre=pd.Categorical(np.minimum(np.arange(300) // 3, 6)))
    said = told(jf.fit, logistic("age + centre"), study(frame))[1]
    assert "estimates of 'centre' rest on fewer than about 4 couples" in said
