"""Comparing Pearl indices, and planning a trial. The figures of R's poisson.test come from pearl_reference.R."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxfecund as jf

RATIO = ["ratio", "ratio_lower", "ratio_upper", "p_value"]
CASES = [(31, 26455, 12, 13020), (3, 5000, 0, 5200), (0, 900, 7, 1400)]


def trial(events, cycles, control_events, control_cycles):
    rows = {"arm": ["new", "new", "control", "control"], "cycles": 1, "pregnant": [1, 0, 1, 0]}
    rows["women"] = [events, cycles - events, control_events, control_cycles - control_events]
    return jf.Study.from_couples(rows, time="cycles", event="pregnant", counts="women")


def compared(case, **options):
    return jf.pearl.compare(trial(*case), by="arm", unit="cycle", **options).set_index("arm")


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (CASES[0], [1.271404271, 0.6348670638, 2.718483178, 0.5212841841]),
        (CASES[1], [np.inf, 0.4297606092, np.inf, 0.1177902918]),
        (CASES[2], [0, 0, 1.079266191, 0.04766108969]),
    ],
)
def test_ratios_are_those_of_poisson_test(case, expected):
    assert compared(case).loc["new", RATIO].tolist() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        (5, 900, 5, 900),
        (4, 900, 5, 900),
        (2, 900, 8, 900),
        (1, 300, 3, 900),
        (9, 300, 3, 900),
        (5200, 10**6, 5000, 10**6),
    ],
)
def test_the_exact_p_value_is_that_of_the_binomial_test_even_with_ties(case):
    events, cycles, control_events, control_cycles = case
    expected = stats.binomtest(events, events + control_events, cycles / (cycles + control_cycles)).pvalue
    assert compared(case).loc["new", "p_value"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("case", [*CASES, (0, 900, 0, 1400)])
def test_the_score_test_just_rejects_a_differences_limits(case):
    events, years = np.array(case[::2]), np.array(case[1::2]) / 1300
    row = compared(case).loc["new"]
    assert row["difference"] == pytest.approx((events / years) @ [1, -1])
    for limit, z in zip(row[["difference_lower", "difference_upper"]], stats.norm.isf([0.025, 0.975]), strict=True):
        gaps = np.array([max(limit, 0), max(-limit, 0)])
        lowest = optimize.minimize_scalar(
            lambda rate, gaps=gaps: -stats.poisson.logpmf(events, (rate + gaps) * years).sum(),
            bounds=(0, 50),
            options={"xatol": 1e-10},
        ).x
        assert (row["difference"] - limit) / np.sqrt(((lowest + gaps) / years).sum()) == pytest.approx(z, rel=1e-6)


def test_a_margin_is_met_if_the_upper_limit_is_below_it():
    upper = compared(CASES[0]).loc["new", "difference_upper"]
    wide, narrow = (compared(CASES[0], margin=upper + gap) for gap in (1e-6, -1e-6))
    assert wide.loc["new", "non_inferior"] and not narrow.loc["new", "non_inferior"]
    assert wide.loc["new", "margin_p_value"] == pytest.approx(0.025, abs=1e-6)
    assert wide.loc["control", ["difference", "ratio"]].tolist() == [0, 1]
    assert pd.isna(wide.loc["control", "non_inferior"])


def test_another_reference_mirrors_the_comparison():
    one, other = compared(CASES[0]).loc["new"], compared(CASES[0], reference="new").loc["control"]
    assert [other.ratio_lower, other.difference_lower] == pytest.approx([1 / one.ratio_upper, -one.difference_upper])


def test_many_clusters_give_the_delta_methods_limits():
    rng = np.random.default_rng(1)
    women = pd.DataFrame({"arm": rng.integers(0, 2, 400), "site": rng.integers(0, 60, 400)})
    women = women.assign(t=rng.integers(1, 13, 400), y=rng.random(400) < 0.05 + women.site / 300)
    study = jf.Study.from_couples(women, time="t", event="y", cluster="site")
    row = jf.pearl.compare(study, by="arm", unit="cycle").iloc[1]
    y, t = (women.pivot_table(name, "site", "arm", "sum", fill_value=0).to_numpy(float) for name in ("y", "t"))
    rates, influence = 1300 * y.sum(0) / t.sum(0), y / y.sum(0) - t / t.sum(0)
    half = (
        stats.t.isf(0.025, len(y) - 1)
        * np.sqrt(len(y) / (len(y) - 1))
        * np.linalg.norm([influence, influence * rates] @ np.array([-1, 1]), axis=1)
    )
    assert row.ratio_upper == pytest.approx(rates[1] / rates[0] * np.exp(half[0]))
    assert row.difference_lower == pytest.approx(rates[1] - rates[0] - half[1])


def test_the_overall_row_is_the_studys_own_index():
    study = trial(*CASES[0])
    table, whole = jf.pearl.index(study, unit="cycle", by="arm", overall=True), jf.pearl.index(study, unit="cycle")
    assert table["arm"].tolist() == ["control", "new", "Overall"]
    for name in ("events", "exposure", "estimate", "lower", "upper", "robust_upper"):
        assert table[name].iloc[-1] == pytest.approx(getattr(whole, name))


@pytest.mark.parametrize(("index", "margin", "power"), [(1, 1, 0.9), (0, 1, 0.9), (0.3, 1, 0.8), (4, 2, 0.95)])
def test_from_the_sample_size_on_the_power_stays_high_enough(index, margin, power):
    size = jf.pearl.sample_size(index, upper_margin=margin, power=power, unit="cycle")
    years, counts = np.arange(size - 1, 2 * size)[:, None] / 1300, np.arange(150)
    precise = (stats.chi2.ppf(0.975, 2 * counts + 2) / 2 - counts) / years <= margin
    powers = (stats.poisson.pmf(counts, index * years) * precise).sum(1)
    assert powers[0] < power <= powers[1:].min()
    assert (size.power, size.events) == pytest.approx((powers[1], precise[1].sum() - 1))
    assert jf.pearl.sample_size(index, upper_margin=margin, power=power, unit="year") == np.ceil(size / 13)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: compared(CASES[0], margin=-1), "above 0"),
        (lambda: compared(CASES[0], reference="old"), "none of the groups"),
        (lambda: jf.pearl.compare(trial(*CASES[0]), by="cycles", unit="cycle"), "only one group"),
        (lambda: jf.pearl.index(trial(*CASES[0]), unit="cycle", overall=True), "Without by"),
        (lambda: jf.pearl.sample_size(1, upper_margin=0, unit="cycle"), "above 0"),
        (lambda: jf.pearl.sample_size(1, upper_margin=1, power=90, unit="cycle"), "between 0 and 1"),
        (lambda: jf.pearl.sample_size(5, upper_margin=1e-4, unit="cycle"), "wider upper_margin"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
