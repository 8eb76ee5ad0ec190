"""Simulating one study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.simulation.scenario import Scenario
from jaxfecund.errors import DataError
from jaxfecund.inference.progress import check_seed
from jaxfecund.io import find
from jaxfecund.models.base import Model
from jaxfecund.models.cycles import expand
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import Spelling
from jaxfecund.study.attempts import couples_among
from jaxfecund.study.cohort import MAX_CYCLES
from jaxfecund.study.columns import covariate
from jaxfecund.study.slips import vouch_for


def simulate(
    model: Model,
    params: Mapping[str, float],
    covariates: Any,
    *,
    cycles: int | None = None,
    seed: int | None = None,
    design: str = "prospective",
    entry: Any = None,
    dropout: Any = 0,
    truncate_at: int | None = None,
    stopping: float | Sequence[float] = 0,
    couples: int | None = None,
    attempts: Any = None,
    recruit: str | None = None,
) -> pd.DataFrame:
    """Draw a study's outcomes from a model, as a frame for the `Study` constructor that matches `covariates`.

    ===================================  ===============================================  ==============
    covariates                           result                                           constructor
    ===================================  ===============================================  ==============
    a number of couples, or a row each   with `time`, `event` and, if given, `entry`      `from_couples`
    with `couple` and `cycle`            the cycles that were observed, with `event`      `from_cycles`
    with `couple`, `cycle` and `day`     the days of those cycles, with `event`           `from_diary`
    ===================================  ===============================================  ==============

    Rows that have `couple` and `attempt` are of a couple's several attempts, which share its frailty. All are made,
    whatever their outcomes, and `entry` and `dropout` are by attempt.

    Columns that already have the result's names are replaced. By cycle or by day, a column `at_risk` is 0 where there
    is no exposure. Centring, knots and reference levels are learnt from `covariates`, as a fit would learn them.
    Under `jf.Exits` the result also has `competing`, which is empty unless the couple left for one of its reasons.

    Args:
        params: a value for every parameter, as for `jf.from_params`.
        cycles: the cycle, counted from the start of trying, after which times are censored. By default 12, or else
            `truncate_at`, or the last that `covariates` has for the couple. In a pregnancy-only study with a row a
            couple and no `truncate_at`, each is by default followed until it conceives.
        design, truncate_at, stopping: as in `Study`, which must be told them again. The couples are those who got into
            the sample, so none is lost to the design.
        entry: the cycles completed before enrolment, in which the couple is known not to have conceived. A number,
            the name of a column, or a number for each couple.
        dropout: the chance of leaving after each cycle without a conception, given in the same ways.
        couples: how many couples to draw from `covariates`, with replacement. By default each is taken once.
        attempts: how many each couple makes, with the same covariates: a number, the name of a column, or a number
            for each couple. The result then has `couple` and `attempt`, which a formula may use.
        recruit: a grouping factor, such as "clinic", of which a larger study has more levels. The study is then as
            many whole copies of `covariates` as give at least `couples` couples, each with new levels of that factor
            and of those within it. By default the levels are those of `covariates`. Their effects are drawn either way.
    """
    seed = check_seed(seed)
    follow_up = cycles, design, entry, dropout, truncate_at, stopping, attempts
    scenario = Scenario.of([model], params, covariates, couples, *follow_up, recruit)
    frame, pool = scenario.frame, scenario.pool
    base, (time, event, reason) = scenario.draw(sampler := scenario.sampler(1), seed, range(1))
    if scenario.endless and not event.all():
        warn(
            caution(
                "endless_times",
                "For {couples:count:couple} the conception comes after the limit of {limit:,} cycles, so the time is "
                "censored there. A real study has a longest time: give it as {truncate_at}.",
                couples=int((~event).sum()),
                limit=MAX_CYCLES,
                truncate_at=Spelling("truncate_at", "--truncate-at"),
            )
        )
    numbers = np.arange(len(base))
    outcomes: dict[str, np.ndarray] = {}
    if pool.layout.one_row:
        rows = np.argsort(scenario.owner)[base]
        outcomes |= {} if entry is None else {"entry": pool.couples.entry[base].astype(int)}
        outcomes |= {"time": time if sampler.continuous else time.astype(int), "event": event.astype(int)}
    else:
        lengths = np.bincount(scenario.owner)
        numbers, place = expand(lengths[base])
        rows = np.argsort(scenario.owner, kind="stable")[(np.cumsum(lengths) - lengths)[base][numbers] + place]
        cycle = covariate(frame, "cycle")[rows]
        seen = (cycle > pool.couples.entry[base][numbers]) & (cycle <= time[numbers])
        rows, numbers = rows[seen], numbers[seen]
        outcomes["event"] = (event[numbers] & (cycle[seen] == time[numbers])).astype(int)
    if reason is not None:
        left = reason if pool.layout.one_row else reason[numbers] * (cycle[seen] == time[numbers])
        outcomes["competing"] = np.array([None, *pool.reasons], object)[left]
    for name in outcomes.keys() & {
        find(frame, name) for name in (*scenario.truth.covariates, *model.info.group_variables)
    }:
        if not (isinstance(entry, str) and name == entry == "entry"):
            raise DataError(f"column {name!r} is a covariate, but the result needs that name. Rename it.")
    if scenario.resampled and (not pool.layout.one_row or "couple" in frame):
        outcomes[find(frame, "couple")] = couples_among(pool, base)[numbers]
    result = frame.take(rows).reset_index(drop=True).assign(**outcomes)
    result.attrs["seed"] = seed
    vouch_for(result, competing=pool.reasons, time=time)
    return result
