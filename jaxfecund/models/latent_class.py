"""The latent-class model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise, zip_longest
from numbers import Integral
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Problem
from jaxfecund.errors import ModelError, choice
from jaxfecund.likelihoods.cycles import Cycle, Hazard
from jaxfecund.likelihoods.heterogeneity import Classes, Heterogeneity
from jaxfecund.models import mixing
from jaxfecund.models.base import Assembly, FitRules, ModelInfo
from jaxfecund.models.builder import Builder
from jaxfecund.models.mixing import Population
from jaxfecund.models.normal_frailty import MEASURES
from jaxfecund.models.parameters import ModelParameter, Role, link_of
from jaxfecund.models.time_to_pregnancy import FEW_EVENTS, CycleModel, optional_formula
from jaxfecund.notes import Note, information
from jaxfecund.study.cohort import Cohort

# A mixture's likelihood has several maxima. Each start spreads the intercepts between two offsets from the crude
# hazard, and its third number is the log of the last class's share over the first's. The last start looks for a tiny
# class that always conceives at once.
_STARTS = ((-0.7, 0.9, 0.0), (-2.5, 0.5, 2.0), (-0.3, 2.5, -2.0), (-1.5, 1.5, 0.0), (0.0, 7.0, -4.0))
# If an intercept's or a share's standard error is above these, each bootstrap replicate tries every start. The starts
# were seen to reach different maxima only where a share's was 0.17 or more.
_CLASS_SE, _SHARE_SE = 0.8, 0.11
_MERGED, _EMPTY = 1e-8, 1e-9  # a gap between intercepts, and a share, below which they count as 0


@dataclass(frozen=True)
class LatentClass(CycleModel):
    """The latent-class model: each couple belongs to one of a few unobserved classes, each with its own intercept.

    In class k, `link(h) = class[k] + covariates`, with `class[1] < class[2] < ...` (Heckman and Walker 1990). The
    classes' shares are `share[1]`, `share[2]` and so on, and the last class has the rest. Where classes coincide, the
    last of them has their whole share, and the others' shares are NaN. An empty class's intercept is NaN.

    Args:
        formula: the covariates, which may change by cycle and may include `cycle`. A term such as `(1 | clinic)` adds a
            random effect for each clinic.
        classes: the number of classes, from 2 to 10.
        link: "logit" for couple-specific odds ratios, or "cloglog" for couple-specific hazard ratios.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> jf.fit(jf.LatentClass("smoker"), study).params.round(1).to_dict()
        {'class[1]': -1.3, 'class[2]': 0.2, 'smoker': -0.6, 'share[1]': 0.4}
    """

    formula: str = "1"
    _: KW_ONLY
    classes: int = 2
    link: str = "logit"
    sterile: bool | str = False

    _own_intercepts = True
    _is_mixture = True

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Latent-class model",
            "Heckman and Walker 1990",
            {"formula": self.formula} | optional_formula("sterile", self.sterile),
            by_cycle=("formula",),
            link=self.link,
            population=Population(points=self._points),
            classes=self.classes,
        )

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(MEASURES))
        if not isinstance(self.classes, Integral) or not 2 <= self.classes <= 10:
            raise ModelError(
                f"classes must be a whole number from 2 to 10, not {self.classes!r}. "
                "For one class, use HazardRegression(link='logit', baseline='constant')."
            )
        object.__setattr__(self, "classes", int(self.classes))
        super().__post_init__()

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        targets = b.cycles.add("predictor", size=self.classes)
        level = ModelParameter(
            "", link_of(self.link, b.crude_hazard), saturating=True, term="class", multistart_above_se=_CLASS_SE
        )
        intercepts = b.constants(b.cycles, [level.but(name=f"class[{k + 1}]") for k in range(self.classes)], targets)
        like = ModelParameter("", measure=MEASURES[self.link])
        b.columns(b.cycles, b.covariates(b.cycles, "formula", like), targets, intercepts)
        b.groups(b.cycles, targets)
        share = ModelParameter("", 1 / self.classes, 0, 1, Role.SHARE, term="share", multistart_above_se=_SHARE_SE)
        shares = [share.but(name=f"share[{k}]") for k in targets[1:]]
        b.constants(b.couples, shares, b.couples.add("shares", size=self.classes - 1))
        b.rules = FitRules((self._search,), settle=self._settle, fill=self._fill)
        return Hazard(self.link), Classes(precise=b.cohort.sampling.design == "pregnancy_only")

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Keep the classes in order and their shares within 1, and search from several spreads of the classes."""
        count, shares = self.classes, self._shares(problem.names)
        axes, starts = np.eye(len(problem.names)), []
        for low, high, tilt in _STARTS:
            x, sizes = problem.starts[0].x.copy(), np.exp(np.linspace(0, tilt, count))
            x[:count] += np.linspace(low, high, count)
            x[shares] = (sizes / sizes.sum())[:-1]
            starts.append(replace(problem.starts[0], x=x))

        def dropped(x: np.ndarray) -> np.ndarray:
            """Mark as unidentified the share of a class equal to the next, and an empty class's intercept."""
            mask = np.zeros(x.shape, bool)
            merged = np.diff(x[:, :count]) < _MERGED
            mask[:, shares] = merged
            empty = np.column_stack([x[:, shares], 1 - x[:, shares].sum(1)]) < _EMPTY
            empty[:, 1:] &= ~merged
            empty[:, :-1] &= ~merged
            mask[:, :count] = empty
            return mask

        normals = np.vstack([axes[: count - 1] - axes[1:count], axes[shares].sum(0)])
        inequalities = normals, np.eye(count)[-1]
        # Under weights or clusters, or with few rows, replicates differ by more than the fit's standard errors say.
        plain = cohort.rows.weights is None and (cohort.sampling.survey is None or cohort.sampling.survey.implied)
        agreeing = plain and int(np.count_nonzero(cohort.couples.counts * cohort.couples.event)) > FEW_EVENTS
        problem = replace(problem, agreeing=agreeing, rugged=problem.rugged or not plain)
        return replace(problem, starts=tuple(starts), inequalities=inequalities, dropped=dropped)

    def _shares(self, names: Sequence[str]) -> np.ndarray:
        """The positions of the shares among the parameters."""
        return names.index("share[1]") + np.arange(self.classes - 1)

    def _fill(self, names: Sequence[str], values: Any) -> Any:
        """Replace NaNs: a class equal to the next gets a share of 0, and an empty one its neighbour's intercept."""
        xp, line = values.__array_namespace__(), list(values)
        shares = self._shares(names)
        for k, place in enumerate(shares):
            merged = xp.isclose(values[k], values[k + 1], rtol=0, atol=_MERGED)
            line[place] = xp.where(merged & xp.isnan(values[place]), 0, values[place])
        sizes = [line[place] for place in shares]
        empty = [size < _EMPTY for size in (*sizes, 1 - sum(sizes))]
        upward = list(pairwise(range(self.classes)))
        for other, k in upward + [pair[::-1] for pair in reversed(upward)]:
            line[k] = xp.where(empty[k] & xp.isnan(line[k]), line[other], line[k])
        return xp.stack(line)

    def _settle(self, names: Sequence[str], values: np.ndarray, reported: np.ndarray, fixed: np.ndarray) -> None:
        """Classes that coincide give their whole share to the last of them, since only their total is known."""
        shares = self._shares(names)
        for own, following in zip_longest(shares, shares[1:]):
            if fixed[own] or (following is not None and fixed[following]):
                continue
            moved = np.where(np.isnan(reported[..., own]), values[..., own], 0)
            values[..., own] -= moved
            if following is not None:
                values[..., following] += moved
                reported[..., following] += moved

    def _points(self, params: Mapping[str, float], mean: float, sd: float) -> mixing.Mixing:
        effects = np.array([params[f"class[{k + 1}]"] for k in range(self.classes)])
        shares = [params[f"share[{k}]"] for k in range(1, self.classes)]
        return mixing.shifted(effects, np.array([*shares, 1 - sum(shares)]), self.link, mean)

    def assumptions(self, cohort: Cohort) -> list[Note]:
        note = information(
            "heterogeneity",
            "Couples belong to {classes} classes, whose intercepts are on the {link} scale.",
            paper="Each couple was assumed to belong to one of {classes} latent classes, which differed in their "
            "intercept on the {link} scale.",
            classes=self.classes,
            link=self.link,
        )
        return [note, *super().assumptions(cohort)]
