"""The sandwich of a truncated sample, against one from differences of its likelihood."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

LIMIT = 12


def slopes(function, at, step=1e-4):
    return np.stack([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))], -1)


@pytest.mark.slow
def test_weighted_mothers_in_clusters():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, 400)
    columns = {"x": x, "time": random.geometric(0.25 * 0.5**x), "w": random.uniform(0.5, 2, 400)}
    mothers = pd.DataFrame(columns | {"clinic": random.integers(0, 40, 400)}).query("time <= @LIMIT")
    design = {"design": "pregnancy_only", "truncate_at": LIMIT, "weights": "w", "cluster": "clinic"}
    study = jf.Study.from_couples(mothers, time="time", event=True, **design)
    fit = jf.fit(jf.HazardRegression("x", link="logit", baseline="constant"), study, covariance="robust")

    def by_clinic(beta):
        p = expit(beta[0] + beta[1] * mothers["x"])
        chance = p * (1 - p) ** (mothers["time"] - 1) / (1 - (1 - p) ** LIMIT)
        return (mothers["w"] * np.log(chance)).groupby(mothers["clinic"]).sum().to_numpy()

    scores = slopes(by_clinic, fit.params.to_numpy())
    bread = np.linalg.inv(slopes(lambda beta: slopes(by_clinic, beta).sum(0), fit.params.to_numpy()))
    clinics = len(scores)
    assert fit.cov.to_numpy() == approx(bread @ scores.T @ scores @ bread * clinics / (clinics - 1), rel=1e-4)
