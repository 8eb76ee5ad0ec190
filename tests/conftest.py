import os

import pytest
from hypothesis import settings

import jaxfecund as jf

# Commands that the tests run must leave the user's own compilation cache alone.
os.environ["JAXFECUND_NO_CACHE"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def smoking():
    return jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
