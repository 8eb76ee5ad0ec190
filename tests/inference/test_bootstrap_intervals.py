"""Percentile and BCa intervals, replicates' predictions, and the bootstrap of a survey."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import jaxfecund as jf

HERE = Path(__file__).parent
ROWS = pd.read_csv(HERE / "survey_reference.csv")
COUPLES = ROWS.groupby("couple").last()
CONSTANT = jf.HazardRegression(baseline="constant")
SURVEY = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}


def fitted(model, frame, **design):
    return jf.fit(model, jf.Study.from_couples(frame, time="cycle", event="pregnant", **design))


def bca_by_hand(values, estimate, influence, df=np.inf):
    """Efron (1987), with a tie counted as a half, and with t in place of the normal as in Hesterberg (2015)."""
    acceleration = (influence**3).sum() / (6 * (influence**2).sum() ** 1.5)
    tied = np.abs(values - estimate) < 1e-3 * values.std()
    bias = ndtri(np.where(tied, 0.5, values < estimate).mean())
    z = bias + stats.t.ppf([0.025, 0.975], df)
    return np.quantile(values, ndtr(bias + z / (1 - acceleration * z)))


def test_bca_for_a_proportion_whose_replicates_tie_with_it():
    frame = pd.DataFrame({"cycle": 1, "pregnant": [1, 0], "n": [15, 85]})
    refits = fitted(CONSTANT, frame, counts="n").bootstrap(1000, seed=1)
    values = np.log(np.rint(100 * np.exp(refits.params["Intercept"].to_numpy())) / 100)
    expected = bca_by_hand(values, np.log(0.15), np.repeat([0.85, -0.15], [15, 85]))
    np.testing.assert_allclose(refits.conf_int(method="bca").iloc[0], expected, atol=3e-4)  # 0.001 SE
    np.testing.assert_allclose(refits.conf_int().iloc[0], np.quantile(values, [0.025, 0.975]), atol=3e-4)


@pytest.mark.parametrize("unit", ["psu", "couple"])
def test_bca_in_a_survey_takes_the_skewness_of_units_within_strata(unit):
    design = SURVEY if unit == "psu" else {"weights": "weight", "survey_strata": "stratum"}
    refits = fitted(CONSTANT, COUPLES, **design).bootstrap(500, seed=2)
    hazard = (COUPLES.weight @ COUPLES.pregnant) / (COUPLES.weight @ COUPLES.cycle)
    scores = COUPLES.assign(score=COUPLES.weight * (COUPLES.pregnant - hazard * COUPLES.cycle))
    totals = scores.groupby(["stratum", unit]).score.sum()
    influence = (totals - totals.groupby(level=0).transform("mean")).to_numpy()
    expected = bca_by_hand(
        refits.params["Intercept"].to_numpy(), np.log(hazard), influence, 24 if unit == "psu" else np.inf
    )
    np.testing.assert_allclose(refits.conf_int(method="bca").iloc[0], expected, atol=1e-6)


def test_an_estimate_on_its_bound_has_a_percentile_interval_and_no_bca():
    frame = pd.DataFrame({"cycle": [1, 2, 3, 3], "pregnant": [1, 1, 1, 0], "n": [20, 24, 22, 34]})
    with pytest.warns(jf.FitWarning, match="boundary"):
        refits = fitted(jf.BetaGeometric(), frame, counts="n").bootstrap(200, seed=1)
    assert refits.conf_int().loc["shape", "lower"] == 0
    with pytest.warns(jf.FitWarning, match="no BCa interval for 'shape'.*percentile"):
        limits = refits.conf_int(method="bca")
    assert limits.lower.isna().tolist() == [False, True]


def test_rao_wu_replicates_with_two_clusters_a_stratum_are_half_samples():
    frame = COUPLES[COUPLES.psu <= 4].assign(stratum=lambda frame: frame.psu > 2)
    refits = fitted(CONSTANT, frame, **SURVEY).bootstrap(60, seed=1)
    halves = [frame[frame.psu.isin([a, b])] for a in (1, 2) for b in (3, 4)]
    possible = [np.log((half.weight @ half.pregnant) / (half.weight @ half.cycle)) for half in halves]
    near = np.abs(refits.params.to_numpy() - possible) < 2e-4  # 0.001 SE
    assert near.any(0).all() and near.any(1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "subset"), [("clusters", None), ("subset", "chosen")])
def test_the_rao_wu_bootstrap_agrees_with_svyglm(name, subset):
    expected = json.loads((HERE / "survey_reference.json").read_text())[f"logit {name}"]["se"]
    fit = fitted(jf.HazardRegression("smoker + age", link="logit"), COUPLES, subset=subset, **SURVEY)
    rng, weights = np.random.default_rng(2), np.zeros((4000, len(COUPLES)))
    for _, stratum in COUPLES.reset_index(drop=True).groupby("stratum"):
        unit, units = pd.factorize(stratum.psu)
        n = len(units)
        weights[:, stratum.index] = rng.multinomial(n - 1, np.full(n, 1 / n), 4000)[:, unit] * n / (n - 1)
    # svyglm's errors are of first order, as are those of weights that are shrunk toward 1. Monte Carlo errors are 1.5%.
    np.testing.assert_allclose(100 * fit.refit(1 + (weights - 1) / 100).se[-2:], expected[-2:], rtol=0.05)
    np.testing.assert_allclose(fit.bootstrap(4000, seed=1).se[-2:], fit.refit(weights).se[-2:], rtol=0.06)


def test_predictions_are_percentiles_of_the_replicates_own(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    refits = fit.bootstrap(200, seed=1)
    result = refits.predict({"smoker": [1]}, [6], after=2, level=0.9)
    mean, shape = expit(refits.params.Intercept + refits.params.smoker), refits.params["shape"]
    chances = 1 - np.prod([1 - mean / (1 + shape * (j - 1)) for j in (3, 4, 5, 6)], axis=0)
    np.testing.assert_allclose(result[["lower", "upper"]].iloc[0], np.quantile(chances, [0.05, 0.95]), rtol=1e-9)
    assert result.estimate.item() == pytest.approx(fit.predict({"smoker": [1]}, [6], after=2).estimate.item())


def test_replicates_that_fail_keep_their_rows_and_count_in_intervals():
    frame = pd.DataFrame({"cycle": 1, "rare": [0, 0, 1, 1], "pregnant": [1, 0, 1, 0], "n": [30, 70, 1, 3]})
    with pytest.warns(jf.FitWarning, match="'rare' rest on fewer"):
        fit = fitted(jf.HazardRegression("rare", link="logit", baseline="constant"), frame, counts="n")
    with pytest.warns(jf.FitWarning) as caught:
        refits = fit.bootstrap(400, seed=1)
    counts = refits.status.value_counts()
    assert len(caught) == 1 and any("'rare' rest on fewer" in note for note in refits.table().attrs["cautions"])
    assert len(refits.params) == counts.sum() == 400
    assert all(f"{counts[status]} {status}" in str(caught[0].message) for status in ("infinite", "not_identified"))
    # The one exposed conception is missed with chance 0.366, and all four exposed with chance 0.017.
    assert (refits.params.rare == -np.inf).mean() == pytest.approx(0.366 - 0.017, abs=3 * 0.024)
    assert refits.conf_int().loc["rare", "lower"] == -np.inf
    assert np.isfinite(refits.se).all() and np.isfinite(refits.conf_int().loc["Intercept"]).all()
    assert refits.predict({"rare": [1]}, 1).lower.item() == pytest.approx(0, abs=1e-6)
