"""Fit a and p in y' = a y**2 + p to the times at which four starts blow up, using the gradient of x*."""

from functools import cache

import numpy as np
from scipy.optimize import least_squares

from blowup_ivp import solve_blowup_ivp

STARTS, END = np.array([-1.0, 0.0, 1.0, 3.0]), 20.0
OBSERVED = np.pi / 2 - np.arctan(2 * STARTS)  # the closed form for a = 2 and p = 0.5


@cache
def trial(*parameters):
    """Each x* and its gradient. A start that does not blow up counts as END, which makes the fit step back."""
    times, gradients = np.full(len(STARTS), END), np.zeros((len(STARTS), 2))
    for i, start in enumerate(STARTS):
        result = solve_blowup_ivp(lambda x, y, a, p: a * y**2 + p, (0, END), [start], args=parameters, gradient=True)
        if not result.success:
            raise RuntimeError(result.message)
        if result.outcome == "blowup":
            times[i], gradients[i] = result.x_star, result.x_star_gradient.args
    return times, gradients


fit = least_squares(lambda guess: trial(*guess)[0] - OBSERVED, [3.0, 4.0], lambda guess: trial(*guess)[1])
print("a = {:.6f}, p = {:.6f}".format(*fit.x))
