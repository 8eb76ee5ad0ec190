"""Seeing how a study or a formula was read, through fits whose coefficients are all given.

Such a fit makes no search. Its model is a logistic regression, so the logit of a predicted chance is the row of the
design matrix times the coefficients.
"""

import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from saved_files import signed
from scipy.special import logit

import jaxfecund as jf

# Coefficients are multiples of this, so that the logit stays near 0, where it can be recovered to the last digits.
UNIT = 2.0**-10


def logistic(formula="1"):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def one_cycle(data, **options):
    """A study in which each row is a couple who conceived in the first cycle."""
    return jf.Study.from_couples(pd.DataFrame(data).assign(ttp=1), time="ttp", event=True, **options)


def model_of(formula):
    return logistic(formula) if isinstance(formula, str) else formula


def names(formula, study):
    return list(jf.loglik(model_of(formula), study).names)


def held(formula, study, coefficients=None, **options):
    """The fit with these coefficients, by name. The others are 0, which alone give a chance of 1/2 in every cycle.

    A model may stand in place of the formula.
    """
    fixed = dict.fromkeys(names(formula, study), 0.0) | (coefficients or {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Every parameter is fixed, but the centres")
        return jf.fit(model_of(formula), study, fixed=fixed, **options)


def predictor(fit, newdata):
    """The linear predictor of each row, in multiples of `UNIT`."""
    return logit(fit.predict(newdata, cycles=1)["estimate"].to_numpy()) / UNIT


def columns(formula, study, newdata):
    """The formula's columns for new data, by name and without the intercept."""
    own = [name for name in names(formula, study) if name != "Intercept"]
    return pd.DataFrame({name: predictor(held(formula, study, {name: UNIT}), newdata) for name in own})


def document(fit):
    """The content of its saved file."""
    with TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.json"))
        return json.loads(path.read_text(encoding="utf-8"))


def fingerprint(study):
    """The digest by which saved fits are known to be of the same couples."""
    return document(held("1", study))["study"]["fingerprint"]


def reopened(saved):
    """The fit in a saved file with this content."""
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "When this model was fitted: Every parameter is fixed")
        (path := Path(folder, "fit.json")).write_text(json.dumps(signed(saved)))
        return jf.load(path)


def told(fit):
    """Its summary, on one line."""
    return " ".join(str(fit.summary()).split())
