"""Reading a table from a file, however it was saved."""

from jaxfecund.data.files.formats import read

__all__ = ["read"]
