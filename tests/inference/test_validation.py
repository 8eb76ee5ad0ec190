"""Scores against R's survival (validation_reference.R), and cross-validation against fits that are made one by one."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxfecund as jf

DATA = pd.read_csv(Path(__file__).with_name("validation_reference.csv"))
HAZARD = expit(-1.5 + 0.6 * DATA["x"].to_numpy())
GIVEN = {"Intercept": -1.5, "x": 0.6, "shape": 0}


def study_of(frame=DATA, time="time", **options):
    return jf.Study.from_couples(frame, time=time, event="event", **options)


@pytest.fixture(scope="module")
def given():
    return jf.from_params(jf.BetaGeometric("x"), GIVEN)


@pytest.fixture(scope="module")
def centred():
    return jf.fit(jf.BetaGeometric("center(x)"), study_of(DATA[:80]), fixed={"shape": 0})


def test_the_scores_equal_those_of_survival(given):
    scores = given.validate(study_of(), cycles=6, groups=2)
    assert list(scores.predicted) == pytest.approx(1 - (1 - HAZARD) ** 6)
    assert scores.loglik == pytest.approx(
        DATA["event"] @ np.log(HAZARD) + (DATA["time"] - DATA["event"]) @ np.log1p(-HAZARD)
    )
    assert (scores.c_index, scores.brier) == pytest.approx((0.615732940, 0.228310640), abs=1e-9)
    expected = [[62, 0.530052799, 0.517193103, 0.381214783], [58, 0.853454109, 0.745888001, 0.618754171]]
    assert scores.calibration[["couples", "predicted", "observed", "lower"]].to_numpy() == pytest.approx(
        np.array(expected)
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"weights": "w"}, 0.577754174), ({"counts": "w"}, 0.577754174), ({"entry": "entry"}, 0.655851359)],
)
def test_concordance_with_weights_and_late_entry(given, options, expected):
    assert given.validate(study_of(**options), cycles=6, groups=2).c_index == pytest.approx(expected, abs=1e-9)


def test_concordance_of_times_that_are_not_whole():
    fit = jf.from_params(jf.GammaExponential("x"), {"Intercept": -1.5, "x": 0.6, "variance": 0.3})
    assert fit.validate(study_of(time="exact"), cycles=6, groups=2).c_index == pytest.approx(0.605984284, abs=1e-9)


def test_the_layout_changes_no_score(given):
    study = study_of(entry="entry", counts="w")
    rows = study.to_frame("cycle")
    one, other = (
        given.validate(it, cycles=6, groups=2) for it in (study, jf.Study.from_cycles(rows, **rows.attrs["columns"]))
    )
    assert (one.loglik, one.c_index, one.brier) == pytest.approx((other.loglik, other.c_index, other.brier))
    pd.testing.assert_frame_equal(one.calibration, other.calibration)


def test_new_couples_are_scored_with_the_fits_own_centre(centred):
    new, (intercept, slope, _) = DATA[80:].assign(x=DATA["x"] + 0.5), centred.params
    hazard = expit(intercept + slope * (new["x"] - DATA["x"][:80].mean()))
    terms = new["event"] * np.log(hazard) + (new["time"] - new["event"]) * np.log1p(-hazard)
    assert centred.validate(study_of(new), cycles=3, groups=1).loglik == pytest.approx(terms.sum())
    pointwise = jf.loglik(centred, study_of(new, counts="w", subset="x > 0"), pointwise=True)
    with jax.enable_x64(True):
        assert jax.jit(pointwise)(dict(centred.params)) == pytest.approx((terms * new["w"] * (new["x"] > 0)).to_numpy())
    with pytest.warns(jf.FitWarning, match=r"'center\(x\)' were learnt from this study.*validate"):
        jf.fit(centred.model, study_of(new), fixed=centred.params)


def test_new_couples_are_read_in_the_fits_coding():
    frame = DATA.assign(group=np.array(["b", "a", "c"])[DATA["w"] % 3])
    fit = jf.fit(jf.BetaGeometric("group"), study_of(frame), fixed={"shape": 0})
    part = frame[frame["group"] != "a"]
    expected = fit.predict(part[["group"]], cycles=3)["estimate"]
    assert list(fit.validate(study_of(part), cycles=3).predicted) == pytest.approx(list(expected))
    with pytest.raises(jf.DataError, match="In study.*'d'"):
        fit.validate(study_of(frame.replace({"group": {"c": "d"}})))


def test_a_reason_for_leaving_that_the_fit_lacks_is_refused():
    fit = jf.from_params(jf.Exits(jf.BetaGeometric("x")), GIVEN | {"exit[moved].Intercept": -3})
    with pytest.raises(jf.DataError, match="reason 'ill', but the fit knows only 'moved'"):
        fit.validate(study_of(DATA.assign(why=np.where(DATA["event"], "", "ill")), competing="why"))


def test_leaving_out_a_cluster_at_a_time_equals_fits_to_the_others():
    frame, model = DATA.assign(site=np.arange(120) % 3), jf.BetaGeometric("x")
    scores = jf.cross_validate(model, study_of(frame, cluster="site"), folds=3, cycles=4, groups=2, fixed={"shape": 0})
    total = 0
    for site in range(3):
        fit = jf.fit(model, study_of(frame[frame["site"] != site]), fixed={"shape": 0})
        own = fit.validate(study_of(frame[frame["site"] == site]), cycles=4, groups=1)
        assert list(scores.predicted[frame["site"] == site]) == pytest.approx(list(own.predicted), rel=1e-6)
        total += own.loglik
    assert scores.loglik == pytest.approx(total)


def test_a_counted_row_is_shared_among_the_folds():
    frame, options = DATA[:14].assign(x=DATA["x"] > 0), {"cycles": 2, "groups": 1, "fixed": {"shape": 0}}
    long = frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True)
    counted, plain = (
        jf.cross_validate(jf.BetaGeometric("x"), study, folds=len(long), **options)
        for study in (study_of(frame, counts="w"), study_of(long))
    )
    assert (counted.loglik, counted.c_index, counted.brier) == pytest.approx((plain.loglik, plain.c_index, plain.brier))


def test_a_seed_gives_the_same_folds():
    def loglik(seed):
        return jf.cross_validate(
            jf.BetaGeometric("x"), study_of(), cycles=3, groups=2, seed=seed, fixed={"shape": 0}
        ).loglik

    assert loglik(1) == loglik(1) != loglik(2)


def test_what_a_fold_cannot_know_is_not_given_a_number():
    frame, options = DATA.assign(site=np.arange(120) % 3), {"folds": 3, "cycles": 3, "groups": 1, "fixed": {"shape": 0}}
    study = study_of(frame.assign(own=(frame["site"] == 0) & (frame["x"] > 0)), cluster="site")
    with pytest.warns(jf.FitWarning, match="did not identify|loglik is nan"):
        scores = jf.cross_validate(jf.BetaGeometric("own"), study, **options)
    assert np.isnan(scores.loglik) and scores.predicted.isna().sum() == ((frame["site"] == 0) & (frame["x"] > 0)).sum()
    study = study_of(
        frame.assign(rare=(frame["x"] > 0) & ((frame["site"] == 0) | (frame["event"] == 0))), cluster="site"
    )
    with pytest.warns(jf.FitWarning, match="loglik is -inf"):
        assert jf.cross_validate(jf.BetaGeometric("rare"), study, **options).predicted.min() == 0


def test_a_horizon_beyond_follow_up_has_no_brier_score(given):
    with pytest.warns(jf.FitWarning, match="Brier score is NaN"):
        scores = given.validate(study_of(censor_at=6))
    assert np.isnan(scores.brier) and scores.c_index == pytest.approx(0.615732940)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.validate(), "no data of its own"),
        (lambda fit: fit.validate(DATA), "must be a Study"),
        (lambda fit: fit.validate(study_of(), cycles=[3, 6]), "one number"),
        (lambda fit: fit.validate(study_of(design="current_duration")), "prospective study"),
        (
            lambda fit: jf.cross_validate(fit.model, study_of(), folds=121, fixed={"shape": 0}),
            "from 2 to the number of couples",
        ),
    ],
)
def test_refusals(given, call, words):
    with pytest.raises(ValueError, match=words):
        call(given)


@pytest.mark.slow
def test_a_true_model_of_a_diary_has_its_true_risks():
    rows = pd.MultiIndex.from_product([range(1500), range(1, 13), range(-2, 1)], names=["couple", "cycle", "day"])
    days, rates = rows.to_frame(index=False), np.exp([-1.2, -1, -2])
    days["sex"] = (np.random.default_rng(1).random(len(days)) < 0.3) * 1
    model, truth = jf.DaySpecific(days="sex"), {"sex[-2]": -1.2, "sex[-1]": -1, "sex[0]": -2}
    roles = {"couple": "couple", "cycle": "cycle", "day": "day", "event": "event"}
    diary = jf.Study.from_diary(jf.simulate(model, truth, days, seed=1), **roles, daily=["sex"], window=(-2, 0))
    scores = jf.from_params(model, truth).validate(diary, cycles=6, groups=3)
    # The first cycle has its own acts, and each of five more has an act on 30% of its days.
    first = days.query("cycle == 1").sex.to_numpy().reshape(-1, 3) @ rates
    risks = 1 - np.exp(-first) * np.prod(0.7 + 0.3 * np.exp(-rates)) ** 5
    assert scores.predicted.to_numpy() == pytest.approx(risks, abs=0.015)
    assert scores.brier < scores.brier_null
