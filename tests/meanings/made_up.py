"""A made-up study whose estimates can be worked by hand: with one hazard a group, they are conceptions over cycles."""

import numpy as np
import pandas as pd

import jaxfecund as jf


def couples(seed=5, n=300):
    random = np.random.RandomState(seed)  # whose stream NumPy never changes
    smokes, school = random.randint(0, 2, n), random.randint(1, 4, n)
    wait = random.geometric(0.2 * 0.6**smokes * 1.3**school)
    columns = {"smokes": smokes, "school": school, "bmi": random.randint(246, 254, n) / 10}
    return pd.DataFrame(columns | {"time": np.minimum(wait, 5), "event": (wait <= 5).astype(int)})


def labelled(frame, **labels):
    """As `jf.read` gives a Stata or SPSS file."""
    frame = frame.copy()
    frame.attrs["value_labels"] = labels
    return frame


def study(frame, **options):
    return jf.Study.from_couples(frame, **{"time": "time", "event": "event"} | options)


def model(formula):
    return jf.HazardRegression(formula, link="logit", baseline="constant")


def fit(frame, formula, **options):
    return jf.fit(model(formula), study(frame, **options))


def hazard(frame):
    return frame["event"].sum() / frame["time"].sum()


def log_odds_ratio(frame, exposed):
    one, other = hazard(frame[exposed]), hazard(frame[~exposed])
    return np.log(one / (1 - one) * (1 - other) / other)


def first_cycle(fitted, newdata):
    return fitted.predict(newdata, cycles=1)["estimate"].tolist()


SCHOOLS = {1: "primary", 2: "secondary", 3: "college"}


def survey(seed=5):
    """Coded as a questionnaire would be: 1 = no and 2 = yes, and schooling from 1 to 3."""
    frame = couples(seed)
    frame = frame.assign(smokes=frame["smokes"] + 1, school=pd.Categorical(frame["school"]))
    return labelled(frame, smokes={1: "no", 2: "yes"}, school=SCHOOLS)
