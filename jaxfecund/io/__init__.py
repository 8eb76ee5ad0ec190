"""Reading a table from a file, however it was saved."""

from jaxfecund.io.files import read, read_for, record_input, recorded_inputs

__all__ = ["read", "read_for", "record_input", "recorded_inputs"]
