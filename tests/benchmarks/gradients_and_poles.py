"""The cost of a gradient in solves, and time and memory over many poles."""

import math
import tracemalloc
from functools import partial

import numpy as np
from common import in_turns, problems, table

from blowup_ivp import blowup_event, solve_blowup_ivp


def gradients():
    fun, jac, start = problems.heat(1001)
    calls = {
        "y' = y² + p": partial(solve_blowup_ivp, lambda x, y, p: y * y + p, (0, 9), [0.0], args=(2.0,)),
        "Heat equation, 1,000 states": partial(solve_blowup_ivp, fun, (0, 1), start, "Radau", jac=jac, rtol=1e-7),
    }
    times = {name: in_turns(call, partial(call, gradient=True)) for name, call in calls.items()}
    table(
        ["Problem", "ms", "With the gradient"],
        [[name, *(f"{t * 1e3:.1f}" for t in pair)] for name, pair in times.items()],
    )


def poles():
    rows = []
    for count in (100, 1000):
        call = partial(solve_blowup_ivp, problems.tangent, (0, count * math.pi), [0.0], events=blowup_event(False))
        (time,) = in_turns(call, rounds=3)
        tracemalloc.start()
        result = call()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        error = abs(result.t_events[0] / (math.pi * (np.arange(count) + 0.5)) - 1).max()
        rows.append([f"{count:,}", f"{time:.2f}", f"{result.nfev / count:,.0f}", f"{megabytes:.1f}", f"{error:.0e}"])
    table(["Poles of tan x", "Seconds", "Calls a pole", "Peak MB", "Worst relative error"], rows)


if __name__ == "__main__":
    gradients()
    poles()
