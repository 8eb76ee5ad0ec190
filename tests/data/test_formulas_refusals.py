"""What a formula refuses, and that it says why: bad formulas, bad data, and damaged saved terms."""

import copy
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from jaxfecund import DataError, ModelError
from jaxfecund.data.formulas import Terms, limits, variables

DATA = {
    "age": np.array([20.0, 25, 31, 33, 38, 44]),
    "parity": np.array([1, 0, 2, 0, 1, 2]),
    "site": pd.Categorical(list("aabbcc")),
    "same": np.full(6, 0.1),
}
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
        ("age + (1|id)", "frailty"),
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
        variables(formula)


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
        ("rcs(parity, 7)", "tied"),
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
        Terms.learn(formula, DATA, 6)


def test_rows_are_named_by_their_labels():
    with pytest.raises(DataError, match=r"2 rows \(v, x\)"):
        Terms.learn("log(parity)", DATA, 6, labels=list("uvwxyz"))


def test_an_undefined_value_that_is_not_chosen_does_no_harm():
    _, (column,) = Terms.learn("np.where(parity > 0, log2(parity), -1)", DATA, 6)
    assert column.tolist() == [0, -1, 1, -1, 0, 1]


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("site", pd.Categorical(["d"]), "unknown level 'd'.*'a', 'b', 'c'"),
        ("site", np.array([1]), "unknown level 1"),
        ("site", pd.Categorical([None]), "missing"),
        ("I(site == 'a')", pd.Categorical(["A"]), "unknown level 'A'"),
        ("C(parity)", np.array([1.5]), "unknown level 1.5.*0, 1, 2"),
        ("age", pd.Categorical(["old"]), "text"),
        ("age", np.array([np.nan]), "undefined"),
        ("age", np.ones((1, 6)), "by day"),
        ("bs(age, df=4)", np.array([45]), "from 20 to 44"),
    ],
)
def test_new_data_that_the_fit_cannot_speak_for_are_refused(formula, new, message):
    terms, _ = Terms.learn(formula, DATA, 6)
    with pytest.raises(DataError, match=message):
        terms.columns({terms.variables[0]: new}, 1)


@pytest.mark.parametrize("formula", ["0 + site", "site - 1"])
def test_a_baseline_cannot_be_removed(formula):
    with pytest.raises(ModelError, match="has its own"):
        Terms.learn(formula, DATA, 6, intercept=True)


@pytest.mark.parametrize("formula", ["C(id)", "C(a):C(b)", "bs(id, df=300) + bs(id, df=301)"])
def test_too_many_columns_are_refused(formula):
    index = np.arange(2000)
    with pytest.raises(ModelError, match="limit is 500"):
        Terms.learn(formula, {"id": index, "a": index % 30, "b": index % 31}, 2000)


def test_columns_larger_than_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e7)
    with pytest.raises(ModelError, match="memory"):
        Terms.learn("C(a)", {"a": np.arange(10_000) % 400}, 10_000)


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths(value[key], (*path, key))


def test_damage_to_saved_terms_ends_in_our_errors():
    formula = (
        "site + C(parity) + scale(age) + poly(age, 2) + rcs(age, 3) + bs(age, df=4) + cr(age, 3, constraints='center')"
    )
    saved = Terms.learn(formula, DATA, 6)[0].to_json()
    for *parents, last in list(paths(saved))[1:]:
        for junk in (..., None, "x", [], {}, [[]], {"a": 1}, float("nan"), 10**400, 10**200, -1, 0, True):
            damaged = holder = copy.deepcopy(saved)
            for key in parents:
                holder = holder[key]
            holder[last] = junk
            if junk is ...:
                del holder[last]
            with suppress(DataError, ModelError):
                assert np.isfinite(Terms.from_json(damaged).columns(DATA, 6)).all()


def test_saved_terms_that_lost_their_levels_or_centre_are_refused():
    saved = Terms.learn("site + center(age) + I(site == 'a')", DATA, 6)[0].to_json()
    for lost in saved["learnt"]:
        with pytest.raises(DataError):
            Terms.from_json({**saved, "learnt": {key: x for key, x in saved["learnt"].items() if key != lost}})


def test_the_first_saved_format_still_opens():
    saved = {
        "version": 1,
        "formula": "center(age) + site",
        "names": ["center(age)", "site[T.b]"],
        "daily": [],
        "learnt": {"center(age)": {"center": 30.0, "scale": 1.0}, "site": {"levels": ["a", "b"]}},
    }
    columns = Terms.from_json(saved).columns({"age": np.array([32]), "site": np.array(["b"])}, 1)
    np.testing.assert_array_equal(columns, [[2], [1]])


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
            _, columns = Terms.learn(" ".join(tokens), DATA, 6)
            assert all(column.shape == (6,) and np.isfinite(column).all() for column in columns)
