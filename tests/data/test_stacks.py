"""Reading imputations that are stacked in one table."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf

ORIGINAL = pd.DataFrame({"t": [1, 2, 3, 4], "y": [1, 1, 0, 1], "bmi": [20, np.nan, 30, np.nan]})
FILLED = [ORIGINAL.fillna({"bmi": bmi}) for bmi in (21, 26, 27)]


def stacked(name, copies, first):
    return pd.concat([copy.assign(**{name: k}) for k, copy in enumerate(copies, first)], ignore_index=True)


def study(frame, name, **options):
    return jf.Study.from_couples(frame, time="t", event="y", imputation=name, **options)


def imputed(found):
    frame = found.to_frame()
    return [copy["bmi"].tolist() for _, copy in frame.groupby(frame.attrs["columns"]["imputation"], observed=True)]


EXPECTED = [copy["bmi"].tolist() for copy in FILLED]


@pytest.mark.parametrize("name", [".imp", "_mi_m", "Imputation_", "copy"])
@pytest.mark.parametrize("kind", [int, float, str, "category"])
def test_copy_0_is_left_out_with_a_note(name, kind):
    found = study(stacked(name, [ORIGINAL, *FILLED], 0).astype({name: kind}), name)
    assert imputed(found) == EXPECTED
    assert (found.n_couples, found.n_events, found.n_cycles) == (4, 3, 10)
    assert "3 imputations" in repr(found) and "before imputing, is left out (4 rows)" in repr(found)


@pytest.mark.parametrize("numbers", [["original", "a", "b", "c"], [1, 2, 3, 4], [-1, 0, 1, 2], [99, 1, 2, 3]])
def test_the_incomplete_copy_is_left_out_under_any_number(numbers):
    frame = pd.concat(copy.assign(m=m) for m, copy in zip(numbers, [ORIGINAL, *FILLED], strict=True))
    found = study(frame, "m", missing="drop")
    assert imputed(found) == EXPECTED and "before imputing, is left out (4 rows)" in repr(found)


def test_a_variable_that_applies_only_to_some_marks_no_copy_as_incomplete():
    copies = [pd.concat([FILLED[0]] * 25).assign(cigarettes=[np.nan] * n + [5] * (100 - n)) for n in (60, 60, 64)]
    assert "3 imputations" in repr(study(stacked("m", copies, 1), "m"))


def test_an_identifier_is_not_the_number_of_an_imputation():
    once = FILLED[0].assign(id=list("abcd"))
    for frame in once, stacked("m", [once] * 5, 1):
        with pytest.raises(jf.DataError, match="identifies couples and not imputations"):
            study(frame, "id")
    cycles = study(once, None).to_frame("cycle")
    with pytest.raises(jf.DataError, match="identifies couples and not imputations"):
        jf.Study.from_cycles(cycles, **cycles.attrs["columns"], imputation="id")


def test_sas_has_no_copy_0_and_rows_may_be_interleaved():
    found = study(stacked("_Imputation_", FILLED, 1).sort_values(["t", "bmi"], ascending=[True, False]), "_Imputation_")
    assert imputed(found) == EXPECTED and "left out" not in repr(found)


def test_imputations_that_count_from_0_are_all_kept():
    found = study(stacked("draw", FILLED, 0), "draw")
    assert imputed(found) == EXPECTED and "taken as an imputation" in repr(found)


def test_statas_mlong_repeats_only_the_incomplete_rows():
    copies = [ORIGINAL.assign(_mi_miss=[0, 1, 0, 1]), *(copy.iloc[[1, 3]] for copy in FILLED)]
    frame = stacked("_mi_m", [copy.assign(_mi_id=copy.index + 1) for copy in copies], 0)
    assert imputed(study(frame, "_mi_m")) == EXPECTED
    with pytest.raises(jf.DataError, match="mi convert flong"):
        study(frame.drop(columns="_mi_id"), "_mi_m")


def test_a_stratum_of_an_imputed_variable_and_the_frame():
    found = study(stacked(".imp", [ORIGINAL, *FILLED], 0), ".imp", subset="bmi > 25")
    assert found.n_couples == pytest.approx((1 + 3 + 3) / 3)
    frame = found.to_frame()
    assert frame[".imp"].tolist() == [1, 2, 2, 2, 3, 3, 3] and frame.attrs["columns"]["imputation"] == ".imp"
    assert imputed(pickle.loads(pickle.dumps(found))) == [[30], [26, 30, 26], [27, 30, 27]]


def test_faults_in_a_stack():
    frame = stacked(".imp", [ORIGINAL, *FILLED], 0)
    with pytest.raises(jf.DataError, match="numbers 1 imputation,"):
        study(frame[:8], ".imp")
    with pytest.raises(jf.DataError, match="belong to no imputation"):
        study(frame.replace({".imp": {2: np.nan}}), ".imp")
    with pytest.raises(jf.DataError, match=r"In imputation 2: column 't' is 0 in 1 row \(9\)"):
        study(frame.assign(t=frame["t"].where(frame.index != 9, 0)), ".imp")


def test_a_file_cut_short_gets_a_warning_and_a_stratum_chosen_beforehand_does_not():
    frame = stacked(".imp", [pd.concat([FILLED[0]] * 100)] * 3, 1)
    with pytest.warns(jf.FitWarning, match="from 200 to 400 couples"):
        study(frame[:-200], ".imp")
    assert study(frame[np.random.default_rng(0).random(len(frame)) < 0.5], ".imp").n_couples == pytest.approx(
        200, abs=30
    )


@pytest.mark.parametrize(
    "analysis",
    [
        lambda it: jf.log_rank(it, by="bmi"),
        lambda it: jf.pearl.index(it, unit="cycle"),
        lambda it: jf.moment_estimates(it, method="tail"),
        lambda it: jf.compare_treatments(it, treatment="bmi"),
        lambda it: jf.loglik(jf.BetaGeometric(), it),
        lambda it: jf.argmax(jf.BetaGeometric(), it),
        lambda it: jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6}).predict(history=it),
    ],
)
def test_what_does_not_pool_refuses_a_stack(analysis):
    with pytest.raises(jf.ModelError, match="stack of 3 imputations"):
        analysis(study(stacked("imp", FILLED, 1), "imp"))
