"""Factors that a caller evaluates, as R does. Each fit is compared with one whose formula is plain text."""

import json
import threading

import numpy as np
import pandas as pd
import pytest

import jaxfecund as jf
from jaxfecund.formulas import Basis, supply


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(1)
    wait = rng.geometric(0.25, 300)
    columns = {"age": rng.uniform(20, 40, 300), "site": rng.choice(["east", "west"], 300)}
    frame = pd.DataFrame(columns | {"cycles": np.minimum(wait, 6), "pregnant": wait <= 6})
    return jf.Study.from_couples(frame, time="cycles", event="pregnant")


def on_main_thread(function):
    def checked(values):
        assert threading.current_thread() is threading.main_thread()
        return function(values)

    return checked


def learn_parabola(values, counts):
    centre = np.average(values["age"], weights=counts)
    powers = on_main_thread(lambda new: (new["age"][:, None] - centre) ** [1, 2])
    return Basis(f"about {centre}", powers, ["1", "2"])


def learn_late(values, counts):
    return Basis("after 2", on_main_thread(lambda new: new["cycle"] > 2), ["yes"], ["no", "yes"], [[0], [1]])


@pytest.fixture(scope="module")
def fits(study):
    formula = f"{supply('parabola', ['age'], learn_parabola)} + site * {supply('late', ['cycle'], learn_late)}"
    native = "center(age) + I(center(age)**2) + site * I(cycle > 2)"
    return [jf.fit(jf.HazardRegression(it, link="logit", baseline="constant"), study) for it in (formula, native)]


def test_the_caller_names_the_columns_and_a_curve_has_no_ratios(fits):
    supplied, native = fits
    names = ["Intercept", "parabola1", "parabola2", "site[T.west]", "lateyes", "site[T.west]:lateyes"]
    assert list(supplied.params.index) == names
    assert supplied.params.to_numpy() == pytest.approx(native.params.to_numpy())
    assert supplied.table()["ratio"].isna().tolist()[1:] == [True, True, False, False, False]
    assert "parabola + site * late" in str(supplied.summary())


def test_questions_evaluate_the_factors_again(fits):
    for ask in (
        lambda fit: fit.standardize({"age": [25, 35]}, cycles=4)["estimate"].to_numpy(),
        lambda fit: fit.wald_test("age", nonlinear=True).statistic,
    ):
        assert ask(fits[0]) == pytest.approx(ask(fits[1]))


@pytest.mark.slow
def test_a_bootstrap_calls_the_caller_only_on_the_main_thread(fits):
    supplied, native = (fit.bootstrap(8, seed=1, kind="parametric").params.to_numpy() for fit in fits)
    assert supplied == pytest.approx(native, abs=1e-5)


def test_a_file_neither_holds_a_supplied_factor_nor_calls_one(fits, tmp_path):
    from jaxfecund.output.saved import checksum

    path = tmp_path / "fit.json"
    with pytest.raises(jf.ModelError, match="holds no code"):
        fits[0].save(path)
    calls = []
    spelling = supply("spy", ["age"], lambda *arguments: calls.append(arguments))
    fits[1].save(path)
    document = json.loads(path.read_text())
    document["model"]["arguments"]["formula"] = spelling
    document["model"]["formulas"]["formula"] |= {"formula": spelling, "learnt": {spelling: {"basis": "spy"}}}
    path.write_text(json.dumps(document | {"checksum": checksum(document)}))
    with pytest.raises(jf.DataError, match="damaged"):
        jf.load(path)
    assert not calls
