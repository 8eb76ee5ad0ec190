"""The variance of a total under a design, and the bootstrap's draws.

The model is a constant chance p on the logit scale. A couple who conceives in cycle t has the score 1 - pt, and the
information is p(1 - p) for each cycle.
"""

import numpy as np
import pandas as pd
import pytest
from data.probes import logistic
from scipy.special import expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore:.*rest on fewer")

TIMES = np.array([1, 2, 4, 7, 9, 13])
FRAME = pd.DataFrame(
    {
        "t": TIMES,
        "n": [3, 1, 0, 2, 1, 1],
        "psu": [1, 1, 2, 1, 2, 3],
        "h": list("aaabbb"),
        "lonely": list("aaabbc"),
        "s": [1, 1, 1, 1, 1, 0],
        "all": 1,
    }
)


def study(frame=FRAME, **options):
    return jf.Study.from_couples(frame, time="t", event=True, **options)


def variance_of_scores(**options):
    """The middle of the sandwich."""
    fit = jf.fit(logistic(), study(**options), covariance="robust")
    p = fit.n_events / fit.n_cycles
    return (fit.se.item() * fit.n_cycles * p * (1 - p)) ** 2


def test_counts_are_repeated_couples():
    repeated = np.repeat(TIMES, FRAME["n"])
    assert variance_of_scores(counts="n") == pytest.approx(8 * (1 - repeated / repeated.mean()).var(ddof=1))


def test_clusters_are_centred_within_strata():
    # In sixths, totals of 9 and 2 give 2 * 49/2, and totals of -1, -3 and -7 give 3/2 * 56/3.
    design = {"cluster": "psu", "survey_strata": "h"}
    assert variance_of_scores(**design) == pytest.approx((49 + 28) / 6**2)
    # Without the last couple p is 5/23. In 23rds, totals of 31 and 3 give 784, and -12, -22 and 0 give 364.
    assert variance_of_scores(**design, subset="s") == pytest.approx((784 + 364) / 23**2)


def test_a_lonely_cluster_is_centred_at_the_grand_mean():
    # A prior keeps the scores from adding up to 0. Its precision, 4, adds to both the information and their variance.
    with pytest.warns(jf.FitWarning, match="1 stratum with a single cluster"):
        fit = jf.fit(logistic(), study(cluster="psu", survey_strata="lonely"), penalty={"Intercept": 0.5})
    p = expit(fit.params.item())
    totals = np.array([2, 1, 1, 1, 1]) - p * np.array([3, 4, 7, 9, 13])
    variance = (totals[0] - totals[1]) ** 2 + (totals[2] - totals[3]) ** 2 + (totals[4] - totals.mean()) ** 2
    assert (fit.se.item() * (36 * p * (1 - p) + 4)) ** 2 == pytest.approx(variance + 4)
    with pytest.warns(jf.FitWarning, match="only one cluster"):
        assert np.isnan(variance_of_scores(cluster="all"))


@pytest.mark.parametrize(
    ("options", "total", "variance"),
    [
        ({}, 36, 6 * TIMES.var()),
        ({"counts": "n"}, 41, 8 * np.repeat(TIMES, FRAME["n"]).var()),
        ({"cluster": "psu"}, 36, 3 * np.var([10, 13, 13], ddof=1)),
        (
            {"cluster": "psu", "survey_strata": "h", "counts": "n"},
            41,
            2 * np.var([5, 0], ddof=1) + 3 * np.var([14, 9, 13], ddof=1),
        ),
        (
            {"survey_strata": "h", "counts": "n"},
            41,
            4 * np.var([1, 1, 1, 2], ddof=1) + 4 * np.var([7, 7, 9, 13], ddof=1),
        ),
    ],
)
def test_resampled_totals_have_the_designs_variance(options, total, variance):
    # Each couple fails as many cycles as in TIMES. A replicate's estimate and log-likelihood give its total of those.
    refits = jf.fit(logistic(), study(FRAME.assign(t=TIMES + 1), **options)).bootstrap(4000, seed=1)
    p = expit(refits.params["Intercept"].to_numpy())
    failures = (1 - p) * np.asarray(refits.loglik) / (p * np.log(p) + (1 - p) * np.log(1 - p))
    assert failures.mean() == pytest.approx(total, rel=0.02)
    assert failures.var() == pytest.approx(variance, rel=0.08)
