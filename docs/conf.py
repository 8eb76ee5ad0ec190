"""How `make docs` builds the manual into site/."""

import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import jaxfecund

project = "jaxfecund"
release = jaxfecund.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

# Each page's python and sh blocks run in an empty folder, and their output and figures go on the page.
sys.path.append(str(Path(__file__).parent))
nb_custom_formats = {".md": "notebooks.read"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4

# The reference. In docstrings, as in Markdown, backticks mark code.
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "object,tuple,str,BaseException,int"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"

html_theme = "furo"
html_title = f"jaxfecund {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
smartquotes = False  # which would print --flag with a dash, and curl the quotes of an argument's value


def typeset(writer: HTML5Translator, formula: nodes.Element) -> None:
    """Write a formula as MathML, which browsers typeset by themselves, so that the site needs no network."""
    mathml = tex2mathml(formula.astext(), as_block=isinstance(formula, nodes.math_block))
    # Browsers leave no space after a function's name, such as log, unless they are told to.
    writer.body.append(mathml.replace("<mo>&ApplyFunction;", '<mo rspace="0.17em">&ApplyFunction;'))
    raise nodes.SkipNode


def examples_as_code(app: Sphinx, context: object, lines: list[str]) -> None:
    """sphinx-click marks each line of a command's example with a bar, which would set it as prose."""
    for place, line in enumerate(lines):
        if line.startswith("| Example"):
            lines[place] = ".. code-block:: sh"
            lines.insert(place + 1, "")
        elif line.startswith("| "):
            lines[place] = line.replace("|", " ", 1)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("sphinx-click-process-description", examples_as_code)
    app.connect("sphinx-click-process-epilog", examples_as_code)
