"""`jaxfecund demo`."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli.fits import add_bootstrap, fit_results
from jaxfecund.cli.outputs import FILE, JSON, NO_CACHE
from jaxfecund.cli.results import Results
from jaxfecund.cli.running import Command, flags

_STUDY = """Weinberg and Gladen (1986): cycles to pregnancy of 100 smokers and 486 non-smokers.
The most fecund couples conceive first, so the chance per cycle falls. The model allows for that."""
_NEXT = """To do the same from a file, and write a report:
  jaxfecund demo --output smoking.csv
  jaxfecund fit smoking.csv --time cycles --event pregnant --counts count --model beta-geometric \\
      --formula smoker --predict --cycles 1,3,6,12 --bootstrap 2000 --seed 1 --report smoking.html"""


@click.command(cls=Command)
@flags("Output", ("--output", "Write the study's data as CSV, and fit nothing.", FILE), JSON, NO_CACHE)
def demo(**options: Any) -> Results:
    """Fit and bootstrap Weinberg and Gladen's study of smoking.

    \b
    Example:
      jaxfecund demo
    """
    data = jf.datasets.smoking()
    if options["output"] is not None:
        return _write(data, options["output"])
    study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("smoker"), study)
    results = fit_results(fit, 0.95)
    chances = fit.predict({"smoker": [0, 1]}, cycles=[1, 3, 6, 12])
    results.add("predict", "Chance of conceiving by each cycle, with 95% intervals", chances)
    add_bootstrap(results, fit.bootstrap(2000, seed=1), "percentile", 0.95)
    results.sections = [("", _STUDY), *results.sections, ("", _NEXT)]
    return results


def _write(data: Any, path: str) -> Results:
    """The name is usually copied from an example, so it may be that of the user's own data."""
    from jaxfecund.output.writing import csv_bytes, resolved, write_bytes

    content, target = csv_bytes(data), resolved(path)
    with suppress(OSError):
        if (
            target.is_file()
            and (size := target.stat().st_size)
            and (size != len(content) or target.read_bytes() != content)
        ):
            raise jf.DataError(f"cannot write {path}: it already holds other data. Choose another name.")
    write_bytes(content, path, kind="CSV")
    return Results({"output": path})
