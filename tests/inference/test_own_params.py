"""A fit's own params give that fit back, or are refused with the reason."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def study_of(frame):
    return jf.Study.from_couples(frame, time="time", event="event", counts="count")


def expected(hazards, shares):
    """The counts that classes with these hazards give over six cycles."""
    survival = (1 - np.array(hazards)) ** np.arange(7)[:, None] @ shares
    counts = 1000 * np.append(-np.diff(survival), survival[-1])
    return pd.DataFrame({"time": [1, 2, 3, 4, 5, 6, 6], "event": [1] * 6 + [0], "count": counts})


def rising(hazards):
    """Hazards that rise, which no mixture can follow, so that classes coincide."""
    survival = np.cumprod([1, *(1 - np.array(hazards))])
    return expected([0.1], [1]).assign(count=1000 * np.append(-np.diff(survival), survival[-1]))


ALIKE = rising([0.2, 0.22, 0.24, 0.26, 0.28, 0.3])
TWO = expected([0.1, 0.6], [0.4, 0.6]).assign(count=lambda f: f["count"] * [1, 1.06, 1, 0.95, 1, 1.05, 1])
CASES = {
    "two classes are one": (jf.LatentClass(), ALIKE),
    "three classes are one": (jf.LatentClass(classes=3), ALIKE),
    "three classes are two": (jf.LatentClass(classes=3), TWO),
    "none and all conceive": (jf.HazardRegression(link="logit"), rising([0.2, 0, 0.3, 0.2, 0.2, 1])),
}


@pytest.fixture(
    scope="module", params=[*list(CASES)[:1], *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]
)
def case(request):
    model, frame = CASES[request.param]
    return jf.fit(model, study_of(frame)), frame


def test_params_give_the_fit_back(case):
    fit, study = case[0], study_of(case[1])
    assert fit.status != "converged"
    again, loglik = jf.fit(fit.model, study, fixed=fit.params), jf.loglik(fit.model, study)
    assert again.loglik == approx(fit.loglik, abs=1e-7) and again.params.equals(fit.params)
    assert loglik(fit.params) == approx(fit.loglik, abs=1e-7)
    with jax.enable_x64(True):
        assert jax.jit(loglik)(fit.params.to_dict()) == approx(fit.loglik, abs=1e-7)
    given = jf.from_params(fit.model, fit.params, fit.cov)
    assert given.params.equals(fit.params)
    assert given.predict()["estimate"].tolist() == approx(fit.predict()["estimate"].tolist(), abs=1e-9)


def test_a_saved_fit_takes_its_rows_in_any_order(case, tmp_path):
    fit, frame = case
    fit.save(tmp_path / "fit.json")
    for seed in range(3):
        assert jf.load(tmp_path / "fit.json", study_of(frame.sample(frac=1, random_state=seed))).params.equals(
            fit.params
        )


@pytest.mark.slow
def test_nan_stands_for_no_share_and_for_any_value_of_an_empty_class():
    model, low, high = jf.LatentClass(classes=3), np.log(0.1 / 0.9), np.log(0.6 / 0.4)
    names, frame = ["class[1]", "class[2]", "class[3]", "share[1]", "share[2]"], expected([0.1, 0.6], [0.4, 0.6])
    loglik, truth = jf.loglik(model, study_of(frame)), frame["count"] @ np.log(frame["count"] / 1000)
    for values in (
        [low, low, high, np.nan, 0.4],
        [low, high, high, 0.4, np.nan],
        [np.nan, low, high, 0, 0.4],
        [low, high, np.nan, 0.4, 0.6],
    ):
        assert loglik(dict(zip(names, values, strict=True))) == approx(truth)


@pytest.mark.parametrize(
    ("model", "params", "reason"),
    [
        (jf.BetaGeometric(), {"Intercept": -np.inf, "shape": 0.1}, "runs away"),
        (jf.BetaGeometric(), {"Intercept": -1.0, "shape": np.inf}, "runs away"),
        (jf.BetaGeometric(), {"Intercept": -1.0, "shape": np.nan}, "no effect"),
        (jf.LatentClass(), {"class[1]": -2.0, "class[2]": 0.0, "share[1]": np.nan}, "no effect"),
        (jf.LatentClass(), {"class[1]": np.nan, "class[2]": 0.0, "share[1]": 0.2}, "no effect"),
    ],
)
def test_other_values_that_are_not_finite_are_refused(model, params, reason):
    study = study_of(ALIKE)
    for use in (
        lambda: jf.fit(model, study, fixed=params),
        lambda: jf.from_params(model, params),
    ):
        with pytest.raises(jf.ModelError, match=reason):
            use()
    with pytest.warns(jf.FitWarning, match=reason):
        assert jf.loglik(model, study)(params) == -np.inf


def test_nan_is_refused_while_others_are_estimated():
    with pytest.raises(jf.ModelError, match="every parameter is given"):
        jf.fit(jf.LatentClass(), study_of(ALIKE), fixed={"share[1]": np.nan})
