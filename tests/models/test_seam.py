"""Nothing outside models/ asks which model it has, reads its private members, or knows a parameter by name."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import jaxfecund as jf

PACKAGE = Path(jf.__file__).parent
FILES = [path for layer in ("inference", "analyses", "output", "cli") for path in (PACKAGE / layer).rglob("*.py")]
WITH_NO_MODEL = ("descriptive", "pearl")
TREES = {path: ast.parse(path.read_text()) for path in FILES if path.parent.name not in WITH_NO_MODEL}
NODES = [(path.name, node) for path, tree in TREES.items() for node in ast.walk(tree)]
OTHER_CLASSES = ("Study", "Fit", "Refits", "Parameter", "Status", "DataError", "ModelError", "FitWarning")
MODELS = [name for name in jf.__all__ if name[0].isupper() and name not in OTHER_CLASSES]
NAMES = ("variance", "shape", "slope", "viability", "log_ratio", "class[", "share[", "moment[", "cycle[")


def test_no_model_is_probed():
    def probes(call):
        subject, kind = (ast.unparse(argument) for argument in call.args[:2])
        return subject.endswith("model") or re.search("|".join([r"Model\b", "Custom", *MODELS]), kind)

    calls = [(where, node) for where, node in NODES if isinstance(node, ast.Call)]
    asking = [(where, call) for where, call in calls if ast.unparse(call.func) in ("getattr", "hasattr", "isinstance")]
    assert asking and not [where for where, call in asking if probes(call)]


def test_no_parameter_is_known_by_its_name():
    texts = [(where, node.value) for where, node in NODES if isinstance(node, ast.Constant)]
    assert not [(where, text) for where, text in texts if text in NAMES]


def test_no_other_layer_reads_a_private_member_of_a_model():
    inside = [ast.parse(path.read_text()) for path in (PACKAGE / "models").glob("*.py")]
    members = {node.name for tree in inside for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    reads = [
        (path.name, ast.unparse(node.value), node.attr)
        for path in PACKAGE.rglob("*.py")
        if path.parent.name not in ("models", "study")  # a study knows no model
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
    ]
    assert reads and "_parts" in members  # so the search does find such things
    of_a_model = r"(model|models\[.*\]|info|truth|fitted|fit_with)\)?$"
    assert not [read for read in reads if re.search(of_a_model, read[1])]
    # Under any other name, a model would show by the member that is read. A study has private members of its own.
    assert not [read for read in reads if read[2] in members and not re.search("self|study", read[1])]


def test_a_model_shows_a_user_only_its_arguments():
    model = jf.Heaped(jf.GammaFrailty("age"))
    assert [name for name in dir(model) if name[0] != "_"] == ["formula", "model", "to"]
    assert {name for name in dir(model.model) if name[0] != "_"} == set(inspect.signature(jf.GammaFrailty).parameters)
    assert jf.Heaped(**vars(model)) == model == pickle.loads(pickle.dumps(model))
