import pytest
from hypothesis import settings

import jaxfecund as jf

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
