"""The columns of a formula, against formulaic, hand calculation and Harrell's formula."""

import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from data.probes import UNIT, columns, document, held, names, one_cycle, predictor, reopened
from scipy.special import log_expit

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore:.*Every parameter is fixed, but the centres")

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
    "years": rng.permutation(20 + np.arange(ROWS) % 25),  # a scale with no gap, whose ends a spline keeps as bounds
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
    "bs(years, df=5) + bs(bmi, knots=[24, 26], degree=2, lower_bound=10, upper_bound=40)",
    "bs(years, df=5, include_intercept=True)",
    "0 + cr(years, df=4)",
    "0 + cr(age, knots=[30, 33], lower_bound=25, upper_bound=40)",
    "cr(years, df=3, constraints='center')",
    "0 + cc(age, df=4, lower_bound=20, upper_bound=44)",
    "`my age` + log(`my age`)",
]
OWN = [
    "rcs(age, 4)*pill",
    "bs(age, df=5) + cr(bmi, df=3, constraints='center')",
    "C(site, reference='east')",
    "cut(age, [20, 30, 35, np.inf])",
    "cr(age, df=2) + cr(bmi, df=3) + cc(`my age`, df=2, lower_bound=25, upper_bound=37)",
    "cc(age, df=3, lower_bound=20, upper_bound=44, constraints='center')",
    "I(site in ['east', 'north']) + I(25 < age <= 30)",
]
FRAME = pd.DataFrame(DATA)
STUDY = one_cycle(FRAME)


def mixed(formula, study=STUDY, **options):
    """The fit with a different coefficient for each column, so that a fault in any shows in the linear predictor."""
    own = names(formula, study)
    sizes = np.random.default_rng(0).uniform(1, 2, len(own)) * (-1) ** np.arange(len(own))
    return held(formula, study, dict(zip(own, UNIT * sizes, strict=True)), **options)


def own_columns(formula, **data):
    return columns(formula, one_cycle(data), data)


def diary(**data):
    """One cycle of each couple, with intercourse on every day. `x` has a list for each, of its days up to day 0."""
    first = 1 - len(data["x"][0])
    frame = pd.DataFrame(data).assign(day=[range(first, 1)] * len(data["x"])).explode(["x", "day"])
    frame = frame.infer_objects().reset_index(names="id").assign(cycle=1, e=1, sex=1)
    roles = {"couple": "id", "cycle": "cycle", "day": "day", "event": "e"}
    return jf.Study.from_diary(frame, daily=["x", "sex"], window=(first, 0), **roles)


def daily_columns(formula, study, newdata, saved=False):
    """As `columns`, but through a model that has a parameter for each day of a daily column."""
    model, found = jf.GammaFrailty(formula, days="sex"), {}
    acts = [name for name in names(model, study) if name.startswith("sex[")]
    newdata = pd.DataFrame(newdata).assign(**dict.fromkeys(acts, 1))
    for name in names(model, study):
        if name not in ("Intercept", "variance", *acts):
            fit = held(model, study, {name: UNIT})
            chance = (reopened(document(fit)) if saved else fit).predict(newdata, cycles=1)["estimate"]
            found[name] = np.log(-np.log1p(-chance)) / UNIT
    return pd.DataFrame(found)


def assert_as_formulaic(formula):
    expected = formulaic.model_matrix(formula, FRAME, context={})
    terms = {str(term): places for term, places in expected.model_spec.term_indices.items() if str(term) != "1"}
    # A prior for a term goes to each of its columns, so these SDs show which columns each term has.
    fit = mixed(formula, penalty={term: k for k, term in enumerate(terms, 1)} or None)
    assert list(fit.params.index) == list(expected.columns), formula
    by_formulaic = expected.to_numpy(float) @ fit.params.to_numpy()
    np.testing.assert_allclose(predictor(fit, FRAME), by_formulaic / UNIT, rtol=0, atol=1e-10)
    assert fit.loglik == pytest.approx(log_expit(by_formulaic).sum(), abs=1e-11)
    priors = {expected.columns[place]: k for k, places in enumerate(terms.values(), 1) for place in places}
    assert (document(fit).get("penalty") or {}) == priors


@pytest.mark.parametrize("formula", SHARED)
def test_names_and_columns_are_formulaics(formula):
    assert_as_formulaic(formula)


@pytest.mark.slow
def test_random_interactions_are_coded_as_formulaic_codes_them():
    draw = np.random.default_rng(2)
    factors = ["age", "smoker", "site", "pill", "C(dose)"]
    for _ in range(40):
        terms = [draw.choice([":", "*"]).join(draw.permutation(factors)[: draw.integers(1, 4)]) for _ in range(3)]
        assert_as_formulaic(draw.choice(["", "0 + "]) + " + ".join(terms))


@pytest.mark.parametrize("formula", SHARED + OWN)
def test_one_new_row_is_that_row_of_the_study_also_after_saving(formula):
    fit = mixed(formula)
    loaded, whole = reopened(document(fit)), predictor(fit, FRAME)
    assert document(loaded)["model"] == document(fit)["model"]
    assert fit.loglik == pytest.approx(log_expit(UNIT * whole).sum(), abs=1e-11)
    for row in (0, 7):
        new = {name: np.asarray(column)[row : row + 1] for name, column in DATA.items()}
        np.testing.assert_allclose(predictor(loaded, new), whole[row], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("formula", [f for f in SHARED + OWN if any(x in f for x in ("s(", "cr(", "cent", "poly("))])
def test_counts_are_repeated_rows(formula):
    counts = np.random.default_rng(3).integers(0, 4, ROWS)
    rows = FRAME.loc[FRAME.index.repeat(counts)]
    counted, repeated = mixed(formula, one_cycle(FRAME.assign(n=counts), counts="n")), mixed(formula, one_cycle(rows))
    jf.pool([counted, repeated])  # which refuses fits whose knots, centres or levels differ
    np.testing.assert_allclose(predictor(counted, rows), predictor(repeated, rows), rtol=0, atol=1e-9)


@pytest.mark.parametrize("formula", ["bs(x, df=4)", "cr(x, df=3, constraints='center')"])
def test_a_splines_bounds_lie_beyond_the_extreme_values_which_are_not_saved(formula):
    # The mean is 30 and the mean absolute deviation 6, so bounds are a multiple of 3 away from 30.
    x = [21.125, 24.5, 26.375, 30, 31.25, 46.75]
    fit = held(formula, one_cycle({"x": x}))
    assert (fit.knots["x"][0], fit.knots["x"][-1]) == pytest.approx((21, 48))
    assert "21.125" not in str(document(fit)) and "46.75" not in str(document(fit))


@pytest.mark.parametrize("formula", ["bs(x, df=4)", "cr(x, df=3, constraints='center')"])
def test_a_splines_columns_do_not_depend_on_origin_or_unit(formula):
    np.testing.assert_allclose(
        own_columns(formula, x=DATA["bmi"]), own_columns(formula, x=1000 + 0.37 * DATA["bmi"]), atol=1e-9
    )


def test_a_b_spline_spans_the_curves_of_one_that_is_bounded_by_the_extremes():
    ours = np.c_[np.ones(ROWS), columns("bs(bmi, df=5)", STUDY, FRAME)]
    theirs = formulaic.model_matrix("bs(bmi, df=5)", FRAME).to_numpy(float)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)


def test_a_backslash_or_a_number_beside_a_keyword_gives_no_warning_from_python(recwarn):
    found = own_columns(r"I(x > 1and x < 3) + I(site == 'a\d')", x=[1, 2, 3], site=["a\\d", "b", "b"])
    np.testing.assert_allclose(found.T, [[0, 1, 0], [1, 0, 0]], atol=1e-9)
    assert not recwarn


def test_restricted_cubic_spline_by_hand():
    # Knots 0, 1, 3: (x+^3 - 1.5 (x-1)+^3 + 0.5 (x-3)+^3) / 9, which rises by 1 for each 1 beyond the last knot.
    found = own_columns("rcs(x, [0, 1, 3])", x=[-1, 1, 2, 3, 4, 5])
    assert list(found) == ["rcs(x, [0, 1, 3])[1]", "rcs(x, [0, 1, 3])[2]"]
    np.testing.assert_allclose(found.T, [[-1, 1, 2, 3, 4, 5], np.array([0, 1, 6.5, 15, 24, 33]) / 9])


@pytest.mark.parametrize("knots", [[10, 50, 90], [5, 35, 65, 95], [5, 27.5, 50, 72.5, 95], np.linspace(2.5, 97.5, 7)])
def test_knots_lie_at_harrells_quantiles(knots):
    np.testing.assert_allclose(held(f"rcs(x, {len(knots)})", one_cycle({"x": np.arange(101)})).knots["x"], knots)


def test_cr_beside_an_intercept_has_full_rank_and_spans_the_same():
    with_intercept = np.c_[np.ones(ROWS), columns("cr(age, df=4)", STUDY, FRAME)]
    without = columns("0 + cr(age, df=4)", STUDY, FRAME)
    assert with_intercept.shape[1] == np.linalg.matrix_rank(np.c_[with_intercept, without], tol=1e-10) == 4


def test_cut_is_pandas_cut():
    found = columns("0 + pd.cut(parity, [-1, 0, 2, 3])", STUDY, FRAME)
    expected = pd.get_dummies(pd.cut(DATA["parity"], [-1, 0, 2, 3]))
    assert [name.split(")[")[1][:-1] for name in found] == [str(level) for level in expected]
    np.testing.assert_array_equal(found.round(9), expected)


def test_a_reference_is_left_out_and_so_is_a_level_that_never_occurs():
    found = own_columns("C(x, reference='b')", x=pd.Categorical(list("cba"), list("zabc")))
    assert found.round(9).to_dict("list") == {
        "C(x, reference='b')[T.a]": [0, 0, 1],
        "C(x, reference='b')[T.c]": [1, 0, 0],
    }


@pytest.mark.parametrize("study", [[0, 1], [0.0, 1.0], [False, True], pd.Categorical(["0", "1"])])
@pytest.mark.parametrize("given", [1, 1.0, True, "1", "1.0"])
def test_a_level_is_found_however_it_is_typed(study, given):
    if isinstance(study, pd.Categorical) and given == "1.0":
        return  # one text is never taken for another
    for new in (pd.Categorical([given]), np.array([given])):
        assert columns("C(x)", one_cycle({"x": study}), {"x": new}).round(9).to_numpy().tolist() == [[1]]


def test_small_integers_do_not_overflow_and_booleans_add():
    study = one_cycle({"x": np.int8([100]), "y": np.int8([100]), "a": [True], "b": [True]})
    formula = "I(x^2) + I(a + b) + a + x:y"
    for name, value in zip(names(formula, study)[1:], [10_000, 2, 1, 10_000], strict=True):
        assert held(formula, study, {name: 1 / value}).loglik == pytest.approx(log_expit(1), abs=1e-14)


@pytest.mark.parametrize("saved", [False, True])
def test_daily_variables_are_evaluated_on_all_days(saved):
    formula, data = "age + center(x) + age:x", {"age": [2, 3], "x": [[0.0, 1, 1], [0, 0, 1]]}
    found = daily_columns(formula, diary(**data), data, saved).round(9)
    assert list(found) == ["age", *(f"{term}[{day}]" for term in ("center(x)", "age:x") for day in (-2, -1, 0))]
    assert found.to_numpy().tolist() == [[2, -0.5, 0.5, 0.5, 0, 2, 2], [3, -0.5, -0.5, 0.5, 0, 0, 3]]
    steady = daily_columns(formula, diary(**data), {"age": [4], "x": [1]}, saved).round(9)
    assert steady.to_numpy().tolist() == [[4, 0.5, 0.5, 0.5, 4, 4, 4]]


@pytest.mark.parametrize("formula", ["rcs(x, 3)", "bs(x, df=4)", "cr(x, df=3)", "poly(x, 2)", "C(x > 30)"])
def test_a_daily_basis_is_that_of_the_flattened_days(formula):
    days = DATA["age"].reshape(-1, 2).tolist()
    by_day, flat = daily_columns(formula, diary(x=days), {"x": days}), own_columns(formula, x=DATA["age"])
    for name in flat:
        np.testing.assert_allclose(by_day[[f"{name}[-1]", f"{name}[0]"]].to_numpy().ravel(), flat[name], atol=1e-12)


def test_awkward_names():
    formula = "âge + log(bmi.1) + scale(scale) + C(C) + log + I(`a b` * class * µg) + center(center)"
    frame = pd.DataFrame(dict.fromkeys(("âge", "bmi.1", "scale", "C", "log", "a b", "class", "µg", "center"), [1, 2]))
    found = names(formula, one_cycle(frame))
    assert found[2:7] == ["log(bmi.1)", "scale(scale)", "C(C)[T.2]", "log", "I(`a b` * class * µg)"]
    assert list(held(formula, one_cycle(frame)).predict(cycles=1))[:9] == list(frame)


def test_differences_are_put_in_words():
    fits = [held("center(x) + C(g)", one_cycle({"x": x, "g": g})) for x, g in [([1, 3], [0, 2]), ([1, 5], [1, 2])]]
    with pytest.raises(jf.ModelError) as refusal:
        jf.pool(fits)
    assert (
        "center(x) has centre 2.0 in one and 3.0 in the other; C(g) has levels 0, 2 in one and 1, 2 in the other"
        in str(refusal.value)
    )


@pytest.mark.slow
def test_a_plain_formula_needs_no_formulaic():
    code = (
        "import sys, jaxfecund as jf;"
        "study = jf.Study.from_couples(dict.fromkeys('abt', [1, 2]), time='t', event=True);"
        "jf.loglik(jf.BetaGeometric('a*b'), study); assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


TIED = {
    "mostly none": np.r_[np.zeros(80), 1:41],
    "nearly all none": np.r_[np.zeros(114), 1:7],
    "mostly at the limit": np.r_[1:41, np.full(80, 41.0)],
    "mostly 28 days": np.r_[8:28, np.full(80, 28.0), 29:49],
    "a short scale": np.repeat(np.arange(6.0), [70, 30, 12, 4, 3, 1]),
    "equal but for rounding": np.r_[np.linspace(0, 0.2, 40), np.full(40, 0.3), np.full(40, 0.1 + 0.2)],
}


@pytest.mark.parametrize("spline", ["rcs(x, 4)", "rcs(x, 5)", "bs(x, df=5)", "bs(x, df=3, degree=1)", "cr(x, df=4)"])
@pytest.mark.parametrize("shape", TIED)
def test_a_spline_of_a_covariate_with_many_ties_has_all_its_degrees_of_freedom(shape, spline):
    x = TIED[shape]
    study = one_cycle({"x": x})
    basis = columns(spline, study, {"x": np.unique(x)}).assign(intercept=1.0)
    assert np.linalg.matrix_rank(basis, tol=1e-7) == basis.shape[1]
    values, counts = np.unique(x, return_counts=True)
    counted = one_cycle({"x": values[::-1], "n": counts[::-1]}, counts="n")
    assert held(spline, counted).knots["x"] == pytest.approx(held(spline, study).knots["x"])


def test_a_tied_value_takes_one_knot_and_the_others_are_spread_over_the_rest():
    # The quartiles of the 41 drinkers are 11 and 31.
    assert held("rcs(x, 3)", one_cycle({"x": np.r_[np.zeros(80), 1:42]})).knots["x"] == [0, 11, 31]
