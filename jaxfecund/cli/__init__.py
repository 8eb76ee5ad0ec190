"""The command line. Its modules import JAX and pandas only once a command runs, so that help is immediate."""

import click

from jaxfecund import __version__
from jaxfecund.cli.descriptive import duration_curve, life_table
from jaxfecund.cli.fit import demo, fit
from jaxfecund.cli.pearl import pearl
from jaxfecund.cli.questions import predict
from jaxfecund.cli.ratio_table import ratio_table
from jaxfecund.cli.running import Program
from jaxfecund.cli.scan import scan
from jaxfecund.cli.simulate import sample_size, simulate
from jaxfecund.cli.trial import trial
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

    \b
    Example:
      jaxfecund demo --output smoking.csv
      jaxfecund fit smoking.csv --time cycles --event pregnant --counts count \\
          --model beta-geometric --formula smoker --report smoking.html

    Exit codes: 0 done, 2 bad usage or input, 3 a fit that is not converged or not identified.
    """
