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
    theirs = {name: value for name, value in options.items() if name != "check"}
    calls = ((case.fun, case.span, case.y0) for case in cases)
    runs = ((partial(solve_blowup_ivp, *call, **options), partial(solve_ivp, *call, **theirs)) for call in calls)
    return [np.divide(*in_turns(*pair, rounds=15)) for pair in runs]


def call_ratio(case, options):
    theirs = {name: value for name, value in options.items() if name != "check"}
    call = case.fun, case.span, case.y0
    return solve_blowup_ivp(*call, **options).nfev / solve_ivp(*call, **theirs).nfev


if __name__ == "__main__":
    rows = []
    for name, options in {
        "Defaults": {},
        "LSODA": {"method": "LSODA"},
        "`rtol=1e-8`": {"rtol": 1e-8},
        "`check=False`": {"check": False},
    }.items():
        short = ratios(problems.REGULAR, options)
        worst = f"{max(short):.1f} ({problems.REGULAR[np.argmax(short)]})"
        rows.append(
            [
                name,
                f"{geomean(ratios(TAME, options)):.2f}",
                f"{np.median(short):.2f}",
                worst,
                f"{np.median([call_ratio(case, options) for case in problems.REGULAR]):.1f}",
            ]
        )
    table(["Options", "Three long, tame runs", "Twelve short runs: median", "Worst", "Calls: median"], rows)
    with mock.patch.object(scipy_stepper, "agrees_with_scipy", return_value=False):
        print(f"Defaults on SciPy's own RK45.step: median {np.median(ratios(problems.REGULAR, {})):.2f}")
