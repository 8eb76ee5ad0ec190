"""A grouping column is an identifier; and what cannot go with groups is refused by name."""

import numpy as np
import pandas as pd
import pytest
from group_oracle import registry, study_of
from pytest import approx

import jaxfecund as jf

ROWS = registry(seed=2)
ROLES = {"couple": "couple", "cycle": "cycle", "event": "pregnant"}
STUDY = study_of(ROWS)


def logit(formula="age + dose + (1 | clinic)"):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


@pytest.fixture(scope="module")
def fit():
    return jf.fit(logit(), STUDY)


def named(names):
    return ROWS.assign(clinic=pd.Series(names)[ROWS["clinic"]].array)


def chance(fit, clinic):
    return fit.predict({"age": [0], "dose": 0, "clinic": clinic}, 3)["estimate"].item()


@pytest.mark.parametrize(
    "names",
    [
        ["1", "2", "3", "4", "5", "6b"],
        ["007", "7", "07", "1.1", "1.10", "NA "],
        ["a-b", "a_b", "ab", "é", "e", "yes"],
        [1, 2, 3, 4, 99, 10**17 + 1],
        [1.0, 1.5, 2.0, 3.0, 4.0, -9.0],
        pd.date_range("2020-01-01", periods=6, freq="12h"),
        pd.Categorical(list("fedcba"), list("zfedcba"), ordered=True),
    ],
    ids=["mostly numbers", "digits", "alike", "long", "floats", "dates", "categories"],
)
def test_levels_may_be_of_any_kind(fit, names):
    again = jf.fit(logit(), study_of(named(names)))
    assert again.loglik == approx(fit.loglik, abs=1e-8)
    assert [chance(again, [name]) for name in names] == approx([chance(fit, k) for k in range(6)], abs=1e-6)
    assert sorted(chance(again, [level]) for level in again.group_effects()["level"]) == approx(
        sorted(chance(fit, k) for k in range(6)), abs=1e-6
    )


def test_a_labelled_code_is_a_level_and_no_note_names_it(fit):
    rows = named([1, 2, 3, 4, 5, 99])
    rows.attrs["value_labels"] = {"clinic": dict(zip([1, 2, 3, 4, 5, 99], [*"ABCDE", "Leeds"], strict=True))}
    again = jf.fit(logit(), study_of(rows))
    assert chance(again, "Leeds") == chance(again, 99) == approx(chance(fit, 5), abs=1e-6)
    assert "Leeds" not in str(again.summary())


def test_a_files_levels_are_never_merged(fit, tmp_path):
    path, new = tmp_path / "cycles.csv", tmp_path / "new.csv"
    named(["007", "7", "1", "2", "3", "4"]).to_csv(path, index=False)
    assert jf.fit(logit(), jf.Study.from_cycles(path, **ROLES)).loglik == approx(fit.loglik)
    named(["1.1", "1.10", "1.2", "1.3", "1.4", "1.5"]).to_csv(path, index=False)
    with pytest.raises(jf.DataError, match="identifiers='clinic'"):
        jf.fit(logit(), jf.Study.from_cycles(path, **ROLES))
    again = jf.fit(logit(), jf.Study.from_cycles(jf.read(path, identifiers="clinic"), **ROLES))
    new.write_text("age,dose,clinic\n0,0,1.1\n0,0,1.10\n")
    assert again.predict(new, 3)["estimate"].tolist() == approx([chance(fit, 0), chance(fit, 1)], abs=1e-6)
    for number, name in enumerate(["1.1", "1.10"]):
        new.write_text(f"age,dose,clinic\n0,0,{name}\n")
        assert again.predict(new, 3)["estimate"][0] == approx(chance(fit, number), abs=1e-6)


def test_a_file_of_covariates_keeps_its_levels_apart(fit, tmp_path):
    named(["1.1", "1.10", "1.2", "1.3", "1.4", "1.5"])[["age", "dose", "clinic"]].to_csv(tmp_path / "all.csv")
    assert jf.simulate(logit(), fit.params, tmp_path / "all.csv", cycles=3, seed=1)["clinic"].nunique() == 6


def test_two_spellings_of_a_level_are_refused():
    with pytest.raises(jf.DataError, match="letter case"):
        jf.fit(logit(), study_of(named(["Leeds", "leeds ", "York", "Hull", "Bath", "Ely"])))


def test_a_missing_level_is_refused_or_dropped():
    rows = ROWS.assign(clinic=ROWS["clinic"].where(ROWS["couple"] >= 6))
    with pytest.raises(jf.DataError, match="'clinic' is missing"):
        jf.fit(logit(), study_of(rows))
    dropped, without = jf.fit(logit(), study_of(rows, missing="drop")), jf.fit(logit(), study_of(rows.dropna()))
    assert dropped.loglik == approx(without.loglik) and dropped.group_effects()["level"].tolist() == list(range(6))


def test_a_covariate_may_be_part_of_a_factor():
    model = logit("doctor + dose + (1 | clinic:doctor)")
    fit = jf.fit(model, STUDY, fixed={"variance[clinic:doctor]": 0.3})
    assert fit.group_effects()["level"].tolist()[:3] == ["0:0", "0:1", "1:0"]
    row = {"doctor": 1, "dose": 0}
    assert (
        fit.predict(row, 3)["estimate"].item() == jf.from_params(model, fit.params).predict(row, 3)["estimate"].item()
    )
    assert fit.predict(row | {"clinic": 0}, 3)["estimate"].item() != fit.predict(row, 3)["estimate"].item()
    with pytest.raises(jf.ModelError, match="compare levels of 'clinic:doctor'"):
        fit.standardize({"doctor": [0, 1], "clinic": 0}, cycles=1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(1 | cycle)", "number of the cycle"),
        ("(1 | pregnant)", "the outcome"),
        ("0 + (1 | clinic)", "needs an intercept"),
        ("(1 | couple)", "frailty model"),
        ("(1 | attempt)", "too few levels"),
        ("age + (1 | age)", "copy of the column"),
        ("(1 | clinic) + (1 | clinic:attempt)", "cannot be told apart"),
    ],
)
def test_a_grouping_that_means_nothing_is_refused(formula, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.fit(logit(formula), STUDY)


def test_a_grouping_by_day_is_refused():
    diary = jf.Study.from_diary(ROWS.assign(day=0), **ROLES, day="day", daily=["donor"], window=(0, 0))
    with pytest.raises(jf.ModelError, match="recorded by day"):
        jf.fit(logit("(1 | donor)"), diary)


def geometric(t, p):
    return t * (-p)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda term: jf.HazardRegression(term), "log link"),
        (lambda term: jf.BetaGeometric(term, link="inverse"), "inverse link"),
        (lambda term: jf.GammaFrailty(variance=term), "main formula"),
        (lambda term: jf.GammaFrailty(sterile=term), "main formula"),
        (lambda term: jf.Heaped(jf.GammaFrailty(term)), "Heaped"),
        (lambda term: jf.Heaped(jf.GammaFrailty(), formula=term), "main formula"),
        (lambda term: jf.Exits(jf.GammaFrailty(term)), "Exits"),
        (lambda term: jf.Exits(jf.GammaFrailty(), term), "main formula"),
        (lambda term: jf.AlternatingBeta("doctor", formula=term), "AlternatingBeta"),
        (lambda term: jf.Custom(geometric, p=jf.Parameter(term, link="log", start=0.2)), r"\(1 \| clinic\)"),
        (lambda term: jf.DaySpecific(term, days=["doctor"], combine="best_day"), "best day"),
        (lambda term: jf.BetaGeometric("(1 | donor)"), "'donor' changes from cycle to cycle"),
    ],
)
def test_a_model_that_cannot_have_groups_says_so(model, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.fit(model("(1 | clinic)"), STUDY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.validate(), "^Validation takes"),
        (lambda fit: jf.cross_validate(fit.model, STUDY), "^Cross-validation takes"),
        (lambda fit: fit.scan(np.ones((120, 1))), "^A scan takes"),
        (lambda fit: fit.goodness_of_fit(), "^The chi-square test of fit takes"),
        (lambda fit: jf.loglik(fit, STUDY), "^jf.loglik takes"),
        (lambda fit: jf.argmax(fit.model, STUDY), "^jf.argmax takes"),
        (lambda fit: jf.censoring_weights(STUDY, fit.model.formula), "^Weights for leaving"),
        (lambda fit: jf.fit(fit.model, STUDY, penalty="firth"), "^Firth"),
        (lambda fit: jf.fit(fit.model, STUDY, covariance="robust"), "^The robust covariance"),
        (lambda fit: jf.fit(fit.model, study_of(ROWS.assign(w=1 + ROWS["doctor"]), weights="w")), "sampling weights"),
        (lambda fit: jf.fit(fit.model, study_of(ROWS, cluster="clinic")), "Use one or the other"),
        (lambda fit: jf.fit(fit.model, study_of(registry(attempts=2))), "no frailty"),
    ],
)
def test_what_takes_couples_as_independent_is_refused(fit, call, message):
    with pytest.raises(jf.ModelError, match=message):
        call(fit)


def test_laplaces_approximation_has_a_limit_on_levels():
    couple = np.arange(10_000)
    frame = pd.DataFrame({"time": 1 + couple % 3, "clinic": couple // 2, "donor": couple % 7})
    with pytest.raises(jf.ModelError, match="5,007 levels in all"):
        jf.fit(logit("(1 | clinic) + (1 | donor)"), jf.Study.from_couples(frame, time="time", event=True))
