"""Seeing what the engine is given and gives back, with no knowledge of the layers that call it."""

from contextlib import contextmanager
from typing import Any, NamedTuple

import pytest

import jaxfecund as jf
from jaxfecund.engine.prepared import Prepared


class Call(NamedTuple):
    instance: Any
    arguments: tuple
    result: Any


@contextmanager
def calls_of(owner, method):
    """A list of the calls of this class's method, which grows as they return."""
    original, calls = getattr(owner, method), []

    def recorded(instance, *arguments):
        result = original(instance, *arguments)
        calls.append(Call(instance, arguments, result))
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, recorded)
        yield calls


class Stopped(Exception):
    """Ends a fit early, which saves compiling it."""


def problem_of(model, study):
    """The problem that a fit would ask the engine to solve."""

    def stop(prepared, problem):
        raise Stopped(problem)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped) as stopped:
        patch.setattr(Prepared, "__init__", stop)
        jf.fit(model, study)
    return stopped.value.args[0]
