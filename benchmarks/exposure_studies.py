"""Scenarios of interval_coverage.py for a change of exposure, and for the interaction of two."""

import numpy as np
from scipy.special import expit
from small_studies import holds, study

import jaxfecund as jf

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def changed_exposure(rng):
    """500 couples. The log of PFOS is normal, and higher in smokers, who are 30% of them."""

    def hazard(pfos, smoker):
        return expit(-0.7 - 0.3 * pfos - 0.4 * smoker)

    def by_six(share, smoker):
        return np.average(1 - (1 - hazard(share * np.exp(0.5 * (NODES + smoker)), smoker)) ** 6, weights=WEIGHTS)

    smoker = rng.binomial(1, 0.3, 500)
    pfos = np.exp(0.5 * (rng.normal(size=500) + smoker))
    couples = study(rng.geometric(hazard(pfos, smoker)), {"pfos": pfos, "smoker": smoker})
    fit = jf.fit(jf.HazardRegression("pfos + smoker", link="logit", baseline="constant"), couples)
    asked = {"change": {"halved": {"pfos": "pfos / 2"}}, "cycles": 6}
    overall, of_smokers = fit.standardize(**asked).iloc[1], fit.standardize(**asked, by="smoker").iloc[3]
    before, after = (0.7 * by_six(share, 0) + 0.3 * by_six(share, 1) for share in (1, 0.5))
    return fit.status, {
        "a change": holds(overall, after),
        "a change, difference": holds(overall, after - before, "difference_"),
        "a change, ratio": holds(overall, after / before, "ratio_"),
        "a change among smokers": holds(of_smokers, by_six(0.5, 1)),
        "a change among smokers, difference": holds(of_smokers, by_six(0.5, 1) - by_six(1, 1), "difference_"),
    }


def interaction_of(name, rng, couples, intercept, effects):
    """Age is standard normal, and older couples more often have each exposure. About one in eight has both."""

    def hazard(a, b, age):
        return expit(intercept + effects[0] * a + effects[1] * b + effects[2] * a * b - 0.4 * age)

    age = rng.normal(size=couples)
    a, b = rng.binomial(1, expit(0.5 * age - 0.7), (2, couples))
    model = jf.HazardRegression("a * b + age", link="logit", baseline="constant")
    fit = jf.fit(model, study(rng.geometric(hazard(a, b, age)), {"a": a, "b": b, "age": age}))
    table = fit.interaction({"a": 1}, {"b": 1}, reference={"a": 0, "b": 0})
    cells = (0, 0), (1, 0), (0, 1), (1, 1)
    neither, first, second, both = (np.average(hazard(*cell, NODES), weights=WEIGHTS) for cell in cells)
    return fit.status, {
        f"{name}, RERI": holds(table.loc["reri"], (both - first - second) / neither + 1),
        f"{name}, ratio of ratios": holds(table.loc["ratio_of_ratios"], both * neither / (first * second)),
    }


def harmful_exposures(rng):
    return interaction_of("harmful exposures", rng, 500, -1.0, (-0.4, -0.3, -0.3))


def strong_exposures(rng):
    """Each nearly doubles the chance, so that RERI is far from 0 and its estimate is skewed."""
    return interaction_of("strong exposures", rng, 150, -2.2, (0.7, 0.7, 0.5))


SCENARIOS = changed_exposure, harmful_exposures, strong_exposures
