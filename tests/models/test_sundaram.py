"""Equation 2.7 and the figures of Sundaram, McLain and Buck Louis (2012)."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxfecund as jf

DAYS = range(-8, 4)
EFFECTS = np.array([-0.611, 0.403, 0.348, 0.393, 1.088, 0.511, -0.285, -0.375, -0.356, -0.497, 0.404, -0.477])
BASELINE = -3.13  # not published: this one gives the nulliparous the paper's median, and leaves the other to check
WOMEN = {"parity": [0, 1]}


@pytest.fixture(scope="module")
def table_3():
    days = {f"sex[{day}]": effect for day, effect in zip(DAYS, EFFECTS, strict=True)}
    params = {"Intercept": BASELINE, "parity": 1.235, "variance": 0.132}
    return jf.from_params(jf.GammaFrailty("parity", days="sex"), params | days)


def survival(cumulative_rate, variance=0.132):
    return (1 + variance * cumulative_rate) ** (-1 / variance)


def test_figure_1_has_a_panel_for_each_cycle(table_3):
    panels = table_3.plot("days", newdata=WOMEN, cycles=[1, 2, 3, 4], ax=Figure().add_subplot()).figure.axes
    assert [panel.get_title() for panel in panels] == [f"Cycle {j}" for j in (1, 2, 3, 4)]
    rate = np.exp(BASELINE + 1.235 + EFFECTS)
    for j, panel in enumerate(panels, 1):
        assert panel.lines[1].get_ydata() == pytest.approx(1 - survival(j * rate) / survival((j - 1) * rate))


def test_figure_2_and_its_medians_of_11_and_3(table_3):
    women = WOMEN | {f"sex[{day}]": int(-4 <= day <= 2) for day in DAYS}
    assert table_3.waiting_time(women)["estimate"].tolist() == [11, 3]
    line = table_3.plot("survival", newdata=women, ax=Figure().add_subplot()).lines[0]
    assert line.get_ydata() == pytest.approx(survival(np.arange(1, 13) * np.exp(BASELINE + EFFECTS[4:11].sum())))


def test_a_daily_covariate_has_its_own_window_in_equation_2_7():
    rng, days = np.random.default_rng(1), np.arange(-4, 1)
    sex, alcohol = rng.binomial(1, 0.5, (2, 40, 3, 5))
    at_risk = sex[..., -2:].any(2)
    event = at_risk[:, -1] & (rng.random(40) < 0.5)
    diary = pd.MultiIndex.from_product([range(40), [1, 2, 3], days], names=["couple", "cycle", "day"]).to_frame(False)
    diary = diary.assign(sex=sex.ravel(), alcohol=alcohol.ravel(), event=event[diary["couple"]] & (diary["cycle"] == 3))
    study = jf.Study.from_diary(
        diary, couple="couple", cycle="cycle", day="day", event="event", daily={"sex": (-1, 0), "alcohol": (-4, -2)}
    )
    alpha, gamma = {"sex[-1]": 0.5, "sex[0]": 0.2}, {"alcohol[-4]": -0.1, "alcohol[-3]": -0.4, "alcohol[-2]": 0.3}
    fit = jf.fit(
        jf.GammaFrailty("alcohol", days="sex"), study, fixed={"Intercept": -1, "variance": 0.6} | alpha | gamma
    )
    rates = at_risk * np.exp(-1 + sex[..., -2:] @ [*alpha.values()] + alcohol[..., :3] @ [*gamma.values()])
    before, after = survival(rates[:, :2].sum(1), 0.6), survival(rates.sum(1), 0.6)
    assert fit.loglik == pytest.approx(np.log(np.where(event, before - after, after)).sum())
