"""Dividing a grid of cases between `make test` and `make test-slow`."""

import pytest


def slow(*values, id=None):
    """One case for `parametrize`, which is left to `make test-slow`."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def slow_except(cases, *quick):
    """The cases for `parametrize` with one argument. `make test` runs only the `quick` ones."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    return [case if case in quick else slow(case) for case in cases]
