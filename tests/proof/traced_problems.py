"""Problems for the tests that call the checker and its arithmetic directly, and equations that nearly blow up."""

from fractions import Fraction

from flint import arb
from numpy import cos, exp, log, tanh

from blowup_ivp._proof.balls import ends
from blowup_ivp._proof.equation import Interval
from blowup_ivp._proof.theorem import Problem, Span
from blowup_ivp._proof.tracing import UserFunction, trace


def problem_of(fun, y0, end=10, args=()):
    """Return the problem from x = 0, for numbers or balls in y0."""
    span = Span(Fraction(0), 1, Fraction(end))
    box = tuple(ends(y) if isinstance(y, arb) else Interval(Fraction(y), Fraction(y)) for y in y0)
    return Problem(trace(UserFunction(fun, args), len(box)).system(span, box, (), 1), span)


# name: fun(x, y, e) and y0. With e = 0 there is a singularity, and with e > 0 there is none.
NEAR_MISSES = {
    "levels off": (lambda x, y, e: y**2 * (1 - e * y), [1]),
    "turns exponential": (lambda x, y, e: y**2 / (1 + e * y), [1]),
    "an exponential saturates": (lambda x, y, e: exp(y) / (1 + e * exp(y)), [0]),
    "is cut off": (lambda x, y, e: y**2 * exp(-e * y), [1]),
    "is turned by a cosine": (lambda x, y, e: y**2 * cos(e * y), [1]),
    "is stopped by a tanh": (lambda x, y, e: y**2 * (1 - 2 * tanh(e * y)), [1]),
    "a logarithm drifts": (lambda x, y, e: y**2 * (1 - e * log(y)), [1]),
    "a coefficient drifts": (lambda x, y, e: [y[0] ** 2 * y[1], -e * y[0] * y[1]], [1, 1]),
    "a companion takes over": (lambda x, y, e: [y[0] ** 2 - e * y[0] * y[1], y[0] ** 2.5], [1, 1]),
    "a softened quench": (lambda x, y, e: -y / (y**2 + e), [1]),
    "a softened pole": (lambda x, y, e: 1 / ((1 - x) ** 2 + e), [0]),
    "a fall with a hard core": (lambda x, y, e: [y[1], -1 / y[0] ** 2 + e / y[0] ** 3], [1, 0]),
    "a bubble with some gas": (lambda x, y, e: [y[1], (e / y[0] ** 4 - 1 - 1.5 * y[1] ** 2) / y[0]], [1, 0]),
    "a pole just off the axis": (lambda x, y, e: [y[0] ** 2 - y[1] ** 2, 2 * y[0] * y[1] + e], [1, 0]),
}
