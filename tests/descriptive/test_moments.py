"""Moment estimators of the gamma-exponential distribution."""

import numpy as np
import pytest

import jaxfecund as jf


def study(time, limit=np.inf, **options):
    time = np.asarray(time)
    frame = {"t": np.minimum(time, limit), "e": time <= limit, "entry": 0.1}
    return jf.Study.from_couples(frame, time="t", event="e", **options)


@pytest.mark.parametrize(("method", "a", "nu"), [("tail", 31.162165, 1.492714), ("two_moments", 14.812656, 0.617856)])
def test_minnesota(method, a, nu):
    data = jf.datasets.minnesota()
    grouped = jf.Study.from_couples(data, time="months", time_lower="lower", event="pregnant", counts="count")
    estimates = jf.moment_estimates(grouped, method=method)
    assert (estimates.a, estimates.nu) == pytest.approx((a, nu), abs=2e-6)


@pytest.mark.parametrize("method", ["tail", "two_moments"])
@pytest.mark.parametrize("nu", [0.3, 1, 2, 5])
def test_the_truth_is_found_from_its_quantiles_even_at_the_false_roots(method, nu):
    survival = (np.arange(100_000) + 0.5) / 100_000
    estimates = jf.moment_estimates(study(10 * (survival ** (-1 / nu) - 1), 12.5), method=method)
    assert (estimates.a, estimates.nu) == pytest.approx((10, nu), rel=0.01)


def test_without_censoring_the_solution_is_explicit():
    # The moments 2 and 13 give nu = 2 * 9 / 5 and a = 2 * (nu - 1).
    estimates = jf.moment_estimates(study([1] * 9 + [11]), method="two_moments", exact=True)
    assert (estimates.a, estimates.nu) == pytest.approx((5.2, 3.6))


@pytest.mark.parametrize("method", ["tail", "two_moments"])
def test_refusals(method):
    with pytest.raises(jf.ModelError, match="vary less"):
        jf.moment_estimates(study([5, 6, 7, 13], 12), method=method)
    with pytest.raises(jf.ModelError, match="late entry"):
        jf.moment_estimates(study([1, 13], 12, entry="entry"), method=method)
    with pytest.raises(jf.DataError, match="censor_at=3"):
        jf.moment_estimates(study([1, 5, 9], np.array([12, 3, 12])), method=method)
