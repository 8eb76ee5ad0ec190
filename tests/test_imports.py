"""Tests of behaviour use only the public API, so that the package can be rearranged without changing them."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import jaxfecund as jf

TESTS = Path(__file__).parent
# The mathematics and the engine are tested by themselves, and a model from outside is built on internal classes.
MAY_LOOK_INSIDE = ("likelihoods", "engine", "outside")
FILES = [path for path in sorted(TESTS.rglob("*.py")) if path.relative_to(TESTS).parts[0] not in MAY_LOOK_INSIDE]
NODES = [(path.relative_to(TESTS), node) for path in FILES for node in ast.walk(ast.parse(path.read_text()))]
PUBLIC = {*jf.__all__, "__version__", "__all__", "__file__"}
ENTRY_POINT = "jaxfecund.cli.main"
OF_OTHER_LIBRARIES = ("_asdict", "_fields", "_replace", "_tc")  # a named tuple's, and a cell's in python-docx


def paths_into_the_package(node):
    """The dotted names that a node imports or reads. A string may hold some too, as a program or a patch's target."""
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("jf", "jaxfecund"):
        return [f"jaxfecund.{node.attr}"]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        text = re.sub(r"from (jaxfecund[\w.]*) import (\w+)", r"import \1.\2", node.value)
        return re.findall(r"(?:^|import |::)(jaxfecund(?:\.\w+)+)", text)
    return []


def is_internal(dotted):
    package, *names = dotted.split(".")
    return package == "jaxfecund" and bool(names) and names[0] not in PUBLIC and dotted != ENTRY_POINT


def test_no_internal_module_is_imported_or_patched():
    found = [(path, node, dotted) for path, node in NODES for dotted in paths_into_the_package(node)]
    assert any(dotted == ENTRY_POINT for *_, dotted in found)  # so the search does find imports
    assert not [f"{path}:{node.lineno}: {dotted}" for path, node, dotted in found if is_internal(dotted)]


def test_no_private_attribute_is_read():
    def is_private(name):
        # Python's and Jupyter's protocols end in an underscore too.
        return name.startswith("_") and not name.endswith("_") and name not in OF_OTHER_LIBRARIES

    attributes = [(path, node) for path, node in NODES if isinstance(node, ast.Attribute)]
    assert not [f"{path}:{node.lineno}: {node.attr}" for path, node in attributes if is_private(node.attr)]


def test_no_modules_import_each_other_in_a_circle():
    # The graph is import-linter's. It includes imports that are made inside functions, or only for type checking.
    graph = grimp.build_graph("jaxfecund", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)  # or else a CycleError names the circle


def test_a_study_of_a_frame_needs_no_file_reader():
    absent = "import sys; sys.modules.update(dict.fromkeys(['pyarrow', 'python_calamine', 'pyreadstat', 'rdata'])); "
    study = "import jaxfecund as jf; jf.Study.from_couples({'t': [1, 2], 'y': [1, 0]}, time='t', event='y')"
    assert subprocess.run([sys.executable, "-c", absent + study]).returncode == 0
