"""What is exported or drawn is what the result says it is, whatever its user has done to it since."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from paper.cohort import cycles, study
from paper.exported import rows_of
from pytest import approx

import jaxfecund as jf


def logit(formula="1"):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def two_by_two(*counts, x=(0, 0, 1, 1)):
    """Conceptions and failures of the unexposed, and then of the exposed."""
    return jf.Study.from_couples({"t": 1, "y": [1, 0, 1, 0], "x": x, "n": counts}, time="t", event="y", counts="n")


@pytest.fixture
def exported(tmp_path):
    def text(result, **options):
        jf.export(result, tmp_path / "table.html", **options)
        return "\n".join(" | ".join(row) for row in rows_of(tmp_path / "table.html"))

    return text


@pytest.fixture(scope="module")
def fit():
    """The odds ratio is 7/17, and Woolf's limits for its log are -1.38 and -0.40."""
    return jf.fit(logit("x"), two_by_two(60, 140, 30, 170))


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.rename(columns={"estimate": "log OR"}),
        lambda table: table.drop(columns="estimate"),
        lambda table: table.assign(estimate=np.exp(table["estimate"])),
        lambda table: table.rename(columns={"estimate": "log OR", "ratio": "estimate"}),
        lambda table: pd.concat([table, table], axis=1),
    ],
)
def test_a_ratio_never_gets_the_limits_of_its_log(fit, exported, change):
    assert "-0.89 (-1.38, -0.40)" in exported(fit.table()) and "0.41 (0.25, 0.67)" in exported(fit.table())
    text = exported(change(fit.table()))
    assert "(-1.38" not in text and "-1.38" in text


def test_a_changed_results_table_is_printed_as_it_stands_and_is_not_drawn(exported):
    table = jf.ratio_table(two_by_two(60, 140, 30, 170), "x", model=logit())
    inverted = table.assign(ratio=1 / table["ratio"])
    assert "2.43 | 0.25 | 0.67" in exported(inverted)
    assert "by hand" in exported(table.assign(checked="by hand"))
    with pytest.raises(jf.DataError, match="lost or changed a column"):
        jf.plot(inverted, ax=Figure().add_subplot())
    with pytest.raises(jf.ModelError, match="draws a table from"):
        jf.plot(pd.DataFrame(table.to_dict()), ax=Figure().add_subplot())


def test_a_life_table_whose_groups_are_gone_is_not_drawn_as_one_curve(smoking):
    with pytest.raises(jf.DataError, match="same row twice"):
        jf.plot(jf.life_table(smoking, by="smoker").drop(columns="smoker"), ax=Figure().add_subplot())


def test_a_figure_counts_couples_and_not_their_weights():
    data = {"arm": ["a"] * 150 + ["b"] * 50, "w": [1] * 150 + [9] * 50, "t": [1, 2] * 100, "y": [1, 1, 0, 0] * 50}
    table = jf.life_table(jf.Study.from_couples(data, time="t", event="y", weights="w"), by="arm")
    texts = [text.get_text() for text in jf.plot(table, ax=Figure().add_subplot()).texts]
    assert texts == ["Number at risk (unweighted)", "a", "150", "75", "b", "50", "25"]


def test_a_user_s_counts_have_the_file_s_heading_but_not_its_value_labels(exported, tmp_path):
    labels = {"variable_labels": {"smoker": "Ever smoked"}, "value_labels": {"smoker": {0: "never", 1: "ever"}}}
    data = pd.DataFrame({"clinic": list("aaabbb"), "smoker": [1, 1, 0, 1, 0, 0]})
    data.to_stata(tmp_path / "data.dta", write_index=False, **labels)
    counts = jf.read(tmp_path / "data.dta").groupby("clinic")[["smoker"]].sum()
    assert exported(counts) == exported(counts, labels={"smoker=1": "Yes"}) == "Clinic | Ever smoked\na | 2\nb | 1"


def test_settings_keep_their_digits(exported):
    fit = jf.fit(logit("x"), two_by_two(60, 140, 30, 170, x=[0.002, 0.002, 0.004, 0.004]))
    text = exported(fit.predict({"x": [0.002, 0.004]}, cycles=1))
    assert "0.002 | 1 | 0.30 (" in text and "0.004 | 1 | 0.15 (" in text
    assert re.search(r"Confidence intervals \(95%\) are \w+", text)


def test_a_wait_is_headed_by_its_statistic_and_level(smoking, exported):
    rows = exported(jf.fit(jf.BetaGeometric(), smoking).waiting_time(level=0.9)).splitlines()
    assert re.search(r"Median.*90% CI\)", rows[0]) and re.match(
        r"2( \(\d, \d\))?$", rows[1]
    )  # 39% conceive in 1, 60% in 2


def test_a_strong_effect_for_one_dollar_is_seen(exported):
    fit = jf.fit(logit("x"), two_by_two(60, 140, 30, 170, x=[0, 0, 10_000, 10_000]))
    expected = "0.99991 (0.99986, 0.99996)"  # the ten-thousandth roots of 0.41 (0.25, 0.67)
    figures = fit.plot("forest", ax=Figure().add_subplot()).child_axes[0].get_yticklabels()
    assert expected in exported(fit) and expected in exported(fit.table()) and figures[0].get_text() == expected


@pytest.mark.parametrize("scale", [1, -1, 1e-6, 1 / 3])
def test_a_quantile_s_name_holds_just_its_couples(scale):
    x = scale * np.r_[np.linspace(10, 24.99, 50), [25] * 3, np.linspace(25.5, 60, 147)].round(2)
    couples = jf.Study.from_couples({"x": x, "t": 1, "y": [0, 1] * 100}, time="t", event="y")
    table = jf.ratio_table(couples, "x", quantiles=4, model=logit())
    tops = [float(re.search(r"(-?[\d.]+)\)", name)[1]) for name in table["level"][:3]]
    assert [(x <= top).sum() for top in tops] == table["couples"].cumsum()[:3].tolist()


def test_the_manual_s_groups_of_bmi_are_the_usual_ones(exported):
    data = {"bmi": [24.9, 25, 29.9, 30] * 2, "t": 1, "y": [0] * 4 + [1] * 4, "n": 10}
    couples = jf.Study.from_couples(data, time="t", event="y", counts="n")
    text = exported(jf.ratio_table(couples, "cut(bmi, [-inf, 25, 30, inf], right=False)", model=logit()))
    assert all(f"\n{level} | {count} |" in text for level, count in (("<25", 20), ("25 to <30", 40), ("≥30", 20)))


def test_named_tables_keep_their_names(exported):
    studies = {"Main": two_by_two(60, 140, 30, 170), "Sensitivity": two_by_two(50, 50, 20, 80)}
    text = exported({name: jf.ratio_table(it, "x", model=logit()) for name, it in studies.items()})
    assert re.search(r"Main: x\n.*\n.*0\.41 \(.*\nSensitivity: x\n.*\n.*0\.25 \(", text)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("scale(age)", "Age (per SD)"),
        ("scale(age, center=False)", "Age (per root mean square)"),
        ("scale(age, center=30)", "Age (per root mean square)"),
        ("scale(log2(age))", "log2(age) (per SD)"),
    ],
)
def test_only_a_standard_deviation_is_called_one(exported, term, words):
    assert f"\n{words} | " in exported(jf.fit(logit(term), study()))


def test_a_results_table_takes_the_profile_under_firth_s_penalty(exported):
    table = jf.ratio_table(two_by_two(30, 70, 0, 10), "x", model=logit(), penalty="firth")
    assert table["upper"][1] == approx(0.90, abs=0.01) and table["method"].tolist() == ["", "profile"]
    assert table["p_trend"][1] == table["p_value"][1] and "are by penalised profile likelihood." in exported(table)


def test_a_results_table_advises_no_penalty_that_it_refuses():
    sparse = two_by_two(30, 70, 0, 10)
    with pytest.raises(jf.ModelError, match="needs link='logit'") as refusal:
        jf.ratio_table(sparse, "x", penalty="firth")
    with pytest.warns(jf.FitWarning) as by_log:
        jf.ratio_table(sparse, "x", model=jf.HazardRegression(baseline="constant"))
    assert "penalty=1" in str(refusal.value) and "penalty=1" in str(by_log[0].message)
    assert "penalty={" not in str(refusal.value) and "firth" not in str(by_log[0].message)
    with pytest.warns(jf.FitWarning, match="use penalty='firth'"):
        jf.ratio_table(sparse, "x", model=logit())


def test_cautions_are_footnotes_without_advice_on_the_program(exported):
    with pytest.warns(jf.FitWarning):
        fit = jf.fit(logit("x"), two_by_two(30, 70, 0, 10))
        table = jf.ratio_table(two_by_two(30, 70, 0, 10), "x", model=logit())
    for result in (fit, {"One": fit, "Another": fit}, fit.table(), table):
        last = exported(result).splitlines()[-1]
        assert "no finite maximum" in last and "|" not in last and "penalty=" not in last


def test_an_export_mentions_its_clusters(exported):
    clustered = study(cycles().assign(clinic=lambda rows: rows.id % 8), cluster="clinic")
    fit = jf.fit(logit("parous"), clustered)
    for result in (fit, jf.ratio_table(clustered, "parous", model=logit())):
        text = exported(result)
        assert "jackknife standard errors that allow for 8 clusters" in text
        assert "Confidence intervals (95%) are from the t distribution on 7 degrees of freedom." in text
    for result in (fit.table(), fit.predict({"parous": [1]}), jf.life_table(clustered)):
        assert "cluster" in exported(result)


@pytest.mark.parametrize(
    ("clinics", "reason"), [(2, "rested on at most two clusters"), (6, "the clusters did not differ in their outcomes")]
)
def test_an_export_says_why_an_interval_is_withheld(exported, clinics, reason):
    data = {"clinic": np.repeat(range(clinics), 2), "arm": "a", "t": 1, "y": [1, 0] * clinics, "n": 10}
    alike = jf.Study.from_couples(data, time="t", event="y", counts="n", cluster="clinic")
    for table in (jf.life_table(alike), jf.pearl.index(alike, unit="cycle", by="arm")):
        assert reason in exported(table)


def test_a_table_of_ratios_says_how_many_couples_were_incomplete(tmp_path):
    couples = jf.datasets.smoking()
    couples["smoker"] = couples["smoker"].where(couples.index != 0)
    study = jf.Study.from_couples(couples, time="cycles", event="pregnant", counts="count", missing="drop")
    jf.export(jf.ratio_table(study, "smoker"), tmp_path / "table.html")
    assert f"left out {couples['count'][0]} couples" in (tmp_path / "table.html").read_text()
