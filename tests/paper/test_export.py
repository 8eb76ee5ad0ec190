"""Exported tables, read back from each format."""

import re
from pathlib import Path

import pandas as pd
import pytest
from paper.exported import Cells, rows_of

import jaxfecund as jf

FORMATS = ["docx", "xlsx", "html", "tex"]


@pytest.fixture
def exported(tmp_path):
    def rows(result, kind="html", **options):
        jf.export(result, tmp_path / f"table.{kind}", **options)
        return rows_of(tmp_path / f"table.{kind}")

    return rows


def by_couple(data):
    return jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """The smoking study as a Stata file, with labels."""
    path = tmp_path_factory.mktemp("stata") / "smoking.dta"
    labels = {"variable_labels": {"smk": "Smoking habit"}, "value_labels": {"smk": {1: "Never", 2: "Current"}}}
    jf.datasets.smoking().assign(smk=lambda data: data.pop("smoker") + 1).to_stata(path, write_index=False, **labels)
    return by_couple(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_results_table_has_the_file_s_labels(labelled, exported, kind):
    rows = exported(jf.ratio_table(labelled, "smk", reference="Never"), kind)
    start = rows.index(["Smoking habit"])
    assert rows[start + 1 : start + 3] == [
        ["Never", "486", "474", "1,429", "1.00 (reference)"],
        ["Current", "100", "93", "415", "0.72 (0.59, 0.87)"],
    ]


def test_labels_digits_and_level(labelled, exported):
    labels = {"smk": "Cigarettes", "smk=2": "Yes", "Never": "No"}
    rows = exported(jf.ratio_table(labelled, "smk", level=0.9), labels=labels, digits=3, title="Table 2. Smoking")
    assert rows[:2] == [["Table 2. Smoking"], ["Fecundability ratio (90% CI)"]] and rows[3] == ["Cigarettes"]
    assert rows[4][0] == "No" and rows[5][::4] == ["Yes", "0.721 (0.614, 0.847)"]  # exp(-0.327368 ± 1.645 × 0.0979)


def test_fits_go_side_by_side_and_keep_their_labels_when_saved(labelled, exported, tmp_path):
    jf.fit(jf.HazardRegression("C(smk, reference='Current')"), labelled).save(tmp_path / "fit.json")
    fits = {"Reversed": jf.load(tmp_path / "fit.json"), "Plain": jf.fit(jf.HazardRegression("smk"), labelled)}
    assert exported(fits, labels={"smk": {"Never": "No"}})[1:8] == [
        ["Reversed", "Plain"],
        ["Smoking habit"],
        ["No", "1.39 (1.15, 1.68)", "1.00 (reference)"],
        ["Current", "1.00 (reference)", "0.72 (0.59, 0.87)"],
        ["Couples", "586", "586"],
        ["Conceptions", "567", "567"],
        ["Cycles at risk", "1,844", "1,844"],
    ]


def test_a_frozen_fit_has_its_labels_and_counts(exported):
    rows = exported(jf.load(Path(__file__).parents[1] / "output" / "saved_3" / "labelled.json"))
    assert [row[0] for row in rows[1:4]] == ["Smoking habit", "Never", "Current"]
    assert rows[6:8] == [["Cycles at risk", "2,346"], ["Clusters", "70"]]


def test_no_formula_is_printed(exported):
    site = "C(site, reference='north')"
    params = {f"{site}[T.south]": 0.5, "I((age - 30) / 5)": -0.2, f"{site}[T.south]:I((age - 30) / 5)": 0.1}
    params |= {"log2(prior_births)": 0, "I(bmi >= 30)": 0, "Intercept": -1, "shape": 0.1, "sterile.Intercept": -3}
    formula = f"{site} * I((age - 30) / 5) + log2(prior_births) + I(bmi >= 30)"
    model = jf.Heaped(jf.BetaGeometric(formula, sterile="I(age**2)"))
    rows = exported(jf.from_params(model, params | {"sterile.I(age ** 2)": 0, "round[6]": 0.1, "round[12]": 0.2}))
    assert ["south", "1.65"] in rows and ["north", "1.00 (reference)"] in rows
    assert {row[0] for row in rows} >= {
        "Age (per 5 units)",
        "Site (south) × Age (per 5 units)",
        "Prior births (per doubling)",
        "BMI ≥ 30",
        "Age (squared)",
        "Sterile share, intercept",
        "Chance of rounding to 12",
    }
    assert not re.search(r"\b[CI]\(|\[|_", str([cell for row in rows for cell in row])[1:])


def test_a_result_has_each_estimate_beside_its_limits_and_a_user_s_frame_is_not_guessed_at(labelled, exported):
    rows = exported(jf.life_table(labelled, by="smk"))
    assert rows[0][-1] == "Cumulative probability (95% CI)" and rows[1] == ["Smoking habit: Never"]
    assert rows[2][:4] == ["1", "486", "198", "0.41"] and re.fullmatch(r"0\.41 \(0\.3\d, 0\.45\)", rows[2][4])
    frame = pd.DataFrame({"year": [2021.0], "estimate": -0.001, "lower": -0.5, "upper": float("inf"), "p_value": 1e-9})
    assert exported(frame) == [
        ["Year", "Estimate", "Lower", "Upper", "P value"],
        ["2021", "-0.001", "-0.5", "∞", "1.0e-09"],
    ]


@pytest.mark.parametrize("kind", FORMATS)
def test_users_text_stays_text(exported, tmp_path, kind):
    texts = ["=1+1", "@A1", "<b>bold</b> & {{ 7 * 7 }}", r"\input{x} 5% $a_b$ #1", "[1] a--b", "#N/A", "Zoë ≥ 3"]
    rows = exported(pd.DataFrame({"=x": texts, "n": 1}), kind, title="<i>50%</i>\x0b")
    assert all([text, "1"] in rows for text in texts)
    if kind == "html":
        assert not {"b", "i"} & Cells((tmp_path / "table.html").read_text(encoding="utf-8")).tags
    if kind == "tex":
        assert not re.search(r"\\input|[^\\][%$#_]|^\[", (tmp_path / "table.tex").read_text().partition("\n")[2], re.M)


def test_refusals_write_nothing(tmp_path):
    jf.datasets.smoking().to_excel(tmp_path / "data.xlsx", index=False)
    before, table = (tmp_path / "data.xlsx").read_bytes(), jf.ratio_table(by_couple(tmp_path / "data.xlsx"), "smoker")
    for result, name, options, message in [
        (table, "data.xlsx", {}, "it is an input"),
        (table, "table.pdf", {}, "exported as .docx"),
        (table, "table.tex", {"digits": -1}, "whole number"),
        (table, "table.tex", {"level": 0.9}, "already worked out"),
        (table, "table.tex", {"labels": ["Smoking"]}, "maps names"),
        (pd.concat([table, table]), "table.tex", {}, "twice"),
        ([], "table.tex", {}, "got nothing"),
    ]:
        with pytest.raises((jf.DataError, jf.ModelError), match=message):
            jf.export(result, tmp_path / name, **options)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_p_value_for_non_inferiority_is_not_rounded_like_an_estimate(exported):
    # With no pregnancies in equal arms of 100 woman-years the score is the root of the margin: P(Z > 2) = 0.0228.
    arms = {"pill": ["a", "b"], "cycles": 13, "pregnant": 0, "count": 100}
    rows = exported(jf.pearl.compare(by_couple(arms), by="pill", unit="cycle", margin=4))
    assert rows[0][-2:] == ["P for non-inferiority (one-sided)", "Non-inferior"] and rows[2][-2:] == ["0.023", "yes"]


def test_an_interaction_that_cannot_be_tested_keeps_its_line(exported):
    cells = {"site": [0, 0, 0, 1, 1], "dose": [0, 1, 2, 0, 1], "cycles": 3, "pregnant": 1, "count": 20}
    model = jf.HazardRegression(link="logit", baseline="constant")
    with pytest.warns(jf.FitWarning, match="the test of interaction: There is no test"):
        table = jf.ratio_table(by_couple(cells), "dose", by="site", model=model)
    assert ["P for interaction", "NE"] in exported(table)


@pytest.mark.parametrize(
    "labels",
    [
        {"parity": {1: "None", 2: "One", 3: "More"}},
        {"parity": {"0": "None", "1": "One", "2+": "More"}},
        {"parity=1": "None", "parity=2": "One", "parity=3": "More"},
        {"parity=0": "None", "parity=1": "One", "parity=2+": "More"},
    ],
)
def test_labels_go_to_their_own_levels_where_the_file_s_labels_look_like_codes(exported, labels):
    data = pd.DataFrame({"parity": [1, 2, 3], "cycles": [2, 3, 4], "pregnant": 1, "count": [10, 20, 30]})
    data.attrs["value_labels"] = {"parity": {1: "0", 2: "1", 3: "2+"}}
    table = jf.ratio_table(by_couple(data), "parity", model=jf.HazardRegression(link="logit", baseline="constant"))
    assert [row[:2] for row in exported(table, labels=labels)[3:6]] == [["None", "10"], ["One", "20"], ["More", "30"]]
    rows = exported(jf.life_table(by_couple(data), by="parity").query("cycle == 1"), labels=labels)
    assert [row[0] for row in rows[1:7:2]] == ["Parity: None", "Parity: One", "Parity: More"]
    with pytest.warns(jf.FitWarning, match="in labels=, '1' could be a code or a label"):
        assert exported(table, labels={"parity=1": "One"})[4][:2] == ["One", "20"]
