"""The trial models, against Hanley's tables refitted with SciPy, and against expected counts."""

import warnings
from contextlib import nullcontext

import numpy as np
import oracles
import pandas as pd
import pytest
from grids import slow, slow_except
from pytest import approx

import jaxfecund as jf

CARRYOVERS = ["failure_ratio", "beta_ratio", "free", "even_cycles"]
MODELS = [jf.TrialMoments("treated"), jf.TrialMoments("treated", 1)]
MODELS += [jf.AlternatingBeta("treated", carryover) for carryover in CARRYOVERS]
FEW_MODELS = slow_except(MODELS, jf.AlternatingBeta("treated"))  # for tests that compile anew for each model
NORMAN_DAYA = {
    1: [(2.0000, 0.0859)],
    2: [(2.3333, 0.0772), (2.0000, 0.0661)],
    3: [(2.1784, 0.0656), (2.0613, 0.0601), (2.0000, 0.0596)],
    4: [(2.2793, 0.0636), (2.0099, 0.0549), (2.0173, 0.0549), (2.0000, 0.0562)],
    5: [(2.1836, 0.0585), (2.0668, 0.0542), (2.0140, 0.0521), (2.0045, 0.0522), (2.0000, 0.0535)],
}


def table(frame, **options):
    return jf.Study.from_table(frame, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm", **options)


def insemination():
    return table(jf.datasets.insemination().rename(columns={"frozen": "treated"}))


def ratio(fit):
    return np.exp(fit.params["log_ratio"])


def name_of(model):
    return getattr(model, "carryover", None) or f"order-{model.order}"


@pytest.mark.filterwarnings("ignore:No distribution")
@pytest.mark.parametrize("cycles", slow_except(NORMAN_DAYA, 2))
def test_truncated_moments_on_norman_and_daya(cycles):
    study = table(jf.datasets.norman_daya(), censor_at=cycles)
    for order, figures in enumerate(NORMAN_DAYA[cycles], 1):
        fit = jf.fit(jf.TrialMoments("treated", order), study)
        assert (ratio(fit), fit.se["log_ratio"]) == approx(figures, abs=1e-4)


@pytest.mark.parametrize(
    ("order", "expected"), [(1, 0.3405), (2, 0.3654), slow(3, 0.3824), (4, 0.3926), slow(5, 0.3999), slow(6, 0.3953)]
)
def test_truncated_moments_on_insemination(order, expected):
    with pytest.warns(jf.FitWarning, match="No distribution") if order > 1 else nullcontext():
        fit = jf.fit(jf.TrialMoments("treated", order), insemination())
    assert ratio(fit) == approx(expected, abs=1e-4)
    if order == 4:
        assert (ratio(fit), fit.loglik) == approx((0.392613, -434.338589), abs=2e-6)
        assert fit.se["log_ratio"] == approx(0.1510, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The fit's status is boundary")
def test_constrained_moments():
    for study, figures, loglik in (
        (table(jf.datasets.norman_daya()), [2.0000, 1.8075, 2.2193], -3126.594689),
        (insemination(), [0.39767, 0.2907, 0.5329], -434.16075),
    ):
        fit = jf.fit(jf.TrialMoments("treated"), study)
        assert fit.table().loc["log_ratio", ["ratio", "ratio_lower", "ratio_upper"]].to_list() == approx(
            figures, abs=1e-4
        )
        assert fit.loglik == approx(loglik, abs=1e-5)


def test_a_boundary_in_the_moments_is_said_not_to_concern_the_ratio():
    with pytest.warns(jf.FitWarning, match=r"'moment\[6\]' rest on .* no intervals.* reporting 'log_ratio'"):
        jf.fit(jf.TrialMoments("treated"), insemination())


@pytest.mark.parametrize(
    ("carryover", "norman_daya", "inseminated"),
    [
        ("failure_ratio", (2.0784, 0.0801, -3128.1953), (0.41229, 0.2285, -433.93014)),
        ("beta_ratio", (1.9546, 0.0631, -3127.9836), (0.35471, 0.1893, -433.69880)),
        ("free", (2.0181, 0.0841, -3127.5890), (0.39324, 0.2492, -433.43886)),
        ("even_cycles", (2.0016, 0.0851, -3127.4576), (0.41120, 0.2398, -433.33810)),
    ],
)
def test_alternating_beta(carryover, norman_daya, inseminated):
    for study, figures in ((table(jf.datasets.norman_daya()), norman_daya), (insemination(), inseminated)):
        fit = jf.fit(jf.AlternatingBeta("treated", carryover), study)
        assert (ratio(fit), fit.se["log_ratio"], fit.loglik) == approx(figures, abs=1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_constrained_moments_give_back_any_ratio(seed):
    rng = np.random.default_rng(seed)
    truth, atoms = [0.3, 0.8, 0.99, 1, 1.02, 1.4, 3, 0.6][seed % 8], rng.integers(1, 6)
    sequences = np.column_stack([[0, 1, seed % 2], rng.integers(0, 2, (3, 4))])
    fecundabilities = rng.uniform(0.02, 0.95, atoms) / max(truth, 1)
    frame = oracles.trial_table(fecundabilities, rng.dirichlet(np.ones(atoms)), truth, sequences)
    fit = quiet_fit(jf.TrialMoments("treated"), frame)
    assert np.isfinite(fit.se["log_ratio"]) or truth == 1
    assert ratio(fit) == approx(truth, rel=1e-5)
    assert fit.loglik == approx(oracles.binomial_loglik(frame, frame["pregnancies"] / frame["at_risk"]), abs=1e-6)


def small_trial(control_first, treated_first, couples=20):
    """An alternating trial with these numbers of pregnancies by cycle."""
    rows = [
        (arm, cycle + 1, (arm + cycle) % 2, couples - sum(events[:cycle]), events[cycle])
        for arm, events in enumerate((control_first, treated_first))
        for cycle in range(len(events))
    ]
    return pd.DataFrame(rows, columns=["arm", "cycle", "treated", "at_risk", "pregnancies"])


def quiet_fit(model, frame):
    """The fit, which must have warned if its status is not the best."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.FitWarning)
        fit = jf.fit(model, table(frame))
    assert fit.status == "converged" or fit.status in str(caught[0].message)
    return fit


@pytest.mark.parametrize("model", MODELS, ids=name_of)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_treatment_with_no_pregnancies_has_an_infinite_ratio(model, side):
    events = ([5, 0, 3, 0, 2], [0, 4, 0, 2, 0])[::-side]
    fit = quiet_fit(model, small_trial(*events))
    assert fit.params["log_ratio"] == side * np.inf
    row = fit.table().loc["log_ratio"]
    near, far = row[["lower", "upper"]].to_numpy()[::side]
    assert (row["state"], far) == ("infinite", side * np.inf) and 0 < side * near < 4


@pytest.mark.parametrize("model", FEW_MODELS, ids=name_of)
def test_one_cycle_gives_the_crude_ratio(model):
    fit = quiet_fit(model, small_trial([4], [8]))
    assert ratio(fit) == approx(2)
    assert fit.se["log_ratio"] == approx(np.sqrt(1 / 4 - 1 / 20 + 1 / 8 - 1 / 20), rel=1e-5)
    assert fit.table().loc["log_ratio", "state"] == "converged"


@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_equal_arms_with_an_empty_cycle_give_a_ratio_of_one(model):
    fit = quiet_fit(model, small_trial([5, 3, 0, 2, 1], [5, 3, 0, 2, 1]))
    row = fit.table().loc["log_ratio"]
    assert row["estimate"] == approx(0, abs=1e-6)
    assert row["lower"] == approx(-row["upper"], abs=1e-4) and 0.4 < row["upper"] < 2


@pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")
@pytest.mark.parametrize("model", FEW_MODELS, ids=name_of)
def test_a_small_trial_can_be_bootstrapped(model):
    refits = jf.fit(model, table(small_trial([3, 5, 1, 2, 1], [7, 2, 3, 0, 1]))).bootstrap(12, seed=1)
    assert "not_converged" not in set(refits.status)
    assert refits.params["log_ratio"].notna().all()


@pytest.mark.parametrize("model", [slow(jf.TrialMoments), jf.AlternatingBeta])
def test_a_treatment_in_words(model):
    frame = small_trial([4], [8])
    words = frame.assign(treated=["fresh", "frozen"])
    with pytest.raises(jf.DataError, match="reference="):
        jf.fit(model("treated"), table(words))
    assert ratio(quiet_fit(model("treated", reference="frozen"), words)) == approx(0.5)
    assert ratio(quiet_fit(model("treated"), frame.assign(treated=["Placebo", "drug"]))) == approx(2)
    assert ratio(quiet_fit(model("treated"), frame.assign(treated=["no", "yes"]))) == approx(2)


def test_free_moments_that_take_a_hazard_to_zero_rest_on_that_bound():
    with pytest.warns(jf.FitWarning, match="status is boundary.*constraint"):
        jf.fit(jf.TrialMoments("treated", 2), table(small_trial([8, 5, 0, 0, 0], [9, 2, 0, 0, 0])))


@pytest.mark.slow
def test_free_moments_run_away_alike_whichever_arm_has_no_pregnancy():
    events = [0, 4, 0, 2, 0], [5, 0, 3, 0, 2]
    up, down = (quiet_fit(jf.TrialMoments("treated", 2), small_trial(*events[::side])) for side in (1, -1))
    assert up.params["log_ratio"] == np.inf and up.loglik == approx(down.loglik, abs=1e-7)
    assert up.conf_int().loc["log_ratio", "lower"] == approx(-down.conf_int().loc["log_ratio", "upper"], abs=1e-4)


@pytest.mark.filterwarnings("ignore:No distribution")
def test_a_free_moment_held_at_zero_gives_the_lower_order():
    fit = jf.fit(jf.TrialMoments("treated", 2), insemination(), fixed={"moment[2]": 0})
    assert ratio(fit) == approx(0.3405, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The fit's status is boundary")
def test_constrained_moments_do_not_stop_at_a_single_fecundability():
    # The figure is the best mixture of 161 fecundabilities, by non-negative least squares. One alone gives -45.172.
    study = table(small_trial([1, 4, 1, 1, 1, 1], [4, 1, 0, 0, 0, 3], couples=12))
    assert jf.fit(jf.TrialMoments("treated"), study, fixed={"log_ratio": np.log(0.7)}).loglik == approx(
        -45.1327, abs=1e-3
    )
