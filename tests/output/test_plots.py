"""What the plots draw, read back from their axes."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from output import cases
from pytest import approx
from scipy import stats

import jaxfecund as jf


@pytest.fixture(scope="module")
def fit(smoking):
    return jf.fit(jf.BetaGeometric(), smoking)


def drawn(fit, kind, **options):
    return fit.plot(kind, ax=Figure().add_subplot(), **options)


def words(ax):
    """As they are set on the page. Mathematics would be set a character at a time."""
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(buffer, format="svg")
    return "\n".join(line for line in buffer.getvalue().splitlines() if "<text" in line)


def test_the_cumulative_curve_against_the_life_table(fit):
    fitted, seen = (1 - np.array(line.get_ydata()) for line in drawn(fit, "cumulative").lines)
    assert fitted[[1, 2, 3, 12]] == approx([0.6146, 0.4067, 0.2841, 0.0370], abs=1e-4)
    assert seen[[0, 1, 2, 11]] == approx([0.6126, 0.4027, 0.2799, 0.0324], abs=1e-4)


def test_the_kind_of_plot_may_be_named_and_a_standardized_one_takes_a_kind_of_prediction(smoking):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    named, placed = fit.plot(kind="hazard", ax=Figure().add_subplot()), drawn(fit, "hazard")
    assert named.lines[0].get_ydata() == approx(placed.lines[0].get_ydata())
    ax = fit.plot("standardized", settings={"smoker": [0, 1]}, kind="survival", ax=Figure().add_subplot())
    assert fit.predict({"smoker": 0}, 6, kind="survival").estimate.item() in map(approx, ax.lines[0].get_ydata())


@pytest.mark.slow
def test_a_pooled_fit_draws_its_distribution_and_writes_its_report(fit, tmp_path):
    pooled = jf.pool([fit, fit])
    assert drawn(pooled, "distribution").lines[0].get_ydata() == approx(drawn(fit, "distribution").lines[0].get_ydata())
    pooled.report(tmp_path / "pooled.html")
    assert "Rubin" in (tmp_path / "pooled.html").read_text(encoding="utf-8")


def test_the_hazards_by_group(fit):
    fitted, non_smokers, _, smokers = drawn(fit, "hazard", by="smoker").lines
    assert fitted.get_ydata() == approx(1 / (2.594408 + 0.36213 * np.arange(12)), abs=1e-5)
    assert [non_smokers.get_ydata()[0], smokers.get_ydata()[0]] == approx([198 / 486, 29 / 100])


def test_late_entrants_are_set_beside_what_is_expected_of_them():
    data = pd.DataFrame({"entry": 6, "time": 7, "event": [1, 0], "count": [10, 60]})
    beta = {"Intercept": np.log(1 / 3), "shape": 1 / 8}
    ax = drawn(jf.fit(jf.BetaGeometric(), cases.cohort(data, entry="entry", counts="count"), fixed=beta), "cumulative")
    # Six failures turn Beta(2, 6) into Beta(2, 12), whose mean is 1/7.
    assert ax.lines[0].get_xydata() == approx(np.array([[6, 0], [7, 1 / 7]]))
    assert "not conceived by cycle 6" in words(ax)


def test_the_distribution_is_the_beta_density():
    (line,) = drawn(jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6}), "distribution").lines
    x, y = line.get_data()
    middle = (x > 0.02) & (x < 0.7)
    assert middle.sum() > 20 and y[middle] == approx(stats.beta(2, 6).pdf(x[middle]), rel=0.01)


def test_the_days():
    params = {f"sex[{day}]": np.log(-np.log(1 - chance)) for day, chance in ((-1, 0.3), (0, 0.1))}
    ax = drawn(jf.from_params(jf.DaySpecific(days="sex"), params), "days")
    assert ax.lines[0].get_ydata() == approx([0.3, 0.1])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["-1", "0"]


def test_the_forest_shows_a_one_sided_interval():
    ax = drawn(cases.fitted("separated"), "forest")
    assert ax.collections[0].get_segments()[0][1, 0] == approx(0.59731, abs=1e-5)
    assert "0.00 (0.00, 0.597)" in words(ax) and ax.get_xlabel().startswith("Fecundability ratio")


def test_the_profile_is_that_of_two_binomials():
    x, y = drawn(cases.fitted("separated"), "profile").lines[0].get_data()
    risk = np.linspace(0.2, 0.35, 20_001)[:, None]
    loglik = 30 * np.log(risk) + 70 * np.log1p(-risk) + 10 * np.log1p(-risk * np.exp(x))
    assert y == approx(loglik.max(0) - 30 * np.log(0.3) - 70 * np.log(0.7), abs=1e-5)


def test_the_bootstrap_shows_every_replicate_and_only_its_own_fit_s(fit):
    refits = fit.bootstrap(100, seed=1)
    ax = drawn(fit, "bootstrap", refits=refits, parameter="Intercept")
    assert sum(bar.get_height() for bar in ax.patches) == 100
    ends = [line.get_xdata()[0] for line in ax.lines[1:]]
    assert ends == approx(np.quantile(refits.params["Intercept"], [0.025, 0.975]))
    with pytest.raises(jf.ModelError, match="another fit"):
        drawn(cases.fitted("separated"), "bootstrap", refits=refits)


def test_users_text_is_drawn_as_typed():
    data = jf.datasets.smoking()
    data["_cost"] = data["smoker"].map({0: "$1 to $5", 1: r"$\over$ 5"})
    study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("_cost"), study)
    for kind in ("cumulative", "distribution"):
        assert "_cost = $1 to $5" in words(drawn(fit, kind))
    assert all(text in words(drawn(fit, "forest")) for text in ("_cost", r"$\over$ 5", "$1 to $5"))


def test_long_names_keep_what_tells_them_apart():
    name = "how_often_did_you_drink_coffee_in_the_month_before_you_began_trying"
    fit = jf.from_params(jf.BetaGeometric(name), {"Intercept": -1, name: -0.1, "shape": 0.1})
    labels = drawn(fit, "cumulative", newdata={name: [1, 2]}).get_legend().get_texts()
    assert [label.get_text()[-10:] for label in labels] == ["trying = 1", "trying = 2"]


@pytest.mark.slow
def test_a_picture_says_what_would_mislead():
    with pytest.warns(jf.FitWarning, match="not_identified"):
        flat = jf.fit(jf.BetaGeometric(), cases.separated())
    assert "The fit is not identified" in words(drawn(flat, "distribution"))
    alternating = jf.fit(jf.HazardRegression("semen"), cases.trial())
    assert "Couples change group" in words(drawn(alternating, "cumulative"))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("spline", {}, "not known"),
        ("forest", {}, "no covariates"),
        ("days", {}, "no days"),
        ("hazard", {"colour": "red"}, "no option 'colour'"),
        ("hazard", {"by": "cycles"}, "at most 8 groups"),
        ("bootstrap", {}, "Give the replicates"),
        ("profile", {"parameter": "shap"}, "Did you mean 'shape'"),
    ],
)
def test_a_refusal_leaves_no_figure_open(fit, kind, options, message):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    before = pyplot.get_fignums()
    with pytest.raises(jf.ModelError, match=message):
        fit.plot(kind, **options)
    assert pyplot.get_fignums() == before
