import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf

COUNTED = ["crude", "odd_cycles", "mantel_haenszel", "mantel_haenszel_odd"]
# The ratio and the standard error of its log, from SciPy: Norman and Daya's table, then the insemination trial.
REFERENCE = {
    "crude": (2.0986, 0.0550, 0.3637, 0.1531),
    "odd_cycles": (2.0000, 0.0676, 0.3323, 0.2024),
    "mantel_haenszel": (2.1047, 0.0550, 0.3739, 0.1552),
    "mantel_haenszel_odd": (2.0000, 0.0673, 0.3451, 0.2004),
    "failure_ratio": (2.0784, 0.0801, 0.41229, 0.2285),
    "beta_ratio": (1.9546, 0.0631, 0.35471, 0.1893),
    "free": (2.0181, 0.0841, 0.39324, 0.2492),
    "even_cycles": (2.0016, 0.0851, 0.41120, 0.2398),
}


def table(frame, arm="arm"):
    return jf.Study.from_table(frame, cycle="cycle", at_risk="at_risk", events="pregnancies", arm=arm)


def one_cycle(control, treated):
    """Each arm's conceptions and couples."""
    events, at_risk = zip(control, treated, strict=True)
    return table({"arm": [0, 1], "treated": [0, 1], "cycle": [1, 1], "at_risk": at_risk, "pregnancies": events})


def by_couple(n, cycles, seed):
    rng = np.random.default_rng(seed)
    treated = (np.arange(n)[:, None] + np.arange(cycles)) % 2
    hit = rng.random((n, cycles)) < 0.6 * rng.beta(1, 3, (n, 1)) * 1.5**treated
    i, j = np.nonzero(np.cumsum(hit, 1) - hit == 0)
    weight = rng.uniform(0.5, 2, n)[i]
    return pd.DataFrame({"couple": i, "cycle": j + 1, "treated": treated[i, j], "event": hit[i, j], "w": weight})


def cycles(frame, **options):
    return jf.Study.from_cycles(frame, couple="couple", cycle="cycle", event="event", **options)


def warned(study, treatment="treated", **options):
    with pytest.warns(jf.FitWarning) as caught:
        result = jf.compare_treatments(study, treatment=treatment, **options)
    assert len(caught) == 1
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "treatment", "columns", "moments"),
    [
        (jf.datasets.norman_daya, "treated", slice(2), (2.0000, 1.8075, 2.2193)),
        (jf.datasets.insemination, "frozen", slice(2, 4), (0.39767, 0.2907, 0.5329)),
    ],
)
def test_the_published_trials(data, treatment, columns, moments):
    result = warned(table(data()), treatment)
    assert result.index.tolist() == ["moments", *REFERENCE]
    assert result.columns.tolist() == ["ratio", "se_log", "lower", "upper", "status", "note"]
    assert result.loc["moments", ["ratio", "lower", "upper"]].tolist() == pytest.approx(moments, abs=1e-4)
    for name, figures in REFERENCE.items():
        assert result.loc[name, ["ratio", "se_log"]].tolist() == pytest.approx(figures[columns], abs=1e-4), name
    assert result.status.tolist() == ["boundary"] + ["converged"] * 8


def test_words_a_reference_and_a_level():
    data = jf.datasets.insemination()
    study = table(data.assign(**{"kind of semen": data.frozen.map({0: "fresh", 1: "frozen"})}))
    options = {"treatment": "kind of semen", "methods": ["crude", "free"], "level": 0.9}
    result = jf.compare_treatments(study, reference="frozen", **options)
    assert result.ratio.tolist() == pytest.approx([131 / 466 / (50 / 489), 1 / 0.39324], rel=1e-4)
    np.testing.assert_allclose(np.log(result.upper / result.ratio), 1.644854 * result.se_log, rtol=1e-6)
    with pytest.raises(jf.DataError, match="which of them is the control"):
        jf.compare_treatments(study, **options)


@pytest.mark.slow
@pytest.mark.parametrize("treated", [(15, 40), (12, 40)])
def test_in_a_single_cycle_every_estimator_is_the_crude_one(treated):
    result = warned(one_cycle((12, 40), treated))
    np.testing.assert_allclose(result.ratio, treated[0] / 12, rtol=1e-4)
    np.testing.assert_allclose(result.se_log[1:], np.sqrt(1 / 12 + 1 / treated[0] - 2 / 40), rtol=1e-3)
    assert (result.lower < 1).all() and (result.upper > 1.5).all()


@pytest.mark.slow
def test_an_arm_with_no_pregnancy_has_one_limit():
    # The profile limit of a risk ratio for 0 of 10 against 30 of 100, from SciPy.
    result = warned(one_cycle((30, 100), (0, 10)), methods=["moments", *COUNTED])
    assert (result.ratio == 0).all() and (result.lower == 0).all() and (result.status == "infinite").all()
    np.testing.assert_allclose(result.upper, 0.59731, atol=1e-4)
    result = warned(one_cycle((0, 10), (30, 100)), methods=["moments", *COUNTED])
    assert np.isinf(result.ratio).all()
    np.testing.assert_allclose(1 / result.lower, 0.59731, atol=1e-4)


def test_rows_with_no_answer_say_why():
    data = jf.datasets.insemination()
    result = warned(table(data, arm=None), "frozen", methods=["moments", "crude"])
    assert result.status.tolist() == ["unavailable", "converged"] and "arm=" in result.note["moments"]
    result = warned(table(data.assign(pregnancies=data.pregnancies * (data.cycle == 2))), "frozen", methods=COUNTED)
    assert result.status.tolist() == ["converged", "not_identified"] * 2
    assert result.ratio["mantel_haenszel"] == pytest.approx(12 / 130 / (18 / 69))
    result = warned(table(data[data.arm == "fresh first"]), "frozen", methods=COUNTED)
    assert result.ratio.isna().tolist() == [False, True, True, True]
    everyone = warned(one_cycle((5, 5), (5, 5)), methods=["crude"]).loc["crude"]
    assert everyone.ratio == 1 and np.isnan(everyone.lower) and everyone.status == "boundary"


@pytest.mark.slow
def test_data_by_couple_add_the_marginal_ratios_of_frailty_models(smoking):
    result = jf.compare_treatments(smoking, treatment="smoker", methods=["gamma_frailty", "normal_frailty"])
    # The fits are SciPy's and lme4's.
    gamma = 1 - (1 + 0.33755 * np.exp(-0.55658 - 0.51882 * np.arange(2))) ** (-1 / 0.33755)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    normal = [weights @ (1 / (1 + np.exp(0.42462 + 0.61883 * x - 0.6635**0.5 * nodes))) for x in (0, 1)]
    assert result.ratio.tolist() == pytest.approx([gamma[1] / gamma[0], normal[1] / normal[0]], abs=1e-4)


def test_weighted_standard_errors_are_those_of_the_infinitesimal_jackknife():
    frame = by_couple(60, 4, 1)

    def log_ratio(weights, stratum):
        sums = frame.assign(n=weights, y=weights * frame.event, k=stratum).pivot_table(
            ["n", "y"], "k", "treated", "sum"
        )
        n, y = sums["n"], sums["y"]
        return np.log((y[1] * n[0] / n.sum(axis=1)).sum() / (y[0] * n[1] / n.sum(axis=1)).sum())

    study = cycles(frame.assign(clinic=frame.couple // 5), weights="w", cluster="clinic")
    result = jf.compare_treatments(study, treatment="treated", methods=["crude", "mantel_haenszel", "robust"])
    for name, stratum in (("crude", 0), ("mantel_haenszel", frame.cycle), ("robust", 0)):
        value = log_ratio(frame.w, stratum)
        moves = [log_ratio(frame.w * (1 + 1e-6 * (frame.couple // 5 == k)), stratum) - value for k in range(12)]
        expected = np.exp(value), np.sqrt(12 * np.var(moves, ddof=1)) / 1e-6
        assert result.loc[name, ["ratio", "se_log"]].tolist() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_moments_keep_to_the_first_cycles_of_a_long_trial():
    frame = by_couple(200, 24, 2)
    long, short = (warned(cycles(frame, censor_at=end), methods=["moments"]).iloc[0] for end in (None, 20))
    assert long.iloc[:4].tolist() == pytest.approx(short.iloc[:4].tolist()) and "first 20 cycles" in long.note


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"methods": ["momnets"]}, jf.ModelError, "Did you mean 'moments'"),
        ({"methods": ["robust"]}, jf.ModelError, "by couple"),
        ({"methods": []}, jf.ModelError, "empty"),
        ({"level": 95}, jf.ModelError, "between 0 and 1"),
        ({"treatment": "cycle"}, jf.DataError, "two values"),
        ({"treatment": "frozn"}, jf.DataError, "frozen"),
        ({"treatment": None}, jf.ModelError, "name of a column"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        jf.compare_treatments(table(jf.datasets.insemination()), **{"treatment": "frozen"} | options)


def test_studies_that_are_no_trial_are_refused():
    recalled = jf.Study.from_couples({"t": [1, 2], "treated": [0, 1]}, time="t", event=True, design="pregnancy_only")
    for study, words in (
        (recalled, "prospective"),
        (one_cycle((0, 5), (0, 5)), "no conception"),
        ({}, "must be a Study"),
    ):
        with pytest.raises(ValueError, match=words):
            jf.compare_treatments(study, treatment="treated")


@pytest.mark.slow
def test_eight_clinics_give_every_estimator_t_on_seven_degrees_of_freedom():
    rng, clinic = np.random.default_rng(1), np.arange(400) // 50
    time = rng.geometric(0.2 + 0.1 * (clinic % 2))
    rows = {"t": np.minimum(time, 4), "e": time <= 4, "treated": clinic % 2, "clinic": clinic}
    study = jf.Study.from_couples(rows, time="t", event="e", cluster="clinic")
    table = jf.compare_treatments(study, treatment="treated", methods=["crude", "robust", "gee_exchangeable"])
    assert (np.log(table.upper / table.ratio) / table.se_log).tolist() == pytest.approx([2.364624] * 3)
