import pandas as pd
import pytest
from groups.registry import logit, registry, study_of

import jaxfecund as jf


@pytest.mark.slow
def test_imputations_that_agree_give_the_variance_about_the_interval_of_its_profile():
    frame = registry()
    alone = jf.fit(logit(), study_of(frame))
    pooled = jf.pool([alone, jf.fit(logit(), study_of(pd.DataFrame(frame[::-1])))])
    expected = alone.conf_int().loc["variance[clinic]"].tolist()
    assert pooled.conf_int().loc["variance[clinic]"].tolist() == pytest.approx(expected, rel=0.15)
