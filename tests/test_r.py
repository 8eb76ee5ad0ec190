"""The R package matches the Python one. Its own tests are in r/tests, and `make test-r` runs them."""

import os
import subprocess
import sys
from pathlib import Path

import jaxfecund as jf

ROOT = Path(__file__).parents[1]


def test_the_generated_functions_and_their_help_are_up_to_date():
    command = [sys.executable, ROOT / "r" / "tools" / "generate.py", "--check"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_both_packages_and_the_citation_have_one_version():
    assert f"\nversion: {jf.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\nVersion: {jf.__version__}\n" in (ROOT / "r" / "DESCRIPTION").read_text()
