"""Changes of units, origin and direction change neither the verdict nor x* beyond its error bar."""

import math

import numpy as np
import pytest

from blowup_ivp import solve_blowup_ivp

# Each family draws a problem, and returns its fun, y0, x* and outcome.


def power(rng):
    p, y0 = rng.uniform(1.1, 6), rng.uniform(0.3, 3)
    return (lambda x, y: y**p), [y0], y0 ** (1 - p) / (p - 1), "blowup"


def riccati(rng):
    y0 = rng.uniform(-3, 3)
    return (lambda x, y: 1 + y * y), [y0], math.pi / 2 - math.atan(y0), "blowup"


def logarithm(rng):
    y0 = rng.uniform(-2, 2)
    return (lambda x, y: 2 * x * np.exp(y)), [y0], math.exp(-y0 / 2), "blowup"


def quench(rng):
    p, level = rng.uniform(0.5, 3), rng.choice([0.0, 1.0])
    return (lambda x, y: -((y - level) ** -p)), [level + 1], 1 / (p + 1), "quench"


def collision(rng):
    height = rng.uniform(0.5, 2)
    return (lambda x, y: [y[1], -1 / y[0] ** 2]), [height, 0.0], math.pi * (height / 2) ** 1.5, "blowup"


def fixed_pole(rng):
    p, where = rng.choice([1, 2]), rng.uniform(0.5, 5)
    return (lambda x, y: (where - x) ** -float(p)), [0.0], where, "blowup"


def plateau(rng):
    top = 10 ** rng.uniform(3, 12)
    return (lambda x, y: y * y * (1 - y / top)), [1.0], 1.0, "completed"


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", [power, riccati, logarithm, quench, collision, fixed_pole, plateau])
def test_a_change_of_units_origin_and_direction_keeps_the_verdict_and_x_star(family, seed):
    rng = np.random.default_rng([seed, len(family.__name__)])
    fun, y0, x_star, outcome = family(rng)
    n = len(y0)
    unit_x = rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 9)
    unit_y = rng.choice([-1, 1], n) * 10 ** rng.uniform(-9, 9, n)
    origin = rng.uniform(-10, 10) * unit_x
    idle = list(10 ** rng.uniform(-3, 9, seed % 2))

    def changed(x, y):
        return np.append(np.ravel(fun((x - origin) / unit_x, y[:n] / unit_y)) * unit_y / unit_x, [0.0] * len(idle))

    span = origin, origin + unit_x * x_star * rng.uniform(1.1, 5)
    options = {"rtol": 10 ** rng.uniform(-11, -5)} if seed % 3 == 0 else {}
    result = solve_blowup_ivp(changed, span, [*(y0 * unit_y), *idle], **options)
    assert result.outcome == outcome, result.message
    if outcome != "completed":
        rounding = 1e-14 * abs(unit_x) * (10 + x_star)  # of the changed problem itself
        assert abs(result.x_star - (origin + unit_x * x_star)) <= result.x_star_error + rounding
        assert list(result.y_star[n:]) == idle
