"""One model, written with `cycle` in its formula or with a baseline, gives one answer to every question."""

import numpy as np
import pandas as pd
import pytest
from grids import slow, slow_except
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")

LAST, NEW = 6, {"x": [0, 1]}
SEEDS = st.integers(0, 10_000)


def couples(seed, late=False, n=500):
    """Couples who differ in fecundability, which also drops after the third cycle."""
    rng = np.random.default_rng(seed)
    x, own = rng.integers(0, 2, n), rng.normal(0, 0.8, n)
    hazards = expit((own - 1 - 0.5 * x)[:, None] - 0.4 * (np.arange(LAST) >= 3))
    success = rng.random((n, LAST)) < hazards
    frame = pd.DataFrame({"x": x, "t": np.where(success.any(1), success.argmax(1) + 1, LAST), "y": success.any(1) * 1})
    frame["e"] = rng.choice([0, 0, 1, 4], n) * late
    return frame.query("e < t").reset_index(drop=True).rename_axis("id").reset_index()


def by_cycle(frame):
    rows = frame.loc[frame.index.repeat(frame.t - frame.e)]
    rows = rows.assign(c=rows.groupby("id").cumcount() + rows.e + 1)
    return rows.assign(y=rows.y * (rows.c == rows.t)).reset_index(drop=True)


def layouts(frame):
    rows = by_cycle(frame)
    runs = rows.groupby(["id", "x", rows.c // 2], as_index=False).agg(a=("c", "min"), b=("c", "max"), y=("y", "max"))
    table = rows.groupby(["x", "c"], as_index=False).agg(n=("y", "size"), y=("y", "sum"))
    return {
        "couples": jf.Study.from_couples(frame, time="t", event="y", entry="e"),
        "cycles": jf.Study.from_cycles(rows.sample(frac=1, random_state=0), couple="id", cycle="c", event="y"),
        "intervals": jf.Study.from_intervals(runs.assign(a=runs.a - 1), couple="id", start="a", stop="b", event="y"),
        "diary": jf.Study.from_diary(
            rows.assign(day=0, sex=1), couple="id", cycle="c", day="day", event="y", daily=["sex"], window=(0, 0)
        ),
        "table": jf.Study.from_table(table, cycle="c", at_risk="n", events="y", arm="x"),
    }


def numbers(frame):
    return frame.select_dtypes("number").to_numpy(float)


def assert_same_predictions(one, other):
    assert one.loglik == approx(other.loglik, abs=1e-6)
    for question in ({"cycles": range(1, 7)}, {"cycles": [4, 6], "kind": "hazard"}, {"cycles": 6, "after": 2}):
        assert numbers(one.predict(NEW, **question)) == approx(numbers(other.predict(NEW, **question)), abs=2e-5)


def assert_same_answers(one, other, table=False):
    assert_same_predictions(one, other)
    assert numbers(one.predict()) == approx(numbers(other.predict()), abs=2e-5)
    assert numbers(one.distribution(NEW)) == approx(numbers(other.distribution(NEW)), abs=2e-4, nan_ok=True)
    tests = one.goodness_of_fit(), other.goodness_of_fit()
    assert numbers(tests[0].table) == approx(numbers(tests[1].table), abs=5e-3)
    assert (tests[0].statistic, tests[0].df) == approx((tests[1].statistic, tests[1].df), abs=5e-3)
    if not table:
        averages = [fit.standardize(NEW, cycles=[2, 6]) for fit in (one, other)]
        assert numbers(averages[0]) == approx(numbers(averages[1]), abs=2e-5)


def stepped(model, **options):
    return model("x + I(cycle > 3)", baseline="constant", **options), model("x", baseline=[1, 4], **options)


@settings(max_examples=3)
@given(SEEDS, st.booleans())
def test_a_category_of_cycles_is_a_free_baseline(seed, late):
    for layout, study in layouts(couples(seed, late)).items():
        free = jf.fit(jf.HazardRegression("x"), study)
        for name in ["cycle", "c"] if layout in ("cycles", "diary", "table") else ["cycle"]:
            fit = jf.fit(jf.HazardRegression(f"x + C({name})", baseline="constant"), study)
            assert_same_answers(fit, free, layout == "table")


@pytest.mark.slow
@settings(max_examples=2)
@given(SEEDS)
def test_a_step_is_a_baseline_of_two_groups_before_entry_too(seed):
    for layout, study in layouts(couples(seed, late=True)).items():
        fits = [jf.fit(model, study, fixed={"variance": 0.5}) for model in stepped(jf.GammaFrailty)]
        assert_same_answers(*fits, layout == "table")


@settings(max_examples=3)
@given(SEEDS, st.booleans())
def test_every_layout_learns_the_same_centre_and_knots(seed, late):
    model = jf.HazardRegression("x + x:center(cycle) + rcs(cycle, 3)", baseline="constant")
    first, *others = (jf.fit(model, study) for study in layouts(couples(seed, late)).values())
    for other in others:
        assert other.params.to_dict() == approx(first.params.to_dict(), abs=1e-6)
        assert_same_predictions(other, first)


def grouped(frame):
    """Conceptions known only to within pairs of cycles, one of which straddles the step."""
    upper = 2 * np.ceil(frame.t / 2)
    return frame.assign(t=upper, lower=np.where(frame.y, np.maximum(upper - 2, frame.e), np.nan))


@pytest.mark.parametrize(
    "link, late, options",
    [
        slow("log", True, {"time_lower": "lower", "entry": "e"}),
        slow("logit", True, {"time_lower": "lower", "entry": "e"}),
        ("log", False, {"design": "pregnancy_only"}),
        slow("logit", False, {"design": "pregnancy_only", "truncate_at": 40}),
        slow("logit", False, {"design": "current_duration"}),
    ],
    ids=["grouped-log", "grouped-logit", "pregnancies", "truncated", "current-durations"],
)
def test_grouped_times_and_designs_take_the_cycle(link, late, options):
    frame = grouped(couples(1, late)) if "time_lower" in options else couples(1)
    study = jf.Study.from_couples(frame, time="t", event="y", **options)
    if "truncate_at" in options:  # where the later chance would otherwise be all but free
        study = jf.Study.from_couples(frame.query("y == 1"), time="t", event="y", **options)
    fits = [jf.fit(model, study) for model in stepped(jf.HazardRegression, link=link)]
    assert_same_answers(*fits)
    draws = [fit.bootstrap(4, seed=1, kind="parametric").loglik for fit in fits]
    assert draws[0].to_numpy() == approx(draws[1].to_numpy(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["couples", "cycles"])
def test_replicates_information_pooling_and_plots_agree(layout):
    from matplotlib.figure import Figure

    studies = [layouts(couples(seed, late=True))[layout] for seed in (1, 2)]
    answers = []
    for model in stepped(jf.HazardRegression, link="log"):
        fit = jf.fit(model, studies[0], covariance="expected")
        pooled = jf.pool(jf.fit_many(model, studies))
        frames = [fit.predict(NEW), pooled.predict(NEW, kind="hazard")[["x", "cycle"]]]
        frames += [pooled.predict(NEW, cycles=[2, 6])[["estimate"]], pooled.standardize(NEW, cycles=6)[["ratio"]]]
        frames += [fit.bootstrap(6, seed=3, kind=kind).predict(NEW, cycles=6) for kind in ("resample", "parametric")]
        lines = [
            line.get_ydata()
            for options in ({}, {"newdata": NEW})
            for line in fit.plot("hazard", ax=Figure().add_subplot(), **options).lines
        ]
        answers.append(np.concatenate([*(numbers(frame).ravel() for frame in frames), *lines]))
    assert answers[0] == approx(answers[1], abs=2e-4)


STEP = {"Intercept": -1.0, "x": -0.4, "I(cycle > 3)": -0.7}
GROUPS = {"cycle[1-3]": -1.0, "cycle[4+]": -1.7, "x": -0.4}
COVARIATES = {
    "couples": pd.DataFrame({"x": np.arange(300) % 2}),
    "cycles": pd.DataFrame([{"couple": k, "cycle": j + 1, "x": (k + j) % 2} for k in range(100) for j in range(8)]),
}


@pytest.mark.parametrize("rows", slow_except(COVARIATES, "couples"))
@settings(max_examples=3)
@given(SEEDS, st.sampled_from([{}, {"entry": 4}, {"dropout": 0.1}]))
def test_a_seed_gives_one_simulated_study(rows, seed, options):
    frames = [
        jf.simulate(model, params | {"variance": 0.5}, COVARIATES[rows], seed=seed, **options)
        for model, params in zip(stepped(jf.GammaFrailty), (STEP, GROUPS), strict=True)
    ]
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize(
    "options",
    [
        slow({}),
        {"design": "pregnancy_only"},
        slow({"design": "pregnancy_only", "truncate_at": 40}),
        slow({"design": "current_duration"}),
    ],
    ids=["prospective", "pregnancies", "truncated", "current-durations"],
)
def test_a_seed_gives_one_simulation_study(options):
    frames, rows = [], []
    for model, params in zip(stepped(jf.HazardRegression, link="logit"), (STEP, GROUPS), strict=True):
        frames.append(jf.simulate(model, params, COVARIATES["couples"], seed=5, **options))
        table = jf.simulation_study(model, params, COVARIATES["couples"], replicates=4, seed=5, **options)
        rows.append(table.loc["x", ["mean", "sd", "mean_se"]].to_numpy(float))
    pd.testing.assert_frame_equal(*frames)
    assert rows[0] == approx(rows[1], abs=1e-4)
