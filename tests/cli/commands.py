"""Running a command in this process, in the current directory."""

import json
import shlex

from click.testing import CliRunner

from jaxfecund.cli import main

COMMANDS = list(main.commands)
SMOKING = "smoking.csv --time cycles --event pregnant --counts count"
BETA = f"fit {SMOKING} --model beta-geometric"
TRIAL = "insemination.csv --cycle cycle --at-risk at_risk --events pregnancies --arm arm --treatment frozen"


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), prog_name="jaxfecund", catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def as_json(line, code=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(run(f"{line} --json", code).stdout, parse_constant=refuse)


def refusal(line):
    """The message for bad input, which leaves standard output empty."""
    result = run(line, 2)
    assert not result.stdout
    return " ".join(result.stderr.split())
