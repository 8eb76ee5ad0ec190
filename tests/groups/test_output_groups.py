"""The plots, summary, tables and report of a fit with groups."""

import numpy as np
import pytest
from groups.registry import fitted, imputed, logit, registry, study_of
from matplotlib.figure import Figure
from paper.exported import rows_of
from scipy.stats import binom, t

import jaxfecund as jf

pytestmark = pytest.mark.slow


def drawn(fit, kind, **options):
    return fit.plot(kind, ax=Figure().add_subplot(), **options)


def text_of(path):
    return "\n".join(map("|".join, rows_of(path)))


def limits(ax, expected):
    """The funnel's four curves at these expected counts: the upper and lower 95%, and then the 99.8%."""
    curves = [line.get_xydata()[np.isfinite(line.get_xdata())] for line in ax.lines[:4]]
    return [np.interp(expected, *curve.T) for curve in curves]


def test_the_groups_plot_has_the_effects_in_order():
    table, ax = fitted().group_effects().sort_values("estimate"), drawn(fitted(), "groups")
    assert [label.get_text() for label in ax.get_yticklabels()] == table.level.tolist()
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], table.estimate)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])


def test_the_funnel_has_observed_over_expected_within_binomial_limits():
    table, ax = fitted().group_effects(), drawn(fitted(), "funnel")
    points = np.column_stack([table.expected, table.conceptions / table.expected])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), points)
    chance = table.expected.sum() / registry().time.sum()
    for found, share in zip(limits(ax, 150 * chance), (0.975, 0.025, 0.999, 0.001), strict=True):
        assert found * 150 * chance == pytest.approx(binom.ppf(share, 150, chance), abs=0.6)


def test_chance_alone_puts_the_stated_shares_outside_the_funnel():
    # Clinics of 40 couples, each followed until it conceives or for 6 cycles, with no effect of their own.
    chance = fitted().group_effects().expected.sum() / registry().time.sum()
    time = np.random.default_rng(1).geometric(chance, (40_000, 40))
    expected = chance * np.minimum(time, 6).sum(1)
    ratio, (upper, lower, top, bottom) = (time <= 6).sum(1) / expected, limits(drawn(fitted(), "funnel"), expected)
    assert [(ratio > upper).mean(), (ratio < lower).mean()] == pytest.approx([0.025, 0.025], abs=0.006)
    assert 0.001 < ((ratio > top) | (ratio < bottom)).mean() < 0.003


@pytest.mark.parametrize("kind", ["groups", "funnel"])
def test_few_of_many_levels_are_named(kind):
    ax = drawn(jf.fit(logit(), study_of(registry(500, 8000))), kind)
    assert len(ax.collections[-1].get_offsets()) == 500
    assert len(ax.texts) <= 12 and len(ax.get_yticklabels()) <= 12


@pytest.mark.parametrize("kind", ["groups", "funnel"])
def test_a_plot_of_levels_needs_a_grouping_factor(kind):
    with pytest.raises(jf.ModelError, match="no grouping factor 'site'"):
        drawn(fitted(), kind, group="site")
    with pytest.raises(jf.ModelError, match="no groups"):
        drawn(jf.from_params(jf.BetaGeometric(), {"alpha": 3, "beta": 10}), kind)


@pytest.mark.parametrize("kind", ["cumulative", "survival", "hazard", "forest", "profile"])
def test_the_other_plots_are_drawn(kind):
    assert drawn(fitted(), kind).has_data()


def test_the_distribution_is_that_within_a_level_whose_effect_is_0():
    params = {"Intercept": -1.5, "variance": 0.5}
    grouped = jf.from_params(jf.GammaFrailty("(1 | clinic)"), params | {"variance[clinic]": 1})
    ours, plain = drawn(grouped, "distribution"), drawn(jf.from_params(jf.GammaFrailty(), params), "distribution")
    np.testing.assert_allclose(ours.lines[0].get_xydata(), plain.lines[0].get_xydata(), rtol=1e-4)
    assert "within one clinic" in ours.get_xlabel()


def test_the_summary_says_which_t_its_intervals_take():
    # 12 clinics, less the intercept and the policy, leave 10 degrees of freedom; and the root of 12 / 10 is 1.095.
    summary, row = fitted().summary(), fitted().table().loc["policy"]
    assert row.upper - row.estimate == pytest.approx(t.ppf(0.975, 10) * np.sqrt(1.2) * row.se)
    assert "t, on 10 or more degrees of freedom, widened by up to 9.5%" in summary
    rows = [line.split()[0] for line in str(summary).split("\n\n")[1].splitlines()[1:]]
    assert rows == ["older", "policy", "variance[clinic]", "Intercept"]
    pooled = jf.fit(logit(), imputed()).summary()
    assert "widened by up to 9.5%" in pooled and "would have at most" in pooled


@pytest.mark.parametrize("extension", ["docx", "tex", "xlsx", "html"])
def test_a_fit_and_its_levels_are_exported(extension, tmp_path):
    path, frame = tmp_path / f"table.{extension}", registry()
    jf.export(fitted(), path)
    text = text_of(path)
    assert "Levels of clinic|12\n" in text and "Variance among levels of clinic|" in text
    assert "within the same level" in text and "10 or more degrees of freedom" in text
    jf.export(fitted().group_effects(), path, labels={"clinic": "Centre", "clinic=Site 000": "North"})
    text, north = text_of(path), frame[frame.clinic == "Site 000"]
    assert "Centre|Couples|Conceptions|" in text and f"North|{len(north)}|{north.event.sum()}|" in text
    assert "scale of the model" in text


@pytest.mark.parametrize("source", ["fit", "pooled", "loaded", "given"])
def test_a_report_has_the_levels_wherever_there_are_any(source, tmp_path):
    fitted().save(tmp_path / "fit.json")
    fit = {
        "fit": fitted,
        "pooled": lambda: jf.fit(logit(), imputed()),
        "loaded": lambda: jf.load(tmp_path / "fit.json"),
        "given": lambda: jf.from_params(logit(), fitted().params),
    }[source]()
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for part in ('alt="groups plot"', 'alt="funnel plot"', "Site 011", "normally distributed random effect"):
        assert (part in page) == (source != "given"), part
