"""A design refuses only what it does not identify, and assumes nothing of a user's curve."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from grids import slow
from jax.scipy.special import betaln
from pytest import approx

import jaxfecund as jf

# 100 mothers, of whom 50 conceived in the first cycle, 20 in the second, 10 in the third and 20 later.
MOTHERS = pd.DataFrame({"t": [1, 2, 3, 9], "n": [50, 20, 10, 20]})


def mothers(design="pregnancy_only", **options):
    return jf.Study.from_couples(MOTHERS, time="t", event=True, counts="n", design=design, **options)


def test_pregnancies_with_no_limit_have_a_free_baseline():
    fit = jf.fit(jf.HazardRegression(), mothers(censor_at=3))
    assert np.exp(fit.params).tolist() == approx([50 / 100, 20 / 50, 10 / 30])


@pytest.mark.parametrize("options", [{"truncate_at": 12}, {"design": "current_duration", "truncate_at": 12}])
def test_a_limit_leaves_a_free_baseline_unidentified(options):
    with pytest.raises(jf.ModelError, match="not identified.*groups"):
        jf.fit(jf.HazardRegression(), mothers(**options))


def test_pregnancies_with_no_limit_take_changing_covariates_and_pauses():
    rows = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2, 3, 3], "c": [1, 2, 3, 1, 2, 1, 2], "y": [0, 0, 1, 0, 1, 0, 1]}
        | {"x": [0, 0, 1, 1, 0, 0, 1], "trying": [1, 0, 1, 1, 1, 1, 1]}
    )
    study = jf.Study.from_cycles(
        rows.assign(n=50), couple="id", cycle="c", event="y", at_risk="trying", counts="n", design="pregnancy_only"
    )
    fit = jf.fit(jf.HazardRegression("x", baseline="constant"), study)
    assert np.exp(fit.params).tolist() == approx([1 / 3, 2])


@pytest.mark.parametrize("link", ["log", slow("logit")])
def test_a_free_baseline_is_identified_where_some_times_are_exact(link):
    # The 30 who conceived in cycle 1 or 2 are shared between them 2 to 1, as those with exact times are.
    frame = pd.DataFrame({"low": [0, 1, 0, None], "t": [1, 2, 2, 2], "y": [1, 1, 1, 0], "n": [20, 10, 30, 40]})
    options = {"time": "t", "time_lower": "low", "event": "y", "counts": "n"}
    fit = jf.fit(jf.HazardRegression(link=link), jf.Study.from_couples(frame, **options))
    assert fit.predict().estimate.tolist() == approx([0.4, 0.6], abs=1e-6)
    with pytest.raises(jf.ModelError, match="nothing tells cycle 1 from cycle 2"):
        jf.fit(jf.HazardRegression(link=link), jf.Study.from_couples(frame[2:], **options))


def gompertz(t, a, b):
    return a / b * jnp.expm1(-b * t)


def with_cure(t, a, b):
    return jnp.log(b + (1 - b) * (1 + a * t) ** -2)


@pytest.mark.parametrize(
    "curve, b",
    [
        (gompertz, jf.Parameter(link="log", start=0.01)),
        (gompertz, jf.Parameter(start=-0.1)),
        (with_cure, jf.Parameter(lower=0, upper=1, start=0)),
    ],
)
def test_a_curve_that_can_level_off_needs_a_limit(curve, b):
    model = jf.Custom(curve, a=jf.Parameter(link="log", start=0.3), b=b)
    with pytest.raises(jf.ModelError, match="need not fall to 0.*truncate_at"):
        jf.fit(model, mothers())
    with pytest.raises(jf.ModelError, match="need not fall to 0"):
        jf.simulate(model, {"a": 0.3, "b": 0.2}, 10, design="pregnancy_only")


def test_such_a_curve_is_recovered_with_a_limit():
    times = np.arange(25)
    chances = -np.diff(np.exp(0.35 / 0.2 * np.expm1(-0.2 * times)))
    frame = pd.DataFrame({"t": times[1:], "n": 1e4 * chances})
    study = jf.Study.from_couples(frame, time="t", event=True, counts="n", design="pregnancy_only", truncate_at=24)
    model = jf.Custom(gompertz, a=jf.Parameter(link="log", start=0.3), b=jf.Parameter(link="log", start=0.1))
    assert jf.fit(model, study).params.tolist() == approx([0.35, 0.2], abs=1e-5)


def test_a_curve_that_falls_slowly_to_0_is_taken():
    def beta_geometric(t, a, b):
        return betaln(a, b + t) - betaln(a, b)

    model = jf.Custom(beta_geometric, a=jf.Parameter(lower=0, start=0.2), b=jf.Parameter(lower=0, start=1))
    # With a = b = 1, a conception in cycle t has the chance 1 / (t (t + 1)).
    expected = -MOTHERS.n @ np.log(MOTHERS.t * (MOTHERS.t + 1))
    assert jf.loglik(model, mothers())({"a": 1, "b": 1}) == approx(expected)


GEOMETRIC = jf.HazardRegression(baseline="constant"), {"Intercept": np.log(0.1)}


@pytest.mark.parametrize("model, params", [GEOMETRIC, (jf.GammaExponential(), {"Intercept": -2.3, "variance": 0})])
def test_every_simulated_mother_conceives(model, params):
    frame = jf.simulate(model, params, 4000, design="pregnancy_only", seed=1)
    assert frame.event.all()
    assert frame.time.mean() == approx(10, abs=4 * 10 / 4000**0.5)


def test_simulated_mothers_can_still_be_censored():
    whole, cut = (jf.simulate(*GEOMETRIC, 200, design="pregnancy_only", cycles=last, seed=1) for last in (None, 12))
    assert cut.time.equals(whole.time.clip(upper=12))
    assert cut.event.equals((whole.time <= 12).astype(int))


def test_mothers_who_could_not_be_followed_to_the_end_are_refused():
    with pytest.raises(jf.ModelError, match="followed until it conceives.*truncate_at"):
        jf.simulate(jf.HazardRegression(), {"cycle[1]": -1}, 10, design="pregnancy_only")
    with pytest.raises(jf.ModelError, match="never conceive"):
        jf.simulate(jf.DaySpecific(days=["a"]), {"a": -1}, {"a": [0, 1]}, design="pregnancy_only")
    with pytest.warns(jf.FitWarning, match="after the limit of 10,000 cycles"):
        jf.simulate(GEOMETRIC[0], {"Intercept": -10}, 10, design="pregnancy_only", seed=1)


def test_a_current_duration_study_speaks_of_no_conception():
    frame = MOTHERS.assign(x=[0, None, 1, 1])
    study = jf.Study.from_couples(
        frame, time="t", event=True, counts="n", design="current_duration", censor_at=3, missing="drop"
    )
    assert "(20 longer durations)" in repr(study)
    with pytest.warns(jf.FitWarning, match="share of couples in cycle 1"):
        curve = jf.duration_curve(study, by="x", seed=1)
    # The curve's assumptions rightly speak of conception. The other notes say what became of the study's rows.
    notes = " ".join(note for note in curve.attrs["notes"] if "sterile" not in note)
    assert "20 uncensored durations" in notes
    assert "conception" not in repr(study) + notes
