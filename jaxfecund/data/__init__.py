"""Studies, their checks, formulas, file reading and the bundled data sets."""
