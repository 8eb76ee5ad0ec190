"""A fit with groups says the same after it has been saved and opened."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from groups.registry import FORMULA, fitted, imputed, logit, registry, study_of
from matplotlib.figure import Figure
from saved_files import signed

import jaxfecund as jf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")]
KEPT = Path(__file__).with_name("clinics.4.json")  # `fitted()`, as the first release with groups saved it
WITH_DONORS = registry().assign(time=lambda it: np.minimum(it.time + it.donor % 4, 6))  # who differ
COUPLE = {"older": 0, "policy": 1}


def answers(fit):
    tables = [fit.table(), fit.group_effects("clinic"), fit.predict(COUPLE, 6)]
    tables.append(fit.predict(COUPLE | {"clinic": ["Site 001", "Site 003"]}, 6))
    for kind in ("groups", "funnel"):
        ax = fit.plot(kind, group="clinic", ax=Figure().add_subplot())
        drawn = [line.get_xydata() for line in ax.lines] + [ax.collections[-1].get_offsets()]
        tables.append(pd.DataFrame(np.vstack(drawn)))
    return tables


def assert_same(first, second, tolerance=1e-9):
    for ours, theirs in zip(answers(first), answers(second), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("formula", "study"),
    [(FORMULA, study_of(registry())), (FORMULA, imputed()), (f"{FORMULA} + (1 | donor)", study_of(WITH_DONORS))],
    ids=["plain", "pooled", "crossed"],
)
def test_a_loaded_fit_gives_the_same_answers(formula, study, tmp_path):
    fit, path = jf.fit(logit(formula), study), tmp_path / "fit.json"
    fit.save(path)
    assert json.loads(path.read_text())["version"] == 4
    assert_same(fit, jf.load(path, study=study))
    jf.load(path).save(path)
    assert_same(fit, jf.load(path))
    assert str(jf.load(path).summary()) == str(fit.summary())


def test_the_kept_file_still_opens():
    assert_same(fitted(), jf.load(KEPT), 1e-4)
    assert_same(fitted(), jf.load(KEPT, study=study_of(registry())), 1e-4)


def test_a_study_whose_clinics_have_exchanged_names_is_another():
    exchanged = registry().replace({"Site 001": "Site 003", "Site 003": "Site 001"})
    with pytest.raises(jf.DataError, match="not the study"):
        jf.load(KEPT, study=study_of(exchanged))


def test_given_values_are_saved_without_levels(tmp_path):
    given = jf.from_params(logit(), fitted().params)
    given.save(tmp_path / "given.json")
    pd.testing.assert_frame_equal(jf.load(tmp_path / "given.json").predict(COUPLE), given.predict(COUPLE))


@pytest.mark.parametrize(
    "damage",
    [
        lambda groups: groups.clear(),
        lambda groups: groups[0]["effects"].pop(),
        lambda groups: groups[0]["slopes"].pop("older"),
        lambda groups: groups[0]["between"]["older"].pop(),
        lambda groups: groups[0].update(levels=["same"] * 12),
        lambda groups: groups[0].update(name="donor"),
    ],
)
def test_groups_that_disagree_with_the_rest_are_damage(damage, tmp_path):
    document = json.loads(KEPT.read_text())
    damage(document["groups"])
    (tmp_path / "fit.json").write_text(json.dumps(signed(document)))
    with pytest.raises(jf.DataError, match="damaged"):
        jf.load(tmp_path / "fit.json")
