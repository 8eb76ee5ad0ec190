"""A study to be simulated: its couples, their follow-up, and the model that decides their outcomes.

Several attempts of each couple among the covariates of a study to be simulated.

Simulating one study.

A planned study that grows by whole groups, such as clinics: copies of the covariates, each with new levels.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError, choice, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.given import carried, given_estimate, numbers_by_name
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.inference.resampling.reweighting import factors_within
from jaxfecund.inference.resampling.sampling import Outcomes, Sampler, generator, require_room, sampler_of
from jaxfecund.io import find, is_among
from jaxfecund.models.base import Model, require_model
from jaxfecund.models.builder import named_reasons, numbered
from jaxfecund.models.cycles import expand, settles
from jaxfecund.models.groups import name_of
from jaxfecund.models.time_to_pregnancy import unwrapped
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import Spelling, keyword
from jaxfecund.study.attempts import Attempts, attempts_of, couples_among, linked, refuse_attempts
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import DESIGNS, MAX_CYCLES, MAX_DAYS, Cohort, identify
from jaxfecund.study.columns import Sheet, as_frame, complete, covariate
from jaxfecund.study.covariates import CYCLE, select_covariates
from jaxfecund.study.meanings import variable
from jaxfecund.study.reading import Reading
from jaxfecund.study.selection import with_variables
from jaxfecund.study.slips import vouch_for
from jaxfecund.study.stopping import checked_stopping
from jaxfecund.study.study import Study


def recruited_columns(recruit: Any, models: Sequence[Model], pool: Cohort) -> list[str]:
    """The columns that name the recruited factor's levels, and the levels that lie within them."""
    factors = {name_of(factor): factor for model in models for factor in model.info.groups}
    if not isinstance(recruit, str) or recruit not in factors:
        raise ModelError(
            f"{keyword('recruit', recruit)} must name a grouping factor of the model, as 'clinic' names that of "
            f"(1 | clinic). {suggestion(recruit, factors) if factors else 'This model has none.'}"
        )
    read = [factor for factor in factors.values() if set(factor.variables) <= set(pool.rows.values)]
    renewed = factors_within(factors[recruit], read, pool) if factors[recruit] in read else [factors[recruit]]
    kept = {name for model in models for name in model.info.formula_variables}
    kept |= {name for factor in factors.values() if factor not in renewed for name in factor.variables}
    if any(set(factor.variables) <= kept for factor in renewed):
        raise ModelError(
            f"New levels of {recruit!r} need new labels, but its column is also a covariate or part of another "
            "factor. Give the factor a column of its own."
        )
    return sorted({name for factor in renewed for name in factor.variables} - kept)


def copies_of(frame: pd.DataFrame, columns: Sequence[str], count: int) -> pd.DataFrame:
    """The frame so many times over. In the second copy the level "A" is "A-2", and the couples are other couples."""
    require_room(count * len(frame))
    copy, row = np.divmod(np.arange(count * len(frame)), len(frame))
    copies = frame.take(row).reset_index(drop=True)
    for name in (find(frame, column) for column in columns):
        copies[name] = copies[name].astype(str) + "-" + pd.Series(copy + 1).astype(str)
    if "couple" in frame:
        codes, couples = pd.factorize(frame["couple"])
        copies["couple"] = copy * len(couples) + codes[row]
    return copies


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


_UNUSED = "no conception yet"  # the name of a column of events that lets Study read the covariates
_NO_TIME = "no time yet"  # and of one of times


@dataclass(frozen=True, eq=False)
class Scenario:
    frame: pd.DataFrame
    owner: np.ndarray  # by row of the frame, its couple or, if they have several, its attempt
    pool: Cohort  # the frame's couples, from `entry` to the end of follow-up, with any history before
    seen: Cohort  # the same as the last model reads them, which may take a diary to be more or less perfect
    dropout: np.ndarray  # by couple of the pool
    truth: Estimate
    size: int  # couples in a study
    resampled: bool  # whether they are drawn from the pool, or are the pool
    endless: bool  # whether each is followed until it conceives, past the pool's own times
    # If it grows by whole groups: the couples in one copy of the covariates, and the scenario with so many copies.
    step: int = 1
    with_copies: Callable[[int], Scenario] | None = None

    @staticmethod
    def of(
        models: Sequence[Any],
        params: Any,
        covariates: Any,
        couples: Any,
        cycles: Any,
        design: str,
        entry: Any,
        dropout: Any,
        truncate_at: Any,
        stopping: Any,
        attempts: Any = None,
        recruit: Any = None,
    ) -> Scenario:
        """The first model gives the outcomes. The covariates of all are kept, and all must suit the design."""
        if recruit is not None:
            follow_up = cycles, design, entry, dropout, truncate_at, stopping, attempts
            one = Scenario.of(models, params, covariates, None, *follow_up)
            columns = recruited_columns(recruit, models, one.pool)

            def with_copies(count: int) -> Scenario:
                frame = copies_of(one.frame, columns, count)
                entries, losses = (np.tile(it, count) if np.ndim(it) else it for it in (entry, dropout))
                whole = Scenario.of(models, params, frame, None, cycles, design, entries, losses, truncate_at, stopping)
                return replace(whole, step=one.size, with_copies=with_copies)

            return with_copies(1 if couples is None else -(-check_count("couples", couples) // one.size))
        for model, argument in zip(models, ("The first argument", "fit_with"), strict=False):
            require_model(model, argument)
        if models[0].info.population.undetermined:
            raise ModelError(models[0].info.population.undetermined)
        if isinstance(covariates, Real):
            count = check_count("The number of couples", covariates)
            require_room(count)
            alike = all(np.ndim(value) == 0 for value in (entry, dropout, attempts))
            couples = count if couples is None and alike else couples
            covariates = pd.DataFrame(index=range(1 if alike else count))
        needed = [name for name in models[0].info.variables if name != CYCLE]
        groups = [name for model in models for name in model.info.group_variables]
        frame = as_frame(covariates, needed, identifiers=groups).reset_index(drop=True)
        if not len(frame):
            raise DataError("covariates has no rows. Give a number of couples, or a row for each.")
        if attempts is not None:
            owner = pd.factorize(frame["couple"])[0] if "couple" in frame else np.arange(len(frame))
            frame = with_attempts(frame, owner, _by_couple("attempts", attempts, frame, owner))
        names = list(numbers_by_name("params", params))
        codings = {name: it for name, it in carried(params)[0].items() if name not in models[0].info.group_variables}
        coded, pools = _in_codes(frame, codings), {}
        for reading in dict.fromkeys(model.info.reading for model in models):
            pool, owner = _read(coded, models, names, reading)
            pool = replace(pool, reasons=named_reasons(models[0], names))
            pool = _followed(pool, _by_couple("entry", entry, frame, owner), cycles, design, truncate_at)
            pools[reading] = pool.with_sampling(stopping=checked_stopping(stopping, design))
        pool, seen = pools[models[0].info.reading], pools[models[-1].info.reading]
        losses = _by_couple("dropout", dropout, frame, owner)
        if not ((losses >= 0) & (losses <= 1)).all():
            raise ModelError("dropout is the chance of leaving after each cycle, and must lie from 0 to 1.")
        if design != "prospective" and losses.any():
            raise ModelError(f"The {design} design has no follow-up to drop out of. Leave dropout out.")
        for model in models:
            model.check(from_entry(pools[model.info.reading]))
            if model.info.groups and design != "prospective":
                raise ModelError(
                    f"(1 | {model.info.groups[0].name}) needs a prospective study. In the {design} design, how many "
                    "couples a group has depends on its effect."
                )
        size = len(pool.first_attempts) if couples is None else check_count("couples", couples)
        require_room(size * np.add.reduceat(pool.lengths, pool.first_attempts).max())
        endless = design == "pregnancy_only" and cycles is None and truncate_at is None and pool.layout.one_row
        if design == "pregnancy_only":
            _require_conceptions(models, pool, endless)
        truth = given_estimate(models[0], params, None, pool)
        return Scenario(frame, owner, pool, seen, losses, truth, size, bool(couples), endless)

    def of_size(self, couples: int) -> Scenario:
        """With this many couples in a study or, if it grows by whole groups, with at least as many."""
        return replace(self, size=couples) if self.with_copies is None else self.with_copies(-(-couples // self.step))

    def sampler(self, studies: int, whole: bool = False) -> Sampler:
        """Times are in whole cycles if `whole`, or if the model, the layout or the design has no others."""
        pool, model = self.pool, self.truth.model
        continuous = has_instants(model, pool) and not whole
        if self.endless:
            pool = _observed(pool, pool.couples.entry, np.full(len(pool), MAX_CYCLES))
        return sampler_of(self.truth, pool, continuous, studies * self.size)

    def draw(self, sampler: Sampler, seed: int, replicates: range) -> tuple[np.ndarray, Outcomes]:
        """For these replicates, one after another: each attempt's place in the pool, and its outcome."""
        streams = [generator(seed, i) for i in replicates]
        bases, draws = zip(*map(self._study, streams), strict=True)
        base, uniforms = np.concatenate(bases), np.concatenate(draws)
        end = sampler.pool.couples.time[base]
        if self.dropout.any():
            waits = np.concatenate([rng.standard_exponential(len(it)) for rng, it in zip(streams, bases, strict=True)])
            with np.errstate(divide="ignore"):
                stay = np.floor(waits / np.abs(np.log1p(-self.dropout[base]))) + 1
            end = np.minimum(end, self.pool.couples.entry[base] + stay)
        return base, sampler.draw_studies(streams, bases, end, uniforms)

    def _study(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """One replicate's attempts, and a uniform draw for each."""
        available = len(self.pool.first_attempts)
        base = attempts_of(
            self.pool, rng.integers(available, size=self.size) if self.resampled else np.arange(available)
        )
        return base, rng.random(len(base))


def has_instants(model: Model, pool: Cohort) -> bool:
    """Whether the model can give, or take, exact times for these couples."""
    return model.info.continuous_in(pool.sampling.design) and model.info.exact is not False and pool.layout.one_row


def _observed(pool: Cohort, entry: np.ndarray, end: np.ndarray) -> Cohort:
    everyone = np.arange(len(pool))
    return linked(pool.observe(everyone, entry, end), pool, everyone)


def _require_conceptions(models: Sequence[Model], pool: Cohort, endless: bool) -> None:
    """A pregnancy-only study holds only couples who conceive, and by default says when each did."""
    exposed = models[0].exposed(pool)
    if exposed is not None and (never := ~np.logical_or.reduceat(exposed, pool.offsets[:-1])).any():
        raise ModelError(
            f"No cycle is at risk, with intercourse, for {offenders(pool, never)}. Such couples never conceive, so "
            "they cannot be in a pregnancy_only study. Leave them out of covariates."
        )
    for model in models if endless else ():
        truth, structure = unwrapped(model, model.learn(pool))
        clocks, terms, traits = truth.info.clocks(pool), structure.terms, model.info
        if traits.baseline == "cycle" or traits.timed or (clocks and not settles(terms, clocks)):
            raise ModelError(
                "In a pregnancy_only study each couple is followed until it conceives, but this model's chance goes "
                "on changing with the cycle. Give truncate_at, the longest time that could be in the sample, or "
                "cycles, after which a time is recorded only as longer."
            )


def from_entry(pool: Cohort) -> Cohort:
    """The couples as a study sees them, without their cycles before entry."""
    unseen = np.add.reduceat(pool.rows.stop <= pool.couples.entry[pool.owner], pool.offsets[:-1], dtype=np.intp)
    seen = pool.take(np.arange(len(pool)), first=pool.offsets[:-1] + unseen)
    return seen.with_rows(start=np.maximum(seen.rows.start, seen.couples.entry[seen.owner]))


def _in_codes(frame: pd.DataFrame, meanings: dict[str, Meaning]) -> pd.DataFrame:
    """With these columns coded and labelled as in the study that the parameters were fitted to."""
    own = {find(frame, name): meaning for name, meaning in meanings.items() if is_among(frame.columns, name)}
    coded = frame.assign(**{name: covariate(frame, name, meaning) for name, meaning in own.items()})
    labels = {name: dict(meaning.labels) for name, meaning in own.items()}
    coded.attrs["value_labels"] = frame.attrs.get("value_labels", {}) | labels
    return coded


def _read(
    frame: pd.DataFrame, models: Sequence[Model], names: list[str], reading: Reading | None
) -> tuple[Cohort, np.ndarray]:
    """The frame's couples with the variables of the models that have this reading, and each row's couple."""
    models = [model for model in models if model.info.reading == reading]
    variables = list(dict.fromkeys(name for model in models for name in model.info.variables))
    formulas = [formula for model in models for formula in model.info.formulas.values()]
    in_formulas = [name for model in models for name in model.info.formula_variables]
    if CYCLE in in_formulas and not is_among(frame.columns, CYCLE):
        variables.remove(CYCLE)
    if variables and not len(frame.columns):
        raise DataError(f"The model uses {', '.join(variables)}, so covariates must be a frame with those columns.")
    repeated = has_attempts(frame)
    if "cycle" not in frame and not repeated:
        if "couple" in frame and frame["couple"].duplicated().any():
            raise DataError(
                "column 'couple' repeats in covariates. With several rows a couple, add a column 'cycle' or 'attempt'."
            )
        if reading is not None and reading.imperfect:
            study = Study.from_couples(frame.assign(**{_NO_TIME: 1, _UNUSED: 0}), time=_NO_TIME, event=_UNUSED)
            return select_covariates(study, variables, formulas, reading), np.arange(len(frame))
        sheet = Sheet(frame)
        read = {name: variable(complete(sheet.column(name))) for name in variables}
        return with_variables(Cohort.unobserved({}, len(frame)), read), np.arange(len(frame))
    roles: dict[str, Any] = {"couple": "couple", "event": _UNUSED, "attempt": "attempt" if repeated else None}
    if "cycle" in frame:
        roles |= {"cycle": "cycle", "at_risk": "at_risk" if "at_risk" in frame else None}
    table = frame.assign(**{_UNUSED: 0})
    owner = attempts_in(frame).groups.codes if repeated else pd.factorize(frame[find(frame, "couple")])[0]
    if "cycle" not in frame:
        study = Study.from_couples(table.assign(**{_NO_TIME: 1}), **roles, time=_NO_TIME)
    elif "day" in frame:
        stems = {name.rpartition("[")[0] for name in names}.intersection(map(str, frame.columns)) - {CYCLE}
        own = {name: days for name in [*variables, *sorted(stems)] if (days := numbered([name], names, MAX_DAYS))}
        needed = [*variables, reading.unlogged] if reading and isinstance(reading.unlogged, str) else variables
        cycles = frame.groupby([owner, "cycle"], sort=False, observed=True)
        varying = [name for name in needed if name in own or cycles[find(frame, name)].nunique().max() > 1]
        daily = {name: (own[name][0], own[name][-1]) if name in own else None for name in varying}
        acts = own.get(str(reading and reading.acts))
        window = acts or next(iter(own.values()), None) or (frame["day"].min(), frame["day"].max())
        study = Study.from_diary(table, **roles, day="day", daily=daily, window=(window[0], window[-1]))
    else:
        study = Study.from_cycles(table, **roles)
    return select_covariates(study, variables, formulas, reading), owner


def _by_couple(argument: str, given: Any, frame: pd.DataFrame, owner: np.ndarray) -> np.ndarray:
    """An argument that is a number, the name of a column, or a value for each couple."""
    couples = owner.max() + 1
    try:
        values = np.asarray(covariate(frame, given) if isinstance(given, str) else 0 if given is None else given, float)
    except DataError as error:
        raise DataError(f"For {argument}, {error}") from None
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if isinstance(given, str) and values.ndim:
        first = np.unique(owner, return_index=True)[1]
        if (values != values[first][owner]).any():
            raise DataError(f"column {given!r}, the {argument}, must have one value for each couple.")
        values = values[first]
    if values.shape not in ((), (couples,)) or not np.isfinite(values).all():
        raise ModelError(f"{argument} must be a number, a column's name, or a number for each of {couples:,} couples.")
    return np.broadcast_to(values, couples)


def _followed(pool: Cohort, entry: np.ndarray, cycles: Any, design: str, truncate_at: Any) -> Cohort:
    choice("design", design, DESIGNS)
    for name, limit in (("cycles", cycles), ("truncate_at", truncate_at)):
        whole = isinstance(limit, Integral | float) and not isinstance(limit, bool) and limit % 1 == 0
        if limit is not None and not (whole and 1 <= limit <= MAX_CYCLES):
            raise ModelError(f"{name} must be a whole number from 1 to the limit of {MAX_CYCLES:,}, not {limit!r}.")
    if truncate_at is not None and design == "prospective":
        raise ModelError(
            f"truncate_at needs {keyword('design', 'pregnancy_only')} or 'current_duration'. Give "
            f"{keyword('cycles')} instead."
        )
    if (entry < 0).any() or (entry % 1).any():
        raise ModelError("entry counts the cycles completed before enrolment, so it must be whole and 0 or more.")
    end = pool.couples.time if not pool.layout.one_row else np.full(len(pool), cycles or truncate_at or 12.0)
    entry, end = np.maximum(entry, pool.couples.entry), np.minimum(end, min(cycles or np.inf, truncate_at or np.inf))
    if design == "current_duration":
        refuse_attempts(pool, "The current_duration design sees each couple once", "Give each couple one attempt.")
    if design == "current_duration" and entry.any():
        raise ModelError(
            f"entry has no meaning with {keyword('design', 'current_duration')}: each couple is seen once."
        )
    if (late := entry >= end).any():
        raise ModelError(
            f"Follow-up ends before it starts for {offenders(pool, late)}. cycles counts from the start of trying, "
            "so it must be above every entry."
        )
    followed = _observed(pool, entry, end)
    return followed.with_sampling(design=design, truncate_at=None if truncate_at is None else float(truncate_at))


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
