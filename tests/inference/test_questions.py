"""A fit, a pooled fit and a bootstrap answer the same questions, and differ only in their intervals."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf

MODEL = jf.GammaFrailty("smoker + age", days="sex")
ROW = {"smoker": 1, "age": 0.5, "sex": [[1, 1]]}
NAMES = {"couple": "couple", "cycle": "cycle", "day": "day", "event": "event", "daily": ["sex"], "window": (-1, 0)}
PAST = pd.DataFrame({"couple": 1, "cycle": 1, "day": [-1, 0], "event": 0, "smoker": 0, "age": 0.0, "sex": 1})
LIMITS = ["estimate", "lower", "upper"]

QUESTIONS = {
    "table": lambda it: it.table(),
    "conf_int": lambda it: it.conf_int().assign(estimate=it.table().estimate),
    "predict": lambda it: it.predict(ROW, [3, 6], after=1),
    "predict from a history": lambda it: it.predict(ROW, 4, history=jf.Study.from_diary(PAST, **NAMES)),
    "predict_days": lambda it: it.predict_days({"smoker": 1, "age": 0.5}),
    "contrast": lambda it: it.contrast({"smoker": 1}, reference={"smoker": 0}),
    "standardize": lambda it: it.standardize({"smoker": [0, 1]}, cycles=1),
    "a change by group": lambda it: it.standardize(change={"older": {"age": "age + 1"}}, by="smoker", cycles=1),
    "interaction": lambda it: it.interaction({"smoker": 1}, {"age": 1}, reference={"smoker": 0, "age": 0})[:3],
    "waiting_time": lambda it: it.waiting_time(ROW, "mean"),
    "distribution": lambda it: it.distribution(ROW).rename(
        columns={"mean": "estimate", "mean_lower": "lower", "mean_upper": "upper"}
    ),
    "delta": lambda it: it.delta(lambda p: {"twice": 2 * p["smoker"]}),
}
# What needs one likelihood or one data set, and so is not a function of the parameters.
OF_ONE_FIT = {"loglik", "aic", "bic", "goodness_of_fit", "validate", "scan", "refit"}


@pytest.fixture(scope="module")
def answerers():
    rng, couples = np.random.default_rng(1), 1500
    index = pd.MultiIndex.from_product([range(couples), range(1, 9), (-1, 0)], names=["couple", "cycle", "day"])
    days = index.to_frame(index=False).assign(sex=rng.integers(2, size=len(index)))
    days = days.assign(smoker=days.couple % 2, age=rng.normal(size=couples)[days.couple])
    truth = {"Intercept": -1.6, "smoker": -0.5, "age": -0.3, "sex[-1]": 0.6, "sex[0]": 0.3, "variance": 0.25}
    diary = jf.simulate(MODEL, truth, days, seed=1)
    fit = jf.fit(MODEL, jf.Study.from_diary(diary, **NAMES))
    stack = pd.concat([diary.assign(copy=1), diary.assign(copy=2)], ignore_index=True)
    pooled = jf.fit(MODEL, jf.Study.from_diary(stack, imputation="copy", **NAMES))
    return {
        "fit": fit,
        "pooled": pooled,
        "bootstrap": fit.bootstrap(200, seed=1),
        "pooled bootstrap": pooled.bootstrap(200, seed=1),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tolerance"), [("pooled", 0.01), ("bootstrap", 0.25), ("pooled bootstrap", 0.25)])
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.filterwarnings("ignore:No term of the model holds both")
def test_each_gives_the_fits_estimate_and_an_interval_like_its(answerers, question, kind, tolerance):
    # The imputations are all alike, so pooling adds nothing. A bootstrap has its Monte Carlo error.
    own, other = (QUESTIONS[question](answerers[name])[LIMITS].astype(float) for name in ("fit", kind))
    np.testing.assert_allclose(other.estimate, own.estimate, rtol=1e-6)
    np.testing.assert_allclose(other.upper - other.lower, own.upper - own.lower, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.filterwarnings("ignore:No term of the model holds both")
def test_posterior_draws_answer_as_the_same_replicates_do(answerers, question):
    posterior = jf.from_draws(answerers["fit"], answerers["bootstrap"].params)
    own, other = (QUESTIONS[question](it)[LIMITS].astype(float) for it in (answerers["bootstrap"], posterior))
    # A bootstrap also resamples the couples over whom it averages.
    np.testing.assert_allclose(other.upper - other.lower, own.upper - own.lower, rtol=0.1)
    assert ((own.lower <= other.estimate) & (other.estimate <= own.upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pooled", "bootstrap", "pooled bootstrap"])
def test_each_has_a_wald_test(answerers, kind):
    own, other = (answerers[name].wald_test("age").statistic for name in ("fit", kind))
    assert other == pytest.approx(own, rel=0.3)


@pytest.mark.slow
def test_a_pooled_fit_has_all_that_a_fit_has_or_says_why_not(answerers):
    public = {name for name in dir(answerers["fit"]) if not name.startswith("_")}
    assert {name for name in public if not hasattr(answerers["pooled"], name)} == OF_ONE_FIT
    for name in OF_ONE_FIT:
        with pytest.raises(jf.ModelError, match="does not pool over imputations: "):
            getattr(answerers["pooled"], name)


def test_the_moments_of_imputations_that_are_alike_are_those_of_one(smoking):
    stack = pd.concat([jf.datasets.smoking().assign(copy=k) for k in (1, 2)], ignore_index=True)
    stack = jf.Study.from_couples(stack, time="cycles", event="pregnant", counts="count", imputation="copy")
    pooled, one = (jf.fit(jf.BetaGeometric("smoker"), study).moments() for study in (stack, smoking))
    columns = ["fitted", "observed", "lower", "upper"]
    np.testing.assert_allclose(pooled[columns], one[columns], atol=1e-3)


def test_the_attempt_after_a_conception_has_the_next_number():
    # One conception in cycle 3, at the rate r, leaves a gamma frailty that is a difference of two.
    fit = jf.from_params(jf.GammaFrailty("I(attempt > 1)"), {"Intercept": -1.6, "I(attempt > 1)": 0.7, "variance": 0.5})
    rows = {"id": [1], "attempt": [1], "t": [3], "y": [1]}
    past = jf.Study.from_couples(rows, time="t", event="y", couple="id", attempt="attempt")
    rate = np.exp(-1.6)

    def failing(further):
        return (1 + 0.5 * (2 * rate + further)) ** -2 - (1 + 0.5 * (3 * rate + further)) ** -2

    right = 1 - failing(3 * rate * np.exp(0.7)) / failing(0)
    assert fit.predict(cycles=3, history=past).estimate.item() == pytest.approx(right)


def test_pooled_fits_in_threads_neither_hear_nor_silence_the_warnings_of_others():
    model = jf.HazardRegression("x", link="logit", baseline="constant")
    sound = pd.DataFrame({"t": 1, "y": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [30, 70, 20, 80]})
    names = {"time": "t", "event": "y", "counts": "n"}
    stack = jf.Study.from_couples(pd.concat(sound.assign(copy=k) for k in range(5)), imputation="copy", **names)
    separated = jf.Study.from_couples(sound.assign(n=[30, 70, 0, 10]), **names)
    with warnings.catch_warnings(record=True, action="always") as said:
        with ThreadPoolExecutor(4) as pool:
            fits = list(pool.map(lambda study: jf.fit(model, study), [stack, stack, separated] * 8))
        jf.fit(model, separated)
    assert len(said) == 9 and not any(fit.summary().warnings for fit in fits[::3])
