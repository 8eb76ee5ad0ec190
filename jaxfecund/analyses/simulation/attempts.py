"""Several attempts of each couple among the covariates of a study to be simulated."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.resampling.sampling import require_room
from jaxfecund.models.cycles import expand
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import Attempts
from jaxfecund.study.columns import Sheet
from jaxfecund.study.groups import identify


def with_attempts(frame: pd.DataFrame, owner: np.ndarray, numbers: np.ndarray) -> pd.DataFrame:
    """Each couple's rows once for each of its attempts. `owner` is by row, and `numbers` by couple."""
    if "attempt" in frame:
        raise DataError(
            f"covariates has a column 'attempt', which already says what they are. Leave {keyword('attempts')} out."
        )
    if (numbers < 1).any() or (numbers % 1).any():
        raise ModelError("attempts is the number that a couple makes, so it must be whole and 1 or more.")
    require_room(numbers[owner].sum())
    row, attempt = expand(numbers[owner].astype(np.intp))
    names = {"attempt": attempt + 1} if "couple" in frame else {"couple": row, "attempt": attempt + 1}
    return frame.take(row).reset_index(drop=True).assign(**names)


def has_attempts(frame: pd.DataFrame) -> bool:
    """A column called attempt is a covariate like any other, unless it is what tells a couple's rows apart."""
    keys = [name for name in ("couple", "cycle", "day") if name in frame]
    return "attempt" in frame and "couple" in frame and bool(frame.duplicated(keys).any())


def attempts_in(frame: pd.DataFrame) -> Attempts:
    sheet = Sheet(frame)
    return Attempts.of(identify(sheet.column("couple")), sheet.column("attempt"), None)
