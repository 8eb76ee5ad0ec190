"""A study keeps its cautions for every result, warns of each once, and keeps rows, cells and paths out of them.

A `FitWarning` is an error in these tests, so whatever stands outside `pytest.warns` is known to give none.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from data.probes import held
from matplotlib.figure import Figure

import jaxfecund as jf

COUPLES = pd.DataFrame({"time": [1, 2, 3, 4] * 10, "event": [1, 1, 1, 0] * 10, "x": [0, 1] * 20})
COUPLES.index = [f"W{k}" for k in range(40)]


def study(data, **options):
    return jf.Study.from_couples(data, time="time", event="event", **options)


def cautions(made):
    return made.to_frame().attrs["cautions"]


@pytest.fixture
def with_footnote(tmp_path):
    path = tmp_path / "clinic.csv"
    path.write_text(COUPLES.to_csv(index=False) + "Note: W17 withdrew after a miscarriage,,\n")
    return path


@pytest.mark.parametrize("read_first", [False, True])
def test_a_caution_on_reading_reaches_results_without_the_cell_or_the_path(with_footnote, tmp_path, read_first):
    with pytest.warns(jf.FitWarning, match=r"clinic.csv: left out 1 line \(42\).*miscarriage") as given:
        made = study(jf.read(with_footnote).assign(z=1) if read_first else with_footnote)
    assert len(given) == 1
    fit = held("x", made)
    fit.save(tmp_path / "fit.json")
    jf.export(fit, tmp_path / "table.html")
    texts = [repr(made), str(fit.summary()), str(jf.life_table(made).attrs)]
    texts += [(tmp_path / name).read_text("utf-8") for name in ("fit.json", "table.html")]
    for text in texts:
        assert "1 line as a total or note" in " ".join(text.split())
        assert "miscarriage" not in text and "clinic.csv" not in text
    assert b"miscarriage" not in pickle.dumps(jf.life_table(made))


def test_a_frame_that_pandas_has_stored_still_has_its_files_cautions(with_footnote, tmp_path):
    pytest.importorskip("pyarrow")
    with pytest.warns(jf.FitWarning):
        jf.read(with_footnote).to_parquet(tmp_path / "copy.parquet")
    (kept,) = cautions(study(pd.read_parquet(tmp_path / "copy.parquet")))
    assert "total or note" in kept


def test_only_the_warning_names_the_rows():
    coded = COUPLES.assign(time=np.where(COUPLES.index == "W17", 99, COUPLES["time"]))
    with pytest.warns(jf.FitWarning, match=r"is 99 in 1 row \(W17\)"):
        (kept,) = cautions(study(coded, censor_at=99))
    assert "is 99 in 1 row, and" in kept and "W17" not in str(dict(kept.facts))


@pytest.mark.parametrize("last", ["Oslo", None])
def test_a_columns_caution_is_given_once_and_stays_with_the_fits_that_use_it(last):
    made = study(COUPLES.assign(site=["Lyon", "LYON", "Oslo"] * 13 + [last]), missing="drop")
    with pytest.warns(jf.FitWarning, match="'LYON', 'Lyon'") as given:
        first = held("site", made)
    assert len(given) == 1
    for fit in first, held("site + x", made):
        assert "differ only in" in " ".join(str(fit.summary()).split())
    assert "differ only in" not in " ".join(str(held("x", made).summary()).split())


def test_a_caution_about_the_subsets_column_is_kept():
    with pytest.warns(jf.FitWarning, match="differ only in"):
        made = study(COUPLES.assign(site=["Lyon", "LYON"] * 20), subset="site == 'Lyon'")
    assert [note.code for note in cautions(made)] == ["spellings"]


def test_a_stratum_with_one_unit_is_warned_of_only_when_the_study_is_made():
    survey = COUPLES.assign(stratum=[0] * 36 + [1] * 4, clinic=np.arange(40) // 4)
    with pytest.warns(jf.FitWarning, match="1 stratum with a single cluster") as given:
        made = study(survey, cluster="clinic", survey_strata="stratum")
    assert len(given) == 1
    assert [note.code for note in jf.life_table(made, by="x").attrs["cautions"]].count("lonely_strata") == 1
    assert "single cluster" in " ".join(str(held("x", made).summary()).split())


@pytest.mark.slow
def test_fits_bootstraps_and_plots_do_not_repeat_the_caution_of_a_stratum_with_one_unit():
    survey = pd.concat([COUPLES] * 3).assign(stratum=[0] * 115 + [1] * 5, clinic=np.arange(120) // 5)
    with pytest.warns(jf.FitWarning, match="single cluster"):
        made = study(survey, cluster="clinic", survey_strata="stratum")
    fit = jf.fit(jf.HazardRegression("x", link="logit", baseline="constant"), made)
    fit.bootstrap(200, seed=1)
    fit.standardize({"x": [0, 1]}, cycles=2)
    fit.plot(ax=Figure().subplots())
    assert [note.code for note in fit.table().attrs["cautions"]] == ["lonely_strata"]


def test_a_caution_that_imputations_share_is_given_and_kept_once():
    coded = COUPLES.assign(time=[99, *COUPLES["time"][1:]])
    with pytest.warns(jf.FitWarning, match="is 99") as given:
        made = study(pd.concat([coded.assign(m=m) for m in (1, 2, 3)]), imputation="m", censor_at=99)
    assert len(given) == len(cautions(made)) == 1


def test_a_mended_frame_does_not_inherit_its_studys_cautions():
    with pytest.warns(jf.FitWarning, match="is 99"):
        frame = study(COUPLES.assign(time=[99, *COUPLES["time"][1:]]), censor_at=99).to_frame()
    assert cautions(study(frame[frame["time"] < 99])) == ()


def test_notes_on_what_was_left_out_read_as_a_papers_sentences():
    made = study(COUPLES.assign(x=[None, *COUPLES["x"][1:]]), censor_at=3, missing="drop")
    notes = jf.life_table(made, by="x").attrs["notes"]
    assert [note.for_paper(str.upper) for note in notes] == [
        "Follow-up was censored at 3 cycles, which ended that of 10 couples.",
        "Missing values of X left out 1 couple (1 cycle and 1 conception in all).",
    ]
