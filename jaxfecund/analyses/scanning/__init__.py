"""Testing many exposures, one at a time, against one fit."""
