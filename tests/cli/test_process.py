"""What shows only in a process of its own."""

import os
import subprocess
import sys
from types import SimpleNamespace

import click
import pytest
from cli.commands import COMMANDS, SMOKING, main, run

PREDICT = "predict --model beta-geometric --params alpha=2,beta=6 --cycles 1"


def process(line, **arguments):
    arguments = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | arguments
    return subprocess.run([sys.executable, "-m", "jaxfecund", *line.split()], text=True, check=True, **arguments)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example(command):
    assert f"Example:\n    jaxfecund {command}" in run(f"{command} --help").stdout


def test_arguments_are_taken_as_typed_on_windows(monkeypatch, capsys):
    for name in ("a.csv", "b.csv"):
        open(name, "w").close()
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["jaxfecund", "*.csv"])
    with pytest.raises(SystemExit):
        main.main()
    assert "No such command '*.csv'" in capsys.readouterr().err


def test_help_imports_neither_jax_nor_pandas():
    code = f"""
import contextlib, runpy, sys
for name in {COMMANDS}:
    sys.argv[1:] = [name, "--help"]
    with contextlib.suppress(SystemExit):
        runpy.run_module("jaxfecund", run_name="__main__")
assert not {{"jax", "pandas", "numpy"}} & sys.modules.keys()
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.count("Example:") == len(COMMANDS)


def test_commands_with_no_model_do_not_import_jax():
    with open("couples.csv", "w") as file:
        file.write("t,y,x,n\n1,1,0,40\n2,1,0,20\n2,0,0,9\n1,1,1,30\n2,1,1,20\n2,0,1,9\n")
    code = """
import sys
from jaxfecund.cli import main
for command in "life-table --log-rank", "pearl --unit cycle", "duration-curve --design current_duration":
    line = command + " couples.csv --time t --event y --counts n --by x"
    assert main.main(line.split(), standalone_mode=False) == 0
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)


def test_a_reader_that_has_gone_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    assert process(f"life-table {SMOKING}", stdout=writing).stderr == ""
    os.close(writing)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's device that is always full")
def test_a_full_disk_gets_a_message():
    with open("/dev/full", "w") as full, pytest.raises(subprocess.CalledProcessError) as failure:
        process("pearl --events 31 --exposure 26455 --unit cycle", stdout=full)
    assert failure.value.returncode == 2 and failure.value.stderr.startswith("Error: cannot write the results")


@pytest.mark.slow
def test_a_table_sent_to_standard_output_adds_to_a_log(directory):
    (directory / "log").write_text("earlier\n")
    with open(directory / "log", "a") as log:
        process(f"life-table {SMOKING} --table /dev/stdout", stdout=log)
    assert (directory / "log").read_text().startswith("earlier\ncycle,at_risk")


@pytest.mark.slow
def test_a_flag_turns_off_the_directory_of_compiled_code(directory):
    process(f"{PREDICT} --no-cache", env=os.environ | {"XDG_CACHE_HOME": str(directory / "cache")})
    assert not (directory / "cache").exists()
