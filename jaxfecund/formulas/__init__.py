"""Formulas: from a right-hand side and the data to the columns of a design matrix.

Other packages import only the names below:

- `parse` reads the text into a `Formula`, which is a sum of `Term`s, each a product of `Factor`s. A factor gives its
  spelling, its variables, its value in some rows, and its description in words, as a `Phrase`.
- `Terms` is a formula with the levels, knots and centres that it learnt from a study. It gives the design columns for
  any data, and raises `Undefined` if a row has no value. Each column is a product of `Piece`s.
- A `Condition` chooses rows, and a `Replacement` gives a column new values.
- `supply` declares a factor that the caller evaluates, as R does for its own formulas. The caller provides a `Basis`.

The language and the columns' names are formulaic's, but no formula is ever run as Python. It is read into a tree of
known row-wise operations, so a saved fit is safe to open and a row's columns never depend on the other rows. formulaic
is imported only for the basis of `bs` and for contrasts other than against a reference.
"""

from jaxfecund.formulas.design import Piece
from jaxfecund.formulas.evaluation import Undefined
from jaxfecund.formulas.factors import Condition, Factor, Replacement
from jaxfecund.formulas.supplied import Basis, as_shown, attended, supply
from jaxfecund.formulas.syntax import Formula, Term, parse, variables
from jaxfecund.formulas.terms import Terms
from jaxfecund.formulas.words import Phrase

__all__ = [
    "Basis",
    "Condition",
    "Factor",
    "Formula",
    "Phrase",
    "Piece",
    "Replacement",
    "Term",
    "Terms",
    "Undefined",
    "as_shown",
    "attended",
    "parse",
    "supply",
    "variables",
]
