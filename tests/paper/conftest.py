from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def reference():
    """R's numbers, by case and column."""
    numbers = pd.concat(map(pd.read_csv, Path(__file__).parent.glob("*reference.csv")))
    return {case: dict(list(rows.groupby("what")["value"])) for case, rows in numbers.groupby("case")}
