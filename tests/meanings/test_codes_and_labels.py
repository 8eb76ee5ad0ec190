"""A column means the same in the fit, in new data, in `reference=`, in comparisons and after `load`."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from meanings.made_up import (
    SCHOOLS,
    couples,
    first_cycle,
    fit,
    hazard,
    labelled,
    log_odds_ratio,
    model,
    study,
    survey,
)
from pytest import approx

import jaxfecund as jf
from jaxfecund.cli import main

DATA = couples()
SMOKES = DATA["smokes"] == 1
BY_SMOKING = [hazard(DATA[~SMOKES]), hazard(DATA[SMOKES])]
WORDS = DATA.assign(smokes=np.where(SMOKES, "yes", "no"))


def near(expected):
    return approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def coded():
    return fit(survey(), "smokes")


@pytest.mark.parametrize("given", [["no", "yes"], [1, 2], ["NO", " true"], ["1", "yes"], pd.Categorical(["no", "yes"])])
def test_new_data_may_give_labels_or_codes(coded, given):
    assert list(coded.params.index) == ["Intercept", "smokes"]
    assert first_cycle(coded, {"smokes": given}) == near(BY_SMOKING)


def test_labels_serve_in_every_question_and_after_loading(coded, tmp_path):
    coded.save(tmp_path / "fit.json")
    for one in (coded, jf.load(tmp_path / "fit.json", study=study(survey())), jf.pool([coded, coded])):
        ratio = one.contrast({"smokes": "yes"}, reference={"smokes": "no"})["estimate"][0]
        assert np.log(ratio) == near(log_odds_ratio(DATA, SMOKES))
        assert one.standardize({"smokes": ["no", "yes"]}, cycles=1)["estimate"].tolist() == near(BY_SMOKING)
    assert first_cycle(jf.load(tmp_path / "fit.json"), {"smokes": ["no", "yes"]}) == near(BY_SMOKING)


def test_the_command_line_takes_labels_and_a_file_s_own_coding(coded, tmp_path):
    coded.save(tmp_path / "fit.json")
    new = pd.DataFrame({"smokes": [2, 1]})
    pyreadstat.write_dta(new, tmp_path / "new.dta", variable_value_labels={"smokes": {1: "yes", 2: "no"}})
    for flags in (["--at", "smokes=no,yes"], ["--newdata", str(tmp_path / "new.dta")]):
        table = tmp_path / "table.csv"
        line = ["predict", str(tmp_path / "fit.json"), *flags, "--cycles", "1", "--table", str(table)]
        done = CliRunner().invoke(main, line)
        assert done.exit_code == 0, done.output
        assert pd.read_csv(table)["estimate"].tolist() == near(BY_SMOKING)


def test_an_spss_file_that_codes_yes_first_does_not_invert_the_ratio(tmp_path):
    frame = DATA.assign(smokes=2 - DATA["smokes"])
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels={"smokes": {1: "Yes", 2: "No"}})
    frame, right = jf.read(tmp_path / "a.sav"), log_odds_ratio(DATA, SMOKES)
    with pytest.warns(jf.FitWarning, match=r"compares 'No' with 'Yes'.*C\(smokes, reference='No'\)"):
        fitted = fit(frame, "smokes")
    assert np.log(fitted.contrast({"smokes": "yes"}, reference={"smokes": "no"})["estimate"][0]) == near(right)
    assert fit(frame, "C(smokes, reference='No')").params["C(smokes, reference='No')[T.1]"] == near(right)


@pytest.mark.parametrize("frame", [WORDS, survey(), DATA, WORDS.astype({"smokes": "category"})], ids=range(4))
@pytest.mark.parametrize(
    "formula",
    [
        "C(smokes, reference='no')",
        "I(smokes == 'yes')",
        "I(smokes != 'no')",
        "I(smokes in ['yes'])",
        "C(smokes, levels=['no', 'yes'])",
        "C(smokes, contr.treatment('no'))",
    ],
)
def test_formulas_may_name_yes_and_no_however_they_are_stored(frame, formula, tmp_path):
    fitted = fit(frame, formula)
    assert fitted.params.iloc[1] == near(log_odds_ratio(DATA, SMOKES))
    fitted.save(tmp_path / "fit.json")
    assert first_cycle(jf.load(tmp_path / "fit.json"), {"smokes": ["no", "yes"]}) == near(BY_SMOKING)


def test_published_values_with_yes_and_no_as_levels():
    for level in ("yes", "1"):
        params = {"Intercept": 0.0, f"C(smokes, reference='no')[T.{level}]": np.log(3)}
        given = jf.from_params(model("C(smokes, reference='no')"), params)
        assert first_cycle(given, {"smokes": ["yes", "no"]}) == approx([0.75, 0.5])


def test_a_labelled_category_keeps_its_codes_in_the_names():
    fitted = fit(survey(), "C(school, reference='college')")
    assert [name.split(")")[1] for name in fitted.params.index[1:]] == ["[T.1]", "[T.2]"]
    right = [hazard(DATA[DATA["school"] == code]) for code in (3, 1)]
    assert first_cycle(fitted, {"school": ["college", 1]}) == near(right)
    assert "'school' is coded 1 = primary, 2 = secondary, 3 = college." in str(fitted.summary())
    with pytest.raises(jf.DataError, match="unknown level 'none'.*1 = primary"):
        fitted.predict({"school": ["none"]})


def test_tests_of_size_follow_the_stated_order_or_the_codes():
    ordered = DATA.assign(school=pd.Categorical(DATA["school"].map(SCHOOLS), list(SCHOOLS.values()), ordered=True))
    right = log_odds_ratio(DATA, DATA["school"] > 1)
    for frame, test in [(ordered, "school > 'primary'"), (survey(), "'secondary' <= school"), (survey(), "school > 1")]:
        fitted = fit(frame, f"I({test})")
        assert fitted.params.iloc[1] == near(right)
        assert first_cycle(fitted, {"school": ["college"]}) == near([hazard(DATA[DATA["school"] > 1])])
    with pytest.raises(jf.DataError, match="give the levels an order"):
        fit(ordered.astype({"school": str}), "I(school > 'primary')")


@pytest.mark.parametrize(("frame", "name"), [(DATA, "bmi"), (DATA.assign(smokes=DATA["smokes"] + 1), "smokes")])
def test_yes_is_no_quantity_and_no_unlabelled_code(frame, name):
    with pytest.raises(jf.DataError, match="held numbers.*'yes'"):
        fit(frame, name).predict({name: ["yes"]})


def test_yes_may_be_one_level_among_others():
    frame = DATA.assign(smokes=DATA["school"].map({1: "former", 2: "no", 3: "yes"}))
    assert first_cycle(fit(frame, "smokes"), {"smokes": ["yes"]}) == near([hazard(DATA[DATA["school"] == 3])])


def test_new_data_from_another_file_are_matched_by_their_labels(coded):
    other = labelled(pd.DataFrame({"smokes": [2, 1]}), smokes={1: "Yes", 2: "No"})
    for fitted in (coded, fit(WORDS, "smokes"), fit(DATA, "smokes")):
        assert first_cycle(fitted, other) == near(BY_SMOKING)
    with pytest.warns(jf.FitWarning, match="1 is labelled 'oui', but in the study it was labelled 'no'"):
        coded.predict(labelled(pd.DataFrame({"smokes": [1]}), smokes={1: "oui"}))


def test_a_number_outside_the_study_s_codes_is_refused(coded):
    with pytest.raises(jf.DataError, match="'smokes' is 0 .* coded it 1 = no, 2 = yes"):
        coded.predict({"smokes": [0, 1]})


def test_labels_do_not_outlive_a_recoding():
    frame = survey()
    frame["smokes"] -= 1
    fitted = fit(frame, "smokes")
    assert first_cycle(fitted, {"smokes": ["no", "yes"]}) == near(BY_SMOKING)
    with pytest.warns(jf.FitWarning, match="1 is labelled 'no'"):
        assert first_cycle(fitted, frame[SMOKES][:1]) == near(BY_SMOKING[1:])


def test_swapped_codes_lose_their_old_labels(tmp_path):
    frame = DATA.assign(smokes=(DATA.index % 4 == 0) * 1, event=1 - DATA["event"])
    labels = {"smokes": {0: "Non-smoker", 1: "Smoker"}, "event": {0: "yes", 1: "no"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.raises(jf.DataError, match="0 = yes, 1 = no"):
        study(tmp_path / "a.dta")
    frame = jf.read(tmp_path / "a.dta").assign(event=lambda it: 1 - it["event"])
    assert study(frame).n_events == DATA["event"].sum()
    del frame.attrs["value_labels"]["event"]

    def codings(rows):
        return [note for note in jf.life_table(study(rows), by="smokes").attrs["notes"] if "is coded" in note]

    swapped = frame.assign(smokes=1 - frame["smokes"])
    assert codings(swapped) == codings(swapped[:200]) == []
    # Choosing rows, even so that smokers are the majority, or repeating them, changes the counts innocently.
    for rows in frame, frame[(frame["smokes"] == 1) | (frame.index < 20)], frame.loc[frame.index.repeat(2)]:
        assert codings(rows) == ["'smokes' is coded 0 = Non-smoker, 1 = Smoker."]
    swapped.attrs["value_labels"]["smokes"] = {0: "Smoker", 1: "Non-smoker"}
    assert codings(swapped) == ["'smokes' is coded 0 = Smoker, 1 = Non-smoker."]


def test_the_command_line_refuses_a_labelled_code_until_it_is_declared_missing(tmp_path):
    frame = DATA.assign(time=DATA["time"].mask(DATA.index < 7, 88))
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels={"time": {88: "Weiß nicht"}})
    line = ["life-table", str(tmp_path / "a.sav"), "--time", "time", "--event", "event"]
    assert "--na 'time=88'" in CliRunner().invoke(main, line).output
    done = CliRunner().invoke(main, [*line, "--na", "time=88", "--missing", "drop"])
    assert done.exit_code == 0 and "left out 7 couples" in done.output


def test_fits_that_code_a_word_differently_are_not_pooled_or_joined(coded, tmp_path):
    swapped = labelled(survey(), smokes={1: "yes", 2: "no"})
    with pytest.warns(jf.FitWarning, match="compares 'no' with 'yes'"):
        other = fit(swapped, "smokes")
    with pytest.raises(jf.ModelError, match="'smokes' is coded 1 = no, 2 = yes in one and 1 = yes, 2 = no"):
        jf.pool([coded, other])
    coded.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["model"]["columns"]["smokes"]["levels"] == [1, 2]
    with pytest.raises(jf.DataError, match="not the study.*'smokes' is coded"):
        jf.load(tmp_path / "fit.json", study=study(swapped))


@pytest.mark.parametrize(
    ("codes", "reference"),
    [
        ({1: "no", 2: "yes"}, "no"),
        ({2: "no", 1: "yes"}, "no"),
        ({2: "no", 1: "yes"}, None),
        ({1: "Placebo", 0: "Drug"}, None),
        ({5: "fresh", 3: "frozen"}, "fresh"),
        ({5: "fresh", 3: "frozen"}, "5"),
    ],
)
def test_a_trial_finds_its_control_by_label(codes, reference):
    control, treated = codes
    frame = labelled(DATA.assign(arm=np.where(SMOKES, treated, control)), arm=codes)
    table = jf.compare_treatments(study(frame), treatment="arm", reference=reference, methods=["crude"])
    assert table["ratio"].iloc[0] == near(BY_SMOKING[1] / BY_SMOKING[0])


def test_a_trial_s_model_predicts_by_label():
    frame = labelled(DATA.assign(arm=2 - DATA["smokes"]), arm={1: "yes", 2: "no"})
    by_label = jf.fit(jf.AlternatingBeta("arm", reference="no"), study(frame))
    control, treated = first_cycle(by_label, {"arm": ["no", "yes"]})
    assert treated / control == approx(np.exp(by_label.params["log_ratio"])) and treated < control


def test_groups_keep_their_codes_and_the_notes_give_the_labels():
    made, note = study(survey()), "'smokes' is coded 1 = no, 2 = yes."
    table = jf.life_table(made, by="smokes")
    assert table.groupby("smokes")["at_risk"].first().to_dict() == {1: sum(~SMOKES), 2: sum(SMOKES)}
    assert note in table.attrs["notes"] and note in jf.log_rank(made, by="smokes").notes
    assert note in jf.pearl.index(made, unit="cycle", by="smokes").attrs["notes"]


def test_simulation_reads_labels_as_a_fit_does():
    params = {"Intercept": -30.0, "I(smokes == 'yes')": 60.0}
    drawn = jf.simulate(model("I(smokes == 'yes')"), params, survey(), seed=1, cycles=2)
    assert drawn["event"].tolist() == DATA["smokes"].tolist()
    assert drawn.attrs["value_labels"]["smokes"] == {1: "no", 2: "yes"}


@pytest.mark.parametrize("codes", [{1: "yes", 2: "no"}, {2: "Yes", 1: "No"}])
def test_labels_settle_an_event_of_1_and_2(codes):
    yes, no = codes
    frame = labelled(DATA.assign(event=np.where(DATA["event"], yes, no)), event=codes)
    assert study(frame).n_events == DATA["event"].sum()


def test_true_is_yes_and_not_the_code_1(coded):
    for given in ([False, True], pd.array([False, True], "boolean")):
        assert first_cycle(coded, {"smokes": given}) == near(BY_SMOKING)
    assert first_cycle(fit(survey(), "C(smokes)"), {"smokes": [True]}) == near(BY_SMOKING[1:])
    for formula in ("I(smokes == True)", "C(smokes, reference=False)"):
        assert fit(survey(), formula).params.iloc[1] == near(log_odds_ratio(DATA, SMOKES))
    with pytest.raises(jf.DataError, match="1 = never, 2 = daily"):
        fit(labelled(survey(), smokes={1: "never", 2: "daily"}), "smokes").predict({"smokes": [True]})


def test_a_value_that_is_one_level_s_code_and_another_s_label():
    frame = labelled(survey(), school={1: "0", 2: "1", 3: "2+"})
    fitted, right = fit(frame, "school"), [hazard(DATA[DATA["school"] == code]) for code in (1, 2, 3)]
    for settled in (["0", "1", "2+"], [1, 2, 3]):
        assert first_cycle(fitted, {"school": settled}) == near(right)
    for given, reading, place in [(1, "code", 0), ("1", "label", 1)]:
        with pytest.warns(jf.FitWarning, match=f"could be a code or a label.*taken as the {reading}"):
            assert first_cycle(fitted, {"school": [given]}) == near([right[place]])
    for formula in ("C(school, reference='1')", "I(school == '1')", "I(school > '1')"):
        with pytest.warns(jf.FitWarning, match="'1' could be a code or a label"):
            fit(frame, formula)


def test_a_diary_that_codes_intercourse_as_0():
    days = pd.DataFrame({"id": np.repeat(range(40), 2), "cycle": 1, "day": [-1, 0] * 40, "sex": [0, 1, 1, 0] * 20})
    days = labelled(days.assign(event=days["id"] < 10), sex={0: "yes", 1: "no"})
    roles = {"couple": "id", "cycle": "cycle", "day": "day", "event": "event"}
    diary = jf.Study.from_diary(days, **roles, daily=["sex"], window=(-1, 0))
    with pytest.raises(jf.DataError, match="'sex' is labelled 0 = yes, 1 = no.*1 minus it"):
        jf.fit(jf.DaySpecific(days="sex"), diary)


def test_a_fit_s_own_params_keep_its_coding(coded):
    words = {"smokes": ["no", "yes"]}
    assert list(jf.from_params(coded.model, coded.params).predict(words, 1)["estimate"]) == near(BY_SMOKING)
    many = {"smokes": np.repeat(words["smokes"], 20_000)}
    drawn = jf.simulate(coded.model, coded.params, many, cycles=1, seed=1)
    assert list(drawn.groupby("smokes")["event"].mean()) == approx(BY_SMOKING, abs=0.01)
    assert json.dumps(coded.params.attrs)  # or they could not be written to Parquet


def test_a_fit_s_own_params_keep_the_name_of_its_cycle():
    table = {"month": [1, 2, 3], "n": [100, 70, 56], "k": [30, 14, 7]}
    rows = jf.Study.from_table(table, cycle="month", at_risk="n", events="k")
    fitted = jf.fit(jf.HazardRegression("I(month > 1)", link="logit", baseline="constant"), rows)
    hazards = jf.from_params(fitted.model, fitted.params).predict(cycles=[1, 3], kind="hazard")
    assert list(hazards["estimate"]) == near([0.3, 21 / 126])


def test_new_data_are_taken_from_the_sheet_that_has_the_covariates(coded, tmp_path):
    with pd.ExcelWriter(tmp_path / "new.xlsx") as book:
        pd.DataFrame({"About": ["Two couples"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame({"smokes": ["no", "yes"]}).to_excel(book, sheet_name="New", index=False)
    assert list(coded.predict(tmp_path / "new.xlsx", 1)["estimate"]) == near(BY_SMOKING)
    assert len(jf.simulate(coded.model, coded.params, tmp_path / "new.xlsx", seed=1)) == 2
