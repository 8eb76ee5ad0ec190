"""The variance of a total under a design, and the bootstrap's draws."""

import numpy as np
import pytest

import jaxfecund as jf
from jaxfecund.data.survey import Resampler, design_variance

SCORES = np.array([[1.0], [2], [4], [7], [9], [13]])
FRAME = {
    "t": [1] * 6,
    "n": [3, 1, 0, 2, 1, 1],
    "psu": [1, 1, 2, 1, 2, 3],
    "h": list("aaabbb"),
    "lonely": list("aaabbc"),
    "s": [1, 1, 1, 1, 1, 0],
}


def cohort(**options):
    return jf.Study.from_couples(FRAME, time="t", event=True, **options)._base


def test_counts_are_repeated_couples():
    repeated = np.repeat(SCORES, FRAME["n"])
    assert design_variance(cohort(counts="n"), SCORES) == pytest.approx(8 * repeated.var(ddof=1))


def test_clusters_are_centred_within_strata():
    # Totals of 3 and 4 give 2 * 1/2; totals of 7, 9 and 13 give 3/2 * 56/3, or 3/2 * 134/3 if the last is 0.
    design = {"cluster": "psu", "survey_strata": "h"}
    assert design_variance(cohort(**design), SCORES) == pytest.approx(1 + 28)
    assert design_variance(cohort(**design, subset="s"), SCORES[:5]) == pytest.approx(1 + 67)


def test_a_lonely_cluster_is_centred_at_the_grand_mean():
    with pytest.warns(jf.FitWarning, match="1 stratum with a single cluster"):
        variance = design_variance(cohort(cluster="psu", survey_strata="lonely"), SCORES)
    assert variance == pytest.approx(1 + 4 + (13 - 36 / 5) ** 2)
    with pytest.warns(jf.FitWarning, match="only one cluster"):
        assert np.isnan(design_variance(cohort(cluster="t"), SCORES)).all()


@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({}, 5 / 6),
        ({"counts": "n"}, 7 / 8),
        ({"cluster": "psu"}, 1),
        ({"cluster": "psu", "survey_strata": "h", "counts": "n"}, 1),
        ({"survey_strata": "h", "counts": "n"}, 1),
    ],
)
def test_resampled_totals_have_the_designs_variance(options, factor):
    sample = cohort(**options)
    resampler, rng = Resampler(sample), np.random.default_rng(1)
    totals = np.array([resampler.draw(rng) for _ in range(4000)]) @ (sample.counts * SCORES[:, 0])
    assert totals.mean() == pytest.approx(sample.counts @ SCORES[:, 0], rel=0.02)
    assert totals.var() == pytest.approx(factor * design_variance(sample, SCORES).item(), rel=0.08)
