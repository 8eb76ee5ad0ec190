"""What a program or a saved fit from a release relies on. Anything may be added to it, and nothing taken away."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import interface, saved_fits

import jaxfecund as jf

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Changed on purpose: `method` has a better default. `kind` may still be given by name, though no signature shows it.
CHANGED = {
    "fit.conf_int": ["method"],
    "pool().conf_int": ["method"],
    "fit.plot": ["kind"],
    "pool().plot": ["kind"],
}

# New advice may be given on an old analysis. Its numbers may not move.
pytestmark = pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")


def recorded(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text())


def broken_arguments(old, new):
    """The arguments by which a call that suited the old signature would fail, or mean something else."""
    places = {argument["name"]: place for place, argument in enumerate(new)}
    broken = []
    for place, before in enumerate(old):
        if before["name"] not in places:
            broken.append(before["name"])
            continue
        now = new[places[before["name"]]]
        same_kind = now["kind"] in (before["kind"], "POSITIONAL_OR_KEYWORD")
        same_place = before["kind"] not in POSITIONAL or places[before["name"]] == place
        same_default = "default" not in before or now.get("default") == before["default"]
        if not (same_kind and same_place and same_default):
            broken.append(before["name"])
    known = {argument["name"] for argument in old}
    required = [it["name"] for it in new if "default" not in it and not it["kind"].startswith("VAR_")]
    return broken + [name for name in required if name not in known]


def assert_same(found, expected, tolerance):
    expected = pd.DataFrame(**expected)
    assert list(found.index) == list(expected.index)
    for column in expected:
        np.testing.assert_allclose(found[column], expected[column], rtol=tolerance, atol=tolerance, err_msg=column)


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, extra=None, *, more=0, c=2: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=5, *, c=2: 0, ["b"]),
        (lambda a, extra=None, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda renamed, b=1, *, c=2: 0, ["a", "renamed"]),
    ],
)
def test_a_signature_may_grow_but_not_change(later, broken):
    assert broken_arguments(interface.signature(lambda a, b=1, *, c=2: 0), interface.signature(later)) == broken


@pytest.mark.slow
def test_every_name_and_signature_is_kept():
    old, new = recorded("python"), interface.python_interface()
    assert [name for name in old if name not in new] == []
    broken = {name: broken_arguments(old[name], new[name]) for name in old if old[name] is not None}
    assert {name: arguments for name, arguments in broken.items() if arguments} == CHANGED


def test_every_command_and_flag_is_kept():
    old, new = recorded("command_line"), interface.command_line()
    assert [name for name in old if name not in new] == []
    for name, before in old.items():
        now = new[name]
        assert (now["default"], now["alone"]) == (before["default"], before["alone"]), name
        assert before["required"] or not now["required"], name
        assert now["repeats"] or not before["repeats"], name
        assert not now["choices"] or (before["choices"] and set(before["choices"]) <= set(now["choices"])), name


@pytest.mark.parametrize("name", saved_fits.CASES)
def test_a_saved_fit_opens_alone(name):
    fit, expected = jf.load(saved_fits.SAVED / f"{name}.json"), recorded("saved_fits")[name]
    assert fit.model == saved_fits.CASES[name][0]
    for key, found in saved_fits.figures(fit).items():
        assert_same(found, expected[key], tolerance=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", saved_fits.CASES)
def test_a_saved_fit_opens_with_its_study(name):
    fit = jf.load(saved_fits.SAVED / f"{name}.json", study=saved_fits.CASES[name][1]())
    for key, found in saved_fits.figures(fit, with_data=True).items():
        assert_same(found, recorded("saved_fits")[name][key], tolerance=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", saved_fits.CASES)
def test_a_new_fit_has_the_saved_names_and_estimates(name):
    model, study = saved_fits.CASES[name]
    estimates = pd.DataFrame(**recorded("saved_fits")[name]["table"])["estimate"]
    found = jf.fit(model, study()).params
    if name in ("b_spline", "natural_spline"):  # whose bounds were the extreme ages, and are now rounded outward
        lower, *_, upper = jf.load(saved_fits.SAVED / f"{name}.json").knots["age"]
        bounded = replace(model, formula=model.formula.replace(")", f", lower_bound={lower}, upper_bound={upper})", 1))
        found = jf.fit(bounded, study()).params.set_axis(found.index)
    pd.testing.assert_series_equal(found, estimates, check_names=False, check_index_type=False, rtol=1e-5, atol=1e-5)
