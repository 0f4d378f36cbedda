"""Turn the argument `g` into the rate of the non-local transformation, xi = integral of g dx, for `transformation`."""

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
"""A function that returns d(xi)/dx from x, the state, and all of its derivatives."""

G_NAMES = ("f/y", "f/t", "t/y", "hodograph", "arc-length")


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
    """Return the s-norm of the `values`, without overflow."""
    size = abs(values)
    largest = size.max()
    norm: float = (
        largest * np.sum((size / largest) ** s) ** (1 / s) if len(size) > 1 and 0 < largest < math.inf else largest
    )
    return norm


@dataclass(frozen=True)
class NormRatio:
    """A named g: the s-norm of some derivatives, and of `constant`, over the norm of some components."""

    derivatives: range  # the entries of f in the numerator
    components: range = range(0)  # the entries of y in the denominator, which is 1 if there are none
    constant: float = 0.0
    s: float = 2.0

    def __call__(self, x: float, y: Array, f: Array) -> float:
        numerator = _norm(np.append(f[self.derivatives.start : self.derivatives.stop], self.constant), self.s)
        return numerator / _norm(y[self.components.start : self.components.stop]) if self.components else numerator


def _named_g(name: str, n: int, equations: int) -> NormRatio:
    """Return the g of this `name`, for a state of n components that holds this many `equations`.

    Above second order, t is y' beside y, and the state's highest derivative beside f.
    """
    lowest, highest = range(equations), range(n - equations, n)
    return {
        "f/y": NormRatio(highest, lowest),
        "f/t": NormRatio(highest, highest) if n > equations else NormRatio(range(0), constant=1.0),
        "t/y": NormRatio(lowest, lowest),
        "hodograph": NormRatio(highest),
        "arc-length": NormRatio(range(n), constant=1.0),
    }[name]


def general_rate(x: float, y: Array, f: Array) -> float:
    """Return a g that is positive everywhere, and makes power growth exponential in xi."""
    rate: float = np.hypot(1.0, _norm(f) / np.hypot(1.0, _norm(y)))
    return rate


def check_g(g: object) -> None:
    """Raise an error that lists the choices unless `g` is one of them."""
    is_name = isinstance(g, str) and g in G_NAMES
    is_function = callable(g) and g is not arc_length
    if not (is_name or is_function or isinstance(g, ArcLength)):
        error = ValueError if isinstance(g, str) else TypeError
        raise error(
            f"`g` is {g!r}; it must be None, one of {', '.join(map(repr, G_NAMES))}, arc_length(s), or a "
            "function g(x, y)."
        )


def rate_of(g: G, problem: Problem) -> Rate:
    """Return the `g` argument as a function. A function of the user's is first tried at the start."""
    n = len(problem.y0)
    if g is None:
        return general_rate
    if isinstance(g, str):
        return _named_g(g, n, n // problem.order)
    if isinstance(g, ArcLength):
        return NormRatio(range(n), constant=1.0, s=g.s)

    def checked(returned: object) -> float:
        value = real_number(returned)
        if value is None:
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
