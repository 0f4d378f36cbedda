"""The cost of a gradient in solves, time and memory over many poles, and the cost of resets."""

import math
import tracemalloc
from functools import partial

import numpy as np
from common import in_turns, problems, table
from scipy.integrate import solve_ivp

from blowup_ivp import blowup_event, event, solve_blowup_ivp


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


def resets():
    """Izhikevich's neuron, against solve_ivp restarted at each spike."""

    def neuron(x, y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 150 - y[1], 0.02 * (0.2 * y[0] - y[1])]

    spike, tolerances = event(lambda x, y: y[0] - 30, reset=lambda x, y: [-65, y[1] + 8]), {"rtol": 1e-8, "atol": 1e-8}

    def loop():
        x, y = 0.0, [-65.0, -13.0]
        while (part := solve_ivp(neuron, (x, 1000), y, "DOP853", events=event(spike, True), **tolerances)).status:
            x, y = part.t[-1], spike.reset(x, part.y[:, -1])

    times = in_turns(loop, partial(solve_blowup_ivp, neuron, (0, 1000), [-65, -13], events=spike, **tolerances))
    table(["A loop over solve_ivp, ms", "With `reset`, ms"], [[f"{t * 1e3:.1f}" for t in times]])


if __name__ == "__main__":
    gradients()
    poles()
    resets()
