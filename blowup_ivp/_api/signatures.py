"""Give the public functions signatures that `help` and the manual can show legibly."""

import inspect
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])


def plain_signature(function: F) -> F:
    """Make a function's signature show names and defaults only.

    Its docstring gives the types in words, and its overloads give them to type checkers.
    """
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is not inspect.Parameter.VAR_POSITIONAL
    ]
    vars(function)["__signature__"] = inspect.Signature(parameters)
    return function
