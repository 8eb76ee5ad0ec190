"""A results table whose models have groups."""

import numpy as np
import pytest
from groups.registry import fitted, logit, registry, study_of
from paper.exported import rows_of
from scipy.stats import t

import jaxfecund as jf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfecund.FitWarning")]


@pytest.mark.parametrize(("adjust", "formula"), [("older + (1 | clinic)", "1"), ("older", "(1 | clinic)")])
def test_the_crude_model_has_the_groups_too(adjust, formula, tmp_path):
    study = study_of(registry())
    table = jf.ratio_table(study, "policy", adjust=adjust, model=logit(formula))
    crude = jf.fit(logit("policy + (1 | clinic)"), study)
    for (_, row), fit in zip(table[table.level == 1].iterrows(), (crude, fitted()), strict=True):
        half = t.ppf(0.975, 10) * np.sqrt(12 / 10) * fit.se["policy"]
        assert np.log([row.lower, row.upper]) == pytest.approx(fit.params["policy"] + np.array([-half, half]), abs=1e-5)
    jf.export(table, tmp_path / "table.html")
    notes = str(rows_of(tmp_path / "table.html"))
    assert "on 10 degrees of freedom, widened by 9.5%" in notes and "Every model had these effects" in notes


def test_the_tests_of_trend_and_interaction_take_t():
    frame = registry().assign(band=lambda it: it.clinic.str[-3:].astype(int) % 3)
    study = study_of(frame)
    table = jf.ratio_table(study, "band", adjust={"Crude": "(1 | clinic)"}, model=logit("1"))
    fit = jf.fit(logit("band + (1 | clinic)"), study)
    statistic = abs(fit.params["band"] / fit.se["band"]) / np.sqrt(12 / 10)
    assert table.p_trend[0] == pytest.approx(2 * t.sf(statistic, 10), rel=1e-4)

    study = study_of(frame.assign(high=1 * (frame.band == 2)))
    table = jf.ratio_table(study, "policy", adjust={"Crude": "(1 | clinic)"}, by="high", model=logit("1"))
    fit = jf.fit(logit("policy * high + (1 | clinic)"), study)
    statistic = abs(fit.params["policy:high"] / fit.se["policy:high"]) / np.sqrt(12 / 8)
    assert table.p_interaction[0] == pytest.approx(2 * t.sf(statistic, 8), rel=1e-4)


def test_the_default_log_link_is_refused_with_the_remedy():
    with pytest.raises(jf.ModelError, match=r"model=jf.HazardRegression\(link='logit'\)"):
        jf.ratio_table(study_of(registry()), "policy", adjust="older + (1 | clinic)")


@pytest.mark.parametrize(("exposure", "by"), [("clinic", None), ("older", "clinic")])
def test_a_grouping_factor_is_no_exposure_or_stratum(exposure, by):
    with pytest.raises(jf.ModelError, match="Leave out"):
        jf.ratio_table(study_of(registry()), exposure, adjust="(1 | clinic)", by=by, model=logit("1"))
