"""The saved format. The files in `saved/` were written by release 0.1.0, and must open for good."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from output import cases
from pytest import approx

import jaxfecund as jf

quietly = pytest.mark.filterwarnings("ignore:When this model was fitted")


def document(name):
    return json.loads((cases.SAVED / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def fit(smoking):
    return jf.fit(jf.BetaGeometric("smoker"), smoking)


def test_every_model_but_custom_has_a_saved_fit():
    model = jf.BetaGeometric.__mro__[-3]  # the base of every model, which comes before ABC and object
    public = [getattr(jf, name) for name in jf.__all__]
    models = {it.__name__ for it in public if isinstance(it, type) and issubclass(it, model)}
    saved = {document(name)["model"]["name"] for name in cases.CASES}
    assert saved == models - {"Custom", "CustomHazard", "Heaped", "Exits"}


@quietly
@pytest.mark.parametrize("name", cases.CASES)
def test_a_released_file_gives_what_it_gave_when_saved(name):
    loaded = jf.load(cases.SAVED / f"{name}.json")
    expected, found = json.loads((cases.SAVED / f"{name}.expected.json").read_text()), cases.figures(loaded, name)
    assert loaded.model == cases.CASES[name][0]
    assert found["table"] == {key: approx(row, rel=1e-9, nan_ok=True) for key, row in expected["table"].items()}
    np.testing.assert_allclose(found["predict"], expected["predict"], rtol=1e-6)


@quietly
def test_released_files_hold_the_published_answers():
    gamma = jf.load(cases.SAVED / "gamma_exponential.json").distribution()
    assert [gamma["a"][0], gamma["nu"][0]] == approx([26.3150, 1.33112], rel=1e-5)
    ratios = ["ratio", "ratio_lower", "ratio_upper"]
    trial = jf.load(cases.SAVED / "trial_moments.json").table().loc["log_ratio", ratios]
    assert trial.tolist() == approx([0.39767, 0.2907, 0.5329], abs=1e-4)
    separated = jf.load(cases.SAVED / "separated.json").table().loc["exposed", ratios]
    assert separated.tolist() == approx([0, 0, 0.59731], abs=1e-5)


@quietly
def test_a_file_can_be_used_by_hand_with_the_study_s_centring_and_levels():
    saved = document("beta_geometric")
    intercept, age, _, west, shape, sterile = (parameter["estimate"] for parameter in saved["parameters"])
    mean = 1 / (1 + math.exp(-intercept - age * (38 - cases.couples()["age"].mean()) - west))
    by_four = (1 - sterile) * (1 - math.prod(1 - mean / (1 + shape * failed) for failed in range(4)))
    loaded = jf.load(cases.SAVED / "beta_geometric.json")
    assert loaded.predict({"age": [38], "site": ["west"]}, cycles=4)["estimate"][0] == approx(by_four, rel=1e-10)
    root = np.array([parameter["covariance_root"] for parameter in saved["parameters"]])
    assert np.sqrt((root @ root.T)[1, 1]) == approx(loaded.se["center(age)"])
    with pytest.raises(jf.DataError, match="east"):
        loaded.predict({"age": [38], "site": ["east"]})


@quietly
@pytest.mark.filterwarnings("ignore:Of 1 replicates")
@pytest.mark.parametrize("name", ["hazard_regression", "separated"])
def test_a_released_file_still_knows_its_study(name):
    loaded = jf.load(cases.SAVED / f"{name}.json", study=cases.CASES[name][1]())
    assert loaded.refit(np.ones(500 if name == "hazard_regression" else 3)).loglik[0] == approx(
        document(name)["loglik"]
    )


def test_a_loaded_fit_is_the_fit(fit, smoking, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.cov, fit.cov)
    with pytest.raises(jf.ModelError, match=r"needs the data.*study="):
        loaded.bootstrap(10)
    again = jf.load(tmp_path / "fit.json", study=smoking)
    pd.testing.assert_frame_equal(again.conf_int(method="profile"), fit.conf_int(method="profile"), rtol=1e-4)
    loaded.save(tmp_path / "copy.json")
    assert (tmp_path / "copy.json").read_bytes() == (tmp_path / "fit.json").read_bytes()


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"count": lambda d: d["count"] + 1}, "times, conceptions"), ({"smoker": lambda d: 1 - d.smoker}, "covariates")],
)
def test_another_study_is_refused(fit, tmp_path, change, reason):
    fit.save(tmp_path / "fit.json")
    other = jf.Study.from_couples(
        jf.datasets.smoking().assign(**change), time="cycles", event="pregnant", counts="count"
    )
    with pytest.raises(jf.DataError, match=f"not the study.*{reason}"):
        jf.load(tmp_path / "fit.json", study=other)


@pytest.mark.parametrize("unseen", [[2], [1, 3]])
def test_a_baseline_with_cycles_in_which_nobody_was_at_risk_opens(unseen, tmp_path):
    # Ten couples end in each of four cycles, and one of them conceives if the cycle is at risk.
    rows = [(10 * last + k, last, k == 0) for last in range(1, 5) for k in range(10) if k or last not in unseen]
    rows = [
        (couple, cycle, conceived and cycle == last, cycle not in unseen)
        for couple, last, conceived in rows
        for cycle in range(1, last + 1)
    ]
    frame = pd.DataFrame(rows, columns=["couple", "cycle", "event", "at_risk"])
    study = jf.Study.from_cycles(frame, **{name: name for name in frame})
    jf.fit(jf.HazardRegression(link="logit"), study).save(tmp_path / "fit.json")
    shares = frame[frame["at_risk"]].groupby("cycle")["event"].mean()
    for loaded in (jf.load(tmp_path / "fit.json"), jf.load(tmp_path / "fit.json", study=study)):
        assert loaded.params.to_dict() == approx({f"cycle[{k}]": math.log(p / (1 - p)) for k, p in shares.items()})


def test_given_values_are_saved_too(tmp_path):
    jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6}).save(tmp_path / "fit.json")
    # Six failures turn Beta(2, 6) into Beta(2, 12).
    assert jf.load(tmp_path / "fit.json").predict(cycles=7, after=6)["estimate"][0] == approx(1 / 7)


def test_loading_repeats_the_fit_s_warnings():
    with pytest.warns(jf.FitWarning, match="When this model was fitted: The fit's status is infinite"):
        jf.load(cases.SAVED / "separated.json")


def test_the_study_s_warnings_are_saved_but_no_couple_is(tmp_path):
    data = cases.couples().assign(age=lambda d: d.age + 0.123456).rename(index="mrs-{}".format)
    data.loc["mrs-7", "time"], data.loc["mrs-8", "age"] = 99, np.nan
    with pytest.warns(jf.FitWarning, match="mrs-7"):
        study = cases.cohort(data, missing="drop", censor_at=99)
    jf.fit(jf.BetaGeometric("age"), study).save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    assert "mrs-" not in text and ".123456" not in text
    assert len(text.splitlines()) < len(data) / 3
    with pytest.warns(jf.FitWarning, match="'time' is 99 in 1 row"):
        assert "left out 1 couple" in jf.load(tmp_path / "fit.json").summary()


def test_a_custom_model_is_refused_and_leaves_no_file(tmp_path):
    model = jf.Custom(lambda t, rate: -rate * t, rate=jf.Parameter(lower=0, start=0.2))
    with pytest.raises(jf.ModelError, match="cannot be saved"):
        jf.from_params(model, {"rate": 0.3}).save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_opens_however_a_json_tool_laid_it_out(tmp_path, encoding):
    saved = document("gamma_exponential")
    text = json.dumps(saved, sort_keys=True, indent="\t").replace("1127.0", "1127").replace("\n", "\r\n")
    (tmp_path / "fit.json").write_bytes(text.encode(encoding))
    assert jf.load(tmp_path / "fit.json").n_couples == 1127
