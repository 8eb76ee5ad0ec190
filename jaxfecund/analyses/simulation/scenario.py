"""A study to be simulated: its couples, their follow-up, and the model that decides their outcomes.

`Scenario` prepares these once, for any number of replicates, and `simulate` draws one study as a data frame.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError, choice, suggestion
from jaxfecund.inference.batches import check_count, check_seed
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.given import carried, given_estimate, numbers_by_name
from jaxfecund.inference.resampling.replicating import factors_within
from jaxfecund.inference.resampling.sampling import Outcomes, Sampler, generator, require_room, sampler_of
from jaxfecund.io import find, is_among
from jaxfecund.models.base import Model, require_model
from jaxfecund.models.cycles import expand, settles
from jaxfecund.models.groups import name_of
from jaxfecund.models.time_to_pregnancy import unwrapped
from jaxfecund.models.without_data import named_reasons, numbered
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import Spelling, keyword
from jaxfecund.study.attempts import Attempts, attempts_of, couples_among, linked, refuse_attempts
from jaxfecund.study.cells import identify
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import DESIGNS, MAX_CYCLES, MAX_DAYS, Cohort
from jaxfecund.study.columns import Sheet, as_frame, complete, covariate
from jaxfecund.study.covariates import CYCLE, select_covariates
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.meanings import variable
from jaxfecund.study.mistakes import vouch_for
from jaxfecund.study.selection import with_variables
from jaxfecund.study.stopping import checked_stopping
from jaxfecund.study.study import Study

# The covariates are read as a Study, which needs columns of events and times. These are the names of dummy ones.
_DUMMY_EVENT, _DUMMY_TIME = "no conception yet", "no time yet"


def recruited_columns(recruit: Any, models: Sequence[Model], pool: Cohort) -> list[str]:
    """The columns that need new labels in each copy: those of the recruited factor and of factors nested in it."""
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
    """Stack `count` copies of the frame, each with new couples and with new levels in `columns`.

    In the second copy, for example, the level "A" becomes "A-2".
    """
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
    """Repeat each couple's rows for each of its attempts.

    `owner` gives each row's couple, and `numbers` gives each couple's number of attempts.
    """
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
    """True if the column `attempt` is needed to tell a couple's rows apart. Otherwise it is just a covariate."""
    keys = [name for name in ("couple", "cycle", "day") if name in frame]
    return "attempt" in frame and "couple" in frame and bool(frame.duplicated(keys).any())


class StudyProtocol(NamedTuple):
    """The arguments of `simulate` that say how couples are sampled and followed, as the user gave them."""

    cycles: Any
    design: str
    entry: Any
    dropout: Any
    truncate_at: Any
    stopping: Any
    attempts: Any


@dataclass(frozen=True, eq=False)
class Scenario:
    """Everything that is needed to draw replicates of a study.

    Attributes:
        frame: the covariates.
        owner: for each row of the frame, the index of its couple or, if couples have several, of its attempt.
        pool: the frame's couples, followed from entry to the end with no conception, with any rows before entry.
        fitted_pool: the same couples as the fitted model reads them, which may differ for an imperfect diary.
        dropout: each couple's chance of leaving after a failed cycle.
        truth: the true model with its parameters.
        size: the number of couples in a study.
        resampled: True if a study draws its couples from the pool, and False if it has each of them once.
        endless: True if each couple is followed until it conceives, beyond the pool's own times.
        step: if the study grows by whole copies of the covariates, the number of couples in one copy.
        with_copies: if it does, a function that gives the scenario with a given number of copies.
    """

    frame: pd.DataFrame
    owner: np.ndarray
    pool: Cohort
    fitted_pool: Cohort
    dropout: np.ndarray
    truth: Estimate
    size: int
    resampled: bool
    endless: bool
    step: int = 1
    with_copies: Callable[[int], Scenario] | None = None

    @staticmethod
    def of(
        models: Sequence[Any], params: Any, covariates: Any, couples: Any, protocol: StudyProtocol, recruit: Any = None
    ) -> Scenario:
        """Check the user's arguments. The first of `models` gives the outcomes, and the last will be fitted."""
        cycles, design, entry, dropout, truncate_at, stopping, attempts = protocol
        if recruit is not None:
            one = Scenario.of(models, params, covariates, None, protocol)
            columns = recruited_columns(recruit, models, one.pool)

            def with_copies(count: int) -> Scenario:
                frame = copies_of(one.frame, columns, count)  # which already has a row for each attempt
                entries, losses = (np.tile(it, count) if np.ndim(it) else it for it in (entry, dropout))
                tiled = protocol._replace(entry=entries, dropout=losses, attempts=None)
                return replace(Scenario.of(models, params, frame, None, tiled), step=one.size, with_copies=with_copies)

            return with_copies(1 if couples is None else math.ceil(check_count("couples", couples) / one.size))
        for model, argument in zip(models, ("The first argument", "fit_with"), strict=False):
            require_model(model, argument)
        if models[0].info.population.undetermined:
            raise ModelError(models[0].info.population.undetermined)
        if isinstance(covariates, Real):
            count = check_count("The number of couples", covariates)
            require_room(count)
            # Identical couples are all drawn from one row.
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
        pool, fitted_pool = pools[models[0].info.reading], pools[models[-1].info.reading]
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
        return Scenario(frame, owner, pool, fitted_pool, losses, truth, size, bool(couples), endless)

    def of_size(self, couples: int) -> Scenario:
        """The scenario with this many couples in a study or, if it grows by whole copies, with at least as many."""
        if self.with_copies is None:
            return replace(self, size=couples)
        return self.with_copies(math.ceil(couples / self.step))

    def sampler(self, studies: int, whole: bool = False) -> Sampler:
        """A sampler of outcomes. Its times are whole cycles if `whole` is True, or if exact times are not possible."""
        pool, model = self.pool, self.truth.model
        continuous = allows_exact_times(model, pool) and not whole
        if self.endless:
            pool = _observed(pool, pool.couples.entry, np.full(len(pool), MAX_CYCLES))
        return sampler_of(self.truth, pool, continuous, studies * self.size)

    def draw(self, sampler: Sampler, seed: int, replicates: range) -> tuple[np.ndarray, Outcomes]:
        """Draw these replicates, stacked. The results are each attempt's index in the pool, and its outcome."""
        streams = [generator(seed, i) for i in replicates]
        bases, draws = zip(*map(self._study, streams), strict=True)
        base, uniforms = np.concatenate(bases), np.concatenate(draws)
        end = sampler.pool.couples.time[base]
        if self.dropout.any():
            # The number of cycles until drop-out is geometric, which is an exponential time rounded up.
            waits = np.concatenate([rng.standard_exponential(len(it)) for rng, it in zip(streams, bases, strict=True)])
            with np.errstate(divide="ignore"):
                stay = np.floor(waits / np.abs(np.log1p(-self.dropout[base]))) + 1
            end = np.minimum(end, self.pool.couples.entry[base] + stay)
        return base, sampler.draw_studies(streams, bases, end, uniforms)

    def _study(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """One replicate's attempts, as indices in the pool, and a uniform random number for each."""
        available = len(self.pool.first_attempts)
        base = attempts_of(
            self.pool, rng.integers(available, size=self.size) if self.resampled else np.arange(available)
        )
        return base, rng.random(len(base))


def allows_exact_times(model: Model, pool: Cohort) -> bool:
    """True if the model can simulate, or be fitted to, exact times for these couples."""
    return model.info.continuous_in(pool.sampling.design) and model.info.exact is not False and pool.layout.one_row


def _observed(pool: Cohort, entry: np.ndarray, end: np.ndarray) -> Cohort:
    everyone = np.arange(len(pool))
    return linked(pool.observe(everyone, entry, end), pool, everyone)


def _require_conceptions(models: Sequence[Model], pool: Cohort, endless: bool) -> None:
    """Refuse a pregnancy-only study if some couple cannot conceive, or if its time cannot be drawn without a limit."""
    exposed = models[0].exposed(pool)
    if exposed is not None and (never := ~np.logical_or.reduceat(exposed, pool.offsets[:-1])).any():
        raise ModelError(
            f"No cycle is at risk, with intercourse, for {offenders(pool, never)}. Such couples never conceive, so "
            "they cannot be in a pregnancy_only study. Leave them out of covariates."
        )
    if not endless:
        return
    for model in models:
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
    """Code and label these columns as they were in the study to which the parameters were fitted."""
    own = {find(frame, name): meaning for name, meaning in meanings.items() if is_among(frame.columns, name)}
    coded = frame.assign(**{name: covariate(frame, name, meaning) for name, meaning in own.items()})
    labels = {name: dict(meaning.labels) for name, meaning in own.items()}
    coded.attrs["value_labels"] = frame.attrs.get("value_labels", {}) | labels
    return coded


def _read(
    frame: pd.DataFrame, models: Sequence[Model], parameter_names: list[str], reading: Reading | None
) -> tuple[Cohort, np.ndarray]:
    """Read the frame as a cohort, with the variables of the models that read a diary in this way.

    The frame's columns decide its layout: by couple, by cycle or by day. The second result is each row's couple.
    """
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
            study = Study.from_couples(
                frame.assign(**{_DUMMY_TIME: 1, _DUMMY_EVENT: 0}), time=_DUMMY_TIME, event=_DUMMY_EVENT
            )
            return select_covariates(study, variables, formulas, reading), np.arange(len(frame))
        sheet = Sheet(frame)
        read = {name: variable(complete(sheet.column(name))) for name in variables}
        return with_variables(Cohort.unobserved({}, len(frame)), read), np.arange(len(frame))
    roles: dict[str, Any] = {"couple": "couple", "event": _DUMMY_EVENT, "attempt": "attempt" if repeated else None}
    if "cycle" in frame:
        roles |= {"cycle": "cycle", "at_risk": "at_risk" if "at_risk" in frame else None}
    table = frame.assign(**{_DUMMY_EVENT: 0})
    if repeated:
        sheet = Sheet(frame)
        owner = Attempts.of(identify(sheet.column("couple")), sheet.column("attempt"), None).groups.codes
    else:
        owner = pd.factorize(frame[find(frame, "couple")])[0]
    if "cycle" not in frame:
        study = Study.from_couples(table.assign(**{_DUMMY_TIME: 1}), **roles, time=_DUMMY_TIME)
    elif "day" in frame:
        # Parameter names such as "sex[-2]" show which variables are daily, and over which days.
        stems = {name.rpartition("[")[0] for name in parameter_names}.intersection(map(str, frame.columns)) - {CYCLE}
        days_of = {
            name: days for name in [*variables, *sorted(stems)] if (days := numbered([name], parameter_names, MAX_DAYS))
        }
        needed = [*variables, reading.unlogged] if reading and isinstance(reading.unlogged, str) else variables
        cycles = frame.groupby([owner, "cycle"], sort=False, observed=True)
        varying = [name for name in needed if name in days_of or cycles[find(frame, name)].nunique().max() > 1]
        daily = {name: (days_of[name][0], days_of[name][-1]) if name in days_of else None for name in varying}
        act_days = days_of.get(str(reading and reading.acts))
        window = act_days or next(iter(days_of.values()), None) or (frame["day"].min(), frame["day"].max())
        study = Study.from_diary(table, **roles, day="day", daily=daily, window=(window[0], window[-1]))
    else:
        study = Study.from_cycles(table, **roles)
    return select_covariates(study, variables, formulas, reading), owner


def _by_couple(argument: str, given: Any, frame: pd.DataFrame, owner: np.ndarray) -> np.ndarray:
    """A value for each couple, from an argument that is a number, the name of a column, or such a list."""
    couples = owner.max() + 1
    try:
        if isinstance(given, str):
            values = np.asarray(covariate(frame, given), float)
        else:
            values = np.asarray(0 if given is None else given, float)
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
    """Check the design and its limits, and give each couple its entry and its end of follow-up."""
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
    """Simulate one study from a model.

    Centring, knots and reference levels are learnt from `covariates`, as a fit would learn them. Every model can be
    simulated except `TrialMoments`. The effects of a term such as `(1 | clinic)` are drawn afresh. `GammaExponential`
    gives exact times if there is a row for each couple, unless it has `exact=False`.

    Args:
        model: the true model.
        params: a value for every parameter, by name, as in `Fit.params`.
        covariates: a number of couples, or a table with a row for each couple. With the columns `couple` and `cycle` it
            has a row for each cycle, and with `day` too a row for each day; a column `at_risk` is then 0 in cycles with
            no exposure. With `couple` and `attempt` it describes several attempts of a couple, which share its frailty.
            Every attempt is made, whatever the outcomes.
        cycles: the cycle, counted from the start of trying, after which times are censored. By default it is 12, or
            `truncate_at`, or the couple's last row. A pregnancy-only study with a row for each couple and no
            `truncate_at` by default follows each until it conceives.
        seed: the seed; by default a fresh one. Its draws hold for one version of jaxfecund and of NumPy.
        design, truncate_at, stopping: as in `Study`, which must be given them again. The couples are those who got into
            the sample, so none is lost to the design.
        entry: the cycles completed without a conception before enrolment. Give a number, the name of a column, or a
            number for each couple or, if there are several, for each attempt.
        dropout: the chance of being censored after each failed cycle, given in the same ways.
        couples: how many couples to draw from `covariates`, with replacement. By default each is taken once.
        attempts: how many attempts each couple makes, with the same covariates. Give a number, the name of a column, or
            a number for each couple. The result then has `couple` and `attempt`, which a formula may use.
        recruit: a grouping factor, such as "clinic", of which a larger study has more levels. The study is then the
            fewest whole copies of `covariates` that have `couples` couples. Each copy has new levels of that factor and
            of those nested in it, such as "A-2" for "A". By default the levels are those of `covariates`.

    Returns:
        A data frame of the covariates and the outcomes, which replace any columns of the same names. With a row for
        each couple it has `time`, `event` and, if given, `entry`, for `Study.from_couples`. Otherwise it has the cycles
        or days that were observed, with `event`, for `Study.from_cycles` or `Study.from_diary`. Under `jf.Exits` it
        also has `competing`, which is empty unless the couple left. `attrs["seed"]` is the seed.

    Example:
        >>> truth = {"Intercept": -0.9, "smoker": -0.5, "shape": 0.13}
        >>> df = jf.simulate(jf.BetaGeometric("smoker"), truth, {"smoker": [0, 1]}, couples=200, seed=1)
        >>> len(df), list(df.columns)
        (200, ['smoker', 'time', 'event'])
    """
    seed = check_seed(seed)
    protocol = StudyProtocol(cycles, design, entry, dropout, truncate_at, stopping, attempts)
    scenario = Scenario.of([model], params, covariates, couples, protocol, recruit)
    frame, pool, sampler = scenario.frame, scenario.pool, scenario.sampler(1)
    base, (time, event, reason) = scenario.draw(sampler, seed, range(1))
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
    # For each row of the result, `rows` gives its row of the frame, and `attempt` gives the simulated attempt.
    attempt = np.arange(len(base))
    outcomes: dict[str, np.ndarray] = {}
    if pool.layout.one_row:
        rows = np.argsort(scenario.owner)[base]
        if entry is not None:
            outcomes["entry"] = pool.couples.entry[base].astype(int)
        outcomes |= {"time": time if sampler.continuous else time.astype(int), "event": event.astype(int)}
    else:
        lengths = np.bincount(scenario.owner)
        attempt, place = expand(lengths[base])
        rows = np.argsort(scenario.owner, kind="stable")[(np.cumsum(lengths) - lengths)[base][attempt] + place]
        cycle = covariate(frame, "cycle")[rows]
        seen = (cycle > pool.couples.entry[base][attempt]) & (cycle <= time[attempt])
        rows, attempt = rows[seen], attempt[seen]
        outcomes["event"] = (event[attempt] & (cycle[seen] == time[attempt])).astype(int)
    if reason is not None:
        left = reason if pool.layout.one_row else reason[attempt] * (cycle[seen] == time[attempt])
        outcomes["competing"] = np.array([None, *pool.reasons], object)[left]
    covariate_names = {find(frame, name) for name in (*scenario.truth.covariates, *model.info.group_variables)}
    for name in outcomes.keys() & covariate_names:
        if not (isinstance(entry, str) and name == entry == "entry"):
            raise DataError(f"column {name!r} is a covariate, but the result needs that name. Rename it.")
    if scenario.resampled and (not pool.layout.one_row or "couple" in frame):
        outcomes[find(frame, "couple")] = couples_among(pool, base)[attempt]
    result = frame.take(rows).reset_index(drop=True).assign(**outcomes)
    result.attrs["seed"] = seed
    vouch_for(result, competing=pool.reasons, time=time)
    return result
