"""Every public name has a docstring that describes each argument, and an example that prints what it says."""

import doctest
import inspect
import re

import pytest

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("default::jaxfecund.FitWarning")


def public_names():
    found = {name: getattr(jf, name) for name in jf.__all__}
    for owner in ("pearl", "datasets", "Study", "Fit", "Refits"):
        space = found[owner]
        members = getattr(space, "__all__", dir(space))
        found |= {f"{owner}.{name}": getattr(space, name) for name in members if not name.startswith("_")}
    return found


PUBLIC = public_names()
CALLED = {name: it for name, it in PUBLIC.items() if callable(it)}
# Users get these from a function, or catch them, and never call them.
RETURNED = {"Fit", "Refits", "Study", "Status", "DataError", "ModelError", "FitWarning"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring(name):
    assert inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("name", sorted(CALLED.keys() - RETURNED))
def test_each_argument_is_described(name):
    # The arguments that all layouts share are described once, under Study.
    text = "\n".join(inspect.getdoc(it) for it in [CALLED[name], *([jf.Study] if name.startswith("Study.") else [])])
    described = {it for names in re.findall(r"^    (\w[\w, ]*): ", text, re.M) for it in names.split(", ")}
    assert set(inspect.signature(CALLED[name]).parameters) - {"self"} <= described


@pytest.fixture(scope="module")
def given():
    """What the examples take as defined. The reference begins with the same lines."""
    study = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
    return {"jf": jf, "study": study, "fit": jf.fit(jf.BetaGeometric("smoker"), study)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLED)
def test_the_example_prints_what_it_says(name, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLED[name]), dict(given), name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed
