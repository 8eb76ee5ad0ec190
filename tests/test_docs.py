"""The examples, and the README's code, run as a user would run them. `make docs` runs the manual's code."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfecund as jf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Several processes are the subject of this one, and the tests of devices launch it.
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem != "distributed"]

pytestmark = pytest.mark.filterwarnings("default::jaxfecund.FitWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.slow
def test_the_readme_s_code_runs():
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(compile(code, "README.md", "exec"), {})
        else:
            done = subprocess.run(["bash", "-euo", "pipefail", "-c", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(example, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: jaxfecund\.(\w+)", (ROOT / "docs" / "reference" / "python.md").read_text())
    assert sorted(listed) == sorted(jf.__all__)
