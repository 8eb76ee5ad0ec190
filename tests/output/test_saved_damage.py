"""Whatever a file holds, `load` gives a fit or one of our own errors, and runs none of it."""

import json
import os
import pickle
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from output import cases
from saved_files import signed

import jaxfecund as jf

pytestmark = pytest.mark.filterwarnings("ignore:When this model was fitted")

TEXTS = {name: (cases.SAVED / f"{name}.json").read_text() for name in cases.CASES}
WHOLE = TEXTS["beta_geometric"]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"

    def from_content(content):
        if isinstance(content, dict):  # with a valid checksum, which anyone can compute
            content = json.dumps(signed(content))
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jf.load(path)

    return from_content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not a saved fit"),
        ("time,event\n1,1\n", "not a saved fit"),
        ('{"status": "converged", "params": {}}', "not a saved fit"),
        (pickle.dumps({"format": "another"}), "not a saved fit"),
        ("[" * 100_000, "not a saved fit"),
        (WHOLE[: len(WHOLE) // 2], "damaged.*cut short"),
        (WHOLE.replace('"estimate": -', '"estimate": ', 1), "damaged.*changed since it was saved"),
        (WHOLE.replace('"version": 1', '"version": 99', 1), "version 99, newer.*Upgrade"),
        (WHOLE.replace('"version": 1', '"version": "1"', 1), "no format version"),
    ],
    ids=range(9),
)
def test_a_bad_file_gets_its_reason(load, content, message):
    with pytest.raises(jf.DataError, match=f"cannot load .*fit.json: .*{message}"):
        load(content)


def test_a_missing_file_or_a_directory_is_named(tmp_path):
    for path in (tmp_path / "absent.json", tmp_path):
        with pytest.raises(jf.DataError, match="Check the path"):
            jf.load(path)


@pytest.mark.parametrize("form", ["I(__import__('os').mkdir({!r}))", "{{open({!r}, 'w')}}", "np.save({!r}, age)"])
def test_a_formula_is_never_run(load, tmp_path, form):
    saved, formula = json.loads(WHOLE), form.format(os.fspath(tmp_path / "made"))
    saved["model"]["arguments"]["formula"] = saved["model"]["formulas"]["formula"]["formula"] = formula
    with pytest.raises(jf.DataError, match="damaged"):
        load(saved)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["Custom", "os.system", "Model"])
def test_a_file_can_name_only_our_own_models(load, name):
    saved = json.loads(WHOLE)
    saved["model"]["name"] = name
    with pytest.raises(jf.DataError, match="this release does not know"):
        load(saved)


def places(node):
    """Every container in a document with each of its keys, and only the first two of a list's."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


ODD = [0, -1, 2, 21, 10**6, 10**400, 1e308, "Infinity", "cycle", "constant", "1", "age", "sex", "\ud800", [[1, None]]]
VALUES = st.recursive(
    st.sampled_from(ODD) | st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(sorted(TEXTS)), st.data())
def test_no_change_to_a_document_gives_another_error(load, name, data):
    saved = json.loads(TEXTS[name])
    for _ in range(data.draw(st.integers(1, 2))):
        everywhere = st.sampled_from(list(places(saved)))
        (node, key), (other, other_key) = data.draw(everywhere), data.draw(everywhere)
        action = data.draw(st.sampled_from(["replace", "replace", "copy", "remove"]))
        if action == "remove":
            del node[key]
        else:
            node[key] = json.loads(json.dumps(other[other_key] if action == "copy" else data.draw(VALUES)))
    with suppress(jf.DataError):
        assert str(load(saved).status) in str(load(saved).summary())


@settings(max_examples=100)
@given(st.integers(0, len(WHOLE)), st.integers(0, 20), st.binary(max_size=6))
def test_damaged_bytes_never_give_other_numbers(load, start, length, filling):
    with suppress(jf.DataError):
        loaded = load(WHOLE.encode()[:start] + filling + WHOLE.encode()[start + length :])
        assert loaded.table().equals(load(WHOLE).table())
