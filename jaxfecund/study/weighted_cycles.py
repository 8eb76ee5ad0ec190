"""What a study from `censoring_weights` cannot serve. Its note says how the weights were made."""

from __future__ import annotations

from collections.abc import Collection

from jaxfecund.errors import ModelError, listed_names
from jaxfecund.notes import Note
from jaxfecund.spelling import keyword
from jaxfecund.study.study import Study

WEIGHTED = "censoring_weights"  # the code of that note


def weighting_of(study: Study) -> Note | None:
    return next((note for note in study._base.notes if note.code == WEIGHTED), None)


def require_suitable_weights(study: Study, variables: Collection[str]) -> None:
    """Refuse an analysis, with these covariates or groups, that the study's weights for leaving do not suit."""
    note = weighting_of(study)
    if note is None or study._base.rows.values:  # an analysis that makes columns of its own has checked the user's
        return
    if daily := [name for name in variables if name in note.facts["daily"]]:
        raise ModelError(
            f"{daily[0]!r} is a daily variable. Weights for leaving vary by cycle, and so serve only life tables and "
            "HazardRegression, which take one value a cycle. To allow for leaving in a model of the days, fit "
            "jf.Exits around it, to the diary without these weights."
        )
    # Stabilising on a covariate gives back the bias of leaving by that covariate, for the analysis to remove.
    if absent := [name for name in note.facts["stabilisers"] if name not in variables]:
        raise ModelError(
            f"The weights for leaving were stabilised on {listed_names(absent)}, so they are right only in an "
            "analysis that adjusts for that, or groups by it. This one does not, and no crude estimate does. Add it "
            f"to the analysis, or make the weights with {keyword('stabilize', True)}, which serve any."
        )
