"""Signatures as `help` should show them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def plain_signature(function: F) -> F:
    """Show names and defaults only. The docstring gives the types in words, and the overloads to checkers."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is not inspect.Parameter.VAR_POSITIONAL
    ]
    vars(function)["__signature__"] = inspect.Signature(parameters)
    return function
