"""Files of format 2 keep what their columns mean. Those of format 1 keep their numbers and their meaning."""

import json
from contextlib import suppress

import numpy as np
import pytest
from meanings.made_up import SCHOOLS, couples, first_cycle, hazard, study
from meanings.saved_fits import DATA, FORMAT_1, FORMAT_2, SAVED
from pytest import approx
from saved_files import signed

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore:When this model was fitted")


def document(name):
    return json.loads((SAVED / f"{name}.json").read_text())


def estimates(name):
    return {parameter["name"]: parameter["estimate"] for parameter in document(name)["parameters"]}


def test_each_file_has_the_version_in_its_name():
    versions = {path.stem: document(path.stem)["version"] for path in SAVED.iterdir()}
    assert versions == {f"{name}.1": 1 for name in FORMAT_1} | {f"{name}.2": 2 for name in FORMAT_2}


def test_format_2_knows_labels_and_order():
    for code, school in SCHOOLS.items():
        smokers = DATA[DATA["smokes"] == 1]
        new = {"smokes": "yes", "school": school}
        right = hazard(smokers[smokers["school"] == code])
        assert first_cycle(jf.load(SAVED / "labelled.2.json"), new) == approx([right], abs=1e-5)
        right = hazard(smokers[(smokers["school"] > 1) == (code > 1)])
        assert first_cycle(jf.load(SAVED / "ordered.2.json"), new) == approx([right], abs=1e-5)
    control, treated = first_cycle(jf.load(SAVED / "trial.2.json"), {"arm": ["no", "yes"]})
    assert np.log(treated / control) == approx(estimates("trial.2")["log_ratio"]) and treated < control


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_knows_its_study(name):
    study = FORMAT_2[name][1]()
    loaded = jf.load(SAVED / f"{name}.2.json", study=study)
    assert jf.loglik(loaded, study)(loaded.params) == approx(document(f"{name}.2")["loglik"])


@pytest.mark.parametrize("key", ["type", "levels", "ordered", "labels"])
@pytest.mark.parametrize("odd", [None, "category", [], [1], [[1]], [1, 1], ["a", "b"], [{"code": [], "label": ""}]])
def test_a_damaged_record_is_refused_or_harmless(key, odd, tmp_path):
    for name in ("labelled.2", "ordered.2"):
        for column in ("smokes", "school"):
            saved = document(name)
            saved["model"]["columns"][column][key] = odd
            (tmp_path / "fit.json").write_text(json.dumps(signed(saved)))
            with suppress(jf.DataError):
                assert jf.load(tmp_path / "fit.json").params.to_dict() == estimates(name)


@pytest.mark.parametrize("name", ["threshold", "integer_na"])
def test_a_fit_of_a_misread_study_opens_without_it_and_says_so(name):
    with pytest.warns(jf.FitWarning, match="no longer reproduced.*misread"):
        loaded = jf.load(SAVED / f"{name}.1.json", study=FORMAT_1[name][1]())
    assert loaded.params.to_dict() == estimates(f"{name}.1")
    with pytest.raises(jf.ModelError, match="needs the data"):
        loaded.bootstrap(2)


def test_a_level_of_count_0_stays_among_the_saved_levels():
    loaded = jf.load(SAVED / "empty_level.1.json", study=FORMAT_1["empty_level"][1]())
    assert list(loaded.params.index) == ["Intercept", "C(school)[T.2]", "C(school)[T.3]"]
    chances = loaded.standardize({"school": [1, 2]}, cycles=1)["estimate"].tolist()
    assert chances == approx([hazard(DATA[DATA["school"] == k]) for k in (1, 2)], abs=1e-5)


def test_a_correction_is_no_excuse_for_another_study():
    with pytest.raises(jf.DataError, match="not the study"):
        jf.load(SAVED / "threshold.1.json", study=study(couples(seed=6).astype({"bmi": "float32"})))
    with pytest.raises(jf.DataError, match="not the study"):
        jf.load(SAVED / "labelled.1.json", study=study(DATA.assign(smokes=DATA["school"])))


def test_weights_of_0_leave_the_fingerprint_and_the_estimates_as_they_were():
    loaded = jf.load(SAVED / "weights.1.json", study=FORMAT_1["weights"][1]())
    assert loaded.n_couples == 300
    assert loaded.refit(np.ones(300)).params.iloc[0].to_dict() == approx(estimates("weights.1"), abs=1e-4)


def test_a_spline_learnt_from_float32_takes_its_study_and_its_bounds():
    loaded = jf.load(SAVED / "spline.1.json", study=FORMAT_1["spline"][1]())
    intercept, *_, last = estimates("spline.1").values()  # at the two ends, only these act
    right = 1 / (1 + np.exp(-np.array([intercept, intercept + last])))
    for ends in ([24.6, 25.3], np.float32([24.6, 25.3])):
        assert first_cycle(loaded, {"bmi": ends}) == approx(right, abs=1e-6)


def test_format_1_keeps_the_meaning_that_in_had():
    with pytest.warns(jf.FitWarning, match=r"was read as 'I\(smokes \* school in c\(0, 2\)\)'"):
        loaded = jf.load(SAVED / "membership.1.json", study=study(DATA))
    inside = (DATA["smokes"] * DATA["school"]).isin([0, 2])
    assert first_cycle(loaded, {"smokes": 0, "school": 1}) == approx([hazard(DATA[inside])], abs=1e-5)


def test_format_1_learns_the_labels_from_its_study():
    loaded = jf.load(SAVED / "labelled.1.json", study=FORMAT_1["labelled"][1]())
    assert first_cycle(loaded, {"smokes": "yes"}) == approx([hazard(DATA[DATA["smokes"] == 1])], abs=1e-5)
