"""What a formula refuses, and that it says why: bad formulas, bad data, and damaged saved terms."""

import copy
import json
import random
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.probes import columns, document, held, names, one_cycle, reopened
from scipy.special import expit

import jaxfecund as jf
from jaxfecund import DataError, ModelError

DATA = {
    "age": np.array([20.0, 25, 31, 33, 38, 44]),
    "parity": np.array([1, 0, 2, 0, 1, 2]),
    "site": pd.Categorical(list("aabbcc")),
    "same": np.full(6, 0.1),
}
STUDY = one_cycle(DATA)
MANY = [f"x{i}" for i in range(40)]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "string"),
        (["age"], "string"),
        pytest.param("a+" * 5000 + "a", "10,000", id="long"),
        ("", "'1'"),
        ("age +", "ends"),
        ("log(age", "never closed"),
        ("my age", "backticks"),
        ("time ~ age", "left-hand side"),
        ("age + (age|id)", "Random slopes"),
        ("age:(1|id)", "term of its own"),
        ("age + (1|log(id))", "must come a column"),
        (".", "Name the columns"),
        ("age^2", r"I\(age\*\*2\)"),
        ("log(age)**2", r"I\(log\(age\)\*\*2\)"),
        ("age*age", r"I\(age\*\*2\)"),
        ("2*age", r"inside I\(\)"),
        ("1/age", r"inside I\(\)"),
        ("age > 35", r"inside I\(\)"),
        ("age - menarche", r"I\(a - b\)"),
        ("(0 + site):age", "outside the brackets"),
        ("factor(x)", r"C\(x\)"),
        ("as.factor(x)", r"C\(x\)"),
        ("offset(x)", "fixed="),
        ("ns(x, 3)", "rcs"),
        ("lag(x)", "one couple into the next"),
        ("centre(x)", "Did you mean 'center'"),
        ("log(x, 10)", "log10"),
        ("poly(x, y)", "Write out a number"),
        ("C(x, 2)", "reference="),
        ("cc(month, df=4)", "period"),
        ("I(age > 35 & bmi > 30)", "brackets"),
        ("I(age - age.mean())", r"center\(x\)"),
        ("I(age - np.mean(age))", r"center\(x\)"),
        ("I(age / log(age).max())", r"center\(x\)"),
        ("pd.cut(age, 3)", "edges"),
        ("pd.qcut(age, 3)", "other rows"),
        ("I(age[0])", "not allowed"),
        ("I(age.__class__)", "not allowed"),
        ("I((age).real)", "not allowed"),
        ("np.load('x')", "not a function"),
        ("__import__('os')", "not a function"),
        ("I([x for x in age])", "cannot be read"),
        ("I(age * 'a')", "text"),
        ("I(3)", "no column"),
        ("poly(x, 1000000)", "whole number"),
        ("bs(x, df=1000000)", "whole number"),
        pytest.param("*".join(MANY), "500", id="product"),
        pytest.param(f"({'+'.join(MANY)})**40", "500", id="power"),
        pytest.param("(" * 2000 + "a" + ")" * 2000, "nested", id="brackets"),
        pytest.param("I(" + "-" * 500 + "a)", "nested", id="signs"),
    ],
)
def test_a_bad_formula_is_refused_with_its_remedy(formula, message):
    with pytest.raises(ModelError, match=message):
        jf.BetaGeometric(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(parity)", r"'log\(parity\)' is infinite or undefined in 2 rows \(1, 3\)"),
        ("center(log(parity))", r"'log\(parity\)'.* 2 rows"),
        ("I(sqrt(age - 21) > 2)", r"1 row \(0\)"),
        ("C(sqrt(age - 21) > 2)", r"1 row \(0\)"),
        ("I(age**9**9**9)", "infinite"),
        ("agee", "Did you mean 'age'"),
        ("C(same)", "only one level"),
        ("scale(same)", "every row"),
        ("poly(parity, 3)", "distinct"),
        ("rcs(parity, 7)", r"too few distinct values.*C\(parity\)"),
        ("log(site)", "is a category"),
        ("I(site == 'A')", "'a', 'b', 'c'"),
        ("I(parity == '1')", "without quotes"),
        ("I(parity & (age > 30))", "true or false"),
        ("C(site, reference='d')", "'a', 'b', 'c'"),
        ("C(parity, levels=[0, 1])", "unknown level 2"),
        ("cut(age, [20, 30, 50])", r"1 row \(0\)"),
    ],
)
def test_data_that_do_not_suit_the_formula_are_refused(formula, message):
    with pytest.raises(DataError, match=message):
        held(formula, STUDY)


def test_rows_are_named_by_their_labels():
    fit = held("log(parity)", one_cycle({"parity": [1, 2]}))
    with pytest.raises(DataError, match=r"2 rows \(v, x\)"):
        jf.loglik(fit, one_cycle(pd.DataFrame(DATA, index=list("uvwxyz"))))


def test_an_undefined_value_that_is_not_chosen_does_no_harm():
    assert columns("np.where(parity > 0, log2(parity), -1)", STUDY, DATA).iloc[:, 0].round(9).tolist() == [
        0,
        -1,
        1,
        -1,
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("site", pd.Categorical(["d"]), "unknown level 'd'.*'a', 'b', 'c'"),
        ("site", np.array([1]), "unknown level 1"),
        ("site", pd.Categorical([None]), "missing"),
        ("I(site == 'a')", pd.Categorical(["A"]), "unknown level 'A'"),
        ("C(parity)", np.array([1.5]), "unknown level 1.5.*0, 1, 2"),
        ("age", pd.Categorical(["old"]), "text"),
        ("age", np.array([np.nan]), "missing"),
        ("age", np.ones((1, 6)), "one value a row"),
        ("log(age)", np.array([-1]), "undefined"),
        ("bs(age, df=4)", np.array([45]), r"from 18\.8333 to 44\.8333"),
    ],
)
def test_new_data_that_the_fit_cannot_speak_for_are_refused(formula, new, message):
    fit, (name,) = held(formula, STUDY), (name for name in DATA if name in formula)
    with pytest.raises(DataError, match=message):
        fit.predict({name: new}, cycles=1)


@pytest.mark.parametrize("formula", ["0 + site", "site - 1"])
def test_a_baseline_cannot_be_removed(formula):
    with pytest.raises(ModelError, match="has its own"):
        jf.loglik(jf.HazardRegression(formula, baseline="cycle"), STUDY)


@pytest.mark.parametrize("formula", ["C(id)", "C(a):C(b)", "bs(id, df=300) + bs(id, df=301)"])
def test_too_many_columns_are_refused(formula):
    index = np.arange(2000)
    with pytest.raises(ModelError, match="limit is 500"):
        names(formula, one_cycle({"id": index, "a": index % 30, "b": index % 31}))


@pytest.mark.slow
def test_columns_larger_than_memory_are_refused():
    # The process is told that the machine has 10 MB, and the columns need 32.
    code = """
import os, numpy, pytest, jaxfecund as jf
study = jf.Study.from_couples({"t": 1, "a": numpy.arange(10_000) % 400}, time="t", event=True)
model, sysconf = jf.BetaGeometric("C(a)"), os.sysconf
os.sysconf = lambda name: 10**7 // sysconf("SC_PAGE_SIZE") if name == "SC_PHYS_PAGES" else sysconf(name)
with pytest.raises(jf.ModelError, match="memory"):
    jf.loglik(model, study)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths(value[key], (*path, key))


def opened(saved, terms):
    """The saved fit, with these terms in place of those of its formula."""
    return reopened(saved | {"model": saved["model"] | {"formulas": {"formula": terms}}})


@pytest.mark.slow
def test_damage_to_saved_terms_ends_in_our_errors():
    formula = (
        "site + C(parity) + scale(age) + poly(age, 2) + rcs(age, 3) + bs(age, df=4) + cr(age, 3, constraints='center')"
    )
    saved = document(held(formula, STUDY))
    terms = saved["model"]["formulas"]["formula"]
    opened(saved, terms)
    for *parents, last in list(paths(terms))[1:]:
        for junk in (..., None, "x", [], {}, [[]], {"a": 1}, float("nan"), 10**400, 10**200, -1, 0, True):
            damaged = holder = copy.deepcopy(terms)
            for key in parents:
                holder = holder[key]
            holder[last] = junk
            if junk is ...:
                del holder[last]
            with suppress(DataError, ModelError):
                # Every coefficient is 0, so the chance is 1/2 unless a column is infinite or undefined.
                chances = opened(saved, damaged).predict(DATA, cycles=1)["estimate"]
                assert chances.tolist() == pytest.approx([0.5] * 6)


def test_saved_terms_that_lost_their_levels_or_centre_are_refused():
    saved = document(held("site + center(age) + I(site == 'a')", STUDY))
    terms = saved["model"]["formulas"]["formula"]
    opened(saved, terms)
    for lost in terms["learnt"]:
        with pytest.raises(DataError):
            opened(saved, terms | {"learnt": {key: x for key, x in terms["learnt"].items() if key != lost}})


def test_the_first_saved_format_still_opens():
    path = Path(__file__).parents[1] / "output" / "saved" / "beta_geometric.json"
    terms, fit = json.loads(path.read_text())["model"]["formulas"]["formula"], jf.load(path)
    assert terms["version"] == 1
    age, values = terms["learnt"]["center(age)"]["center"] + 2, fit.params
    logit = values["Intercept"] + 2 * values["center(age)"] + values["C(site, reference='south')[T.west]"]
    found = fit.predict({"age": age, "site": "west"}, cycles=1)["estimate"].item()
    assert found == pytest.approx((1 - values["sterile"]) * expit(logit), abs=1e-14)


@pytest.mark.slow
def test_mistyped_formulas_end_in_our_errors():
    draw = random.Random(4)
    sound = [
        "C ( site , contr.treatment ( 'b' ) ) * center ( age )",
        "I ( ( age > 30 ) & ( site in [ 'a' , 'b' ] ) ) + np.where ( parity == 1 , age , 0 )",
        "rcs ( age , 3 ) + bs ( age , df = 4 , degree = 2 ) : poly ( parity , 2 )",
        "cut ( age , [ 0 , 30 , np.inf ] ) + C ( parity , { 'a' : [ 1 , 0 , 2 ] } ) - 1",
        "( cr ( age , knots = [ 30 ] ) + age.clip ( 0 , 30 ) + { parity ^ 2 } ) ** 2",
    ]
    words = [*" ".join(sound).split(), "None", "True", "`", "'", "~", ".", "\\", "1e999", "if", "else", "not", "Q"]
    for _ in range(3000):
        tokens = draw.choice(sound).split()
        start = draw.randrange(len(tokens))
        tokens[start : start + draw.randrange(3)] = draw.choices(words, k=draw.randrange(3))
        with suppress(DataError, ModelError):
            # Every coefficient is 0, so each chance is 1/2 unless a column is infinite or undefined.
            assert held(" ".join(tokens), STUDY).loglik == pytest.approx(6 * np.log(0.5))


@pytest.mark.parametrize("formula", ["log(parity)", "log(parity):I(cycle > 1)", "cut(parity, [0, 1, 2])"])
def test_an_error_in_learning_a_formula_names_the_users_rows_or_couples(formula):
    frame = pd.DataFrame({"parity": [None, 1, 0, 2, 0], "ttp": [1, 2, 3, 2, 2]}, index=list("vwxyz"))
    rows = frame.loc[frame.index.repeat(frame["ttp"])].rename_axis("id").reset_index()
    rows = rows.assign(cycle=rows.groupby("id").cumcount() + 1, event=lambda it: it["cycle"] == it["ttp"])
    by_couple = jf.Study.from_couples(frame, time="ttp", event=True, missing="drop")
    by_cycle = jf.Study.from_cycles(rows, couple="id", cycle="cycle", event="event", missing="drop")
    for study, noun in ((by_couple, "rows"), (by_cycle, "couples")):
        with pytest.raises(DataError, match=rf"2 {noun} \(x, z\)"):
            jf.fit(jf.HazardRegression(formula), study)
        with pytest.raises(DataError, match=rf"2 {noun} \(x, z\)"):
            jf.ratio_table(study, "cut(parity, [0, 1, 2])")
