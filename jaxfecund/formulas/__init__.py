"""Formulas: from a right-hand side and the data to the columns of a design matrix.

The language and the columns' names are formulaic's, but no formula is ever run as Python. It is read into a tree of
known row-wise operations, so a saved fit is safe to open and a row's columns never depend on the other rows.
formulaic is imported only for the basis of `bs` and for contrasts other than against a reference.
"""

from jaxfecund.formulas.syntax import variables
from jaxfecund.formulas.terms import Terms

__all__ = ["Terms", "variables"]
