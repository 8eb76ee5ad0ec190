"""What is probably a slip is refused if the result would be wrong, and otherwise gets a warning.

Any other warning fails a test, so whatever stands outside `pytest.warns` is known to give none.
"""

import numpy as np
import pandas as pd
import pytest
from meanings.made_up import couples, fit, labelled, model, study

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
    with pytest.raises(jf.DataError, match=f"'{name}' has the name of a censoring flag"):
        study(DATA.rename(columns={"event": name}), event=name)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census_birth"])
def test_an_event_that_only_looks_like_one(name):
    assert study(DATA.rename(columns={"event": name}), event=name).n_events == DATA["event"].sum()


def test_an_event_s_labels_say_more_than_its_name():
    with pytest.raises(jf.DataError, match="'event' is labelled 0 = Pregnant, 1 = Censored"):
        study(labelled(DATA, event={0: "Pregnant", 1: "Censored"}))
    with pytest.raises(jf.DataError, match="labelled 0 = yes, 1 = no, but as the event its 1"):
        study(labelled(DATA, event={0: "yes", 1: "no"}))
    study(labelled(DATA.rename(columns={"event": "cens"}), cens={0: "Censored", 1: "Pregnant"}), event="cens")
    study(labelled(DATA, event={0: "Censored", 1: "Not censored"}))
    with pytest.raises(jf.DataError, match="0 = ja, 1 = nein"):
        study(labelled(DATA, event={0: "ja", 1: "nein"}))


def test_an_event_that_its_labels_vouched_for_can_be_read_back():
    frame = labelled(DATA.rename(columns={"event": "cens"}), cens={0: "Censored", 1: "Pregnant"})
    again = study(frame, event="cens").to_frame("cycle")
    assert jf.Study.from_cycles(again, **again.attrs["columns"]).n_events == DATA["event"].sum()


def test_a_column_at_risk_whose_labels_say_the_opposite():
    frame = labelled(pd.DataFrame({"id": [1, 2], "c": 1, "y": [1, 0], "r": [0, 1]}), r={0: "at risk", 1: "not at risk"})
    with pytest.raises(jf.DataError, match="its 1 would be taken for a cycle at risk"):
        jf.Study.from_cycles(frame, couple="id", cycle="c", event="y", at_risk="r")


def test_a_censoring_flag_in_data_by_cycle():
    frame = labelled(pd.DataFrame({"id": [1, 2], "cycle": 1, "status": [0, 1]}), status={1: "censored", 0: "event"})
    with pytest.raises(jf.DataError, match="'status' is labelled 1 = censored"):
        jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="status")


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "Imputation_", "_mi_m", "imputation", "Datensatz"])
def test_stacked_imputations(name):
    stacked = pd.concat([DATA.assign(**{name: k}) for k in (1, 2, 3)])
    with pytest.raises(jf.DataError, match="3 stacked copies.*imputation="):
        study(stacked)
    assert study(stacked[stacked[name] == 2]).n_couples == 300
    assert study(stacked.assign(one=stacked[name] == 2), subset="one").n_couples == 300


def test_copies_are_known_by_their_outcomes_in_any_row_order_and_in_a_stratum():
    random = np.random.default_rng(0)
    copies = [DATA.assign(draw=name, bmi=random.normal(25, 3, 300)) for name in "abc"]
    stacked = pd.concat(copies).sample(frac=1, random_state=0)
    for subset in None, "bmi > 25":
        with pytest.raises(jf.DataError, match="'draw' numbers 3 stacked copies"):
            study(stacked, subset=subset)
    assert study(stacked.assign(id=range(900)), couple="id").n_couples == 900
    with pytest.raises(jf.DataError, match="'m' numbers 5 stacked copies"):
        tables = pd.concat(jf.datasets.ivf().assign(m=m) for m in range(5))
        jf.Study.from_table(tables, cycle="cycle", at_risk="at_risk", events="live_births")


def test_copies_with_an_imputed_outcome_are_known_by_their_name():
    stacked = pd.concat([pd.concat([DATA[:280], couples(seed, 20)]).assign(imp=seed) for seed in range(1, 6)])
    with pytest.raises(jf.DataError, match="5 stacked copies"):
        study(stacked)
    assert study(stacked.rename(columns={"imp": "wave"})).n_couples == 1500


def test_equal_groups_of_different_couples_may_be_called_imp():
    groups = pd.concat([couples(seed).assign(imp=seed) for seed in (1, 2, 3)]).assign(id=range(900))
    assert study(groups).n_couples == study(groups, couple="id").n_couples == 900
    with pytest.raises(jf.DataError, match="3 stacked copies"):
        study(groups.rename(columns={"imp": "imputation"}))


@pytest.mark.parametrize("name", ["imp", "imputation"])
def test_copies_that_were_filtered_on_an_imputed_variable(name):
    random = np.random.default_rng(0)
    stacked = pd.concat([DATA.assign(**{name: k}, bmi=DATA["bmi"] + random.normal(0, 0.1, 300)) for k in range(1, 11)])
    with pytest.raises(jf.DataError, match="10 stacked copies"):
        study(stacked[stacked["bmi"] > 24.8])


def test_copies_that_have_weights_of_their_own():
    stacked = pd.concat([DATA.assign(draw=k) for k in range(3)]).assign(w=np.linspace(1, 2, 900))
    with pytest.raises(jf.DataError, match="3 stacked copies"):
        study(stacked, weights="w")
    cells = stacked.drop_duplicates(["draw", "time", "event"])
    assert study(cells, weights="w").n_couples == len(cells)


def refused_ages():
    """Ages of 20 to 39, fifteen of each, but for the first twenty couples, who would not say."""
    return labelled(DATA.assign(age=np.where(DATA.index < 20, 99, 20 + DATA.index % 20)), age={99: "Refused"})


@pytest.mark.parametrize("subset", ["age >= 35", "not (age < 35)"])
def test_a_subset_keeps_no_labelled_code_as_a_number(subset):
    with pytest.raises(jf.DataError, match="99 = Refused"):
        study(refused_ages(), subset=subset)


@pytest.mark.parametrize(("subset", "size"), [("age >= 35 and age != 99", 70), ("age < 99", 280), ("age == 99", 20)])
def test_a_subset_may_leave_out_a_labelled_code_or_name_it(subset, size):
    assert study(refused_ages(), subset=subset).n_couples == size


@pytest.mark.parametrize("role", ["weights", "counts"])
def test_a_labelled_code_is_no_weight_or_count(role):
    with pytest.raises(jf.DataError, match="99 = Refused"):
        study(refused_ages(), **{role: "age"})


def test_a_labelled_code_is_no_exposure():
    fitted, exposures = fit(DATA, "smokes"), refused_ages()[["age"]]
    with pytest.raises(jf.DataError, match="99 = Refused"):
        fitted.scan(exposures)
    assert len(fitted.scan(exposures, na=99, impute=True)) == 1


@pytest.mark.parametrize("layout", ["couples", "intervals", "cycles"])
def test_a_running_clock_is_judged_before_the_subset(layout):
    rows = pd.DataFrame(
        {"id": np.repeat(range(6), 2), "a": [1, 2] * 6, "start": [0, 1] * 6, "stop": [1, 2] * 6, "y": 1}
    )
    columns = {
        "couples": {"entry": "start", "time": "stop"},
        "intervals": {"start": "start", "stop": "stop"},
        "cycles": {"cycle": "stop"},
    }[layout] | {"couple": "id", "attempt": "a", "event": "y"}
    constructor = getattr(jf.Study, f"from_{layout}")
    with pytest.raises(jf.DataError, match="all 6 later attempts"):
        constructor(rows, **columns, subset="a == 2")
    assert constructor(rows, **columns, subset="a == 1").n_cycles == 6


def test_groups_that_are_balanced_by_design_are_no_copies():
    one_cycle = pd.DataFrame({"time": 1, "event": ([1] * 12 + [0] * 38) * 2, "IMP": np.repeat([1, 2], 50)})
    assert study(one_cycle).n_couples == 100
    cells = pd.MultiIndex.from_product([range(1, 13), [0, 1], list("abc")], names=["time", "event", "site"]).to_frame(
        index=False
    )
    assert study(cells.assign(n=range(72)), counts="n").n_couples == sum(range(72))


def test_a_flag_for_imputed_values_is_no_stack():
    assert study(DATA.assign(imputation=DATA.index % 2)).n_couples == 300


@pytest.mark.parametrize(("first", "dtype"), [(10**17, "float64"), (20_240_000, "float32")])
def test_identifiers_that_a_float_has_rounded(first, dtype):
    with pytest.raises(jf.DataError, match=f"'site' holds identifiers as {dtype}"):
        study(DATA.assign(site=(first + DATA.index).astype(dtype)), cluster="site")


@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.parametrize("twin", ["w7", "W7 ", "\u00a0W7", "W 7"])
def test_an_identifier_in_two_spellings(twin, dtype):
    rows = pd.DataFrame({"id": pd.Series(["W7", twin, "W8"], dtype=dtype), "k": [1, 2, 1], "time": 1, "event": 0})
    for roles in {"couple": "id", "attempt": "k"}, {"cluster": "id"}, {"survey_strata": "id"}:
        with pytest.raises(jf.DataError, match="2 identifiers that differ from another only in letter case or spaces"):
            study(rows, **roles)
    with pytest.raises(jf.DataError, match="only in letter case or spaces"):
        jf.Study.from_cycles(rows, couple="id", cycle="k", event="event")


def test_identifiers_that_are_alike_and_different():
    random = np.random.default_rng(0)
    codes = pd.unique(pd.Series(["".join(random.choice(list("abcdABCD"), 5)) for _ in range(400)]))[:300]
    assert len({code.lower() for code in codes}) < 300
    assert study(DATA.assign(id=codes), couple="id").n_couples == 300
    assert study(DATA[:2].assign(id=["1 12", "11 2"]), couple="id").n_couples == 2


CODED = DATA.assign(time=DATA["time"].mask(DATA.index < 1, 99))


def test_a_time_of_99_far_beyond_the_rest():
    for censor_at in None, 5:
        with pytest.raises(jf.DataError, match=r"is 99 in 1 row \(0\), and at most 5 .*na='time=99'.*censor_at=99"):
            study(CODED, censor_at=censor_at)
    intervals = CODED.assign(id=CODED.index, start=0)
    with pytest.raises(jf.DataError, match="is 99 in 1 couple"):
        jf.Study.from_intervals(intervals, couple="id", start="start", stop="time", event="event")
    with pytest.warns(jf.FitWarning, match="It is taken as a time"):
        meant = study(CODED, censor_at=99)
    assert meant.n_cycles == study(meant.to_frame()).n_cycles == CODED["time"].sum()


def test_one_time_of_99_in_a_heavy_tail_may_be_true():
    times = [1] * 30 + [2] * 12 + [3, 3, 3, 4, 4, 5, 7, 9, 14, 22, 41, 99]
    with pytest.warns(jf.FitWarning, match="is 99 in 1 row"):
        assert study({"time": times}, event=True).n_cycles == sum(times)
    with pytest.raises(jf.DataError, match="is 99 in 3 rows"):
        study({"time": [*times, 99, 99]}, event=True)


def test_a_simulated_time_of_99_is_true_and_one_that_is_put_in_later_is_not():
    model, params = jf.BetaGeometric(sterile=True), {"alpha": 50, "beta": 50, "sterile": 0.3}
    drawn = jf.simulate(model, params, 50, cycles=99, seed=1)
    assert study(drawn).n_cycles == drawn["time"].sum() > 99
    drawn = jf.simulate(model, params, 50, seed=1)
    with pytest.raises(jf.DataError, match="is 99"):
        study(drawn.assign(time=drawn["time"].replace(12, 99)))


AGES = np.resize(range(20, 43), 300)


def with_code(values, code):
    return labelled(DATA.assign(x=np.where(DATA.index < 9, code, values)), x={code: "Ne sait pas", 9998: "Refus"})


@pytest.mark.parametrize(
    ("values", "code"),
    [(AGES, 99), (AGES, -9), (AGES, 55), (AGES % 3, 9), (AGES % 3, -1), (AGES % 2, 8), (DATA["bmi"], 99.9)],
)
def test_a_labelled_code_is_no_quantity(values, code):
    frame = with_code(values, code)
    for formula in "x", "I(x > 1)":
        with pytest.raises(jf.DataError, match=rf"\({code} = Ne sait pas\) in 9 rows.*na='x={code}'"):
            fit(frame, formula)
    assert fit(frame, "smokes").n_couples == 300
    assert fit(frame, "x", subset=f"x != {code}").n_couples == 291


@pytest.mark.parametrize(
    ("values", "code"), [(AGES, 43), (AGES, 42), (AGES, 19), (AGES, 0), (1.3**AGES, 70_000), (6 * 2 ** (AGES % 3), 48)]
)
def test_a_labelled_value_that_is_0_or_adjoins_the_others_gets_a_caution(values, code):
    with pytest.warns(jf.FitWarning, match=f"{code} = Ne sait pas.*taken as a number"):
        assert fit(with_code(values, code), "x").n_couples == 300


def test_a_top_code_is_judged_alike_by_couple_and_by_cycle():
    incomes = np.minimum(np.random.default_rng(2).lognormal(10, 0.7, 300), 80_000)
    made = study(labelled(DATA.assign(x=incomes, time=20), x={80_000: "and over"}))
    cycles = made.to_frame("cycle")
    for layout in made, jf.Study.from_cycles(cycles, **cycles.attrs["columns"]):
        with pytest.warns(jf.FitWarning, match="80000 = and over"):
            jf.loglik(model("I(x / 1e4)"), layout)


def test_a_labelled_code_may_be_a_category():
    frame = with_code(AGES % 3, 9)
    assert fit(frame, "C(x)").params.index[-1] == "C(x)[T.9]"
    assert 9 in jf.life_table(study(frame), by="x")["x"].tolist()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda made: jf.ratio_table(made, "x"),
        lambda made: jf.ratio_table(made, "cut(x, [0, 30, 100])"),
        lambda made: jf.ratio_table(made, "smokes", adjust="x"),
        lambda made: jf.censoring_weights(made, "x"),
        lambda made: jf.fit(jf.GammaFrailty(variance="x"), made),
    ],
)
def test_every_formula_refuses_a_labelled_code(analysis):
    frame = with_code(AGES, 99).assign(event=DATA["event"].mask(DATA.index % 10 == 0, 0))
    with pytest.raises(jf.DataError, match="99 = Ne sait pas"):
        analysis(study(frame))


def test_a_labelled_code_is_no_time():
    for code in 9, 88:
        with pytest.raises(jf.DataError, match=f"{code} = Ne sait pas"):
            study(with_code(DATA["time"], code), time="x")
    with pytest.warns(jf.FitWarning, match="6 = Ne sait pas"):
        study(with_code(DATA["time"], 6), time="x")
    every = labelled(with_code(DATA["time"], 88), x={88: "?"} | {k: f"{k} mois" for k in range(1, 6)})
    with pytest.raises(jf.DataError, match=r"88 = \?"):
        study(every.astype({"x": "category"}), time="x")


def test_a_labelled_code_in_new_data():
    with pytest.raises(jf.DataError, match="99 = Ne sait pas"):
        fit(DATA.assign(x=AGES), "x").predict(with_code(AGES, 99))


def test_a_code_keeps_its_label_when_the_other_values_are_recoded():
    frame = labelled(with_code(DATA["smokes"], 9), x={1: "no", 2: "yes", 9: "?"})
    with pytest.raises(jf.DataError, match=r"9 = \?"):
        fit(frame, "x")


@pytest.mark.filterwarnings("ignore:When this model was fitted")
def test_a_slip_in_the_study_is_still_told_by_its_results(tmp_path):
    flagged = DATA.rename(columns={"event": "pregnant_cens"})
    with pytest.warns(jf.FitWarning, match="censoring flag"):
        fit(flagged, "smokes", event="pregnant_cens").save(tmp_path / "fit.json")
        table = jf.life_table(study(flagged, event="pregnant_cens"))
    assert "may be a censoring flag" in jf.load(tmp_path / "fit.json").summary()
    assert "may be a censoring flag" in table.attrs["cautions"][0]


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
    with pytest.raises(jf.ModelError, match="says when each couple conceived"):
        fit(frame, "I(cycle > 2)")
    fit(DATA.assign(cycle=DATA["school"]), "I(cycle > 2)")
