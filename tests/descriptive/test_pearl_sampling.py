import dataclasses
import itertools
import math
import tracemalloc
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

from jaxfecund import FitWarning, ModelError, pearl

METHODS = ["exact", "approximate", "simulate"]
MOMENTS = ["mean", "sd", "variance", "cv", "skewness", "kurtosis"]


def histories(risk, loss, months):
    """(conceptions, months, probability) for each way that one couple's follow-up can end, in exact fractions."""
    risk, loss, present = Fraction(risk), Fraction(loss), Fraction(1)
    for month in range(1, months + 1):
        yield 1, month, present * risk
        present *= 1 - risk
        yield 0, month, present * (loss if month < months else 1)
        present *= 1 - loss


def enumerated(risk, n, months, loss, shares=None):
    """The index's distribution, from every combination of the couples' histories."""
    groups = [list(histories(p, lost, months)) for p, lost in zip(risk, loss, strict=True)]
    if shares is None:
        couples = [group for group, size in zip(groups, n, strict=True) for _ in range(size)]
    else:
        couples = [[(a, b, Fraction(s) * p) for group, s in zip(groups, shares, strict=True) for a, b, p in group]] * n
    law = defaultdict(Fraction)
    for study in itertools.product(*couples):
        conceptions, exposure, chances = zip(*study, strict=True)
        law[Fraction(sum(conceptions), sum(exposure))] += math.prod(chances)
    return {value: chance for value, chance in sorted(law.items()) if chance}


def added_one_by_one(risk, n, months, loss):
    """Values and probabilities by direct convolution, which only adds positive terms and so keeps every tail."""
    table = np.ones((1, 1))
    for p, size, lost in zip(risk, n, loss, strict=True):
        steps = [(a, b, float(chance)) for a, b, chance in histories(p, lost, months)]
        for _ in range(size):
            grown = np.zeros((table.shape[0] + 1, table.shape[1] + months))
            for a, b, chance in steps:
                grown[a : a + table.shape[0], b : b + table.shape[1]] += chance * table
            table = grown
    a, b = np.nonzero(table)
    values, position = np.unique(a / b, return_inverse=True)
    return values, np.bincount(position, table[a, b])


def moments_of(values, chances):
    values, chances = np.array(list(values)), np.array(list(chances))
    mean = values @ chances
    second, third, fourth = ((values - mean) ** k @ chances for k in (2, 3, 4))
    return float(mean), float(second), float(third / second) / math.sqrt(second), float(fourth / second / second) - 3


def assert_moments(result, expected):
    assert (result.mean, result.variance) == pytest.approx(expected[:2], rel=1e-11, abs=0)
    assert (result.skewness, result.kurtosis) == pytest.approx(expected[2:], rel=1e-10, abs=1e-11)


@pytest.mark.parametrize(
    ("n", "risk", "months", "loss", "expected"),
    [
        (25, 0.2, 4, 0, (0.2034, 0.2345, 0.4055, 0.3229)),
        (25, 0.2, 8, 0, (0.2048, 0.1997, 0.5319, 0.5841)),
        (25, 0.2, 12, 0, (0.2056, 0.1900, 0.6087, 0.7413)),
        (25, 0.2, 20, 0, (0.2063, 0.1847, 0.6704, 0.8504)),
        (25, 0.1, 12, 0, (0.1025, 0.2281, 0.5600, 0.6546)),
        (50, 0.2, 12, 0, (0.2027, 0.1327, 0.4176, 0.3492)),
        (50, 0.2, 12, 0.05, (0.2027, 0.1427, 0.4027, 0.3235)),
    ],
)
def test_homogeneous_reference_figures(n, risk, months, loss, expected):
    result = pearl.sampling(risk, n=n, months=months, loss=loss)
    assert (result.mean, result.cv, result.skewness, result.kurtosis) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(("months", "ratio", "small"), [(5, 0.16215, 0.16687), (15, 0.15485, 0.16184)])
def test_sheps_table_3(months, ratio, small):
    result = pearl.sampling([0.2, 0.1], n=[10, 5], months=months, method="approximate")
    assert (result.expected_ratio, result.mean) == pytest.approx((ratio, small), abs=5e-6)
    assert (result.arithmetic_mean, result.harmonic_mean) == pytest.approx((1 / 6, 0.15))


def test_sheps_table_3_with_twenty_times_the_couples():
    short, long = (pearl.sampling([0.2, 0.1], n=[200, 100], months=m, method="approximate") for m in (5, 15))
    assert short.mean == pytest.approx(0.16238, abs=5e-6)
    assert long.mean == pytest.approx(0.1552, abs=5e-5)


def test_exact_mean_of_a_mixed_sample():
    assert pearl.sampling([0.2, 0.1], n=[10, 5], months=5).mean == pytest.approx(0.1671, abs=5e-5)


@pytest.mark.parametrize(("months", "expected"), [(12, (0.03473, 0.00219, 0.00356)), (24, (0.02844, 0.00093, 0.00184))])
def test_sheps_table_4(months, expected):
    fixed = pearl.sampling([0.01, 0.1], n=[250, 150], months=months, method="approximate")
    drawn = pearl.sampling([0.01, 0.1], n=400, shares=[0.625, 0.375], months=months, method="approximate")
    assert (fixed.expected_ratio, 400 * fixed.variance, 400 * drawn.variance) == pytest.approx(expected, abs=5e-6)
    assert drawn.expected_ratio == pytest.approx(expected[0], abs=5e-6)
    assert (drawn.arithmetic_mean, drawn.harmonic_mean) == pytest.approx((0.04375, 0.01509), abs=5e-6)


@pytest.mark.parametrize(
    "study",
    [
        {"risk": [0.3, 0.1], "n": [2, 2], "months": 3, "loss": [0.2, 0.05]},
        {"risk": [0.5, 0.25, 0.9], "n": [1, 2, 1], "months": 3, "loss": [0, 0.5, 0.1]},
        {"risk": [0.3, 0.1], "n": 3, "months": 3, "loss": [0.2, 0.05], "shares": [0.25, 0.75]},
        {"risk": [0, 1], "n": 3, "months": 2, "loss": [0.5, 0], "shares": [0.5, 0.5]},
        {"risk": [0, 1], "n": [2, 2], "months": 3, "loss": [0.5, 0.5]},
        {"risk": [0.4, 0.2], "n": [2, 1], "months": 4, "loss": [1, 0]},
        {"risk": [0.2], "n": [1], "months": 30, "loss": [0.1]},
        {"risk": [0.2, 0.7], "n": [3, 3], "months": 1, "loss": [0.3, 0.3]},
    ],
)
def test_exact_equals_enumeration(study):
    law = enumerated(**study)
    result = pearl.sampling(**study)
    assert list(result.distribution["value"]) == [float(value) for value in law]
    for column, expected in (("probability", law.values()), ("cumulative", itertools.accumulate(law.values()))):
        np.testing.assert_allclose(result.distribution[column], [float(p) for p in expected], rtol=0, atol=1e-14)
    assert_moments(result, moments_of(law, law.values()))


@pytest.mark.parametrize(
    ("risk", "loss"),
    [
        ([1e-12, 1e-9], [0, 0.1]),
        ([1e-90, 0], [0, 0]),
        ([1 - 1e-14, 1], [0, 0]),
        ([1, 1e-40], [0, 0]),
        ([1, 0], [0, 1e-30]),
    ],
)
def test_moments_keep_their_digits_when_the_index_hardly_varies(risk, loss):
    law = enumerated(risk, [2, 1], 3, loss)
    assert_moments(pearl.sampling(risk, n=[2, 1], months=3, loss=loss), moments_of(law, law.values()))


@pytest.mark.parametrize(
    ("risk", "loss"),
    [([0.2, 0.05], [0.02, 0.1]), ([1e-3, 1e-4], [0.01, 0]), ([1e-8, 1e-9], [0.05, 0.01]), ([0.95, 0.6], [0, 0])],
)
def test_tails_equal_direct_convolution(risk, loss):
    values, chances = added_one_by_one(risk, [50, 30], 10, loss)
    result = pearl.sampling(risk, n=[50, 30], months=10, loss=loss)
    table = result.distribution
    assert_moments(result, moments_of(values, chances))
    assert moments_of(table["value"], table["probability"]) == pytest.approx(moments_of(values, chances), rel=1e-7)
    assert np.isin(table["value"], values).all()
    assert (table["probability"] > 0).all()
    for tail in (1e-9, 1e-6, 0.025):
        low = np.flatnonzero(np.cumsum(chances) >= tail)[0]
        high = np.flatnonzero(np.cumsum(chances[::-1])[::-1] > tail)[-1]
        assert list(result.quantile([tail, 1 - tail])) == [values[low], values[high]]
        assert table["probability"][table["value"] >= values[high]].sum() == pytest.approx(
            chances[high:].sum(), rel=1e-5, abs=0
        )


@pytest.mark.parametrize(("risk", "n"), [(1e-30, 300), (1e-9, 10**7)])
def test_the_chance_of_any_conception_at_a_tiny_risk(risk, n):
    table = pearl.sampling(risk, n=n, months=12).distribution
    expected = -math.expm1(12 * n * math.log1p(-risk))
    assert table["probability"][table["value"] > 0].sum() == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("study", [{"months": 1}, {"months": 12, "loss": 1}])
@pytest.mark.parametrize("method", ["exact", "approximate"])
@pytest.mark.parametrize("n", [1, 40, 10**6])
def test_one_month_of_exposure_each_is_binomial(study, method, n):
    spread = n * 0.2 * 0.8
    expected = (0.2, spread / n**2, 0.6 / math.sqrt(spread), (1 - 6 * 0.16) / spread)
    assert_moments(pearl.sampling(0.2, n=n, method=method, **study), expected)


def test_one_couple_followed_to_conception():
    # The mean of 1 / T for a geometric T is -p log(p) / (1 - p).
    assert pearl.sampling(0.2, n=1, months=10_000).mean == pytest.approx(-0.2 * math.log(0.2) / 0.8, rel=1e-12)


def test_quantiles_at_exact_ties():
    # One couple, two months: the index is 0, 1/2 or 1 with probabilities 1/4, 1/4 and 1/2.
    result = pearl.sampling(0.5, n=1, months=2)
    assert list(result.quantile([0.1, 0.25, 0.2501, 0.5, 0.5001])) == [0, 0, 0.5, 0.5, 1]
    assert pearl.sampling(0.1, n=1, months=1).quantile(0.9) == 0
    assert isinstance(result.quantile(0.5), float)


@pytest.mark.parametrize("shares", [None, [0.75, 0.25]])
def test_the_approximation_errs_by_one_order_in_n(shares):
    def relative_errors(size):
        study = {"n": 4 * size if shares else [3 * size, size], "months": 6, "loss": [0.1, 0.02], "shares": shares}
        exact, rough = (pearl.sampling([0.3, 0.05], method=method, **study) for method in METHODS[:2])
        bias = (rough.mean - rough.expected_ratio) / (exact.mean - exact.expected_ratio)
        return (
            np.array([bias, *(getattr(rough, k) / getattr(exact, k) for k in ("variance", "skewness", "kurtosis"))]) - 1
        )

    assert relative_errors(100) / relative_errors(400) == pytest.approx(4, rel=0.02)


def test_the_approximation_warns_where_it_fails():
    with pytest.warns(FitWarning, match="method='exact'"):
        pearl.sampling(0.2, n=2, months=24, method="approximate")


@pytest.mark.parametrize("sample", [{"n": [20, 10]}, {"n": 30, "shares": [0.6, 0.4]}])
def test_simulation_agrees_with_exact_within_its_errors(sample):
    study = {"risk": [0.3, 0.05], "months": 8, "loss": [0.02, 0.1], **sample}
    exact, simulated = pearl.sampling(**study), pearl.sampling(**study, method="simulate", seed=1)
    for name in MOMENTS:
        assert abs(getattr(simulated, name) - getattr(exact, name)) < 4 * simulated.monte_carlo_se[name]


def test_monte_carlo_errors_match_the_scatter_between_seeds():
    runs = [pearl.sampling(0.2, n=8, months=3, method="simulate", replicates=4000, seed=seed) for seed in range(300)]
    for name in MOMENTS:
        claimed = math.sqrt(np.mean([run.monte_carlo_se[name] ** 2 for run in runs]))
        # An SD from 300 runs is itself uncertain by about 4%.
        assert claimed == pytest.approx(np.std([getattr(run, name) for run in runs]), rel=0.15)


def test_a_seed_repeats_a_simulation():
    first, again, other = (
        pearl.sampling(0.2, n=10, months=3, method="simulate", replicates=500, seed=seed).mean for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_simulation_that_sees_no_conceptions_warns():
    with pytest.warns(FitWarning, match="too few"):
        pearl.sampling(1e-12, n=10, months=3, method="simulate", replicates=1000, seed=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("study", "value", "harmonic"),
    [
        ({"risk": 0, "n": 5, "loss": 0.1}, 0, 0),
        ({"risk": 1, "n": 5, "loss": 0.1}, 1, 1),
        ({"risk": [1, 0], "n": [3, 2]}, 3 / 17, 0),
    ],
)
def test_an_index_that_cannot_vary(method, study, value, harmonic):
    result = pearl.sampling(**study, months=7, method=method, replicates=100, seed=1)
    assert (result.mean, result.variance, result.harmonic_mean) == (value, 0, harmonic)
    np.testing.assert_equal([result.cv, result.skewness, result.kurtosis], [0 if value else np.nan, np.nan, np.nan])
    if method == "exact":
        assert result.distribution.to_numpy().tolist() == [[value, 1, 1]]
        assert result.quantile(0.99) == value


@pytest.mark.parametrize(
    "study",
    [
        {"risk": [0.2, 0], "n": [25, 0]},
        {"risk": [0, 0.2], "n": 25, "shares": [0, 1]},
        {"risk": 0.2, "n": [1] * 25},
        {"risk": 0.2, "n": 25.0, "shares": [0.3, 0.7]},
    ],
)
def test_empty_and_identical_subgroups_change_nothing(study):
    result = pearl.sampling(**study, months=12)
    assert (result.mean, result.kurtosis, result.harmonic_mean) == pytest.approx((0.2056, 0.7413, 0.2), abs=5e-5)


@pytest.mark.parametrize("n", [[10**5, 10**5], [5 * 10**8, 5 * 10**8], [10**9, 0]])
def test_a_huge_study_is_refused_before_any_large_allocation(n):
    study = {"risk": [0.2, 0.1], "n": n, "months": 120, "loss": 0.01}
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="limit.*method='approximate'"):
            pearl.sampling(**study)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    rough, simulated = (pearl.sampling(**study, method=method, replicates=500, seed=1) for method in METHODS[1:])
    assert abs(simulated.mean - rough.mean) < 4 * simulated.monte_carlo_se["mean"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk": 20}, "risk.*5% is 0.05"),
        ({"risk": -0.1}, "risk.*from 0 to 1"),
        ({"risk": 1e-300}, "risk.*too small"),
        ({"risk": math.nan}, "risk=nan"),
        ({"risk": "0.2"}, "risk='0.2'"),
        ({"risk": []}, "risk="),
        ({"risk": [[0.1], [0.1, 0.2]]}, "risk="),
        ({"risk": [0.1, 0.2]}, "n by subgroup"),
        ({"risk": [0.1, 0.2], "n": [1, 2, 3]}, "length 2 but n has length 3"),
        ({"loss": [0.1, 0.2]}, "loss has length 2"),
        ({"loss": 1.5}, "loss"),
        ({"n": 0}, "no couples"),
        ({"n": [5, -1]}, "whole numbers"),
        ({"n": 2.5}, "whole numbers"),
        ({"n": True}, "n=True"),
        ({"n": 10**12}, "limit.*approximate"),
        ({"months": 0}, "months"),
        ({"months": 1.5}, "months"),
        ({"months": -math.inf}, "months"),
        ({"months": [6, 12]}, "one number"),
        ({"months": 20240105}, "limit of 10,000"),
        ({"n": [1] * 200, "months": 10_000}, "Join subgroups"),
        ({"n": [1] * 6000}, "6,000 subgroups.*approximate"),
        ({"n": [200_000] * 5000}, "multiplications.*approximate"),
        ({"shares": [0.5, 0.4]}, "add up to 0.9"),
        ({"shares": [60, 40]}, "shares"),
        ({"shares": [0.5, 0.5], "n": [5, 5]}, "total number"),
        ({"shares": [0.5, 0.5], "risk": [0.1, 0.2, 0.3]}, "shares has length 2"),
        ({"method": "fft"}, "'exact', 'approximate', 'simulate'"),
        ({"method": "simulate", "replicates": 1}, "replicates"),
        ({"method": "simulate", "replicates": 10**12}, "replicates.*limit"),
        ({"method": "simulate", "seed": -1}, "seed"),
        ({"method": "simulate", "seed": 1.5}, "seed"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ModelError, match=message):
        pearl.sampling(**{"risk": 0.2, "n": 10, "months": 6, **change})


@pytest.mark.parametrize("q", [0, 1, 1e-15, 97.5, math.nan, [0.5, -1]])
def test_quantiles_out_of_reach_are_refused(q):
    with pytest.raises(ModelError, match="^q"):
        pearl.sampling(0.2, n=3, months=2).quantile(q)


def test_only_the_exact_method_has_quantiles():
    result = pearl.sampling(0.2, n=30, months=6, method="approximate")
    assert result.distribution is None
    with pytest.raises(ModelError, match="method='exact'"):
        result.quantile(0.5)


def test_the_record_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        pearl.sampling(0.2, n=3, months=2).mean = 0
