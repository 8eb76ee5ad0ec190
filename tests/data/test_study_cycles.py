"""Studies with several rows a couple, and tables."""

import numpy as np
import pandas as pd
import pytest
from data.probes import held, logistic, names, told
from scipy.special import expit, log_expit

import jaxfecund as jf


def cycles(rows, columns=(), **options):
    frame = pd.DataFrame(rows, columns=["id", "cycle", "e", *columns])
    return jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="e", **options)


def table(frame, **options):
    return jf.Study.from_table(frame, cycle="cycle", at_risk="n", events="d", **options)


def test_couples_come_in_order_of_first_appearance():
    study = cycles([("b", 4, 1, 40), ("a", 1, 0, 10), ("b", 3, 0, 30)], ["x"])
    assert study.to_frame()[["id", "entry", "time", "e"]].to_numpy().tolist() == [["b", 2, 4, 1], ["a", 0, 1, 0]]
    assert study.to_frame("cycle")["x"].tolist() == [30, 40, 10]
    # A row by cycle does not give an exact time, so a model in continuous time takes the conception to be in (3, 4].
    terms = jf.loglik(jf.GammaExponential(), study, pointwise=True)({"Intercept": 0, "variance": 0})
    assert terms == pytest.approx([np.log(np.exp(-1) - np.exp(-2)), -1])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(7, 1, 0, 1), (7, 1, 0, 1)], {}, r"twice in 1 couple \(7\)"),
        ([(7, 1, 1, 1), (7, 2, 0, 1)], {}, r"after a conception in 1 couple \(7\)"),
        ([(7, 1, 1, 1), (7, 2, 1, 1)], {}, "after a conception"),
        ([(7, 1, 0, 1), (7, 3, 0, 1)], {}, "skips cycles.*first cycle 2.*gaps='censor'"),
        ([(7, 0, 0, 1)], {}, "count from 1"),
        ([(7, 1.5, 0, 1)], {}, "whole number"),
        ([(7, 20240105, 0, 1)], {}, "limit of 10,000"),
        ([(None, 1, 0, 1)], {"missing": "drop"}, "'id' is missing"),
        ([(7, None, 0, 1)], {"missing": "drop"}, "'cycle' is missing"),
        ([(7, 2, 0, 1)], {"design": "current_duration"}, "enter after"),
        ([(7, 1, 0, 1), (7, 2, 0, 2)], {"counts": "x"}, "changes within 1 couple"),
        ([(7, 1, 0, 1), (7, 2, 0, 2)], {"cluster": "x"}, "changes within 1 couple"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(jf.DataError, match=message):
        cycles(rows, ["x"], **options)


def test_gaps():
    rows = [(1, 1, 0, 5), (1, 4, 1, 6), (2, 1, 1, 7)]
    assert cycles(rows, ["x"], gaps="censor").to_frame()["e"].tolist() == [0, 1]
    assert "at_risk" not in cycles(rows, ["x"], censor_at=1).to_frame("cycle")
    study = cycles(rows, ["x"], gaps="not_at_risk")
    found = study.to_frame("cycle")
    assert (found["cycle"].tolist(), found["at_risk"].tolist()) == ([1, 2, 3, 4, 1], [1, 0, 0, 1, 1])
    assert held("x", study, {"x": 0.1}).loglik == pytest.approx(log_expit([-0.5, 0.6, 0.7]).sum())
    assert "2 cycles with no row" in repr(study)


def test_cycles_not_at_risk_need_no_covariates():
    rows = [(1, 1, 0, 0, None), (1, 2, 0, 1, "a"), (1, 3, 0, 0, "away"), (2, 1, 0, 0, None), (3, 1, 1, 1, "b")]
    study = cycles(rows, ["r", "x"], at_risk="r")
    assert names("x", study) == ["Intercept", "x[T.b]"]
    assert held("x", study, {"x[T.b]": 1}).loglik == pytest.approx(log_expit([0, 1]).sum())


def test_intervals_end_with_the_cycle_of_conception():
    frame = pd.DataFrame({"id": [1, 1, 2], "a": [3, 1, 0], "b": [8, 3, 2.5], "e": [1, 0, 0]})
    roles = {"couple": "id", "start": "a", "stop": "b", "event": "e"}
    study = jf.Study.from_intervals(frame, **roles)
    assert study.to_frame().loc[0, ["entry", "time", "e"]].tolist() == [1, 8, 1]
    first = jf.Study.from_intervals(frame[:2], **roles).to_frame("cycle")
    assert (first["cycle"].tolist(), first["e"].tolist()) == ([2, 3, 4, 5, 6, 7, 8], [0] * 6 + [1])
    with pytest.raises(jf.DataError, match=r"whole number in 1 couple \(2\)"):
        jf.loglik(jf.BetaGeometric(), study)
    censored = jf.Study.from_intervals(frame, **roles, censor_at=5)
    assert (censored.to_frame()["time"].tolist(), censored.n_events, censored.n_cycles) == ([5, 2.5], 0, 4 + 2.5)
    with pytest.raises(jf.DataError, match="twice"):
        jf.Study.from_intervals(frame.assign(a=[2, 1, 0]), **roles)


@pytest.mark.filterwarnings("ignore:.*rest on fewer")
@pytest.mark.parametrize("seed", range(25))
def test_any_order_subset_gap_and_missing_value_agree_with_a_walk_through_each_couple(seed):
    rng = np.random.default_rng(seed)
    rows = []
    for couple in rng.permutation(30):
        entry, length, conceives = rng.integers(3), rng.integers(1, 7), rng.random() < 0.6
        rows += [(couple, entry + j + 1, conceives and j == length - 1) for j in range(length)]
    frame = pd.DataFrame(rows, columns=["id", "cycle", "e"])
    for name in "xw":
        frame[name] = np.where(rng.random(len(frame)) < 0.07, np.nan, rng.random(len(frame)))
    frame["s"] = rng.random(len(frame)) < 0.9
    if seed % 2:
        frame = frame.sample(frac=1, random_state=seed).astype({"id": str})
    options = {"subset": "s", "weights": "w", "gaps": "censor", "censor_at": 5, "missing": "drop"}
    study = jf.Study.from_cycles(frame, couple="id", cycle="cycle", event="e", **options)

    kept, positions = [], []
    for position, (_, own) in enumerate(frame.groupby("id", sort=False)):
        last = None
        for row in own[own.s].sort_values("cycle").itertuples():
            if row.cycle > 5 or np.isnan(row.x + row.w) or (last and row.cycle != last + 1):
                break
            last = row.cycle
            kept.append(row)
            positions.append(position)
    walked = pd.DataFrame(kept)
    weights = walked.w.to_numpy() / walked.groupby("id").w.first().mean()
    design, event = np.column_stack([np.ones(len(walked)), walked.x, walked.cycle]), walked.e.to_numpy()

    # Each cycle adds a term that depends on its number, its covariate, its weight and its outcome.
    fit = jf.fit(logistic("x + cycle"), study)
    assert (fit.n_couples, fit.n_cycles, fit.n_events) == (walked.id.nunique(), len(walked), event.sum())
    chance = expit(design @ fit.params.to_numpy())
    terms = weights * np.log(np.where(event, chance, 1 - chance))
    assert fit.loglik == pytest.approx(terms.sum(), rel=1e-10)
    # All 30 couples remain sampling units, and keep their places among a refit's weights.
    scores = np.column_stack([np.bincount(positions, weights * (event - chance) * x, 30) for x in design.T])
    bread = np.linalg.inv(design.T * (weights * chance * (1 - chance)) @ design)
    assert fit.cov.to_numpy() == pytest.approx(bread @ (30 * np.cov(scores.T)) @ bread, rel=1e-5)
    factors = rng.uniform(0.5, 2, 30)
    refit = fit.refit(factors)
    chance = expit(design @ refit.params.iloc[0].to_numpy())
    expected = factors[positions] * weights @ np.log(np.where(event, chance, 1 - chance))
    assert np.asarray(refit.loglik).item() == pytest.approx(expected)


ARMS = pd.DataFrame(
    {
        "arm": list("baaba"),
        "cycle": [2, 1, 3, 1, 2],
        "n": [8, 10, 7.5, 9, 6],
        "d": [1, 4, 0, 1, 2],
        "x": [1, 0, 0, 1, 1],
    }
)


def frailty_terms(study):
    """Each row's log-likelihood under a frailty of variance 1, with a rate of 1 where x is 0 and of 2 where it is 1."""
    return jf.loglik(jf.GammaFrailty("x"), study, pointwise=True)({"Intercept": 0, "x": np.log(2), "variance": 1})


# Survival is 1 / (1 + the sum of the rates so far). Arm a has the rates 1, 2 and 1, and arm b has 2 and 2.
FAILING = np.array([3 / 5, 1 / 2, 4 / 5, 1 / 3, 2 / 4])
TERMS = (ARMS.d * np.log(1 - FAILING) + (ARMS.n - ARMS.d) * np.log(FAILING)).to_numpy()


def test_a_tables_row_is_binomial_given_its_arms_history():
    study = table(ARMS, arm="arm")
    assert (study.n_couples, study.n_events) == (19, 8)
    assert frailty_terms(study) == pytest.approx(TERMS)


def test_a_tables_rows_outside_the_subset_are_still_history():
    study = table(ARMS.assign(s=ARMS.cycle == 3), arm="arm", subset="s")
    assert frailty_terms(study) == pytest.approx([0, 0, TERMS[2], 0, 0])


def test_a_table_without_arms():
    with pytest.raises((jf.DataError, jf.ModelError), match="arm="):
        jf.loglik(jf.AlternatingBeta("x"), table(ARMS))
    assert table(ARMS).n_couples == 19
    # With one row a cycle, the history of each row is known.
    data = jf.datasets.ivf().assign(x=lambda rows: rows.cycle % 2)
    ivf = jf.Study.from_table(data, cycle="cycle", at_risk="at_risk", events="live_births")
    assert ivf.n_couples == 133_379 and "arm" not in ivf.to_frame("cycle").attrs["columns"]
    assert "log_ratio" in jf.loglik(jf.AlternatingBeta("x"), ivf).names


def test_a_missing_covariate_ends_an_arm():
    study = table(ARMS.assign(x=[1, 0, 0, 1, None]), arm="arm", missing="drop")
    assert frailty_terms(study) == pytest.approx(TERMS * [1, 1, 0, 1, 0])
    assert "left out 2 rows" in told(held("x", study))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"d": 9}, {}, "exceeds"),
        ({"cycle": 1}, {}, "repeats a cycle"),
        ({"cycle": [2, 1, 4, 1, 2]}, {}, "skips a cycle"),
        ({"n": None}, {}, "missing"),
        ({}, {"weights": "n"}, "no meaning for a table"),
        ({}, {"design": "pregnancy_only"}, "no meaning for a table"),
    ],
)
def test_table_refusals(changes, options, message):
    with pytest.raises(jf.DataError, match=message):
        held("x", table(ARMS.assign(**changes), arm="arm", **options))
