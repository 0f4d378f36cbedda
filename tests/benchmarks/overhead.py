"""Our time over solve_ivp's, where nothing grows fast and the answers are the same."""

from functools import partial

import numpy as np
from common import geomean, problems, seconds, table
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp

TAME = [
    (lambda x, y: -0.5 * y, (0, 50), [2.0, 4.0]),
    (lambda x, y: [y[1], -np.sin(y[0])], (0, 100), [1.0, 0.0]),
    (lambda x, y: [1.5 * y[0] - y[0] * y[1], y[0] * y[1] - 3 * y[1]], (0, 50), [2.0, 1.0]),
]


def ratio(case, options):
    runs = [partial(solve, *case, **options) for solve in (solve_blowup_ivp, solve_ivp)]
    ours, theirs = np.min([[seconds(run, repeats=1) for run in runs] for _ in range(15)], axis=0)
    return ours / theirs


if __name__ == "__main__":
    settings = {"Defaults": {}} | {name: {"method": name, "rtol": 1e-6} for name in problems.STEPPERS}
    ratios = [geomean([ratio(case, options) for case in TAME]) for options in settings.values()]
    table(list(settings), [[f"{value:.2f}" for value in ratios]])
