"""The saved format, which docs/output.md describes. Every later release must open what any release has written."""

from jaxfecund.output.saved.files import read_fit, write_fit

__all__ = ["read_fit", "write_fit"]
