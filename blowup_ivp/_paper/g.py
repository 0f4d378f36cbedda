"""The functions g of the non-local transformation, xi = integral of g dx."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array
from .._common.types import ArcLength, G
from .._problem.problem import Problem
from .._problem.user_functions import OUT_OF_RANGE, first_call, real_number

Rate = Callable[[float, Array, Array], float]
"""d(xi)/dx, from x, the state, and all of its derivatives."""

NAMES = ("f/y", "f/t", "t/y", "hodograph", "arc-length")


def arc_length(s: float = 2.0) -> ArcLength:
    """Make ``g = (1 + sum(abs(d) ** s)) ** (1 / s)``, summed over the n derivatives d of the state.

    Parameters
    ----------
    s : float, optional
        Any positive number. With the default, 2, xi is the length of the curve, as for ``g="arc-length"``.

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


def _norm(values: Array, s: float = 2.0) -> float:
    """The s-norm, without overflow."""
    size = abs(values)
    top = size.max()
    norm: float = top * np.sum((size / top) ** s) ** (1 / s) if len(size) > 1 and 0 < top < math.inf else top
    return norm


@dataclass(frozen=True)
class NormRatio:
    """A named g: the s-norm of some derivatives, and of `constant`, over the norm of some components."""

    derivatives: range
    components: range = range(0)  # none: divide by 1
    constant: float = 0.0
    s: float = 2.0

    def __call__(self, x: float, y: Array, f: Array) -> float:
        top = _norm(np.append(f[self.derivatives.start : self.derivatives.stop], self.constant), self.s)
        return top / _norm(y[self.components.start : self.components.stop]) if self.components else top


def _named(name: str, n: int, equations: int) -> NormRatio:
    """Above second order, t is y' beside y, and the state's highest derivative beside f."""
    lowest, highest = range(equations), range(n - equations, n)
    return {
        "f/y": NormRatio(highest, lowest),
        "f/t": NormRatio(highest, highest) if n > equations else NormRatio(range(0), constant=1.0),
        "t/y": NormRatio(lowest, lowest),
        "hodograph": NormRatio(highest),
        "arc-length": NormRatio(range(n), constant=1.0),
    }[name]


def general_rate(x: float, y: Array, f: Array) -> float:
    """A g that is positive everywhere, and makes power growth exponential in xi."""
    rate: float = np.hypot(1.0, _norm(f) / np.hypot(1.0, _norm(y)))
    return rate


def check_g(g: object) -> None:
    if not ((isinstance(g, str) and g in NAMES) or isinstance(g, ArcLength) or (callable(g) and g is not arc_length)):
        error = ValueError if isinstance(g, str) else TypeError
        raise error(
            f"`g` is {g!r}; it must be None, one of {', '.join(map(repr, NAMES))}, arc_length(s), or a "
            "function g(x, y)."
        )


def rate_of(g: G, problem: Problem) -> Rate:
    """The `g` argument as a function."""
    n = len(problem.y0)
    if g is None:
        return general_rate
    if isinstance(g, str):
        return _named(g, n, n // problem.order)
    if isinstance(g, ArcLength):
        return NormRatio(range(n), constant=1.0, s=g.s)

    def checked(returned: object) -> float:
        if (value := real_number(returned)) is None:
            raise TypeError(f"`g` returned {returned!r}; it must return one positive real number.")
        return np.float64(value)

    def rate(x: float, y: Array, f: Array) -> float:
        try:
            returned = g(x, np.ascontiguousarray(y), *problem.args)
        except OUT_OF_RANGE:
            return math.nan
        return checked(returned)

    checked(first_call("g", g, problem.span.start, problem.y0, problem.args))
    return rate
