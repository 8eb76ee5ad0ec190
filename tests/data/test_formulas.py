"""The columns of a formula, against formulaic, hand calculation and Harrell's formula."""

import json
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest

from jaxfecund.data.formulas import Terms, variables

ROWS = 120
rng = np.random.default_rng(1)
DATA = {
    "age": rng.uniform(20, 44, ROWS),
    "bmi": rng.normal(25, 3, ROWS),
    "smoker": rng.integers(0, 2, ROWS),
    "parity": rng.integers(0, 4, ROWS),
    "dose": rng.choice([0.0, 0.5, 2.0], ROWS),
    "site": pd.Categorical(rng.choice(["north", "south", "east"], ROWS), ["south", "north", "east"]),
    "pill": pd.Categorical(rng.choice(["no", "yes"], ROWS)),
    "my age": rng.uniform(20, 44, ROWS),
}
SHARED = [
    "1",
    "~ age + smoker",
    "age*smoker*bmi - age:bmi",
    "(age + smoker + bmi)**2",
    "smoker:age + bmi",
    "0 + age",
    "site - 1",
    "0 + site:pill",
    "site:pill",
    "site:pill:C(parity)",
    "site*pill*age",
    "site/age",
    "(site + pill)/age",
    "age:site + age:pill",
    "C(parity) + C(dose)",
    "C(parity, levels=[3,2,1,0])",
    'C(site, contr.treatment("east"))',
    "C(site, Treatment(reference='east'))",
    "C(site, contr.SAS) + C(parity, contr.sum)",
    "C(site, contr.helmert(scale=True)) + C(parity, contr.poly) + C(dose, contr.diff(backward=False))",
    "C(site, {'a': [1, 0, -1], 'b': [1, -2, 1]})",
    "C(np.minimum(parity, 2)) + C(age > 30)",
    "I(age**2) + log(bmi) + np.sqrt(age+1) + {age/10}",
    "I((age > 30) & (bmi < 25)) + I(site == 'east') + np.where(smoker, age, 0)",
    "center(age)*scale(bmi) + standardize(dose)",
    "I(center(age)**2) + scale(log(bmi), center=3, scale=2)",
    "poly(age, 3) + poly(bmi, 2, raw=True):site",
    "bs(age, df=5) + bs(bmi, knots=[24, 26], degree=2)",
    "bs(age, df=5, include_intercept=True)",
    "0 + cr(age, df=4)",
    "0 + cr(age, knots=[30, 33], lower_bound=25, upper_bound=40)",
    "cr(age, df=3, constraints='center')",
    "0 + cc(age, df=4, lower_bound=20, upper_bound=44)",
    "`my age` + log(`my age`)",
]
OWN = [
    "rcs(age, 4)*pill",
    "C(site, reference='east')",
    "cut(age, [20, 30, 35, np.inf])",
    "cr(age, df=2) + cr(bmi, df=3) + cc(`my age`, df=2, lower_bound=25, upper_bound=37)",
    "cc(age, df=3, lower_bound=20, upper_bound=44, constraints='center')",
    "I(site in ['east', 'north']) + I(25 < age <= 30)",
]


def matrix(columns, rows=ROWS):
    return np.array(columns, float).reshape(len(columns), rows).T


def learn(formula, **values):
    values = {name: x if isinstance(x, pd.Categorical) else np.asarray(x) for name, x in values.items()}
    return Terms.learn(formula, values, len(next(iter(values.values()))))


def assert_as_formulaic(formula):
    expected = formulaic.model_matrix(formula, pd.DataFrame(DATA), context={})
    terms, columns = Terms.learn(formula, DATA, ROWS)
    assert ["Intercept"] * terms.has_intercept + list(terms.names) == list(expected.columns), formula
    np.testing.assert_allclose(matrix(columns), expected[list(terms.names)].to_numpy(float), atol=1e-10)
    assert list(terms.term_columns) == [str(term) for term in expected.model_spec.terms if str(term) != "1"]


@pytest.mark.parametrize("formula", SHARED)
def test_names_and_columns_are_formulaics(formula):
    assert_as_formulaic(formula)


def test_random_interactions_are_coded_as_formulaic_codes_them():
    draw = np.random.default_rng(2)
    factors = ["age", "smoker", "site", "pill", "C(dose)"]
    for _ in range(40):
        terms = [draw.choice([":", "*"]).join(draw.permutation(factors)[: draw.integers(1, 4)]) for _ in range(3)]
        assert_as_formulaic(draw.choice(["", "0 + "]) + " + ".join(terms))


@pytest.mark.parametrize("formula", SHARED + OWN)
def test_one_new_row_is_that_row_of_the_study_also_after_saving(formula):
    terms, columns = Terms.learn(formula, DATA, ROWS)
    loaded = Terms.from_json(json.loads(json.dumps(terms.to_json(), allow_nan=False)))
    assert loaded == terms
    for row in (0, 7):
        new = {name: np.asarray(column)[row : row + 1] for name, column in DATA.items()}
        np.testing.assert_allclose(matrix(loaded.columns(new, 1), 1)[0], matrix(columns)[row], atol=1e-12)


@pytest.mark.parametrize("formula", [f for f in SHARED + OWN if any(x in f for x in ("s(", "cr(", "cent", "poly("))])
def test_counts_are_repeated_rows(formula):
    counts = np.random.default_rng(3).integers(0, 4, ROWS)
    index = np.repeat(np.arange(ROWS), counts)
    counted, columns = Terms.learn(formula, DATA, ROWS, counts=counts)
    repeated, expected = Terms.learn(formula, {name: x[index] for name, x in DATA.items()}, len(index))
    assert counted.differences(repeated) == []
    np.testing.assert_allclose(matrix(columns)[index], matrix(expected, len(index)), atol=1e-9)


def test_restricted_cubic_spline_by_hand():
    # Knots 0, 1, 3: (x+^3 - 1.5 (x-1)+^3 + 0.5 (x-3)+^3) / 9, which rises by 1 for each 1 beyond the last knot.
    terms, columns = learn("rcs(x, [0, 1, 3])", x=[-1, 1, 2, 3, 4, 5])
    assert terms.names == ("rcs(x, [0, 1, 3])[1]", "rcs(x, [0, 1, 3])[2]")
    np.testing.assert_allclose(columns, [[-1, 1, 2, 3, 4, 5], np.array([0, 1, 6.5, 15, 24, 33]) / 9])


@pytest.mark.parametrize("knots", [[10, 50, 90], [5, 35, 65, 95], [5, 27.5, 50, 72.5, 95], np.linspace(2.5, 97.5, 7)])
def test_knots_lie_at_harrells_quantiles(knots):
    terms, _ = learn(f"rcs(x, {len(knots)})", x=np.arange(101))
    np.testing.assert_allclose(terms.to_json()["learnt"][terms.formula]["knots"], knots)


def test_cr_beside_an_intercept_has_full_rank_and_spans_the_same():
    with_intercept = np.c_[np.ones(ROWS), matrix(Terms.learn("cr(age, df=4)", DATA, ROWS)[1])]
    without = matrix(Terms.learn("0 + cr(age, df=4)", DATA, ROWS)[1])
    assert with_intercept.shape[1] == np.linalg.matrix_rank(np.c_[with_intercept, without]) == 4


def test_cut_is_pandas_cut():
    terms, columns = Terms.learn("0 + pd.cut(parity, [-1, 0, 2, 3])", DATA, ROWS)
    expected = pd.get_dummies(pd.cut(DATA["parity"], [-1, 0, 2, 3]))
    assert [name.split(")[")[1][:-1] for name in terms.names] == [str(level) for level in expected]
    np.testing.assert_array_equal(matrix(columns), expected)


def test_a_reference_is_left_out_and_so_is_a_level_that_never_occurs():
    terms, columns = learn("C(x, reference='b')", x=pd.Categorical(list("cba"), list("zabc")))
    assert terms.names == ("C(x, reference='b')[T.a]", "C(x, reference='b')[T.c]")
    np.testing.assert_array_equal(columns, [[0, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize("study", [[0, 1], [0.0, 1.0], [False, True], pd.Categorical(["0", "1"])])
@pytest.mark.parametrize("given", [1, 1.0, True, "1", "1.0"])
def test_a_level_is_found_however_it_is_typed(study, given):
    terms, _ = learn("C(x)", x=study)
    if isinstance(study, pd.Categorical) and given == "1.0":
        return  # one text is never taken for another
    assert terms.columns({"x": pd.Categorical([given])}, 1)[0] == 1
    assert terms.columns({"x": np.array([given])}, 1)[0] == 1


def test_small_integers_do_not_overflow_and_booleans_add():
    _, columns = learn("I(x^2) + I(a + b) + a + x:y", x=np.int8([100]), y=np.int8([100]), a=[True], b=[True])
    np.testing.assert_array_equal(columns, [[10_000], [2], [1], [10_000]])


def test_daily_variables_are_evaluated_on_all_days():
    terms, columns = learn("age + center(sex) + age:sex", age=[2, 3], sex=[[0.0, 1, 1], [0, 0, 1]])
    assert terms.daily == Terms.from_json(terms.to_json()).daily == (False, True, True)
    np.testing.assert_array_equal(columns[1], [[-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]])
    np.testing.assert_array_equal(columns[2], [[0, 2, 2], [0, 0, 3]])
    np.testing.assert_array_equal(terms.columns({"age": np.array([4]), "sex": np.array([1])}, 1), [[4], [0.5], [4]])


@pytest.mark.parametrize("formula", ["rcs(x, 3)", "bs(x, df=4)", "cr(x, df=3)", "poly(x, 2)", "C(x > 30)"])
def test_a_daily_basis_is_that_of_the_flattened_days(formula):
    _, by_day = learn(formula, x=DATA["age"].reshape(-1, 6))
    np.testing.assert_allclose(np.reshape(by_day, (-1, ROWS)), learn(formula, x=DATA["age"])[1], atol=1e-12)


def test_awkward_names():
    formula = "âge + log(bmi.1) + scale(scale) + C(C) + log + I(`a b` * class * µg) + center(center)"
    names = ("âge", "bmi.1", "scale", "C", "log", "a b", "class", "µg", "center")
    assert variables(formula) == names
    terms, _ = learn(formula, **dict.fromkeys(names, [1, 2]))
    assert terms.names[1:6] == ("log(bmi.1)", "scale(scale)", "C(C)[T.2]", "log", "I(`a b` * class * µg)")


def test_differences_are_put_in_words():
    first, second = (learn("center(x) + C(g)", x=x, g=g)[0] for x, g in [([1, 3], [0, 2]), ([1, 5], [1, 2])])
    assert first != second
    assert first.differences(second) == [
        "center(x) has centre 2.0 in one and 3.0 in the other",
        "C(g) has levels 0, 2 in one and 1, 2 in the other",
    ]


def test_a_plain_formula_copies_nothing_and_needs_no_formulaic():
    assert Terms.learn("age", DATA, ROWS)[1][0] is DATA["age"]
    code = (
        "import sys, numpy; from jaxfecund.data.formulas import Terms;"
        "Terms.learn('a*b', dict.fromkeys('ab', numpy.ones(2)), 2); assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
