"""Small stiff systems: the classic regular ones, and blow-ups with known x*."""

import math

import numpy as np
from problems import Case, regular, robertson
from scipy.integrate import solve_ivp


def oregonator(x, y):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return [first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])]


def ignition(x, y):
    rate = y[1] * np.exp(y[0] / (1 + 0.02 * y[0]))
    return [rate - 0.5 * y[0], -0.01 * rate]


def hires(x, y):
    binding = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        1.81 * y[6] - binding,
    ]


def slaved_speed(x, y):
    """From (0, 1) the solution is tan x and its derivative."""
    return [y[1], -1e4 * (y[1] - 1 - y[0] ** 2) + 2 * y[0] * y[1]]


def slab(points):
    """Diffusion with a quadratic source, on this many inner points."""
    laplacian = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (points + 1) ** 2 / 4
    return lambda x, u: laplacian @ u + u * u + 1


CLASSICS = [
    regular("Robertson", robertson, (0, 1e4), [1.0, 0.0, 0.0]),
    regular("van der Pol", lambda x, y: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 2000), [2.0, 0.0]),
    regular("Oregonator", oregonator, (0, 360), [1.0, 2.0, 3.0]),
    regular("ignition", ignition, (0, 10), [0.0, 1.0]),
    regular("HIRES", hires, (0, 321.8122), [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0057]),
]
# The size below which a component of each is of no interest: atol is this times rtol.
SMALLEST_SIZE = {"Robertson": 1e-4, "van der Pol": 1.0, "Oregonator": 1.0, "ignition": 1e-3, "HIRES": 1e-4}

# The first and last x* are from SciPy's Radau at rtol=1e-11, stopped where y is 1e12; its LSODA agrees.
BLOWUPS = [
    Case(
        "fast companion",
        lambda x, y: [y[0] ** 2 + y[1], -1e5 * (y[1] - np.cos(x))],
        (0, 5),
        [0.0, 1.0],
        1.72913486141,
        known_to=2e-11,
    ),
    Case("slaved speed", slaved_speed, (0, 5), [0.0, 1.0], math.pi / 2),
    Case("slab", slab(20), (0, 20), np.full(20, 2.0), 1.34645734282, known_to=2e-11),
]


def tolerances(case, rtol):
    return {"rtol": rtol, "atol": rtol * SMALLEST_SIZE.get(case.name, 1.0)}


def true_end(case):
    """Return the last state of one of the `CLASSICS`, to about 1e-10."""
    return solve_ivp(case.fun, case.span, case.y0, "LSODA", **tolerances(case, 1e-13)).y[:, -1]


def end_error(case, y, truth):
    """Return the largest error of a last state, relative to each component or to `SMALLEST_SIZE`."""
    return np.max(abs(y - truth) / (abs(truth) + SMALLEST_SIZE[case.name]))
