"""Reading a table from a file, however it was saved."""

from jaxfecund.io.files import read, read_for, record_input, recorded_inputs
from jaxfecund.io.request import find, fold, is_among, rounded_identifiers

__all__ = ["find", "fold", "is_among", "read", "read_for", "record_input", "recorded_inputs", "rounded_identifiers"]
