"""`jaxfecund demo`."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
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
    outputs.check_paths([], [options["output"]])
    data = jf.datasets.smoking()
    if options["output"] is not None:
        outputs.write_table(data, options["output"])
        return Results({"output": options["output"]})
    study = jf.Study.from_couples(data, time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.BetaGeometric("smoker"), study)
    results = fit_results(fit, 0.95)
    chances = fit.predict({"smoker": [0, 1]}, cycles=[1, 3, 6, 12])
    results.add("predict", "Chance of conceiving by each cycle, with 95% intervals", chances)
    add_bootstrap(results, fit.bootstrap(2000, seed=1), "resample", "percentile", 0.95)
    results.sections = [("", _STUDY), *results.sections, ("", _NEXT)]
    return results
