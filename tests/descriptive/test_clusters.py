"""Life tables and Pearl indices of weighted studies, and of studies with few clusters."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxfecund as jf

rng = np.random.default_rng(3)
CLINIC = np.repeat(np.arange(8), [9, 14, 20, 26, 33, 41, 57, 80])
CONCEIVES, LEAVES = rng.geometric(0.1 + 0.02 * (CLINIC * 5 % 8)), rng.geometric(0.1, len(CLINIC))
TIME = np.minimum(np.minimum(CONCEIVES, LEAVES), 6)
DATA = pd.DataFrame({"t": TIME, "y": CONCEIVES == TIME, "left": (CONCEIVES > TIME) & (LEAVES == TIME)})
DATA = DATA.assign(clinic=CLINIC, arm=CLINIC % 2, w=rng.uniform(1, 3, len(CLINIC)))
SIGNS = np.array([-1, 1])


def study(frame=DATA, **options):
    return jf.Study.from_couples(frame, time="t", event="y", **options)


def jackknife(statistic, frame=DATA, of_chance=False):
    """The estimate, its standard error, and the multiple of that which a 95% interval reaches on each side."""
    clinics, whole = frame.clinic.unique(), statistic(frame)
    replicates = np.array([statistic(frame[frame.clinic != clinic]) for clinic in clinics])
    squares, df = (replicates - whole) ** 2, len(clinics) - 1
    se = np.sqrt(df / len(clinics) * squares.sum())
    if of_chance:
        df = np.clip(3 * squares.sum() ** 2 / (squares**2).sum() - 4, 2, df)
    return whole, se, stats.t.isf(0.025, df)


def survival(frame):
    return np.prod([1 - frame.w[frame.y & (frame.t == k)].sum() / frame.w[frame.t >= k].sum() for k in range(1, 7)])


def incidence(frame):
    """Nobody is censored before the end, so it is a proportion."""
    return np.average(frame.y, weights=frame.w)


def index(frame):
    return 1300 * (frame.w @ frame.y) / (frame.w @ frame.t)


def log_log_limits(chance, se, quantile):
    return chance ** np.exp(SIGNS * quantile * se / (chance * np.log(chance)))


def test_a_life_table_takes_the_jackknife_and_t_on_its_groups_own_clusters():
    table = jf.life_table(study(cluster="clinic", weights="w", competing="left"), by="arm")
    row, own = table.iloc[-1], DATA[DATA.arm == 1]
    assert [1 - row.upper, 1 - row.lower] == approx(log_log_limits(*jackknife(survival, own, of_chance=True)))
    assert [row.incidence_lower, row.incidence_upper] == approx(
        log_log_limits(*jackknife(incidence, own, of_chance=True))
    )


def test_the_pearl_index_takes_the_jackknife_and_t():
    rate = jf.pearl.index(study(cluster="clinic", weights="w"), unit="cycle")
    estimate, se, quantile = jackknife(index)
    assert [rate.lower, rate.upper] == approx(estimate * np.exp(SIGNS * quantile * se / estimate))


def test_arms_in_different_clusters_are_compared_as_by_welchs_test():
    row = jf.pearl.compare(study(cluster="clinic", weights="w"), by="arm", unit="cycle", margin=50).iloc[1]
    (control, control_se, _), (new, new_se, _) = (jackknife(index, DATA[DATA.arm == arm]) for arm in (0, 1))

    def p_value(difference, ses, alternative):
        """Each arm has 4 clinics, so an SD is twice a standard error."""
        options = {"equal_var": False, "alternative": alternative}
        return stats.ttest_ind_from_stats(difference, 2 * ses[0], 4, 0, 2 * ses[1], 4, **options).pvalue

    ses, log_ses = (new_se, control_se), (new_se / new, control_se / control)
    assert row.margin_p_value == approx(p_value(new - control - 50, ses, "less"))
    assert p_value(new - control - row.difference_upper, ses, "less") == approx(0.025)
    assert row.p_value == approx(p_value(np.log(new / control), log_ses, "two-sided"))
    assert p_value(np.log(new / control / row.ratio_lower), log_ses, "greater") == approx(0.025)


def test_arms_that_share_their_clusters_take_the_jackknife_of_the_difference():
    shared = DATA.assign(arm=DATA.index % 2)
    row = jf.pearl.compare(study(shared, cluster="clinic", weights="w"), by="arm", unit="cycle").iloc[1]
    estimate, se, quantile = jackknife(lambda it: index(it[it.arm == 1]) - index(it[it.arm == 0]), shared)
    assert [row.difference_lower, row.difference_upper] == approx(estimate + SIGNS * quantile * se)


@pytest.mark.parametrize("clinics", [1, 2])
def test_a_group_in_one_or_two_clusters_has_no_interval(clinics):
    clustered = study(DATA.assign(few=DATA.clinic >= 8 - clinics), cluster="clinic", competing="left")
    table = jf.life_table(clustered, by="few")
    rates, compared = (analysis(clustered, by="few", unit="cycle") for analysis in (jf.pearl.index, jf.pearl.compare))
    for result, limits in (table, ["lower", "upper", "incidence_lower"]), (rates, ["lower", "cumulative_upper"]):
        assert result.loc[result.few == 1, limits].isna().all(axis=None)
        assert result.loc[result.few == 0, limits].notna().all(axis=None)
    assert compared.loc[1, ["ratio_lower", "difference_upper", "p_value"]].isna().all()
    for result in table, rates, compared:
        assert any("no intervals where 'few' is" in note for note in result.attrs["notes"])


def test_two_weighted_couples_have_no_interval():
    table = jf.life_table(study({"t": [1, 2], "y": [1, 0], "w": [1, 2]}, weights="w"))
    assert table.cumulative.tolist() == approx([1 / 3, 1 / 3]) and table.upper.isna().all()
    assert "at most two couples" in table.attrs["notes"][-1]


@pytest.mark.parametrize("clinics", [5, 60])
def test_clusters_that_are_all_alike_give_no_interval_of_no_width(clinics):
    frame = pd.DataFrame({"t": [1, 2, 2] * clinics, "y": [1, 1, 0] * clinics, "left": [0, 0, 1] * clinics})
    alike = study(frame.assign(clinic=frame.index // 3), cluster="clinic", competing="left")
    table, rate = jf.life_table(alike), jf.pearl.index(alike, unit="cycle")
    assert table[["lower", "upper", "incidence_lower"]].isna().all(axis=None) and np.isnan(rate.lower)
    assert all("no width" in " ".join(notes) for notes in (table.attrs["notes"], rate.notes))


def test_counts_are_never_weighted():
    # The weights have a mean of 3, so that those of the two arms become 1/3 and 3.
    rows = {"arm": list("aabb"), "t": [1, 2, 1, 2], "y": [1, 0, 1, 0], "n": [60, 90, 10, 40], "w": [1, 1, 9, 9]}
    weighted = study(rows, counts="n", weights="w")
    first = jf.life_table(weighted, by="arm").query("cycle == 1")
    assert (first.at_risk.tolist(), first.events.tolist()) == ([150, 50], [60, 10])
    assert (first.weighted_at_risk.tolist(), first.weighted_events.tolist()) == (approx([50, 150]), approx([20, 30]))
    for analysis in jf.pearl.index, jf.pearl.compare:
        rates = analysis(weighted, by="arm", unit="cycle")
        assert (rates.events.tolist(), rates.exposure.tolist()) == ([60, 10], [240, 90])
        assert rates.weighted_exposure.tolist() == approx([80, 270])
    rate = jf.pearl.index(weighted, unit="cycle")
    assert (rate.events, rate.exposure) == (70, 330)
    assert (rate.weighted_events, rate.weighted_exposure, rate.estimate) == approx((50, 350, 1300 / 7))
