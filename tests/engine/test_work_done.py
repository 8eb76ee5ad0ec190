"""What work the engine is given and who does it, which no result shows."""

import _thread
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engine.watching import calls_of

import jaxfecund as jf
from jaxfecund.engine import drivers
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.integrals import Quadrature
from jaxfecund.engine.jobs import Jobs


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["firth", {"cycle": 3, "rare": 1.5}], ids=["firth", "prior"])
def test_a_penalty_counts_once_when_threads_share_a_pass(penalty, monkeypatch):
    def fit():
        rows = Path(__file__).parents[1] / "inference" / "penalty_reference.csv"
        study = jf.Study.from_cycles(rows, couple="id", cycle="cycle", event="event")
        return jf.fit(jf.HazardRegression("age + rare", link="logit"), study, penalty=penalty)

    alone = fit()
    monkeypatch.setattr(drivers, "FEW_CHUNKS", 0)
    assert list(fit().params) == pytest.approx(list(alone.params), abs=1e-6)


def test_a_start_from_few_nodes_saves_exact_evaluations_and_changes_no_result(monkeypatch):
    rng = np.random.default_rng(4)
    clinic, age = rng.integers(8, size=800), rng.normal(size=800)
    time = rng.geometric(1 / (1 + np.exp(1 + 0.3 * age + rng.normal(0, 0.6, 8)[clinic])))
    frame = pd.DataFrame({"t": np.minimum(time, 12), "y": time <= 12, "age": age, "clinic": clinic})
    study = jf.Study.from_couples(frame, time="t", event="y")

    def fit():
        with calls_of(Quadrature, "__call__") as calls:
            found = jf.fit(jf.HazardRegression("age + (1 | clinic)", link="logit", baseline="constant"), study)
        return found, sum(not call.instance.rough for call in calls)

    quick, fewer = fit()
    monkeypatch.setattr(drivers, "_LARGE_GROUP", np.inf)
    plain, more = fit()
    assert fewer < more
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert [*quick.params, *quick.se] == pytest.approx([*plain.params, *plain.se], rel=1e-4)


def test_imagined_couples_go_to_the_devices_that_the_fit_was_given(smoking, monkeypatch):
    given = Workers.of("cpu").devices * 2  # more than the default
    fit, used = jf.fit(jf.BetaGeometric("smoker"), smoking, devices=given), []
    monkeypatch.setattr(Workers, "platform", property(lambda workers: used.append(workers.devices) or "cpu"))
    monkeypatch.setattr(Workers, "of", lambda *_: pytest.fail("the default devices were asked for"))
    fit.predict(), fit.distribution(), fit.standardize({"smoker": [0, 1]}), fit.goodness_of_fit()
    assert set(used) == {given}


def test_ctrl_c_starts_no_further_batch():
    started, workers = [], Workers.of(None)

    def work(batch):
        started.append(batch)
        if batch == 3:
            _thread.interrupt_main()
        time.sleep(0.01)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a run in the background would ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            list(workers.stream(work, range(10_000)))
    finally:
        signal.signal(signal.SIGINT, before)
    time.sleep(0.2)
    assert max(started) <= 3 + 3 * len(workers.devices)


@pytest.fixture
def searches(monkeypatch):
    """The maximisations that are asked for."""
    with calls_of(Jobs, "__init__") as asked:
        yield asked


def long_tail(last, *more):
    """Couples who conceive within six cycles or are censored at `last`, and any more."""
    rng = np.random.default_rng(2)
    time = rng.geometric(0.25, 300)
    frame = pd.DataFrame({"t": np.where(time <= 6, time, last), "y": 1 * (time <= 6), "age": rng.normal(30, 4, 300)})
    return jf.Study.from_couples([*frame.to_dict("records"), *more], time="t", event="y")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
def test_showing_a_long_baseline_makes_no_search(searches, tmp_path):
    fit = jf.fit(jf.HazardRegression("age"), long_tail(239, {"t": 240, "y": 1, "age": 35}))
    shorter = jf.fit(jf.HazardRegression("age", link="logit"), long_tail(60))
    assert searches
    searches.clear()
    fit.summary()
    fit.save(tmp_path / "fit.json")
    fit.report(tmp_path / "fit.html")
    jf.pool([fit, fit]).summary()
    shorter.table()
    assert not searches
