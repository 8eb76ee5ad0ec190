import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from data.probes import logistic

import jaxfecund as jf
from jaxfecund.cli import main


def by_couple(why, **options):
    frame = pd.DataFrame({"t": [1, 2, 3, 4], "e": [1, 0, 0, 0], "why": why})
    return jf.Study.from_couples(frame, time="t", event="e", competing="why", **options)


def by_cycle(why, **options):
    frame = pd.DataFrame({"id": list("aaabb"), "c": [1, 2, 3, 1, 2], "e": [0, 0, 0, 0, 1], "why": why})
    frame = frame.assign(early=frame.c < 3, x=[1, 1, np.nan, 1, 1]).iloc[::-1]
    return jf.Study.from_cycles(frame, couple="id", cycle="c", event="e", competing="why", **options)


def exits(study):
    frame = study.to_frame()
    roles = frame.attrs["columns"]
    left = frame.dropna(subset=roles["competing"]) if "competing" in roles else frame[:0]
    return sorted(zip(left[roles["time"]], left["why"], strict=True))


@pytest.mark.parametrize(
    ("why", "expected"),
    [
        (["", "moved", None, "gave up"], [(2, "moved"), (4, "gave up")]),
        (["0", "moved", "0", "moved "], [(2, "moved"), (4, "moved")]),
        ([0, 1, 0, 1], [(2, "other"), (4, "other")]),
        ([False, True, False, False], [(2, "other")]),
        (["no", "Yes", "No", "yes"], [(2, "other"), (4, "other")]),
        (["N", "Y", "N", "N"], [(2, "other")]),
        ([np.nan, 2, 0, 1], [(2, "2"), (4, "1")]),
        (pd.Categorical([None, "b", "a", None], ["b", "unused", "a"]), [(2, "b"), (3, "a")]),
        ([None] * 4, []),
    ],
)
def test_a_reason_is_named_by_its_text_or_code(why, expected):
    assert exits(by_couple(why)) == expected


def test_a_reason_is_named_by_its_label():
    frame = pd.DataFrame({"t": [1, 2], "e": 0, "why": [0, 1]})
    frame.attrs["value_labels"] = {"why": {0: "still trying", 1: "moved"}}
    assert exits(jf.Study.from_couples(frame, time="t", event="e", competing="why")) == [(2, "moved")]


@pytest.mark.parametrize("why", [[0, 0, 1, 0, 0], [1, 1, 1, 0, 0]])
def test_follow_up_that_is_cut_short_has_no_exit(why):
    assert exits(by_cycle(why)) == exits(by_cycle(why, censor_at=3)) == [(3, "other")]
    assert exits(by_cycle(why, censor_at=2)) == []
    assert exits(by_cycle(why, subset="early")) == []
    assert "exit[other].Intercept" in jf.loglik(jf.Exits(logistic()), by_cycle(why, missing="drop")).names
    with pytest.raises(jf.ModelError, match="this study has none"):
        jf.loglik(jf.Exits(logistic("x")), by_cycle(why, missing="drop"))


def test_a_diary_has_its_reason_on_any_day():
    frame = pd.DataFrame({"id": 1, "c": [1, 1, 2, 2], "day": [-1, 0] * 2, "e": 0, "sex": 1, "why": [0, 0, 0, 1]})
    columns = {"couple": "id", "cycle": "c", "day": "day", "event": "e", "competing": "why"}
    assert exits(jf.Study.from_diary(frame, daily=["sex"], window=(-1, 0), **columns)) == [(2, "other")]


def test_bad_reasons_are_refused_with_their_rows():
    with pytest.raises(jf.DataError, match=r"1 row \(0\) with a conception, such as 'moved'.*leave it empty"):
        by_couple(["moved", "", "", ""])
    with pytest.raises(jf.DataError, match=r"cycles after a reason for leaving in 1 couple \(a\)"):
        by_cycle([0, 1, 0, 0, 0])
    with pytest.raises(jf.DataError, match=r"not a whole number in 1 row \(1\)"):
        by_couple([0, 0.5, 0, 0])
    with pytest.raises(jf.DataError, match="samples none who have left"):
        by_couple([0, 1, 0, 0], design="pregnancy_only")
    with pytest.warns(jf.FitWarning, match="'censored', which is taken as a reason"):
        by_couple(["", "censored", "", ""])


STATUS = pd.DataFrame({"t": [1, 1, 1, 2, 2], "e": [1, 0, 0, 1, 0], "n": [20, 10, 30, 20, 20]})
STATUS["why"] = [None, "arrêt", "en cours", None, "en cours"]
ROLES = {"time": "t", "event": "e", "counts": "n", "competing": "why"}


@pytest.mark.parametrize("options", [{}, {"censor_at": 1}, {"subset": "n > 10"}])
def test_reasons_that_leave_nobody_censored_are_refused(options):
    with pytest.raises(jf.DataError, match="'arrêt', 'en cours'.*censored="):
        jf.Study.from_couples(STATUS, **ROLES, **options)


@pytest.mark.parametrize("censored", ["en cours", ["En cours"], 2, "2", (2.0, 0)])
def test_censored_names_the_values_that_are_no_exit(censored):
    coded = STATUS.assign(why=[0, 1, 2, 0, 2])
    coded.attrs["value_labels"] = {"why": {1: "arrêt", 2: "en cours"}}
    # 20 of 100 conceive in cycle 1 and 10 leave. Of the 70% who remain, half conceive in cycle 2.
    table = jf.life_table(jf.Study.from_couples(coded, **ROLES, censored=censored))
    assert table["incidence"].iloc[-1] == pytest.approx(0.2 + 0.7 / 2)


@pytest.mark.parametrize("censored", ["", []])
def test_everybody_may_have_left_and_the_packages_own_frames_say_so(censored):
    made = jf.Study.from_couples(STATUS, **ROLES, censored=censored)
    assert jf.life_table(made)["incidence"].iloc[-1] == pytest.approx(0.2 + 0.4 / 2)
    for by, constructor in ("couple", jf.Study.from_couples), ("cycle", jf.Study.from_cycles):
        frame = made.to_frame(by)
        assert exits(constructor(frame, **frame.attrs["columns"])) == exits(made)


def test_a_subset_with_nobody_censored_is_judged_by_the_whole_table():
    frame = pd.concat([STATUS, pd.DataFrame({"t": [2], "e": 0, "n": 1})])
    assert len(exits(jf.Study.from_couples(frame, **ROLES, subset="n > 1"))) == 3


def test_a_simulated_study_may_have_nobody_censored_until_the_user_adds_a_reason():
    params = {"Intercept": -1, "exit[moved].Intercept": 0, "exit[stopped].Intercept": 0}
    drawn = jf.simulate(jf.Exits(logistic()), params, 50, seed=1)
    roles = {"time": "time", "event": "event", "competing": "competing"}
    assert drawn["competing"].notna().sum() == 50 - jf.Study.from_couples(drawn, **roles).n_events
    with pytest.raises(jf.DataError, match="censored="):
        jf.Study.from_couples(drawn.replace({"competing": {"moved": "still trying"}}), **roles)


def test_a_status_on_every_cycle():
    status = ["trying", "trying", "moved", "trying", "pregnant"]
    with pytest.raises(jf.DataError, match="censored="):
        by_cycle(status)
    assert exits(by_cycle(status, censored=["trying", "pregnant"])) == [(3, "moved")]


def test_faults_in_censored():
    with pytest.raises(jf.DataError, match="does not have. Did you mean 'en cours'"):
        jf.Study.from_couples(STATUS, **ROLES, censored="encours")
    with pytest.raises(jf.DataError, match="needs that column"):
        jf.Study.from_couples(STATUS, time="t", event="e", censored="en cours")


def test_censored_on_the_command_line(tmp_path):
    STATUS.to_csv(tmp_path / "a.csv", index=False)
    line = ["life-table", str(tmp_path / "a.csv"), *(f"--{flag}={name}" for flag, name in ROLES.items())]
    assert "--censored ''" in CliRunner().invoke(main, line).output
    for censored, incidence in ("en cours", 0.55), ("", 0.4):
        CliRunner().invoke(main, [*line, "--censored", censored, "--table", str(tmp_path / "table.csv")])
        assert pd.read_csv(tmp_path / "table.csv")["incidence"].iloc[-1] == pytest.approx(incidence)
