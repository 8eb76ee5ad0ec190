"""Predictions from a couple's own past, against Bayes' rule by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import jaxfecund as jf

Z = gamma.ppf((np.arange(200_000) + 0.5) / 200_000, 2, scale=0.5)  # a frailty of variance 0.5


def couples(time, event, **columns):
    return jf.Study.from_couples({"time": time, "event": event, **columns}, time="time", event="event")


@pytest.fixture(scope="module")
def beta():
    return jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})


@pytest.fixture(scope="module")
def frailty():
    params = {"Intercept": np.log(0.3), "x": 0.5, "variance": 0.5}
    return jf.from_params(jf.GammaFrailty("x"), params, cov=np.eye(3) / 100)


def test_failures_and_a_conception_update_the_beta(beta):
    # Six failures give Beta(2, 12). Two failures and a conception give Beta(3, 8), and cycles then count anew.
    found = beta.predict(history=couples([6, 3], [0, 1]), kind="hazard")
    assert list(found["cycle"]) == [*range(7, 19), *range(1, 13)]
    assert list(found["estimate"]) == pytest.approx([*(2 / np.arange(14, 26)), *(3 / np.arange(11, 23))])


def test_a_history_with_steady_covariates_is_the_same_as_after(frailty):
    plain = frailty.predict({"x": [1]}, cycles=[8, 12], after=6)
    pd.testing.assert_frame_equal(frailty.predict({"x": [1]}, [8, 12], history=couples([6], [0], x=[1])), plain)
    pd.testing.assert_frame_equal(frailty.predict(cycles=[8, 12], after=6, history=couples([2], [0], x=[1])), plain)


@pytest.mark.slow
def test_past_covariates_pauses_and_attempts_all_count(frailty):
    rows = pd.DataFrame(
        [("b", 1, 1, 2, 1, 0), ("a", 1, 1, 0, 1, 0), ("a", 1, 2, 1, 1, 1), ("a", 2, 1, 0, 1, 0), ("b", 1, 2, 0, 0, 0)],
        columns=["id", "attempt", "cycle", "x", "at_risk", "event"],
    )
    history = jf.Study.from_cycles(
        rows, couple="id", attempt="attempt", cycle="cycle", event="event", at_risk="at_risk"
    )

    def fails(*xs):
        return np.exp(-Z * 0.3 * np.exp(0.5 * np.array(xs)).sum())

    pasts, futures = [fails(2), fails(0, 0) * (1 - fails(1))], [fails(-1, -1), fails(1, 1, 1)]
    expected = [1 - past @ future / past.sum() for past, future in zip(pasts, futures, strict=True)]
    found = frailty.predict({"id": ["b", "a"], "x": [-1, 1]}, cycles=4, history=history)
    assert list(found["estimate"]) == pytest.approx(expected, abs=1e-5)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()
    swapped = frailty.predict({"id": ["a", "b"], "x": [1, -1]}, cycles=4, history=history)
    assert list(swapped["estimate"]) == pytest.approx(expected[::-1], abs=1e-5)


@pytest.mark.slow
def test_cycles_with_better_timed_intercourse_say_more():
    model = jf.DaySpecific(days="sex", frailty=True)
    fit = jf.from_params(model, {"sex[-1]": np.log(0.2), "sex[0]": np.log(0.4), "variance": 0.5})
    rows = pd.DataFrame({"id": np.repeat([1, 2], 4), "cycle": [1, 1, 2, 2] * 2, "day": [-1, 0] * 4, "event": 0})
    rows["sex"] = [1, 1, 0, 1, 0, 0, 1, 0]
    options = {"couple": "id", "cycle": "cycle", "day": "day", "event": "event", "daily": ["sex"]}
    history = jf.Study.from_diary(rows, window=(-1, 0), **options)
    found = fit.predict({"sex": [[0, 1], [0, 1]]}, cycles=3, history=history)
    assert list(found["estimate"]) == pytest.approx([1 - ((1 + h / 2) / (1.2 + h / 2)) ** 2 for h in (1.0, 0.2)])
    # Two unseen cycles have acts on half of their days, as the logged ones do, whatever is asked of the future.
    unseen = ((1 + np.exp(-0.2 * Z)) * (1 + np.exp(-0.4 * Z)) / 4) ** 2
    late = jf.Study.from_diary(rows.assign(cycle=rows["cycle"] + 2), window=(-1, 0), **options)
    with pytest.warns(jf.FitWarning, match="begin after cycle 1"):
        found = fit.predict({"sex": [[0, 1], [0, 1]]}, cycles=5, history=late)
    expected = [1 - unseen @ np.exp(-(h + 0.4) * Z) / (unseen @ np.exp(-h * Z)) for h in (1.0, 0.2)]
    assert list(found["estimate"]) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(jf.DataError, match="intercourse in the cycles to come"):
        fit.predict(history=history)
    with pytest.raises(jf.DataError, match="window of the fit"):
        fit.predict({"sex": [[0, 1], [0, 1]]}, history=jf.Study.from_diary(rows, window=(0, 0), **options))


@pytest.mark.slow
def test_sterility_is_drawn_anew_after_a_conception():
    fit = jf.from_params(jf.BetaGeometric(sterile=True), {"alpha": 2, "beta": 6, "sterile": 0.1})
    rows = {"id": [1, 2, 2], "attempt": [1, 1, 2], "time": [2, 1, 2], "event": [0, 1, 0]}
    history = jf.Study.from_couples(rows, time="time", event="event", couple="id", attempt="attempt")
    expected = [0.1 / (0.1 + 0.9 * failing) for failing in (6 / 8 * 7 / 9, 6 / 9 * 7 / 10)]
    assert list(fit.predict(kind="sterile", history=history)["estimate"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_having_stayed_is_part_of_the_history_where_leaving_is_informative():
    params = {"Intercept": np.log(0.3), "variance": 0.5, "exit[moved].Intercept": -2, "exit[moved].frailty": -1}
    fit = jf.from_params(jf.Exits(jf.GammaFrailty(), informative=True), params)
    fails, stays = np.exp(-0.3 * Z), 1 / (1 + np.exp(-2) / Z)
    pasts = [(fails * stays) ** n / ((fails * stays) ** n).sum() for n in (3, 4)]
    expected = {
        "cumulative": [pasts[0] @ (1 - fails**2), pasts[1] @ (1 - fails)],
        "incidence": [pasts[0] @ ((1 - fails) * (1 + fails * stays)), pasts[1] @ (1 - fails)],
    }
    for kind, chances in expected.items():
        found = fit.predict(cycles=5, kind=kind, history=couples([3, 4], [0, 0]))
        assert list(found["estimate"]) == pytest.approx(chances, abs=1e-5)


def test_a_cycle_that_is_past_has_its_known_outcome(beta):
    with pytest.warns(jf.FitWarning, match="cycle 3 is past"):
        assert list(beta.predict(cycles=3, history=couples([6, 2], [0, 0]))["estimate"]) == pytest.approx([0, 0.2])
    with pytest.raises(jf.ModelError, match="Ask for later ones"):
        beta.predict(cycles=3, history=couples([6], [0]))


def test_newdata_has_a_row_for_each_couple(frailty):
    with pytest.raises(jf.DataError, match="1 row, but history has 2 couples"):
        frailty.predict({"x": [1]}, history=couples([6, 2], [0, 0], x=[1, 1]))


@pytest.mark.slow
def test_a_couple_never_at_risk_does_not_borrow_covariates_in_silence():
    fit = jf.from_params(jf.GammaFrailty("x"), {"Intercept": -1, "x": -0.5, "variance": 1})
    rows = {"couple": [1, 2], "cycle": [1, 1], "event": [0, 0], "x": [np.nan, 1], "trying": [0, 1]}
    past = jf.Study.from_cycles(rows, couple="couple", cycle="cycle", event="event", at_risk="trying")
    with pytest.warns(jf.FitWarning, match="no cycle at risk"):
        fit.predict(cycles=2, history=past)
    assert fit.predict({"x": [0, 1]}, 2, history=past)["estimate"][0] == pytest.approx(1 - 1 / (1 + np.exp(-1)))
