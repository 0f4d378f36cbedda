"""Our time over solve_ivp's on regular problems, and the gain of each stepper of our own."""

from functools import partial
from unittest import mock

import numpy as np
from common import geomean, in_turns, problems, table
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp
from blowup_ivp._stepping import scipy_stepper

TAME = [
    problems.regular("decay", lambda x, y: -0.5 * y, (0, 50), [2.0, 4.0]),
    problems.regular("pendulum", lambda x, y: [y[1], -np.sin(y[0])], (0, 100), [1.0, 0.0]),
    problems.regular("predators", lambda x, y: [(1.5 - y[1]) * y[0], (y[0] - 3) * y[1]], (0, 50), [2.0, 1.0]),
]


def ratios(cases, options):
    runs = (
        [partial(f, case.fun, case.span, case.y0, **options) for f in (solve_blowup_ivp, solve_ivp)] for case in cases
    )
    return [np.divide(*in_turns(*pair, rounds=15)) for pair in runs]


if __name__ == "__main__":
    rows = []
    for name, options in {"Defaults": {}, "LSODA": {"method": "LSODA"}, "`rtol=1e-8`": {"rtol": 1e-8}}.items():
        short = ratios(problems.REGULAR, options)
        worst = f"{max(short):.1f} ({problems.REGULAR[np.argmax(short)]})"
        rows.append([name, f"{geomean(ratios(TAME, options)):.2f}", f"{np.median(short):.2f}", worst])
    table(["Options", "Three long, tame runs", "Twelve short runs: median", "Worst"], rows)
    with mock.patch.object(scipy_stepper, "agrees_with_scipy", return_value=False):
        print(f"Defaults on SciPy's own RK45.step: median {np.median(ratios(problems.REGULAR, {})):.2f}")
