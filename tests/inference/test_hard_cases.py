"""Maxima on bounds and at infinity, flat directions and awkward scales, in every model that can meet them."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

# All take the covariate `smoker` in small studies, and so share their kernels with the published fits.
FRAILTIES = [jf.BetaGeometric, jf.GammaFrailty, jf.NormalFrailty]


def slow(*cases):
    """The cases of a grid that need kernels of their own."""
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


EACH_FRAILTY = [FRAILTIES[0], *slow(*FRAILTIES[1:])]
EACH_LINK = ["logit", *slow("log", "cloglog", "inverse")]


def couples(rows, **options):
    frame = pd.DataFrame(rows, columns=["smoker", "cycles", "pregnant", "count"]).query("count > 0")
    return jf.Study.from_couples(frame, time="cycles", event="pregnant", counts="count", **options)


def one_cycle(*groups):
    return couples([(x, 1, event, n) for x, (k, of) in enumerate(groups) for event, n in ((1, k), (0, of - k))])


def by_cycle(*groups):
    """Each group lists its conceptions by cycle, and then the couples censored after the last."""
    rows = [(x, t, 1, n) for x, counts in enumerate(groups) for t, n in enumerate(counts[:-1], 1)]
    return couples(rows + [(x, len(counts) - 1, 0, counts[-1]) for x, counts in enumerate(groups)])


def fit_as(status, model, study, words="", **options):
    with pytest.warns(jf.FitWarning, match=f"status is {status}.*{words}") as caught:
        fit = jf.fit(model, study, **options)
    assert fit.status == status and len(caught) == 1
    return fit


def test_a_probability_reaches_one():
    model = jf.HazardRegression("smoker", baseline="constant")
    fit = fit_as("boundary", model, one_cycle((20, 100), (50, 100), (10, 10)))
    assert np.exp(fit.params["smoker"]) == approx(2.12453, abs=1e-5)
    assert (fit.se["smoker"], fit.loglik) == approx((0.0705, -119.665), abs=5e-4)
    assert fit.predict({"smoker": [0, 1, 2]}, 1)[["estimate", "upper"]].max().max() <= 1
    with pytest.warns(jf.FitWarning, match="past its limit"):
        assert np.isnan(fit.predict({"smoker": [3]}, 1)["estimate"][0])


def test_no_heterogeneity():
    fit = fit_as("boundary", jf.BetaGeometric(), by_cycle([20, 24, 22, 34]), "'shape'")
    assert fit.params["shape"] == 0 and np.isnan(fit.se["shape"])
    assert (fit.params["Intercept"], fit.se["Intercept"]) == approx((-0.946144, 0.145031), abs=1e-6)
    assert fit.loglik == approx(-139.861359, abs=1e-6)
    assert fit.conf_int().loc["shape"].to_list() == approx([0, 0.09399], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jf.GammaFrailty(), jf.NormalFrailty(), jf.LatentClass()], ids=repr)
def test_no_heterogeneity_in_other_models(model):
    fit = fit_as("boundary", model, by_cycle([20, 24, 22, 34]))
    assert fit.loglik == approx(-139.861359, abs=1e-6)
    assert fit.params.get("variance", 0) == 0


@pytest.mark.slow
def test_late_entrants_are_the_less_fertile():
    frame = pd.DataFrame({"entry": [6], "time": [7]})
    study = jf.Study.from_couples(frame, time="time", event=True, entry="entry")
    beta = {"Intercept": np.log(1 / 3), "shape": 0.125}  # six failures turn Beta(2, 6) into Beta(2, 12)
    assert np.exp(jf.fit(jf.BetaGeometric(), study, fixed=beta).loglik) == approx(1 / 7)
    gamma = jf.fit(jf.GammaFrailty(), study, fixed={"Intercept": np.log(0.3), "variance": 1})
    assert np.exp(gamma.loglik) == approx(0.096774, abs=1e-6)
    sterile = jf.fit(jf.BetaGeometric(sterile=True), study, fixed=beta | {"sterile": 0.2})
    assert np.exp(sterile.loglik) == approx(2 / 27)
    assert sterile.predict(kind="sterile", after=6)["estimate"][0] == approx(0.48148, abs=1e-5)


def test_entry_counts_completed_cycles():
    def study(entry):
        return jf.Study.from_couples({"entry": [entry], "time": [3]}, time="time", event=True, entry="entry")

    fit = jf.fit(jf.BetaGeometric(), study(2), fixed={"Intercept": 0, "shape": 0})
    assert fit.loglik == approx(np.log(0.5))
    with pytest.warns(jf.FitWarning, match="before cycle 3"):
        assert jf.life_table(study(2)).query("at_risk > 0")["cycle"].to_list() == [3]
    with pytest.raises(jf.DataError, match="completed"):
        study(3)


@pytest.mark.parametrize("link", EACH_LINK)
def test_a_cycle_in_which_none_conceive_is_as_if_left_out(link):
    model = jf.HazardRegression("smoker", link=link)
    fit = fit_as("boundary", model, by_cycle([40, 0, 20, 40], [20, 0, 15, 65]), r"'cycle\[2\]'")
    without = jf.fit(model, by_cycle([40, 20, 40], [20, 15, 65]))
    assert fit.params["cycle[2]"] == (np.inf if link == "inverse" else -np.inf)
    assert fit.params.drop("cycle[2]").to_list() == approx(without.params.to_list(), abs=1e-7)
    assert fit.se.drop("cycle[2]").to_list() == approx(without.se.to_list(), rel=1e-5)
    assert fit.loglik == approx(without.loglik, abs=1e-8)
    assert np.isfinite(fit.conf_int().loc["cycle[2]"]).sum() == 1


@pytest.mark.parametrize("link", EACH_LINK)
def test_a_cycle_in_which_all_conceive(link):
    model, study = jf.HazardRegression("smoker", link=link), by_cycle([40, 60, 0], [20, 80, 0])
    if link in ("logit", "cloglog"):
        fit, without = fit_as("boundary", model, study), jf.fit(model, one_cycle((40, 100), (20, 100)))
        assert fit.params["cycle[2]"] == np.inf
        assert (fit.params["smoker"], fit.se["smoker"]) == approx(
            (without.params["smoker"], without.se["smoker"]), 1e-5
        )
        return
    rows = [(0, 1, 1, 40), (0, 1, 0, 50), (0, 2, 1, 10), (1, 1, 1, 20), (1, 1, 0, 70), (1, 2, 1, 10)]
    fit = fit_as("boundary", model, couples(rows), "pull the ratio")
    assert link == "inverse" or np.exp(fit.params["smoker"]) == approx(0.8182, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jf.GammaFrailty, jf.NormalFrailty])
def test_empty_and_full_cycles_under_frailty(model):
    model, held = model("smoker", baseline="cycle"), {"variance": 0.5}
    fit = fit_as("boundary", model, by_cycle([40, 0, 20, 40, 0], [20, 0, 15, 65, 0]), fixed=held)
    without = jf.fit(model, by_cycle([40, 20, 40], [20, 15, 65]), fixed=held)
    assert fit.params[["cycle[2]", "cycle[4]"]].to_list() == [-np.inf, np.inf]
    assert (fit.params["smoker"], fit.se["smoker"]) == approx((without.params["smoker"], without.se["smoker"]), 1e-5)
    assert fit.loglik == approx(without.loglik, abs=1e-8)


def test_separation():
    fit = fit_as("infinite", jf.HazardRegression("smoker"), one_cycle((30, 100), (0, 10)), "'smoker'")
    assert fit.table().loc["smoker", ["ratio", "ratio_lower", "ratio_upper"]].to_list() == approx(
        [0, 0, 0.59731], abs=1e-5
    )
    assert (fit.params["cycle[1]"], fit.se["cycle[1]"]) == approx((np.log(0.3), np.sqrt(0.7 / 30)), abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        jf.BetaGeometric("smoker"),
        *slow(jf.GammaFrailty("smoker"), jf.NormalFrailty("smoker"), jf.BetaGeometric("smoker", link="inverse")),
        jf.HazardRegression("smoker", link="logit"),
        *slow(*(jf.HazardRegression("smoker", link=link) for link in ("cloglog", "inverse"))),
    ],
    ids=repr,
)
def test_separation_leaves_the_others_as_in_the_limit(model):
    counts = [40, 18, 10, 6, 26]
    fit = fit_as("infinite", model, by_cycle(counts, [0, 0, 0, 0, 10]), "'smoker'")
    alone = jf.fit(model, by_cycle(counts, counts), fixed={"smoker": 0})
    side = 1 if getattr(model, "link", "") == "inverse" else -1
    assert fit.params["smoker"] == side * np.inf and np.isnan(fit.se["smoker"])
    assert fit.params.drop("smoker").to_list() == approx(alone.params.drop("smoker").to_list(), abs=1e-5)
    assert fit.se.drop("smoker").to_list() == approx(list(np.sqrt(2) * alone.se.drop("smoker")), rel=1e-4)
    assert np.isfinite(fit.conf_int().loc["smoker"]).to_list()[::side] == [True, False]


@pytest.mark.parametrize("model", EACH_FRAILTY)
@pytest.mark.parametrize("events", [10, 30, 80])
def test_one_cycle_does_not_identify_heterogeneity(model, events):
    fit = fit_as("not_identified", model(), one_cycle((events, 100)))
    assert fit.loglik == approx(events * np.log(events / 100) + (100 - events) * np.log(1 - events / 100))
    assert np.isnan(fit.se.iloc[-1])


@pytest.mark.parametrize("model", EACH_FRAILTY)
def test_heterogeneity_runs_away_when_only_the_first_cycle_succeeds(model):
    fit = fit_as("infinite", model(), by_cycle([30, 0, 0, 0, 70]))
    lower, upper = fit.conf_int().iloc[-1]
    assert fit.params.iloc[-1] == upper == np.inf and 0 < lower < np.inf


@pytest.mark.parametrize("model", EACH_FRAILTY)
def test_everybody_conceives_at_once(model):
    with pytest.warns(jf.FitWarning):
        fit = jf.fit(model(), one_cycle((30, 30)))
    assert fit.params["Intercept"] == np.inf and fit.loglik == approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [jf.BetaGeometric("smoker", link="inverse"), jf.HazardRegression("smoker", link="inverse", baseline="constant")],
    ids=repr,
)
def test_separation_of_the_reference_group_under_the_inverse_link(model):
    fit = fit_as("infinite", model, by_cycle([0, 0, 0, 0, 10], [40, 18, 10, 6, 26]))
    assert fit.params[["Intercept", "smoker"]].to_list() == [np.inf, -np.inf]
    alone = jf.fit(model, by_cycle(*[[40, 18, 10, 6, 26]] * 2), fixed={"smoker": 0})
    assert fit.predict({"smoker": [1]}, 3)["estimate"][0] == approx(
        alone.predict({"smoker": [1]}, 3)["estimate"][0], 1e-4
    )


@pytest.mark.parametrize("link", ["logit", *slow("cloglog")])
def test_a_group_in_which_all_conceive(link):
    fit = fit_as("infinite", jf.HazardRegression("smoker", link=link), one_cycle((70, 100), (10, 10)))
    assert fit.params["smoker"] == np.inf


@pytest.mark.slow
def test_a_coefficient_of_a_share_that_is_zero_is_not_called_infinite():
    study = by_cycle([30, 25, 20, 15, 7, 3], [20, 20, 20, 15, 15, 10])
    fit = fit_as("not_identified", jf.BetaGeometric("smoker", sterile="smoker"), study, fixed={"shape": 0})
    assert fit.params["sterile.Intercept"] == -np.inf and np.isfinite(fit.params["sterile.smoker"])
    assert fit.conf_int(method="profile").loc["sterile.smoker"].to_list() == [-np.inf, np.inf]


@pytest.fixture(scope="module")
def dated():
    rng = np.random.default_rng(3)
    year = rng.integers(2005, 2016, 150)
    mean = expit(-0.8 + 0.08 * (year - 2010) - 0.02 * (year - 2010) ** 2)
    time = rng.geometric(rng.beta(4 * mean, 4 * (1 - mean)))
    frame = pd.DataFrame({"year": year, "since": year - 2010, "time": np.minimum(time, 12), "event": time <= 12})
    return frame.assign(seconds=year * 3.15e7, again=year)


def dated_fit(model, frame, **options):
    return jf.fit(model, jf.Study.from_couples(frame, time="time", event="event"), **options)


@pytest.mark.parametrize(
    "model",
    [jf.BetaGeometric, *slow(jf.GammaFrailty, lambda formula: jf.HazardRegression(formula, baseline=[1, 2, 4]))],
)
def test_a_calendar_year_and_its_square(model, dated):
    plain = dated_fit(model("since + I(since**2)"), dated)
    for name, unit in (("year", 1), ("seconds", 3.15e7**2)):
        fit, square = dated_fit(model(f"{name} + I({name}**2)"), dated), f"I({name} ** 2)"
        assert fit.loglik == approx(plain.loglik, abs=1e-7)
        ours = np.array([fit.params[square], fit.se[square], *fit.conf_int(method="profile").loc[square]])
        own = "I(since ** 2)"
        assert ours * unit == approx(
            [plain.params[own], plain.se[own], *plain.conf_int(method="profile").loc[own]], 1e-4
        )
        held = dated_fit(fit.model, dated, fixed={square: ours[2]})
        assert 2 * (fit.loglik - held.loglik) == approx(3.841459, abs=1e-4)
        for other, limit in fit.conf_int(method="profile")["upper"].items():
            assert 2 * (fit.loglik - dated_fit(fit.model, dated, fixed={other: limit}).loglik) == approx(
                3.841459, abs=1e-3
            )


@pytest.mark.parametrize("model", [*FRAILTIES, jf.HazardRegression, jf.LatentClass, jf.GammaExponential])
def test_a_column_given_twice(model, dated):
    with pytest.raises(jf.ModelError, match="'again' is collinear with 'year'"):
        dated_fit(model("year + again"), dated)


@pytest.mark.parametrize("time", [0, -1, 2.5, 20240105])
@pytest.mark.parametrize("model", [*FRAILTIES, jf.HazardRegression, jf.LatentClass])
def test_times_that_are_not_cycles(model, time):
    with pytest.raises(jf.DataError, match="'cycles'.*1 (row|couple)"):
        jf.fit(model(), couples([(0, 3.0, 1, 5), (0, time, 1, 5)]))


def test_event_coding():
    def fit(events):
        frame = {"time": [1.0, 1.0, 1.0, 2.0, 9.0], "event": events}
        return jf.fit(jf.BetaGeometric(), jf.Study.from_couples(frame, time="time", event="event"), fixed={"shape": 0})

    assert expit(fit([True] * 4 + [False]).params["Intercept"]) == approx(4 / 14)
    assert expit(fit(["yes"] * 4 + ["no"]).params["Intercept"]) == approx(4 / 14)
    assert expit(fit([1] * 5).params["Intercept"]) == approx(5 / 14)
    with pytest.raises(jf.DataError, match="'event'"):
        fit([2, 2, 2, 2, 1])
    with pytest.raises(jf.DataError, match="no conception"):
        fit([0] * 5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jf.GammaFrailty("smoker"), jf.HazardRegression("smoker", baseline=[1, 3])], ids=repr)
def test_dropping_ends_follow_up_before_the_first_missing_value(model):
    rng = np.random.default_rng(1)
    hazards = np.tile(rng.beta(1, 2, (60, 1)), 6)
    frame = oracles.follow(hazards, rng, smoker=rng.choice([0, 1, np.nan], (60, 6), p=[0.45, 0.45, 0.1]))
    roles = {"couple": "couple", "cycle": "cycle", "event": "pregnant"}
    with pytest.raises(jf.DataError, match="'smoker'.*missing"):
        jf.fit(model, jf.Study.from_cycles(frame, **roles))
    fit = jf.fit(model, jf.Study.from_cycles(frame.assign(unused=np.nan), missing="drop", **roles))
    cut = jf.fit(model, jf.Study.from_cycles(frame[~frame["smoker"].isna().groupby(frame["couple"]).cummax()], **roles))
    assert np.array([fit.params, fit.se]) == approx(np.array([cut.params, cut.se]), abs=1e-9)
    assert fit.n_couples == cut.n_couples and "Missing" in fit.summary()


def test_limits_are_refused_at_once():
    frame = pd.DataFrame({"id": np.arange(600), "time": np.arange(600) + 1})
    study = jf.Study.from_couples(frame, time="time", event=True)
    for refused, words in (
        (lambda: jf.fit(jf.BetaGeometric("C(id)"), study), "500"),
        (lambda: jf.fit(jf.HazardRegression(), study), "500"),
        (lambda: jf.DaySpecific(days=[f"day{k}" for k in range(61)]), "60"),
        (lambda: jf.BetaGeometric("id + " * 2000 + "id"), "10,000"),
        (lambda: jf.TrialMoments("id", 21), "20"),
    ):
        with pytest.raises((jf.ModelError, jf.DataError), match=words):
            refused()


def test_a_host_in_single_precision_gets_double_and_keeps_its_flag(smoking):
    with jax.enable_x64(False):
        fit = jf.fit(jf.BetaGeometric(), smoking)
        assert jax.numpy.ones(1).dtype == np.float32
    assert fit.params.dtype == np.float64 and fit.loglik == approx(-1115.754484, abs=1e-6)


@pytest.mark.slow
def test_pregnancies_spread_evenly_up_to_the_limit_take_fecundability_to_zero():
    # As the mean nears 0 with no heterogeneity, each of the 24 cycles is as likely as any other.
    rows = [(0, 5, 1, 1), (0, 20, 1, 1), *((1, t, 1, n) for t, n in ((1, 1), (2, 1), (4, 2), (8, 2), (10, 1), (20, 1)))]
    study = couples(rows, design="pregnancy_only", truncate_at=24)
    fit = fit_as("infinite", jf.BetaGeometric("smoker"), study, fixed={"shape": 0})

    def geometric(p):
        return 8 * np.log(p[0] / (1 - (1 - p[0]) ** 24)) + (57 - 8) * np.log1p(-p[0])

    assert fit.params["Intercept"] == -np.inf
    assert fit.loglik == approx(oracles.maximum(geometric, [[0.1]], [(0.01, 0.9)])[0] - 2 * np.log(24), abs=1e-6)
