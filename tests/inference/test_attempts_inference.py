"""Repeated attempts in what is built on the likelihood: simulation, resampling, tests and output."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxfecund as jf

NAMES = {"couple": "couple", "attempt": "attempt", "time": "time", "event": "event"}
BETA = {"alpha": 2, "beta": 6}


@pytest.fixture(scope="module")
def rows():
    """300 couples with 1 to 4 attempts, drawn without the package, in no order."""
    rng = np.random.default_rng(5)
    couple = np.repeat(np.arange(300), rng.integers(1, 5, 300))
    smoker = rng.integers(2, size=300)
    mean = special.expit(-1 - 0.5 * smoker)
    time = rng.geometric(rng.beta(6 * mean, 6 * (1 - mean))[couple])
    frame = pd.DataFrame({"couple": couple, "attempt": np.arange(len(couple)), "smoker": smoker[couple]})
    return frame.assign(time=np.minimum(time, 12), event=time <= 12).sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def study(rows):
    return jf.Study.from_couples(rows, **NAMES)


@pytest.fixture(scope="module")
def fit(study):
    return jf.fit(jf.BetaGeometric("smoker"), study)


def test_simulated_attempts_share_a_couples_fecundability():
    drawn = jf.simulate(jf.BetaGeometric(), BETA, 20_000, attempts=3, seed=1)
    assert list(drawn) == ["couple", "attempt", "time", "event"]
    first, second, third = (drawn.pivot(index="couple", columns="attempt", values="time").to_numpy() == 1).T
    # Beta(2, 6) becomes Beta(3, 6) after a conception in the first cycle, and then Beta(4, 6).
    chances = [third.mean(), second[first].mean(), third[first & second].mean()]
    assert chances == pytest.approx([2 / 8, 3 / 9, 4 / 10], abs=0.025)


@pytest.mark.slow
def test_simulated_attempts_keep_their_rows_and_may_be_by_cycle():
    rows = pd.DataFrame({"couple": list("baab"), "attempt": [2, 5, 1, 1], "x": [1, 2, 3, 4], "late": [0, 3, 0, 0]})
    drawn = jf.simulate(jf.BetaGeometric(), BETA, rows, entry="late", seed=1)
    assert (drawn.x.tolist(), drawn.entry.tolist()) == ([4, 1, 3, 2], [0, 0, 0, 3])
    by_cycle = rows.merge(pd.DataFrame({"cycle": range(1, 13)}), how="cross")
    long = jf.simulate(jf.BetaGeometric(), BETA, by_cycle, entry="late", seed=1)
    assert long.groupby("x").cycle.max()[drawn.x].tolist() == drawn.time.tolist()
    resampled = jf.simulate(jf.BetaGeometric(), BETA, rows, couples=5, seed=1)
    assert resampled.couple.tolist() == np.repeat(range(5), 2).tolist()


@pytest.mark.slow
def test_a_simulation_study_recovers_the_truth():
    table = jf.simulation_study(jf.BetaGeometric(), BETA, 150, attempts=3, replicates=60, seed=1)
    assert (table.bias.abs() < 3 * table.bias_mcse).all()
    assert table.mean_se.to_numpy() == pytest.approx(table.sd.to_numpy(), rel=0.25)


@pytest.mark.slow
def test_refit_and_counts_act_on_whole_couples(rows, fit):
    counts = np.random.default_rng(0).integers(3, size=300)
    by_couple = dict(zip(rows.couple.unique(), counts, strict=True))
    counted = jf.fit(fit.model, jf.Study.from_couples(rows.assign(n=rows.couple.map(by_couple)), counts="n", **NAMES))
    assert fit.refit(counts).params.iloc[0].to_numpy() == pytest.approx(counted.params.to_numpy(), abs=1e-4)
    assert counted.n_couples == counts.sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_the_bootstraps_agree_with_the_information(fit, kind):
    assert fit.bootstrap(150, seed=1, kind=kind).se.to_numpy() == pytest.approx(fit.se.to_numpy(), rel=0.2)


@pytest.fixture(scope="module")
def independent(study):
    return jf.fit(jf.HazardRegression("smoker", link="logit", baseline="constant"), study)


def test_a_model_without_frailty_takes_the_couple_as_a_cluster(rows, independent):
    clustered = jf.fit(independent.model, jf.Study.from_couples(rows, time="time", event="event", cluster="couple"))
    pd.testing.assert_series_equal(independent.params, clustered.params)
    pd.testing.assert_frame_equal(independent.cov, clustered.cov)
    assert (independent.n_couples, independent.n_attempts) == (300, len(rows))
    with pytest.raises(jf.ModelError, match="several attempts and no frailty"):
        independent.conf_int(method="profile")


def test_no_frailty_is_tested_on_its_bound(study, fit, independent):
    held = jf.fit(fit.model, study, fixed={"shape": 0})
    assert held.loglik == pytest.approx(independent.loglik, abs=1e-6)
    test = jf.lr_test(independent, fit)
    assert test.statistic == pytest.approx(jf.lr_test(held, fit).statistic)
    assert test.p_value == pytest.approx(special.chdtrc(1, test.statistic) / 2)


@pytest.mark.slow
def test_the_test_of_fit_expects_each_attempt_given_the_earlier_ones(rows, fit):
    rows = rows.sort_values(["couple", "attempt"])
    earlier = rows.assign(failures=rows.time - rows.event).groupby("couple")[["event", "failures"]]
    conceptions, failures = earlier.transform(lambda x: x.cumsum() - x).to_numpy(float).T
    mean, shape = special.expit(fit.params["Intercept"] + fit.params["smoker"] * rows.smoker), fit.params["shape"]
    by_hand = ((mean + shape * conceptions) / (1 + shape * (conceptions + failures))).sum()
    test = fit.goodness_of_fit()
    assert test.table.expected[0] == pytest.approx(by_hand)
    assert test.p_value > 0.01


def test_standardizing_counts_each_couple_once(rows):
    fit = jf.fit(jf.BetaGeometric("smoker + odd"), jf.Study.from_couples(rows.eval("odd = couple % 2"), **NAMES))
    each = fit.predict({"smoker": [0, 0], "odd": [0, 1]}, 3).estimate
    assert fit.standardize({"smoker": [0]}, cycles=3).estimate[0] == pytest.approx(each.mean())


def test_a_saved_fit_keeps_its_attempts_and_knows_its_study(rows, study, fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert f"300 couples, {len(rows)} attempts" in jf.load(path).summary()
    assert jf.load(path, study=study).loglik == fit.loglik
    with pytest.raises(jf.DataError, match="not the study"):
        jf.load(path, study=jf.Study.from_couples(rows, time="time", event="event"))


@pytest.mark.slow
def test_a_frozen_fit_of_attempts_opens_with_its_study():
    tests = Path(__file__).parents[1]
    names = {"couple": "woman", "attempt": "attempt", "cycle": "cycle", "event": "pregnant"}
    study = jf.Study.from_cycles(tests / "models" / "attempts_reference.csv", **names)
    saved = jf.load(tests / "output" / "saved_3" / "attempts.json", study)
    assert (saved.n_couples, saved.n_attempts) == (120, study.n_attempts)
    assert saved.params["variance"] == pytest.approx(0.45452, abs=1e-5)  # glmer's


@pytest.mark.slow
def test_the_report_says_what_the_attempts_share(fit, tmp_path):
    fit.report(path := tmp_path / "report.html")
    assert all(words in path.read_text() for words in ("Attempts", "keeps its own effect through all its attempts"))


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (lambda study: jf.fit(jf.BetaGeometric("attempt"), study), "differs from the couple's first.*GammaFrailty"),
        (lambda study: jf.fit(jf.GammaFrailty(variance="attempt"), study), "draws its frailty once"),
        (lambda study: jf.fit(jf.GammaExponential(), study), "no likelihood for a couple's further attempts"),
        (lambda study: jf.log_rank(study, by="smoker"), "several attempts"),
        (lambda study: jf.moment_estimates(study, method="tail"), "several attempts"),
        (lambda study: jf.compare_treatments(study, treatment="smoker"), "several attempts"),
    ],
)
def test_what_cannot_take_attempts_says_why(study, analysis, message):
    with pytest.raises(jf.ModelError, match=message):
        analysis(study)


def test_a_shared_effect_takes_one_weight_a_couple_and_no_truncation(rows):
    with pytest.raises(jf.ModelError, match="one weight for all its attempts"):
        jf.fit(jf.GammaFrailty(), jf.Study.from_couples(rows.eval("w = attempt + 1"), weights="w", **NAMES))
    with pytest.raises(jf.ModelError, match="longer attempts are missing"):
        jf.fit(jf.GammaFrailty(), jf.Study.from_couples(rows, design="pregnancy_only", truncate_at=9, **NAMES))


@pytest.mark.slow
def test_a_free_baseline_does_not_hold_what_attempts_share(rows):
    study = jf.Study.from_couples(rows, censor_at=4, **NAMES)
    free = jf.fit(jf.GammaFrailty(baseline="cycle"), study)
    with pytest.raises(jf.ModelError, match="distribution of fecundability"):
        jf.lr_test(jf.fit(jf.BetaGeometric(), study), free)
    test = jf.lr_test(jf.fit(jf.HazardRegression(link="cloglog"), study), free)
    assert test.p_value == pytest.approx(special.chdtrc(1, test.statistic) / 2)  # a variance of 0 is on its bound
