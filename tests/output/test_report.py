import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from cli.commands import run
from output import cases

import jaxfecund as jf


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


@pytest.fixture
def report(tmp_path):
    def page(fit, **options):
        fit.report(tmp_path / "fit.html", **options)
        return Page((tmp_path / "fit.html").read_text(encoding="utf-8"))

    return page


@pytest.fixture
def paragraph(report):
    def methods(fit, refits=None, method="percentile"):
        text = report(fit, refits=refits, method=method).text
        return text.rpartition("Methods")[2].partition("Made by jaxfecund")[0]

    return methods


def test_a_report_is_whole_in_one_file_and_users_text_stays_text(report):
    attack = "<script>alert(1)</script>{{ 7 * 7 }}"
    data = jf.datasets.smoking().rename(columns={"cycles": "<b>cycles</b>"})
    data["habit"] = data["smoker"].map({0: "& none", 1: attack})
    study = jf.Study.from_couples(data, time="<b>cycles</b>", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("habit"), study)
    page, notebook = report(fit), Page(fit.summary()._repr_html_())
    for shown in (page, notebook):
        assert not {"script", "b"} & set(shown.tags)
        assert f"habit[T.{attack}] " in shown.text and "-0.5040 " in shown.text and "0.1420 " in shown.text
    assert len(page.addresses) == 4 and all(address.startswith("data:image/svg+xml") for address in page.addresses)
    assert "Couples 586 Conceptions 567" in page.text and "Warning" not in page.text


def test_a_warning_about_the_data_or_the_fit_stands_above_the_estimates(report):
    data = jf.datasets.smoking()
    data.loc[(data["cycles"] == 6) & (data["smoker"] == 0), "count"] += 100
    with pytest.warns(jf.FitWarning, match="heap"):
        study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    for fit, said in (
        (jf.fit(jf.BetaGeometric(), study), "heap at 6"),
        (cases.fitted("separated"), "no finite maximum"),
    ):
        assert report(fit).text.partition("Estimates")[0].count(said) == 1


def test_a_report_has_the_covariates_of_new_couples_and_not_who_they_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jf.datasets.smoking().to_csv("study.csv", index=False)
    pd.DataFrame({"id": ["W-17", "W-18"], "smoker": [0, 1], "cycle": "in May"}).to_csv("new.csv", index=False)
    study = "study.csv --time cycles --event pregnant --counts count --model beta-geometric --formula smoker"
    run(f"fit {study} --newdata new.csv --predict --cycles 3 --report fit.html")
    text = Page((tmp_path / "fit.html").read_text(encoding="utf-8")).text
    assert "Smoker Cycle Cumulative" in text and not re.search(r"W-17|in May|\.csv", text)


def test_a_fit_with_no_data_has_a_report(report):
    text = report(jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})).text
    assert "took given values" in text and "no intervals" in text and "maximum likelihood" not in text


def test_the_methods_of_a_plain_fit(smoking, paragraph):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    text = paragraph(fit, fit.bootstrap(20, seed=1), "bca")
    for said in ("Weinberg and Gladen 1986", "maximum likelihood", "censored", "observed information", "Wald's"):
        assert said in text
    assert "BCa intervals (Efron 1987) came from 20 bootstrap replicates, which resampled couples" in text
    assert not any(word in text for word in ("late", "weights", "truncat", "sterile", "profile", "status"))


@pytest.mark.slow
def test_the_methods_of_other_replicates(smoking, paragraph):
    fit = jf.fit(jf.BetaGeometric("smoker"), smoking)
    assert "drawn from the fitted model" in paragraph(fit, fit.bootstrap(20, seed=1, kind="parametric"))
    assert "bootstrap" not in paragraph(fit, fit.refit(np.ones((2, 26))))


def test_the_methods_of_a_survey(paragraph):
    data = cases.couples().assign(age=lambda d: d["age"].mask(d.index == 0))
    model = jf.HazardRegression("age", link="logit", baseline="constant")
    fit = jf.fit(model, cases.cohort(data, weights="weight", cluster="clinic", missing="drop"))
    text = paragraph(fit, fit.bootstrap(10, seed=1))
    for said in (
        "pseudo-likelihood",
        "the weights and the clusters",
        "in 50 clusters",
        "sandwich",
        "Rao and Wu",
        "left out 1",
    ):
        assert said in text


def test_the_methods_name_profiles_statuses_and_fixed_values(paragraph):
    text = paragraph(cases.fitted("separated"))
    assert "but by profile likelihood for exposed" in text and "no finite maximum in exposed" in text
    study = cases.cohort(pd.DataFrame({"entry": 6, "time": 7, "event": [1, 0]}), entry="entry")
    text = paragraph(jf.fit(jf.BetaGeometric(), study, fixed={"Intercept": -1, "shape": 0.125}))
    assert "held the intercept at -1 and the shape at 0.125" in text and "entered late" in text
    assert "was fitted" not in text and "Standard errors" not in text and "intervals" not in text


def test_the_methods_are_prose(paragraph):
    site = "C(site, reference='south')"
    model = jf.HazardRegression(f"rcs(age, [25, 30, 35]) + {site} + {site}:I(age > 35)")
    text = paragraph(jf.fit(model, cases.cohort(subset="age >= 22")))
    assert (
        "The covariates were age (restricted cubic spline with knots at 25, 30 and 35), site and the interaction of "
        "site with age > 35. The reference level of site was south." in text
    )
    assert "restricted to the subset defined by age ≥ 22" in text and not re.search(r"\w\(|\[|=|'\w+'", text)


def test_the_methods_say_how_intervals_were_found_and_why_one_was_not(paragraph):
    data, model = cases.couples(), jf.HazardRegression("age + rare", link="logit", baseline="constant")
    data = data.assign(clinic=data["clinic"] % 9, rare=lambda rows: (rows["clinic"] == 0) * 1)
    with pytest.warns(jf.FitWarning, match="at most two clusters"):
        fit = jf.fit(model, cases.cohort(data, cluster="clinic"))
    text = paragraph(fit)
    order = [
        "in 9 clusters",
        "was fitted",
        "jackknife",
        "t distribution on 8 degrees",
        "rested on at most two clusters",
    ]
    assert [text.index(said) for said in order] == sorted(text.index(said) for said in order)
    assert "Wald" not in text and "sandwich" not in text


def test_the_methods_tell_of_leaving_in_a_whole_sentence(paragraph):
    data = {"time": [1, 1, 2, 2], "event": [1, 0, 1, 0], "why": ["", "ivf", "", ""], "n": 10}
    study = jf.Study.from_couples(data, time="time", event="event", competing="why", counts="n")
    text = paragraph(jf.fit(jf.HazardRegression(link="logit", baseline="constant"), study))
    assert "was censored on leaving the study for 10 couples (ivf)" in text and ":" not in text


def test_effects_come_first_and_the_study_s_size_is_given(report):
    fit, data = cases.fitted("hazard_regression"), cases.couples()
    size = f"500 couples in 50 clusters, {data['event'].sum()} conceptions in {data['time'].sum():,} cycles at risk"
    for text in (str(fit.summary()), report(fit).text):
        assert size in text and text.index("site[T.west] ") < text.index("cycle[1] ")
    assert fit.summary().table.index.equals(fit.params.index)


def test_the_methods_say_what_leaving_depended_on(paragraph):
    data = {"time": [1, 1, 1, 2] * 2, "event": [1, 0, 0, 0] * 2, "smoker": [0] * 4 + [1] * 4, "n": 10}
    model = jf.Exits(jf.HazardRegression(link="logit", baseline="constant"), "smoker")
    for reasons, said in (["ivf", "ivf"], "(ivf)"), (["ivf", "moved"], "for each reason (ivf and moved)"):
        study = cases.cohort(pd.DataFrame(data).assign(why=["", *reasons, ""] * 2), competing="why", counts="n")
        assert f"The odds of leaving the study {said} depended on smoker." in paragraph(jf.fit(model, study))


def test_degrees_of_freedom_are_headed_as_statisticians_write_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jf.datasets.smoking().to_csv("study.csv", index=False)
    study = "study.csv --time cycles --event pregnant --counts count --model beta-geometric --formula smoker"
    run(f"fit {study} --wald-test smoker --report fit.html")
    assert "Statistic df P value" in Page((tmp_path / "fit.html").read_text(encoding="utf-8")).text


@pytest.fixture
def pearl_report(tmp_path):
    def text(study, **options):
        jf.pearl.report(study, tmp_path / "pearl.html", unit="cycle", **options)
        return Page((tmp_path / "pearl.html").read_text(encoding="utf-8")).text

    return text


def test_a_pearl_report_marks_its_reference_and_not_a_group_that_equals_it(pearl_report):
    data = pd.DataFrame({"arm": list("aabb"), "time": 1, "event": [1, 0] * 2, "n": [10, 90] * 2})
    text = pearl_report(cases.cohort(data, counts="n"), by="arm", reference="b")
    assert " b 0.00 (reference) 1.00 (reference) " in text and text.count("(reference)") == 2


@pytest.mark.parametrize("by", [None, "site"])
def test_the_methods_of_a_pearl_report_name_the_jackknife(pearl_report, by):
    study = cases.cohort(cases.couples().assign(clinic=lambda rows: rows["clinic"] % 8), cluster="clinic")
    assert re.search(r"Confidence intervals \(95%\) were [^.]*jackknife", pearl_report(study, by=by))


def test_a_column_that_is_only_called_a_p_value_is_not_printed_as_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"p_value": 0.00002, "t": [1, 2], "y": [1, 0]}).to_csv("study.csv", index=False)
    printed = run("life-table study.csv --time t --event y --by p_value").output
    assert "2e-05" in printed and "<0.0001" not in printed


def test_a_caution_about_a_long_baseline_is_brief_and_is_given_once(report):
    data = pd.DataFrame({"time": [1, 1, 2, 2, 40, 40], "event": [1, 1, 1, 1, 0, 0], "x": [0, 1] * 3})
    with pytest.warns(jf.FitWarning):
        fit = jf.fit(
            jf.HazardRegression("x", link="logit"), cases.cohort(data.assign(n=[9, 5, 6, 7, 4, 8]), counts="n")
        )
    above_methods = report(fit).text.rpartition("Methods")[0]
    assert above_methods.count("The fitted probability was 0 or 1") == 1
    assert "cycle 14 and 26 more" in above_methods and "cycle[30]" not in above_methods
