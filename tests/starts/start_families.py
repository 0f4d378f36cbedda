"""Random problems with a singular start and a closed form, in any units, from any origin, in either direction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import eval_jacobi, hyp0f1, jv


class Case(NamedTuple):
    """A problem that starts at 0 and runs for this `length`, with its closed form."""

    fun: Callable  # of the distance from the start
    y0: list
    length: float
    exact: Callable  # the first component
    x_star: float | None = None


def in_random_units(case, rng):
    """Return the arguments of a solve, the units of its components, and the map from a distance to x."""
    unit = 10 ** rng.uniform(-7, 7)
    sizes = 10 ** rng.uniform(-6, 6, len(case.y0))
    x0 = unit * rng.choice([0, rng.uniform(-3, 3)])
    direction = rng.choice([-1, 1])

    def fun(x, y):
        return direction / unit * sizes * np.array(case.fun(abs(np.float64(x) - x0) / unit, y / sizes)).ravel()

    def x_at(t):
        return x0 + direction * unit * t

    return (fun, (x0, x_at(case.length)), sizes * case.y0), sizes, x_at


def radial_wave(rng):
    dimension, k = rng.uniform(1.5, 6), rng.uniform(0.3, 4)

    def fun(t, y):
        return [y[1], -(k**2) * y[0] - (dimension - 1) * y[1] / t]

    return Case(fun, [1.0, 0.0], 3, lambda t: hyp0f1(dimension / 2, -((k * t) ** 2) / 4))


def bessel_one(rng):
    k = rng.uniform(0.3, 4)
    return Case(lambda t, y: [y[1], -y[1] / t - (k**2 - 1 / t**2) * y[0]], [0, k / 2], 3, lambda t: jv(1, k * t))


def jacobi(rng):
    a, b = rng.uniform(0, 3, 2)
    n = rng.integers(2, 7)
    k = n * (n + a + b + 1)
    at_start = eval_jacobi(n, a, b, 1.0)

    def fun(t, y):
        return [y[1], ((b - a - (a + b + 2) * (1 - t)) * y[1] - k * y[0]) / (t * (2 - t))]

    return Case(fun, [1, -k / (2 * a + 2)], 1.3, lambda t: eval_jacobi(n, a, b, 1 - t) / at_start)


def liouville(rng):
    c = rng.uniform(-2, 2)
    x_star = np.sqrt(8 / np.exp(c))
    return Case(
        lambda t, y: [y[1], np.exp(y[0]) - y[1] / t],
        [c, 0],
        10,
        lambda t: c - 2 * np.log1p(-((t / x_star) ** 2)),
        x_star,
    )


def infinite_slope(rng):
    a, p = rng.uniform(0.4, 0.95), rng.uniform(1.5, 3)
    x_star = (a / (p - 1)) ** (1 / a)
    return Case(lambda t, y: t ** (a - 1) * y**p, [1.0], 5, lambda t: (1 - (t / x_star) ** a) ** (-1 / (p - 1)), x_star)


def out_of_a_quench(rng):
    p, c, y0 = rng.uniform(0.2, 3), rng.uniform(0.1, 2), rng.choice([0.0, 1.0])
    return Case(
        lambda t, y: (y - y0) ** -p + c * (y - y0),
        [y0],
        1,
        lambda t: y0 + (np.expm1(c * (p + 1) * t) / c) ** (1 / (p + 1)),
    )


def drop(rng):
    r = rng.uniform(0.7, 3)
    return Case(lambda t, y: [np.cos(y[1]), 2 / r - np.sin(y[1]) / y[0]], [0.0, 0.0], 1.5, lambda t: r * np.sin(t / r))


def from_infinity(rng):
    p, c, sign = rng.uniform(1.3, 4), rng.uniform(0.1, 2), rng.choice([-1, 1])
    return Case(
        lambda t, y: -y * (abs(y) ** (p - 1) + c),
        [sign * np.inf],
        1,
        lambda t: sign * (np.expm1(c * (p - 1) * t) / c) ** (-1 / (p - 1)),
    )


def from_a_logarithm(rng):
    c = rng.uniform(0.1, 3)
    return Case(lambda t, y: c - np.exp(y), [np.inf], 1, lambda t: np.log(-c / np.expm1(-c * t)))


def from_pole_to_pole(rng):
    w, decay = rng.uniform(0.5, 3), rng.uniform(0, 2)
    return Case(
        lambda t, y: [y[0] ** 2 + w**2, -decay * y[1]], [-np.inf, 1], 8, lambda t: -w / np.tan(w * t), np.pi / w
    )


FAMILIES = [
    radial_wave,
    bessel_one,
    jacobi,
    liouville,
    infinite_slope,
    out_of_a_quench,
    drop,
    from_infinity,
    from_a_logarithm,
    from_pole_to_pole,
]


def a_family_leaves(rng):
    """y = t**power times any constant may be added."""
    power = rng.choice([1, 2, rng.uniform(0.05, 6)])
    force = rng.choice([0, rng.normal()])
    y0 = rng.choice([0, 1.0])
    return Case(lambda t, y: power * (y - y0) / t + force * np.cos(t), [y0], 1, None)


def higher_bessel(rng):
    order = rng.uniform(1.1, 15)
    return Case(lambda t, y: [y[1], -y[1] / t - (1 - order**2 / t**2) * y[0]], [0.0, 0.0], 3, None)


def two_branches(rng):
    p, c = rng.choice([1, 3]), rng.normal()
    return Case(lambda t, y: 1 / y**p + c, [0.0], 1, None)


def wrong_slope(rng):
    return radial_wave(rng)._replace(y0=[1.0, rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 1)])


def not_integrable(rng):
    p = rng.uniform(1, 3)
    return Case(lambda t, y: (1 + y**2) / t**p, [rng.normal()], 1, None)


def flows_inward(rng):
    y0 = rng.choice([0, 1.0])
    return Case(lambda t, y: -1 / (y - y0) + np.cos(t), [y0], 1, None)


WITH_MANY_SOLUTIONS = [a_family_leaves, higher_bessel, two_branches]
WITH_NO_SOLUTION = [wrong_slope, not_integrable, flows_inward]
