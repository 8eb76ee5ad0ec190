"""A model from outside the package gets all that the others have. test_designs fits it in every design."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest
from outside.frailty import InverseGaussianFrailty
from pytest import approx
from saved_files import signed
from scipy.stats import chi2

import jaxfecund as jf

MODEL = InverseGaussianFrailty("smoker")
TRUTH = {"Intercept": -0.7, "smoker": -0.5, "dispersion": 0.6}


@pytest.fixture(scope="module")
def fit(smoking):
    return jf.fit(MODEL, smoking)


def test_it_predicts():
    survival = jf.from_params(MODEL, TRUTH).predict({"smoker": [1]}, kind="survival")["estimate"]
    assert survival.tolist() == approx(oracles.inverse_gaussian_frailty(np.full(12, np.exp(-1.2)), 0.6)[1:], rel=1e-8)


@pytest.mark.slow
def test_it_recovers_what_it_simulated():
    frame = jf.simulate(MODEL, TRUTH, {"smoker": [0, 1]}, couples=20_000, seed=1)
    fit = jf.fit(MODEL, jf.Study.from_couples(frame, time="time", event="event"))
    assert ((fit.params - list(TRUTH.values())).abs() < 3 * fit.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_it_bootstraps(fit, kind):
    assert fit.bootstrap(100, seed=1, kind=kind).se["smoker"] == approx(fit.se["smoker"], rel=0.25)


@pytest.mark.slow
def test_no_dispersion_is_on_the_bound_however_it_is_put(fit, smoking):
    for null in (
        jf.fit(MODEL, smoking, fixed={"dispersion": 0}),
        jf.fit(jf.HazardRegression("smoker", link="cloglog", baseline="constant"), smoking),
        jf.fit(jf.GammaFrailty("smoker"), smoking, fixed={"variance": 0}),
    ):
        half = chi2.sf(2 * (fit.loglik - null.loglik), 1) / 2
        assert jf.lr_test(null, fit).p_value == approx(half, rel=1e-9, abs=0)
    with pytest.raises(jf.ModelError, match="two steps"):
        jf.lr_test(null, jf.fit(InverseGaussianFrailty("smoker", dispersion="smoker"), smoking))
    with pytest.raises(jf.ModelError, match="distribution of fecundability"):
        jf.lr_test(jf.fit(jf.GammaFrailty(), smoking), fit)


def test_it_saves_and_loads(fit, smoking, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json", smoking)
    assert loaded.model == MODEL and loaded.table().equals(fit.table())
    assert "Inverse-Gaussian" in str(loaded.summary())


def test_a_file_cannot_name_code_to_import(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    document["model"]["name"] = "this"  # a module of Python's that nothing here imports
    path.write_text(json.dumps(signed(document)))
    with pytest.raises(jf.DataError, match="does not know, 'this'"):
        jf.load(path)
    assert "this" not in sys.modules


@pytest.mark.slow
def test_once_installed_it_runs_from_the_command_line(fit, tmp_path):
    (package := tmp_path / "outside-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: outside\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[jaxfecund.models]\nfrailty = outside.frailty:InverseGaussianFrailty\n")
    jf.datasets.smoking().to_csv(tmp_path / "smoking.csv", index=False)
    paths = os.pathsep.join(map(str, [tmp_path, *Path(__file__).parents[1:3]]))

    def run(line):
        command = [sys.executable, "-m", "jaxfecund", *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    study = "smoking.csv --time cycles --event pregnant --counts count"
    result = run(f"fit {study} --model inverse-gaussian-frailty --formula smoker --save fit.json")
    assert result["params"] == approx(fit.params.to_dict())
    (row,) = run("predict fit.json --at smoker=1 --cycles 6")["predict"]
    assert row["estimate"] == approx(fit.predict({"smoker": [1]}, 6)["estimate"][0])
