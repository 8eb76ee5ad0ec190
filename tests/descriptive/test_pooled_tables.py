"""Life tables of stacked imputations."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxfecund as jf

rng = np.random.default_rng(1)
TIME = rng.geometric(0.25, 200)
DATA = pd.DataFrame(
    {"t": np.minimum(TIME, 5), "y": TIME <= 5, "clinic": np.arange(200) % 9, "w": rng.uniform(1, 2, 200)}
)
DATA = DATA.assign(left=~DATA.y & (DATA.clinic < 4), x=rng.integers(2, size=200))
COPIES = [DATA.assign(x=np.where(DATA.index < 60, rng.integers(2, size=200), DATA.x)) for _ in range(4)]


def study(frame, **options):
    return jf.Study.from_couples(frame, time="t", event="y", **options)


def stack(copies, **options):
    rows = pd.concat([copy.assign(imp=k) for k, copy in enumerate(copies, 1)], ignore_index=True)
    return study(rows, imputation="imp", **options)


@pytest.mark.parametrize("options", [{}, {"competing": "left", "cluster": "clinic", "weights": "w"}])
def test_identical_imputations_give_the_one_table(options):
    pooled = jf.life_table(stack([DATA] * 3, **options), by="x")
    pd.testing.assert_frame_equal(pooled, jf.life_table(study(DATA, **options), by="x"))
    assert "Rubin's rules" in pooled.attrs["notes"][-1]


def rubin(chances, sizes):
    """A proportion and its limits, pooled on the scale log(-log p) with Rubin's (1987) degrees of freedom."""
    m, values = len(chances), np.log(-np.log(chances))
    within = np.mean((1 - chances) / (chances * sizes * np.log(chances) ** 2))
    between = (1 + 1 / m) * values.var(ddof=1)
    half = stats.t.isf(0.025, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
    return np.exp(-np.exp(values.mean() + np.array([0, half, -half])))


def test_the_curves_are_pooled_by_rubins_rules():
    # Nobody is censored before the end, so both curves are proportions.
    sizes = np.array([copy.x.sum() for copy in COPIES])
    conceived = np.array([copy.y[copy.x == 1].mean() for copy in COPIES])
    table = jf.life_table(stack(COPIES, competing="left"), by="x").query("x == 1")
    row = table.iloc[-1]
    assert (1 - row[["cumulative", "upper", "lower"]]).tolist() == approx(rubin(1 - conceived, sizes))
    assert row[["incidence", "incidence_lower", "incidence_upper"]].tolist() == approx(rubin(conceived, sizes))
    assert table.at_risk.iloc[0] == approx(sizes.mean())


def test_a_caution_is_given_once_and_kept():
    late = DATA[DATA.t > 1].assign(entry=1)
    with pytest.warns(jf.FitWarning, match="nobody is at risk before cycle 2") as warned:
        table = jf.life_table(stack([late] * 3, entry="entry"))
    assert len(warned) == 1 and [note.code for note in table.attrs["cautions"]] == ["late_start"]


def test_imputations_with_different_groups_are_refused():
    with pytest.raises(jf.ModelError, match="same groups"):
        jf.life_table(stack([DATA, DATA.assign(x=2 * DATA.x)]), by="x")


def test_a_curve_never_falls_where_one_imputation_has_no_conception_yet():
    first = [{"t": [1, 2, 2], "y": [1, 1, 0], "n": n} for n in ([0, 1, 99], [20, 0, 80], [20, 0, 80])]
    table = jf.life_table(stack([pd.DataFrame(rows) for rows in first], counts="n"))
    assert table.cumulative.is_monotonic_increasing and table.cumulative.between(table.lower, table.upper).all()
