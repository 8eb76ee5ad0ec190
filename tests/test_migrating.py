"""What docs/guides/migrating.md says of R. The figures are R's, from migrating_reference.R."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxfecund as jf

PAGE = Path(__file__).parents[1] / "docs" / "guides" / "migrating.md"


def study_of(rows="count > 0"):
    data = jf.datasets.smoking()
    couples = data.loc[data.index.repeat(data["count"])].assign(z=np.arange(1, 587) % 5)
    return jf.Study.from_couples(couples.query(rows), time="cycles", event="pregnant")


def test_vgam_by_default_puts_the_covariate_on_the_shape_too():
    conceived = study_of("pregnant == 1")
    params = jf.fit(jf.BetaGeometric("smoker"), conceived).params
    assert params.tolist() == approx([-0.4234312, -0.3949324, np.exp(-3.1747104)], abs=1e-5)
    with pytest.warns(jf.FitWarning, match="shape.smoker"):  # where VGAM stops at -24.8
        params = jf.fit(jf.BetaGeometric("smoker", shape="smoker"), conceived).params
    assert params.tolist() == approx([-0.3898255, -0.5498457, -2.8672691, -np.inf], abs=1e-5)


def test_the_life_table_has_survfit_s_log_log_limits():
    found = jf.life_table(study_of()).set_index("cycle").loc[[1, 12], ["cumulative", "lower", "upper"]]
    expected = [[0.3873720, 0.3492734, 0.4281054], [0.9675768, 0.9509013, 0.9797777]]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_condition_as_a_category_has_r_s_two_slopes():
    fit = jf.fit(jf.HazardRegression("C(smoker > 0):z", link="logit", baseline="constant"), study_of())
    assert fit.params.tolist() == approx([-0.84250164, 0.05070582, -0.12141389], abs=1e-6)


@pytest.mark.parametrize(
    ("link", "glm", "coxph"),
    [("logit", -0.4640878, -0.4612455), ("cloglog", -0.3924189, -0.3877931), ("log", -0.3273677, -0.3290544)],
    ids=["exact", "efron", "breslow"],
)
def test_each_link_is_near_the_cox_model_with_its_ties(link, glm, coxph):
    estimate = jf.fit(jf.HazardRegression("smoker", link=link), study_of()).params["smoker"]
    assert estimate == approx(glm, abs=1e-6)
    assert estimate == approx(coxph, abs=0.005)


def test_the_ratios_for_subfertility():
    (recipe,) = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.M | re.S)
    exec(recipe, found := {})
    binomial = found["binomial"].iloc[1]
    assert [binomial.ratio, binomial.ratio_lower, binomial.ratio_upper] == approx([2.835, 1.144627, 7.0217], abs=1e-5)
    params = found["fit"].params
    hazards = np.exp(params.filter(like="cycle"))
    assert found["by_model"].ratio[1] == approx(np.prod((1 - hazards * np.exp(params["smoker"])) / (1 - hazards)))
