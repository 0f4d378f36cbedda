"""Random singular systems with lesser components whose limits are known in closed form.

The first component is singular at x*, with ``rate(y[0])`` tending to c / (x* - x). Each of the others obeys
``z' = -k * rate(y[0]) * (z - limit)``, so it tends to its limit as a power if k > 0, and diverges if k < 0.
"""

import math
from typing import NamedTuple

import numpy as np

TRANSFORMATIONS = [
    *({"g": name} for name in ("f/y", "f/t", "t/y", "hodograph", "arc-length")),
    {"g": lambda x, y: 1 + abs(y[0])},
    {"method": "differential"},
]


class System(NamedTuple):
    """A problem that starts at x = 0, with its exact x*, limits and exponents."""

    fun: object
    y0: list
    x_star: float
    y_star: np.ndarray
    exponent: np.ndarray


def draw(rng):
    """Return a random `System`."""
    a, p = rng.uniform(0.3, 2), rng.uniform(1.5, 4)
    # The slope of the first component, the rate, and the first component's x*, limit and exponent.
    slope, rate, x_star, limit, exponent = [
        (lambda u: 1 + u**2, lambda u: u, math.pi / 2 - math.atan(a), math.inf, 1),
        (lambda u: u**p, lambda u: (p - 1) * u ** (p - 1), a ** (1 - p) / (p - 1), math.inf, 1 / (p - 1)),
        (np.exp, np.exp, math.exp(-a), math.inf, 0),
        (lambda u: -1 / u, lambda u: 2 / u**2, a**2 / 2, 0, -0.5),
    ][rng.integers(4)]
    count = rng.integers(1, 4)
    k = rng.uniform(0.6, 6, count)
    if limit == math.inf:
        k = np.where(rng.random(count) < 0.25, -rng.uniform(0.2, 0.8, count), k)
    limits = np.where(rng.random(count) < 0.7, 0.0, rng.normal(size=count))
    offsets = rng.choice([-1, 1], count) * 10 ** rng.uniform(-2, 1, count)

    def fun(x, y):
        return np.append(slope(y[0]), -k * rate(y[0]) * (y[1:] - limits))

    y_star = np.append(limit, np.where(k > 0, limits, np.copysign(np.inf, offsets)))
    return System(fun, [a, *(limits + offsets)], x_star, y_star, np.append(exponent, -k))
