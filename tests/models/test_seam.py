"""Nothing outside models/ asks which model it has, or reads meaning into a parameter's name."""

import ast
import re
from pathlib import Path

import jaxfecund as jf

PACKAGE = Path(jf.__file__).parent
FILES = [path for layer in ("inference", "analyses", "output", "cli") for path in (PACKAGE / layer).rglob("*.py")]
TREES = {path: ast.parse(path.read_text()) for path in (*FILES, PACKAGE / "fitting.py")}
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
