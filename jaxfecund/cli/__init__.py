"""The command line. Its modules import JAX and pandas only once a command runs, so that help is immediate."""

import click

from jaxfecund import __version__
from jaxfecund.cli.descriptive import duration_curve, life_table
from jaxfecund.cli.fit import demo, fit
from jaxfecund.cli.pearl import pearl
from jaxfecund.cli.predict import predict
from jaxfecund.cli.ratios import ratio_table, trial
from jaxfecund.cli.running import Program
from jaxfecund.cli.scan import scan
from jaxfecund.cli.simulate import sample_size, simulate
from jaxfecund.cli.validate import validate


@click.group(
    cls=Program,
    commands=[
        fit,
        predict,
        ratio_table,
        validate,
        scan,
        life_table,
        duration_curve,
        trial,
        pearl,
        simulate,
        sample_size,
        demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="jaxfecund")
def main() -> None:
    """Estimate fecundability, the chance of conception per cycle, by maximum likelihood.

    Results go to standard output, and warnings, notes and progress to standard error. A list takes commas, as in
    --cycles 3,6,12. A flag that would have no effect is an error, and no output may replace a file that the command
    reads. Messages count a file's rows from 1, below the header.

    With --json a command prints one object of strict JSON, which always has the keys notes and warnings. A table is a
    list of rows, a missing number is null, and the infinities are "Infinity" and "-Infinity".

    The exit code is 0 if the command is done, even if a fit's status is boundary or infinite; 2 for bad usage or input;
    3 if a fit is not_converged or not_identified, when the results and files are still given; and 130 if it is
    interrupted.

    \b
    Example:
      jaxfecund demo --output smoking.csv
      jaxfecund fit smoking.csv --time cycles --event pregnant --counts count \\
          --model beta-geometric --formula smoker --report smoking.html
    """
