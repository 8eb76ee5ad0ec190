"""The recipes in docs/guides/sensitivity.md, run as they stand there, find the truths from which they simulate."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxfecund as jf

PAGE = Path(__file__).parents[1] / "docs" / "guides" / "sensitivity.md"

pytestmark = pytest.mark.slow


def recipe(heading):
    """The names that its code leaves, after the code that all recipes share."""
    names = {"np": np, "pd": pd, "jf": jf}
    for start in ("## Recipes", f"### {heading}"):
        exec(re.search(rf"^{start}.*?^```python\n(.*?)^```", PAGE.read_text(), re.M | re.S)[1], names)
    return names


def test_weights_for_an_exposure():
    found = recipe("Weights for an exposure")
    data, curves, ages = found["data"], found["curves"], np.linspace(22, 40, 2001)
    for smoker, row in curves.set_index("smoker").iterrows():
        truth = 1 - np.mean((1 - 0.25 * 0.7**smoker * np.exp(-0.06 * (ages - 30))) ** 6)
        own = data[data.smoker == smoker]
        assert row.cumulative == approx(np.average(own.time <= 6, weights=own.weight))
        assert row.lower < truth < row.upper
        assert not row.lower < np.mean(own.time <= 6) < row.upper


def test_a_mixture():
    found = recipe("Mixtures")
    fit, row, chemicals = found["together"], found["mixture"].iloc[0], found["chemicals"]
    total, se = fit.params[chemicals].sum(), np.sqrt(fit.cov.loc[chemicals, chemicals].sum().sum())
    assert [row.lower, row.estimate, row.upper] == approx(np.exp(total + np.array([-1.959964, 0, 1.959964]) * se))
    assert row.lower < 0.9 * 0.95 < row.upper


def test_mediation():
    def irregular(smoker, older):
        return 1 / (1 + np.exp(1.5 - 1.5 * smoker - 0.5 * older))

    def chance(smoker, cycles_as_if_smoker):
        total = 0
        for older, state in product((0, 1), (0, 1)):
            share = irregular(cycles_as_if_smoker, older)
            within_6 = 1 - (1 - 0.3 * 0.8**smoker * 0.6**state * 0.7**older) ** 6
            total += (0.4 if older else 0.6) * (share if state else 1 - share) * within_6
        return total

    found, rng = recipe("Mediation"), np.random.default_rng(1)
    truth = {"direct": chance(1, 0) - chance(0, 0), "indirect": chance(1, 1) - chance(1, 0)}
    for name, se in found["replicates"].std().items():
        assert found["mediation"][name] == approx(truth[name], abs=2 * se)
    # With 100 times the couples, the standard errors are about 0.001.
    many = pd.DataFrame(rng.binomial(1, [0.4, 0.3], (400_000, 2)), columns=["older", "smoker"])
    many["irregular"] = rng.binomial(1, irregular(many.smoker, many.older))
    many = found["followed"](many, 0.3 * 0.8**many.smoker * 0.6**many.irregular * 0.7**many.older, rng)
    assert found["effects"](many) == approx(truth, abs=0.003)


def test_a_misclassified_exposure():
    found = recipe("A misclassified exposure")
    lower, upper = np.percentile(found["ratios"], [2.5, 97.5])
    assert lower < 0.6 < upper < found["corrected"](found["data"], 1, 1)
    # Of 1,600 smokers 1/4 conceive in each of two cycles, and of 1,600 others 1/2. Exactly 80% and 5% report smoking.
    smokers, others = np.array([400, 300, 900]), np.array([800, 400, 400])
    yes = smokers * 4 // 5 + others // 20
    cells = pd.DataFrame({"reported": [1, 1, 1, 0, 0, 0], "time": [1, 2, 2] * 2, "event": [1, 1, 0] * 2})
    exact = cells.loc[cells.index.repeat([*yes, *(smokers + others - yes)])]
    assert found["corrected"](exact, 0.8, 0.95) == approx(0.5)
