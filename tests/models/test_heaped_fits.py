"""A fit of rounded recall, and all that is done with one. The figures for the smoking data are from SciPy."""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
import recall
from cli.commands import BETA, as_json, refusal
from pytest import approx
from scipy.special import chdtrc, expit
from scipy.stats import chisquare

import jaxfecund as jf

SIX = jf.Heaped(jf.BetaGeometric("smoker"), to=[6])
FROZEN = Path(__file__).parents[1] / "output" / "saved_3" / "heaped.json"
TIMED = jf.Heaped(jf.BetaGeometric("smoker"), formula="age + log(cycle)")
TIMED_PARAMS = {"Intercept": -0.4, "smoker": -0.5, "shape": 0.1}
TIMED_PARAMS |= {f"round[{m}].{name}": -m / 10 for m in (6, 12) for name in ("Intercept", "age", "log(cycle)")}


@pytest.fixture(scope="module")
def plain(smoking):
    return jf.fit(SIX.model, smoking)


@pytest.fixture(scope="module")
def fit(smoking):
    return jf.fit(SIX, smoking)


def true_survival(params, smoker):
    return oracles.beta_geometric(expit(params["Intercept"] + smoker * params["smoker"]), params["shape"], 100)


def reports(params, smoker):
    return recall.reports(true_survival(params, smoker), lambda time: {6: params["round[6]"]})


def test_the_smoking_data_are_heaped_at_six(fit, plain):
    assert fit.params.to_dict() == approx(
        {"Intercept": -0.376352, "smoker": -0.504403, "shape": 0.129821, "round[6]": 0.126463}, abs=2e-6
    )
    assert fit.se.tolist() == approx([0.0788, 0.1426, 0.0289, 0.0456], abs=1e-4)
    assert fit.loglik == approx(-1104.612731, abs=1e-6)
    test, statistic = jf.lr_test(plain, fit), 2 * (1109.35742 - 1104.612731)
    assert (test.statistic, test.df, test.p_value) == approx((statistic, 1, chdtrc(1, statistic) / 2), rel=1e-4)


@pytest.mark.slow
def test_a_second_multiple_adds_little(fit, smoking):
    both = jf.fit(jf.Heaped(SIX.model), smoking)
    assert both.params[["round[6]", "round[12]"]].tolist() == approx([0.103091, 0.051956], abs=2e-6)
    assert both.se[["round[6]", "round[12]"]].tolist() == approx([0.0485, 0.0506], abs=1e-4)
    assert both.loglik == approx(-1103.983461, abs=1e-6)
    assert jf.lr_test(fit, both).p_value == approx(chdtrc(1, 2 * (1104.612731 - 1103.983461)) / 2, rel=1e-4)


def test_with_no_rounding_the_inner_model_comes_back(plain, smoking):
    held = jf.fit(SIX, smoking, fixed={"round[6]": 0})
    assert held.loglik == approx(plain.loglik, abs=1e-8)
    assert held.se[:3].tolist() == approx(plain.se.tolist(), rel=1e-4)


def test_predictions_are_of_the_true_time(fit):
    truth = true_survival(fit.params, 1)
    inner = jf.from_params(SIX.model, fit.params[:3], fit.cov.iloc[:3, :3])
    found = fit.predict({"smoker": 1}, [4, 5, 6, 7])
    assert found["estimate"].tolist() == approx(1 - truth[4:8])
    assert found["upper"].tolist() == approx(inner.predict({"smoker": 1}, [4, 5, 6, 7])["upper"].tolist())
    assert fit.standardize({"smoker": [1]}, cycles=5)["estimate"].item() == approx(1 - truth[5])


def test_predictions_need_no_covariate_of_rounding():
    given = jf.from_params(TIMED, TIMED_PARAMS)
    assert given.predict({"smoker": 1}, 5)["estimate"].item() == approx(1 - true_survival(TIMED_PARAMS, 1)[5])
    assert given.contrast({"smoker": 1}, reference={"smoker": 0})["estimate"].item() == approx(np.exp(-0.5))
    assert given.distribution({"smoker": 0})["mean"].item() == approx(expit(-0.4))


def test_the_test_of_fit_is_of_the_reports(fit):
    table = fit.goodness_of_fit(bins=range(1, 13)).table
    expected = 486 * reports(fit.params, 0) + 100 * reports(fit.params, 1)
    assert table["expected"][:12].tolist() == approx(expected[:12])


def test_simulated_times_are_reports(fit):
    params = fit.params.to_dict() | {"round[6]": 0.5}
    drawn = jf.simulate(SIX, params, {"smoker": [1]}, couples=20_000, seed=1)
    counts, chances = np.bincount(drawn["time"] + 1 - drawn["event"])[1:], reports(params, 1)
    assert chisquare(counts, 20_000 * np.append(chances[:12], chances[12:].sum())).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_a_bootstrap_agrees_with_the_information(fit, kind):
    refits = fit.bootstrap(100, seed=1, kind=kind)
    assert refits.se.tolist() == approx(fit.se.tolist(), rel=0.25)
    assert refits.predict({"smoker": 1}, 5)["estimate"].item() == approx(1 - true_survival(fit.params, 1)[5])


def test_a_saved_fit_holds_both_models(fit, smoking, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json", study=smoking)
    assert loaded.model == SIX
    assert loaded.table().equals(fit.table())


def test_a_file_of_format_3_opens():
    loaded = jf.load(FROZEN)
    assert json.loads(FROZEN.read_text())["version"] == 3
    assert (loaded.model, loaded.params.to_dict()) == (TIMED, TIMED_PARAMS)
    assert loaded.predict({"smoker": 1}, 5)["estimate"].item() == approx(1 - true_survival(TIMED_PARAMS, 1)[5])


def test_the_warning_of_heaps_names_the_model_and_is_not_kept_with_its_fit(fit, tmp_path):
    drawn = jf.simulate(SIX, fit.params.to_dict() | {"round[6]": 0.7}, {"smoker": [0, 1]}, couples=1000, seed=1)
    counted = drawn.groupby(["smoker", "time", "event"], as_index=False).size()  # to share the smoking study's kernels
    with pytest.warns(jf.FitWarning, match=r"heap at.*jf\.Heaped"):
        study = jf.Study.from_couples(counted, time="time", event="event", counts="size")
    for model in (SIX, SIX.model):
        jf.fit(model, study).save(tmp_path / "fit.json")
        assert ("heap at" in (tmp_path / "fit.json").read_text()) == (model is not SIX)


def test_a_plot_is_of_the_reports(fit):
    ax = fit.plot("cumulative", by="smoker")
    assert ax.get_xlabel() == "Cycle, as reported"
    assert ax.lines[0].get_ydata()[1:13] == approx(reports(fit.params, 0)[:12].cumsum())


def test_a_history_that_may_be_rounded_gets_a_warning(fit):
    rows = {"couple": [1, 2], "smoker": 0, "time": [5, 6]}
    history = jf.Study.from_couples(pd.DataFrame(rows), time="time", event=True, couple="couple")
    with pytest.warns(jf.FitWarning, match="of 1 .* may be rounded"):
        fit.predict(cycles=1, history=history)


def test_the_command_line_wraps_and_unwraps(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jf.datasets.smoking().to_csv("smoking.csv", index=False)
    found = as_json(f"{BETA} --formula smoker --heaped 6 --lr-test '--heaped no'")
    assert found["loglik"] == approx(fit.loglik)
    assert found["lr_test"][0]["statistic"] == approx(9.4894, abs=1e-4)
    assert "--heaped-formula can be used only with --heaped" in refusal(f"{BETA} --heaped-formula smoker")
