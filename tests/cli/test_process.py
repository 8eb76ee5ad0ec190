"""What shows only in a process of its own, and the directory of compiled code."""

import os
import stat
import subprocess
import sys

import pytest
from cli.commands import SMOKING, run

from jaxfecund.cli import cache, main

PREDICT = "predict --model beta-geometric --params alpha=2,beta=6 --cycles 1"


@pytest.fixture
def home(directory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(directory / "cache"))
    return directory / "cache" / "jaxfecund"


def process(line, **arguments):
    arguments = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | arguments
    return subprocess.run([sys.executable, "-m", "jaxfecund", *line.split()], text=True, check=True, **arguments)


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_has_an_example(command):
    assert f"Example:\n    jaxfecund {command}" in run(f"{command} --help").stdout


def test_help_imports_neither_jax_nor_pandas():
    code = (
        "import sys; from jaxfecund.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "assert not {'jax', 'pandas', 'numpy'} & sys.modules.keys()"
    )
    assert "Example" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_a_reader_that_has_gone_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    assert process(f"life-table {SMOKING}", stdout=writing).stderr == ""
    os.close(writing)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's device that is always full")
def test_a_full_disk_gets_a_message():
    with open("/dev/full", "w") as full, pytest.raises(subprocess.CalledProcessError) as failure:
        process("pearl --events 31 --exposure 26455 --unit cycle", stdout=full)
    assert failure.value.returncode == 2 and failure.value.stderr.startswith("Error: cannot write the results")


def test_a_table_sent_to_standard_output_adds_to_a_log(directory):
    (directory / "log").write_text("earlier\n")
    with open(directory / "log", "a") as log:
        process(f"life-table {SMOKING} --table /dev/stdout", stdout=log)
    assert (directory / "log").read_text().startswith("earlier\ncycle,at_risk")


def test_compiled_code_is_kept_in_private_and_a_damaged_entry_does_no_harm(home, monkeypatch):
    monkeypatch.delenv("JAXFECUND_NO_CACHE")
    assert "0.2500" in process(PREDICT).stdout
    entries = list(cache.directory().iterdir())
    assert entries and stat.S_IMODE(home.stat().st_mode) == stat.S_IMODE(cache.directory().stat().st_mode) == 0o700
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    again = process(PREDICT)
    assert "0.2500" in again.stdout and not again.stderr
    assert not any(entry.stat().st_size == 100 for entry in cache.directory().iterdir())


def test_the_cache_has_two_off_switches(home, monkeypatch):
    monkeypatch.setenv("JAXFECUND_NO_CACHE", "1")
    run(PREDICT)
    monkeypatch.delenv("JAXFECUND_NO_CACHE")
    run(f"{PREDICT} --no-cache")
    assert not home.exists()


@pytest.mark.parametrize("fault", ["readable", "open parent", "link", "another's"])
def test_a_directory_that_others_could_reach_is_not_used(home, monkeypatch, fault):
    assert cache.private_directory() == cache.directory()
    if fault == "readable":
        home.chmod(0o755)
    elif fault == "open parent":
        home.parent.chmod(0o777)
    elif fault == "link":
        home.symlink_to(home.rename(home.with_name("elsewhere")))
    else:
        monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert cache.private_directory() is None
