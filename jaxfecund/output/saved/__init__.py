"""Saved fits, whose format docs/output.md describes. Every later release must open what any release has written.

A file is checked (`files`), brought to today's format (`upgrades`), validated against that format (`records`), and
turned into an estimate (`estimates`). It may then be joined to its study (`studies`).
"""

from jaxfecund.output.saved.files import read_fit, write_fit

__all__ = ["read_fit", "write_fit"]
