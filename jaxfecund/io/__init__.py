"""Reading a table from a file, however it was saved."""

from jaxfecund.io.formats import read, read_for

__all__ = ["read", "read_for"]
