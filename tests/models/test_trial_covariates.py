"""A woman's covariates in equation 3 of Hanley and others, against that equation maximised by SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import slow
from scipy.optimize import minimize

import jaxfecund as jf


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(3), 1500
    treated, age = (np.arange(n)[:, None] + np.arange(6)) % 2, rng.uniform(-5, 5, n)
    hit = rng.random((n, 6)) < (0.55 * rng.beta(2, 5, n) * (1 - age / 12))[:, None] * 1.7**treated
    i, j = np.nonzero(np.cumsum(hit, 1) - hit == 0)
    return pd.DataFrame({"couple": i, "cycle": j + 1, "treated": treated[i, j], "event": hit[i, j], "age": age[i]})


def study_of(frame):
    return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event")


def oracle(frame, carryover):
    t, event, age = (frame[name].to_numpy() for name in ("treated", "event", "age"))
    on_treatment = frame.groupby("couple")["treated"].cumsum().to_numpy() - t
    on_control = frame["cycle"].to_numpy() - 1 - on_treatment

    def loss(x):
        c0, c1, d0, d1, g = x[1] + x[-1] * age, x[1] / np.exp(x[0]) + x[-1] * age, x[2], x[3], x[4:6]
        if carryover == "failure_ratio":
            g = d0 * (1 - 1 / c0) / (1 - 1 / c1), d1 * (1 - 1 / c1) / (1 - 1 / c0)
        h = 1 / np.where(t, c1 + d1 * on_treatment + g[1] * on_control, c0 + d0 * on_control + g[0] * on_treatment)
        return -np.log(np.clip(np.where(event, h, 1 - h), 1e-9, None)).sum()

    start = [0.5, 6, *[0.4] * (2 if carryover == "failure_ratio" else 4), 0.1]
    return minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-6})


@pytest.mark.parametrize("carryover", [slow("free"), "failure_ratio"])
def test_the_maximum_whatever_the_covariate_s_origin(trial, carryover):
    model, expected = jf.AlternatingBeta("treated", carryover, formula="age"), oracle(trial, carryover)
    fit = jf.fit(model, study_of(trial))
    assert fit.params.index[-1] == "age" and fit.status == "converged"
    assert fit.loglik == pytest.approx(-expected.fun, abs=1e-6)
    assert fit.params.to_numpy() == pytest.approx(expected.x, abs=1e-3)
    first = fit.predict({"treated": 0, "age": 3}, cycles=1).loc[0]
    assert 1 / first["estimate"] == pytest.approx(expected.x[1] + 3 * expected.x[-1], abs=2e-3)
    with pytest.warns(jf.FitWarning, match="Centre the covariates"):
        dated = jf.fit(model, study_of(trial.assign(age=trial["age"] + 2000)))
    assert [dated.loglik, dated.params["age"], dated.se["age"]] == pytest.approx(
        [fit.loglik, fit.params["age"], fit.se["age"]], rel=1e-5
    )
    assert dated.predict({"treated": 0, "age": 2003}, cycles=1).loc[0, "lower"] == pytest.approx(first["lower"], 1e-5)


def test_it_is_tested_saved_and_given_back(trial, tmp_path):
    study, model = study_of(trial), jf.AlternatingBeta("treated", formula="age")
    fit, couple = jf.fit(model, study), {"treated": [0, 1], "age": 2}
    assert jf.lr_test(jf.fit(jf.AlternatingBeta("treated"), study), fit).df == 1
    fit.save(tmp_path / "fit.json")
    for again in (jf.load(tmp_path / "fit.json"), jf.from_params(model, fit.params, fit.cov)):
        pd.testing.assert_frame_equal(again.predict(couple, 6), fit.predict(couple, 6))


def test_a_file_of_format_3_opens():
    saved = jf.load(Path(__file__).parents[1] / "output" / "saved_3" / "trial_covariates.json")
    first = saved.predict({"treated": [0, 1], "age": 2}, cycles=1)["estimate"]
    assert (1 / first).tolist() == pytest.approx([7.0853 + 2 * 0.2742, 7.0853 / np.exp(0.6825) + 2 * 0.2742], abs=1e-3)


def test_the_treatment_is_not_a_covariate():
    with pytest.raises(jf.ModelError, match="leave it out of the formula"):
        jf.AlternatingBeta("treated", formula="treated:age")
