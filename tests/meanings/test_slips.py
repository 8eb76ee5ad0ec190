"""What is probably a slip gets a warning that names it. Any other warning fails a test, so the rest show silence."""

import numpy as np
import pandas as pd
import pytest
from meanings.made_up import couples, fit, labelled, study

import jaxfecund as jf

DATA = couples()


def read(cells, dtype=None):
    """The groups that a column of these cells makes."""
    made = study(DATA.assign(x=pd.Series(np.resize(cells, len(DATA)), dtype=dtype)))
    return jf.life_table(made, by="x")["x"].unique()


@pytest.mark.parametrize("form", ["{:03d}", "{},5"])
def test_many_levels_that_are_all_numbers(form):
    cells = [form.format(kilos) for kilos in range(55, 70)]
    with pytest.warns(jf.FitWarning, match="'x' is text whose 15 values are all numbers"):
        read(cells)
    assert len(read(cells, "category")) == 15
    assert len(read(cells[:3])) == 3


@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.parametrize("twin", ["Lyon.", "Ｌｙｏｎ", "LYON ", "Lyön", "Ly on"])
def test_a_level_spelled_in_two_ways(twin, dtype):
    with pytest.warns(jf.FitWarning, match="spell them alike") as caught:
        read(["Lyon", "Paris", twin], dtype)
    assert repr(twin) in str(caught[0].message) and "Paris" not in str(caught[0].message)


def test_signs_tell_levels_apart():
    assert len(read(["A+", "A-", "<5", ">5", "1-2", "12 ", "x"])) == 7


def test_a_missing_value_that_became_text():
    with pytest.warns(jf.FitWarning, match="has the text 'NA'"):
        read(["north", "south", "NA"])


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "isCensored", "cens"])
def test_an_event_named_as_a_censoring_flag(name):
    with pytest.warns(jf.FitWarning, match=f"'{name}' has the name of a censoring flag"):
        study(DATA.rename(columns={"event": name}), event=name)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census_birth"])
def test_an_event_that_only_looks_like_one(name):
    assert study(DATA.rename(columns={"event": name}), event=name).n_events == DATA["event"].sum()


def test_an_event_s_labels_say_more_than_its_name():
    with pytest.warns(jf.FitWarning, match="'event' is labelled 1 = Censored"):
        study(labelled(DATA, event={0: "Pregnant", 1: "Censored"}))
    with pytest.warns(jf.FitWarning, match="labelled 0 = yes, 1 = no, but 1 is taken as yes"):
        study(labelled(DATA, event={0: "yes", 1: "no"}))
    study(labelled(DATA.rename(columns={"event": "cens"}), cens={0: "Censored", 1: "Pregnant"}), event="cens")


def test_a_censoring_flag_in_data_by_cycle():
    frame = labelled(pd.DataFrame({"id": [1, 2], "cycle": 1, "status": [0, 1]}), status={1: "censored", 0: "event"})
    with pytest.warns(jf.FitWarning, match="'status' is labelled 1 = censored"):
        jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="status")


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "Imputation_", "_mi_m", "imputation"])
def test_stacked_imputations(name):
    stacked = pd.concat([DATA.assign(**{name: k}) for k in (1, 2, 3)])
    with pytest.warns(jf.FitWarning, match="3 stacked imputations.*jf.pool"):
        study(stacked)
    assert study(stacked[stacked[name] == 2]).n_couples == 300
    assert study(stacked.assign(one=stacked[name] == 2), subset="one").n_couples == 300


def test_a_flag_for_imputed_values_is_no_stack():
    assert study(DATA.assign(imputation=DATA.index % 2)).n_couples == 300


@pytest.mark.parametrize(("first", "dtype"), [(10**17, "float64"), (20_240_000, "float32")])
def test_identifiers_that_a_float_has_rounded(first, dtype):
    with pytest.warns(jf.FitWarning, match=f"'site' holds identifiers as {dtype}"):
        study(DATA.assign(site=(first + DATA.index).astype(dtype)), cluster="site")


@pytest.mark.filterwarnings("ignore:When this model was fitted")
def test_a_slip_in_the_study_is_still_told_by_its_results(tmp_path):
    flagged = DATA.rename(columns={"event": "CNSR"})
    with pytest.warns(jf.FitWarning, match="censoring flag"):
        fit(flagged, "smokes", event="CNSR").save(tmp_path / "fit.json")
        table = jf.life_table(study(flagged, event="CNSR"))
    assert "has the name of a censoring flag" in jf.load(tmp_path / "fit.json").summary()
    assert "has the name of a censoring flag" in table.attrs["cautions"][0]


@pytest.mark.parametrize("formula", ["I(bmi >= 24.9)", "I(bmi in [24.9])", "cut(bmi, [0, 24.9, 40], right=False)"])
def test_a_float32_that_was_widened_onto_the_wrong_side_of_a_threshold(formula):
    narrow = DATA.astype({"bmi": "float32"})
    fitted = fit(narrow, formula)
    with pytest.warns(jf.FitWarning, match="24.8999996.*round the column"):
        fitted.predict({"bmi": narrow["bmi"].tolist()}, cycles=1)
    with pytest.warns(jf.FitWarning, match="24.8999996.*round the column"):
        fit(narrow.astype({"bmi": float}).assign(bmi=lambda it: it["bmi"].mask(it.index < 20, 24.9)), formula)


def test_a_column_called_cycle_that_repeats_the_outcome():
    frame = DATA.assign(Cycle=DATA["time"].where(DATA["event"] == 1, 0))
    with pytest.raises(jf.ModelError, match="First rename the data's own column 'Cycle'"):
        fit(frame, "I(time > 2)")
    with pytest.warns(jf.FitWarning, match="says when each couple conceived"):
        fit(frame, "I(cycle > 2)")
    fit(DATA.assign(cycle=DATA["school"]), "I(cycle > 2)")
