"""How `x_star_error` compares with the true error."""

import math

import numpy as np
from common import problems, table
from scipy.optimize import brentq

from blowup_ivp import solve_blowup_ivp

DRAWS = 600


def known():
    for case in problems.SINGULAR:
        for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
            yield case, rtol


def oscillating(rng):
    a, w, c, y0 = rng.uniform([0.2, 1, 0, 0.3], [3, 20, 6, 2])

    def reciprocal(x):
        return 1 / y0 - x - a * (np.sin(w * x + c) - np.sin(c)) / w

    x = np.linspace(0, 10, 100_001)
    i = np.argmax(reciprocal(x) < 0)
    x_star = brentq(reciprocal, x[i - 1], x[i], xtol=1e-16)
    return problems.Case("", lambda x, y: y * y * (1 + a * np.cos(w * x + c)), (0, 10), [y0], x_star)


def broken(rng):
    c, k = rng.uniform(0.1, 1.4), 10 ** rng.uniform(-3, 0.7)
    rest = math.pi / 2 - c
    if rng.random() < 0.5:
        return problems.Case("", lambda x, y: (1 + y * y) * (1 + k * (x > c)), (0, 10), [0.0], c + rest / (1 + k))
    x_star = c + 2 * rest / (1 + math.sqrt(1 + 2 * k * rest))
    return problems.Case("", lambda x, y: (1 + y * y) * (1 + k * max(x - c, 0)), (0, 10), [0.0], x_star)


def drawn(family):
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        yield family(rng), 10 ** rng.uniform(-11, -5)


def ratio(case, rtol):
    result = solve_blowup_ivp(case.fun, case.span, case.y0, rtol=rtol, atol=rtol / 100)
    if result.x_star is None:
        return 0.0
    error, floor = abs(result.x_star - case.x_star), case.known_to * case.distance
    return result.x_star_error / error if error > floor else max(1.0, result.x_star_error / floor)


if __name__ == "__main__":
    rows = []
    for name, runs in {
        "The test problems": known(),
        "y' = y² (1 + a cos(wx + c))": drawn(oscillating),
        "y' = 1 + y² with a jump or kink in x": drawn(broken),
    }.items():
        ratios = np.array([ratio(*run) for run in runs])
        rows.append(
            [name, len(ratios), f"{np.mean(ratios >= 1):.1%}", f"{ratios.min():.2g}", f"{np.median(ratios):.0f}"]
        )
    table(["Problems", "Runs", "Covered", "Least bar / error", "Median"], rows)
