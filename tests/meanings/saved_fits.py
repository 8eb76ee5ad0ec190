"""The fits in `saved/`. Run as a script with a format's number, this writes those that have no file yet.

Format 1's were written by release 0.1.0, from studies that it misread. Files are never written again.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from meanings.made_up import SCHOOLS, couples, labelled, model, study, survey

import jaxfecund as jf

SAVED = Path(__file__).parent / "saved"
DATA = couples()


def with_r_s_na():
    frame = DATA.astype({"school": "int32"})
    frame.loc[7, "school"] = np.iinfo("int32").min
    return study(frame, missing="drop")


def ordered():
    school = pd.Categorical(DATA["school"].map(SCHOOLS), list(SCHOOLS.values()), ordered=True)
    return study(DATA.assign(school=school, smokes=np.where(DATA["smokes"], "yes", "no")))


FORMAT_1 = {
    "threshold": ("I(bmi >= 24.9)", lambda: study(DATA.astype({"bmi": "float32"}))),
    "spline": ("bs(bmi, df=3)", lambda: study(DATA.astype({"bmi": "float32"}))),
    "membership": ("I(smokes * school %in% c(0, 2))", lambda: study(DATA)),
    "weights": ("smokes", lambda: study(DATA.assign(w=DATA["school"] - 1), weights="w")),
    "empty_level": ("C(school)", lambda: study(DATA.assign(n=DATA["school"] % 3), counts="n")),
    "integer_na": ("smokes + I(school > 1)", with_r_s_na),
    "labelled": ("smokes", lambda: study(survey())),
}
FORMAT_2 = {
    "labelled": ("smokes * C(school, reference='college')", lambda: study(survey())),
    "ordered": ("I(smokes == 'yes') * I(school > 'primary')", ordered),
    "trial": (
        jf.AlternatingBeta("arm", reference="no"),
        lambda: study(labelled(DATA.assign(arm=2 - DATA["smokes"]), arm={1: "yes", 2: "no"})),
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.FitWarning)
    for name, (specification, made) in {"1": FORMAT_1, "2": FORMAT_2}[sys.argv[1]].items():
        if not (path := SAVED / f"{name}.{sys.argv[1]}.json").exists():
            jf.fit(model(specification) if isinstance(specification, str) else specification, made()).save(path)
