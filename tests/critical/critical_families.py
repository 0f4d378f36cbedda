"""Random problems whose critical value has a closed form. Each gives it, the arguments and the options."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import airy, jn_zeros

from blowup_ivp import event


def units(rng):
    """A unit of x, an origin, a direction of travel and a unit of p."""
    length = 10 ** rng.uniform(-4, 4)
    return length, length * rng.choice([0, rng.uniform(-5, 5)]), rng.choice([-1, 1]), 10 ** rng.uniform(-8, 8)


def around(rng, value):
    return value * rng.uniform(0.1, 0.9), value * rng.uniform(1.1, 5)


def blows_up_within_the_span(rng):
    (length, x0, way, unit), power = units(rng), rng.uniform(1.5, 4)
    value = unit * (power - 1) ** (-1 / (power - 1))
    span = x0, x0 + way * length
    return value, (lambda x, y, p: way * y**power / length, span, lambda p: [p / unit], around(rng, value)), {}


def event_within_the_span(rng):
    (length, x0, way, unit), height = units(rng), rng.uniform(2, 50)
    value, reached = unit * np.log(height), event(lambda x, y, p: y[0] - height, terminal=True)
    problem = lambda x, y, p: way * p / unit * y / length, (x0, x0 + way * length), [1.0], around(rng, value)
    return value, problem, {"events": reached}


def just_reaches_an_event(rng):
    """The first swing of a damped oscillator, whose two crossings near the value lie within one step."""
    (length, _, _, unit), damping = units(rng), rng.uniform(0.02, 0.6)
    w = np.sqrt(1 - damping**2)
    value = unit * np.exp(damping * np.arctan2(w, damping) / w)
    wall = event(lambda x, y, p: y[0] - 1, terminal=True, direction=rng.choice([-1, 0, 1]))

    def fun(x, y, p):
        return [y[1] / length, -(y[0] + 2 * damping * y[1]) / length]

    return value, (fun, (0, 6 * length), lambda p: [0.0, p / unit], around(rng, value)), {"events": wall}


def fold(rng):
    (length, _, _, unit), a = units(rng), rng.uniform(0.3, 3)
    value = unit / (np.e * a)
    return (
        value,
        (lambda x, y, p: (p / unit * np.exp(a * y) - y) / length, (0, 1e8 * length), [0.0], around(rng, value)),
        {},
    )


def separatrix(rng):
    x0 = rng.uniform(0, 3)
    ai, slope, _, _ = airy(x0)
    return -slope / ai, (lambda x, y, p: y**2 - x, (x0, 20), lambda p: [p], around(rng, -slope / ai)), {}


def which_event(rng):
    """A saddle's stable manifold divides the starts that leave to the left from those that leave to the right."""
    up, down = rng.uniform(0.5, 3, 2)
    exits = [event(lambda x, y, p, side=side: y[0] - side, terminal=True) for side in (-2, 2)]
    problem = lambda x, y, p: (up - down) * y[1] + up * down * y[0], (0, 200), lambda p: [1.0, p], around(rng, -down), 2
    return -down, problem, {"events": exits}


def eigenvalue_from_a_singular_start(rng):
    radius, zero = 10 ** rng.uniform(-3, 3), event(lambda x, y, p: y[0], terminal=True)
    value = (jn_zeros(0, 1)[0] / radius) ** 2
    problem = lambda x, y, p: -y[1] / x - p * y[0], (0, radius), [1.0, 0.0], around(rng, value), 2
    return value, problem, {"events": zero}


def matrix_riccati(rng):
    """The H-infinity bound: the p below which P' = A'P + PA + C'C + P B B' P / p**2 escapes within the span.

    P is Y / X for a linear Hamiltonian system, so it escapes where det X vanishes. The signs of its diverging entries
    change with p.
    """
    size, end = rng.integers(2, 5), rng.uniform(1, 3)
    A = rng.normal(size=(size, size)) - (1 + size**0.5) * np.eye(size)
    B, C = rng.normal(size=(size, 2)), rng.normal(size=(2, size))

    def fun(x, y, p):
        P = y.reshape(size, size)
        return (A.T @ P + P @ A + C.T @ C + P @ B @ B.T @ P / p**2).ravel()

    def determinant(p):
        hamiltonian = np.block([[-A, -B @ B.T / p**2], [C.T @ C, A.T]])
        return np.linalg.det(expm(end * hamiltonian)[:size, :size])

    # The bound is the largest zero of the determinant.
    p = 100.0
    while determinant(p) > 0:
        p /= 1.01
    value = brentq(determinant, p, 1.01 * p, xtol=1e-15)
    bracket = value * rng.uniform(0.02, 0.2), value * rng.uniform(1.5, 10)
    return value, (fun, (0, end), np.zeros(size**2), bracket), {}


def end_value_by_the_users_fate(rng):
    """Every solve of the logistic equation completes, and the fate is whether it ends above a level."""
    (length, x0, way, unit), start, level = units(rng), rng.uniform(0.01, 0.3), rng.uniform(0.4, 0.95)
    value = unit * np.log(level / (1 - level) * (1 - start) / start)
    problem = lambda x, y, p: way * p / unit * y * (1 - y) / length, (x0, x0 + way * length), [start]
    return value, (*problem, around(rng, value)), {"fate": lambda result: result.y[0, -1] > level}


FAMILIES = [
    blows_up_within_the_span,
    event_within_the_span,
    just_reaches_an_event,
    fold,
    separatrix,
    which_event,
    eigenvalue_from_a_singular_start,
    matrix_riccati,
    end_value_by_the_users_fate,
]
