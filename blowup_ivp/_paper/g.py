"""The functions g of the non-local transformation, xi = integral of g dx."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common.arrays import Array
from .._problem.problem import Problem, first_call

Rate = Callable[[float, Array, Array], Any]
"""d(xi)/dx, from x, the state, and all of its derivatives."""


@dataclass(frozen=True)
class ArcLength:
    """The paper's ``g = (1 + |t|**s + |f|**s) ** (1/s)``."""

    s: float

    def rate(self, x: float, y: Array, f: Array) -> Any:
        return _norm(np.append(f, 1.0), self.s)


def arc_length(s: float = 2.0) -> ArcLength:
    """Make ``g = (1 + sum(abs(d) ** s)) ** (1 / s)``, summed over the n derivatives d of the state.

    Parameters
    ----------
    s : float, optional
        Any positive number. With 2, xi is the length of the curve, as for ``g="arc-length"``.

    Returns
    -------
    object
        A value for the ``g`` of `solve_blowup_ivp` or `transform`.

    Examples
    --------
    >>> from blowup_ivp import arc_length, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], g=arc_length(1))
    >>> print(round(result.x_star, 7))
    1.0
    """
    if not (isinstance(s, numbers.Real) and s > 0):
        raise ValueError(f"`s` must be a positive number, such as 2, but is {s!r}.")
    return ArcLength(float(s))


def _norm(values: Array, s: float = 2.0) -> Any:
    """The s-norm, without overflow."""
    size = abs(values)
    top = size.max()
    return top * np.sum((size / top) ** s) ** (1 / s) if len(size) > 1 and 0 < top < math.inf else top


def _named(equations: int) -> dict[str, Rate]:
    """Above second order, t is y' beside y, and the state's highest derivative beside f."""
    m = equations
    return {
        "f/y": lambda x, y, f: _norm(f[-m:]) / _norm(y[:m]),
        "f/t": lambda x, y, f: _norm(f[-m:]) / _norm(y[-m:]) if len(y) > m else 1.0,
        "t/y": lambda x, y, f: _norm(f[:m]) / _norm(y[:m]),
        "hodograph": lambda x, y, f: _norm(f[-m:]),
        "arc-length": ArcLength(2.0).rate,
    }


def general_rate(x: float, y: Array, f: Array) -> Any:
    """A g that is positive everywhere, and makes power growth exponential in xi."""
    return np.hypot(1.0, _norm(f) / np.hypot(1.0, _norm(y)))


def rate_of(g: object, problem: Problem) -> Rate:
    """The `g` argument as a function."""
    named = _named(len(problem.y0) // problem.order)
    if isinstance(g, str) and g in named:
        return named[g]
    if isinstance(g, ArcLength):
        return g.rate
    if not callable(g) or g is arc_length:
        error = ValueError if isinstance(g, str) else TypeError
        names = ", ".join(map(repr, named))
        raise error(f"`g` is {g!r}; it must be None, one of {names}, arc_length(s), or a function g(x, y).")

    def checked(value: Any) -> Any:
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf":
            raise TypeError(f"`g` returned {value!r}; it must return one positive real number.")
        return np.float64(array.item())

    def rate(x: float, y: Array, f: Array) -> Any:
        try:
            value = g(x, y, *problem.args)
        except Exception as error:
            problem.forgive(error, y)
            return math.nan
        return checked(value)

    checked(first_call("g", g, problem.span.start, problem.y0, problem.args))
    return rate
