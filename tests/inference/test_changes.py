"""Changes of exposure, averages within groups, and interaction, each against the same sums in NumPy."""

import numpy as np
import pandas as pd
import pytest
from cli.commands import as_json, refusal
from scipy.special import expit

import jaxfecund as jf

HALVED = {"halved": {"pfos": "pfos / 2"}}
EXPOSURES = {"first": {"smoker": 1}, "second": {"obese": 1}, "reference": {"smoker": 0, "obese": 0}}
FORMULA = "smoker * obese + center(log(pfos)) + coffee"
Z = 1.959963984540054


def logistic(formula=FORMULA, baseline="constant"):
    return jf.HazardRegression(formula, link="logit", baseline=baseline)


def study_of(frame, **options):
    return jf.Study.from_couples(frame, time="time", event="event", **options)


@pytest.fixture(scope="module")
def frame():
    rng, couples = np.random.default_rng(1), 400
    smoker, obese = rng.binomial(1, 0.4, (2, couples))
    pfos = rng.lognormal(smoker / 2, 0.5)
    times = rng.geometric(expit(-0.8 - 0.4 * smoker - 0.3 * obese - 0.5 * np.log(pfos)))
    words = {"coffee": rng.choice(["high", "low", "none"], couples), "site": rng.choice(["north", "south"], couples)}
    columns = {"smoker": smoker, "obese": obese, "pfos": pfos, "age": rng.normal(30, 4, couples), **words}
    return pd.DataFrame({"time": np.minimum(times, 12), "event": times <= 12, **columns})


@pytest.fixture(scope="module")
def fit(frame):
    return jf.fit(logistic(), study_of(frame))


def chances(params, rows, observed, cycles=6):
    """By couple. The centre is always that of the observed values."""
    columns = {
        "Intercept": 1,
        "smoker": rows.smoker,
        "obese": rows.obese,
        "smoker:obese": rows.smoker * rows.obese,
        "center(log(pfos))": np.log(rows.pfos) - np.log(observed.pfos).mean(),
        "coffee[T.low]": rows.coffee == "low",
        "coffee[T.none]": rows.coffee == "none",
    }
    return 1 - (1 - expit(sum(params[name] * column for name, column in columns.items()))) ** cycles


def model_variance(fit, function):
    steps = 1e-6 * np.eye(len(fit.params))
    gradient = np.array([function(fit.params + step) - function(fit.params - step) for step in steps]) / 2e-6
    return gradient @ np.asarray(fit.cov) @ gradient


@pytest.mark.parametrize(
    ("change", "by_hand"),
    [
        ({"pfos": "pfos / 2"}, lambda d: {"pfos": d.pfos / 2}),
        ({"PFOS": "pmin(pfos, 1)", "smoker": 0}, lambda d: {"pfos": d.pfos.clip(upper=1), "smoker": 0}),
        ({"smoker": "obese", "obese": "smoker"}, lambda d: {"smoker": d.obese, "obese": d.smoker}),
        ({"smoker": "smoker & (age < 30)"}, lambda d: {"smoker": d.smoker * (d.age < 30)}),
        (
            {"pfos": "1 + log(pfos) if pfos > 1 else pfos"},
            lambda d: {"pfos": np.minimum(d.pfos, 1 + np.log(d.pfos.clip(1)))},
        ),
        ({"coffee": "none", "smoker": "no"}, lambda d: {"coffee": "none", "smoker": 0}),
        ({"coffee": "where(coffee == 'high', 'low', coffee)"}, lambda d: {"coffee": d.coffee.replace("high", "low")}),
        ({"obese": "ifelse(site == 'north', 0, obese)"}, lambda d: {"obese": d.obese * (d.site != "north")}),
    ],
)
def test_a_change_is_made_to_each_couples_own_values(fit, frame, change, by_hand):
    table = fit.standardize(change={"new": change}, cycles=[2, 6])
    assert table.scenario.tolist() == ["observed", "observed", "new", "new"]
    both = frame, frame.assign(**by_hand(frame))
    np.testing.assert_allclose(
        table.estimate, [chances(fit.params, it, frame, k).mean() for it in both for k in (2, 6)]
    )


@pytest.mark.parametrize("by", ["site", "smoker", "I(age >= 33)"])
def test_a_groups_difference_allows_for_the_parameters_and_for_its_couples(fit, frame, by):
    table = fit.standardize(change=HALVED, by=by, cycles=6)
    key = frame.get(by, frame.age >= 33)
    assert table[by].tolist() == sorted([*key.unique()] * 2)
    for (_, rows), found in zip(frame.groupby(key), table[1::2].itertuples(), strict=True):

        def gains(params, rows=rows):
            return chances(params, rows.assign(pfos=rows.pfos / 2), frame) - chances(params, rows, frame)

        sampling = gains(fit.params).var(ddof=0) / len(rows) * 400 / 399
        half = Z * np.sqrt(model_variance(fit, lambda params: gains(params).mean()) + sampling)
        limits = [found.difference_lower, found.difference, found.difference_upper]
        np.testing.assert_allclose(limits, gains(fit.params).mean() + half * np.array([-1, 0, 1]), rtol=1e-6)


def test_settings_are_crossed_with_scenarios_within_groups_of_what_was_observed(fit, frame):
    change = {"smokers halved": {"pfos": "pfos / (1 + smoker)"}}
    table = fit.standardize({"smoker": [0, 1]}, change=change, by="smoker", cycles=6)
    assert list(table.columns[:4]) == ["smoker_observed", "smoker", "scenario", "cycle"]
    expected = np.array(
        [
            chances(fit.params, rows.assign(smoker=smoker, pfos=pfos), frame).mean()
            for _, rows in frame.groupby("smoker")
            for smoker in (0, 1)
            for pfos in (rows.pfos, rows.pfos / (1 + rows.smoker))
        ]
    )
    np.testing.assert_allclose(table.estimate, expected)
    np.testing.assert_allclose(table.ratio, expected / expected[[0, 4]].repeat(4))


def test_labelled_codes_may_be_written_as_either(frame, fit, tmp_path):
    coded = frame.assign(smoker=frame.smoker + 1, site=(frame.site == "south") + 1)
    coded.attrs["value_labels"] = {"smoker": {1: "never", 2: "current"}, "site": {1: "Northern", 2: "Southern"}}
    labelled = jf.fit(logistic(), study_of(coded))
    change = {"a": {"smoker": "never"}, "b": {"smoker": "where(site == 'Northern', 'never', 1)"}}
    table = labelled.standardize(change=change, by="site", cycles=6)
    expected = fit.standardize({"smoker": 0}, by="site", cycles=6).estimate
    np.testing.assert_allclose(table.estimate[table.scenario != "observed"], expected.repeat(2), rtol=1e-6)
    jf.export(table, tmp_path / "table.html")
    assert "Southern" in (tmp_path / "table.html").read_text()
    with pytest.raises(jf.DataError, match="scenario 'a'.*1 = never, 2 = current"):
        labelled.standardize(change={"a": {"smoker": 0}})


def test_weights_late_entry_and_missing_groups(frame, tmp_path):
    frame = frame.assign(weight=1 + frame.obese, entry=1 * (frame.time > 3), site=frame.site.mask(frame.index < 7))
    fit = jf.fit(logistic(), study_of(frame, weights="weight", entry="entry", missing="drop"))
    table = fit.standardize(change=HALVED, by="site", cycles=6)
    halved = chances(fit.params, frame.assign(pfos=frame.pfos / 2), frame)
    expected = [np.average(halved[rows.index], weights=rows.weight) for _, rows in frame.groupby("site")]
    np.testing.assert_allclose(table.estimate[1::2], expected)
    assert any("leaves out 7 couples" in note for note in table.attrs["notes"])
    jf.export(table, tmp_path / "table.html")
    assert "leaves out 7 couples" in (tmp_path / "table.html").read_text()


def test_each_imputation_has_its_own_values_and_groups(frame):
    copies = [frame, frame.assign(pfos=frame.pfos * (1 + frame.index % 2), site=frame.site.to_numpy()[::-1])]
    stack = pd.concat([it.assign(copy=k) for k, it in enumerate(copies, 1)], ignore_index=True)
    model, asked = logistic("smoker + pfos"), {"change": HALVED, "by": "site", "cycles": 6}
    pooled = jf.fit(model, study_of(stack, imputation="copy")).standardize(**asked)
    each = [jf.fit(model, study_of(it)).standardize(**asked).difference for it in copies]
    np.testing.assert_allclose(pooled.difference, np.mean(each, axis=0), rtol=1e-6)


def test_what_changes_by_cycle_is_changed_and_grouped_as_in_the_first_row(frame, fit):
    cycles = study_of(frame).to_frame("cycle").rename(columns={"time": "cycle"})
    cycles["site"] = cycles.site.where(cycles.cycle == 1, "moved")
    by_cycle = jf.fit(logistic(), jf.Study.from_cycles(cycles, couple="couple", cycle="cycle", event="event"))
    table, expected = (it.standardize(change=HALVED, by="site") for it in (by_cycle, fit))
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5, check_categorical=False)
    assert any("first row" in note for note in table.attrs["notes"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": {"pfos": "pfos / 2"}}, "Give each scenario a name"),
        ({"change": {"observed": {"smoker": 0}}}, "Rename that scenario"),
        ({"change": {"a": {"age": "age + 1"}}}, "does not use the column 'age'"),
        ({"change": {"a": {"pfos": "pfos - 1"}}}, r"scenario 'a'.*log\(pfos\)' is infinite or undefined in \d+ rows"),
        ({"change": {"a": {"pfos": "pfos / smoker"}}}, "'pfos / smoker' is infinite"),
        ({"change": {"a": {"pfos": "pfoa"}}}, "no column 'pfoa'"),
        ({"change": {"a": {"pfos": "center(pfos)"}}}, "learnt from the data"),
        ({"change": {"a": {"pfos": "time"}}}, "the outcome"),
        ({"change": {"a": {"pfos": "pfos / cycle"}}}, "number of the cycle"),
        ({"change": {"a": {"pfos": "site"}}}, "held numbers"),
        ({"change": {"a": {"pfos": [1, 2]}}}, "not a list"),
        ({"change": {"a": {"coffee": "'decaf'"}}}, "unknown level 'decaf'"),
        ({"change": HALVED, "settings": {"pfos": 1}}, "already given a value"),
        ({"by": "event"}, "the outcome"),
        ({"by": "age"}, "400 groups"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises((jf.DataError, jf.ModelError), match=message):
        fit.standardize(**arguments)


def test_a_curve_by_steps_is_the_curve_point_by_point(frame):
    fit = jf.fit(logistic("pfos + smoker:log(cycle)", baseline=[1, 2, 5]), study_of(frame))
    rising, falling = (fit.standardize(change=HALVED, cycles=it, after=2) for it in ([2, 4, 9], [9, 4, 2]))
    falling = falling.sort_values(["scenario", "cycle"], ascending=[False, True], ignore_index=True)
    pd.testing.assert_frame_equal(rising, falling, rtol=1e-9)


def test_chances_that_add_have_no_excess_risk():
    # 0.15, 0.25, 0.25 and 0.35, each among 200 couples. The odds ratios would give a RERI of 0.27.
    chance = np.array([0.15, 0.25, 0.25, 0.35])
    cells = pd.DataFrame({"smoker": [0, 1, 0, 1], "obese": [0, 0, 1, 1], "time": 1})
    counts = pd.concat([cells.assign(event=1, n=200 * chance), cells.assign(event=0, n=200 * (1 - chance))])
    table = jf.fit(logistic("smoker * obese"), study_of(counts.round(), counts="n")).interaction(**EXPOSURES)
    assert list(table.index) == ["first", "second", "both", "ratio_of_ratios", "reri"]
    np.testing.assert_allclose(table.estimate, [5 / 3, 5 / 3, 7 / 3, 0.84, 0], atol=1e-6)
    variance = chance * (1 - chance) / 200
    np.testing.assert_allclose(table.upper["reri"], Z * np.sqrt(variance.sum()) / 0.15, rtol=1e-5)
    np.testing.assert_allclose(
        table.lower["ratio_of_ratios"], 0.84 * np.exp(-Z * np.sqrt(sum(variance / chance**2))), 1e-5
    )


def test_reri_is_standardized_over_the_couples(fit, frame, tmp_path):
    def first_cycles(params):
        return np.array([chances(params, frame.assign(smoker=a, obese=b), frame, 1) for b in (0, 1) for a in (0, 1)])

    def reri(params):
        neither, first, second, both = first_cycles(params).mean(1)
        return (both - first - second) / neither + 1

    own, value = first_cycles(fit.params), reri(fit.params)
    sampling = (np.array([1 - value, -1, -1, 1]) @ own / own[0].mean()).var(ddof=1) / 400
    half, table = Z * np.sqrt(model_variance(fit, reri) + sampling), fit.interaction(**EXPOSURES)
    np.testing.assert_allclose(table.loc["reri"], [value, value - half, value + half], rtol=1e-6)
    jf.export(table, tmp_path / "table.html")
    assert "Relative excess risk" in (tmp_path / "table.html").read_text()
    jf.export(jf.e_value(table), tmp_path / "table.html")
    assert "Relative excess risk" in (tmp_path / "table.html").read_text()


def test_if_all_enter_late_the_first_cycle_is_the_first_that_was_seen(frame):
    late = study_of(frame[frame.time > 2].assign(entry=2), entry="entry")
    fit = jf.fit(logistic("smoker * obese", baseline="cycle"), late)
    neither, first = expit(fit.params["cycle[3]"] + np.array([0, fit.params["smoker"]]))
    assert fit.interaction(**EXPOSURES).estimate["first"] == pytest.approx(first / neither)


def test_an_interaction_that_the_model_only_assumes_is_called_that(fit):
    with pytest.warns(jf.FitWarning, match="No term of the model holds both 'smoker' and 'coffee'"):
        fit.interaction({"smoker": 1}, {"coffee": "high"}, reference={"smoker": 0, "coffee": "none"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"second": {"Smoker": 1}}, "Both exposures set 'smoker'"),
        ({"reference": {"smoker": 0}}, "needs a value for 'obese'"),
        ({"first": {"smoker": [0, 1]}}, "one value"),
        ({"first": {"smoker": 0}}, "same as the reference"),
    ],
)
def test_refusals_of_an_interaction(fit, arguments, message):
    with pytest.raises(jf.DataError, match=message):
        fit.interaction(**EXPOSURES | arguments)


@pytest.mark.slow
def test_with_clinics_the_averages_are_of_predictions_for_a_new_clinic(frame):
    fit = jf.fit(
        logistic("smoker * obese + pfos + (1 | clinic)"),
        study_of(frame.assign(clinic=(frame.index + frame.time) % 10 + 10 * (frame.index % 3 == 0) * (frame.time > 4))),
    )
    halved = fit.predict(frame.assign(pfos=frame.pfos / 2), 6).groupby("site").estimate.mean()
    np.testing.assert_allclose(fit.standardize(change=HALVED, by="site", cycles=6).estimate[1::2], halved)
    neither, both = (fit.predict(frame.assign(smoker=k, obese=k), 1).estimate.mean() for k in (0, 1))
    assert fit.interaction(**EXPOSURES).estimate["both"] == pytest.approx(both / neither)
    with pytest.raises(jf.ModelError, match="each level's own effect"):
        fit.standardize(by="clinic")


def test_each_couple_counts_once_however_many_attempts_it_made(frame):
    attempts = frame.assign(couple=frame.index % 300, attempt=1 + frame.index // 300)
    attempts = attempts.assign(site=attempts.site.mask(attempts.index == 5)).sample(frac=1, random_state=1)
    fit = jf.fit(logistic("pfos"), study_of(attempts, couple="couple", attempt="attempt", missing="drop"))
    first = attempts[attempts.attempt == 1]
    expected = expit(fit.params["Intercept"] + fit.params["pfos"] * first.pfos / 2).groupby(first.site).mean()
    np.testing.assert_allclose(fit.standardize(change=HALVED, by="site", cycles=1).estimate[1::2], expected)


@pytest.mark.slow
def test_current_durations_are_weighted_by_what_was_observed(frame):
    fit = jf.fit(logistic("pfos"), study_of(frame, design="current_duration"))
    observed, halved = (expit(fit.params["Intercept"] + fit.params["pfos"] * frame.pfos / k) for k in (1, 2))
    expected = [np.average(halved[rows.index], weights=observed[rows.index]) for _, rows in frame.groupby("site")]
    np.testing.assert_allclose(fit.standardize(change=HALVED, by="site", cycles=1).estimate[1::2], expected)


@pytest.mark.slow
def test_a_daily_variable_is_changed_on_each_day():
    rng = np.random.default_rng(1)
    days = pd.MultiIndex.from_product([range(500), [1], (-1, 0)], names=["couple", "cycle", "day"]).to_frame(
        index=False
    )
    days = days.assign(sex=1, drinks=rng.poisson(2, 1000), old=days.couple % 2)
    days["event"] = (rng.random(500) < 0.4)[days.couple]
    days.loc[rng.random(1000) < 0.5, "sex"] = 0
    days["event"] &= days.groupby("couple").sex.transform("max") > 0
    names = {"couple": "couple", "cycle": "cycle", "day": "day", "event": "event", "window": (-1, 0)}
    fit = jf.fit(jf.DaySpecific("drinks", days="sex"), jf.Study.from_diary(days, daily=["sex", "drinks"], **names))
    table = fit.standardize(change={"capped": {"drinks": "where(old == 1, pmin(drinks, 1), drinks)"}}, cycles=1)
    capped = days.drinks.mask(days.old == 1, days.drinks.clip(upper=1))
    newdata = {"sex": days.sex.to_numpy().reshape(-1, 2), "drinks": capped.to_numpy().reshape(-1, 2)}
    assert table.estimate[1] == pytest.approx(fit.predict(newdata, 1).estimate.mean())
    with pytest.raises(jf.ModelError, match="Give its value in the settings"):
        fit.standardize(change={"less": {"sex": "sex / 2"}}, cycles=1)


def test_the_command_line(fit, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("study.csv", index=False)
    command = f"fit study.csv --time time --event event --model hazard-regression --link logit --formula '{FORMULA}'"
    command += " --baseline constant --interaction smoker=0,1"
    flags = "--change 'less: pfos = pfos / 2' --change less:coffee=none --change smoker=0 --standardize-by site"
    found = as_json(f"{command} --interaction obese=0,1 {flags} --cycles 6")
    change = {"less": {"pfos": "pfos / 2", "coffee": "none"}, "smoker=0": {"smoker": 0}}
    expected = fit.standardize(change=change, by="site", cycles=6)
    pd.testing.assert_frame_equal(pd.DataFrame(found["standardize"]), expected.astype({"site": str}))
    pd.testing.assert_frame_equal(pd.DataFrame(found["interaction"]), fit.interaction(**EXPOSURES).reset_index())
    assert "Give two exposures" in refusal(command)
