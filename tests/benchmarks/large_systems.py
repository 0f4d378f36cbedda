"""Time and memory on large systems. Memory is measured in a process for each size."""

import subprocess
import sys
from functools import partial

import numpy as np
from common import in_turns, peak_megabytes, problems, seconds, table
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_ivp


def run(states, rtol):
    fun, jac, start = problems.heat(states + 1)
    before = peak_megabytes()
    results = []
    solve = partial(solve_blowup_ivp, fun, (0, 1), start, "Radau", jac=jac, rtol=rtol, t_eval=[0.01])
    time = seconds(lambda: results.append(solve()), repeats=1)
    print(f"{time:.2f} {results[0].nfev} {peak_megabytes() - before:.0f} {results[0].x_star:.9f}")


def beside_the_stiff_steppers():
    """x* to 1e-6, each at the loosest tolerance that gets there. The peers stop at a threshold."""
    fun, jac, start = problems.heat(10_000)
    call, stop = (fun, (0, 1), start), event(lambda x, y: y.max() - 1e9, terminal=True)
    x_star = solve_ivp(*call, "LSODA", [], events=stop, lband=1, uband=1, rtol=1e-11).t_events[0][0] + 1e-9

    def theirs(**options):
        return solve_ivp(*call, t_eval=[], events=stop, **options).t_events[0][0]

    def ours(**options):
        return solve_blowup_ivp(*call, t_eval=[], **options).x_star

    def cheapest(find, **options):
        runs = (partial(find, rtol=10.0**-digits, **options) for digits in range(3, 11))
        return next(run for run in runs if abs(run() / x_star - 1) <= 1e-6)

    runs = {f"solve_ivp, {name}": cheapest(theirs, method=name, jac=jac) for name in ("Radau", "BDF")}
    runs["solve_ivp, banded LSODA"] = cheapest(theirs, method="LSODA", lband=1, uband=1)
    runs["blowup_ivp, Radau named"] = cheapest(ours, method="Radau", jac=jac)
    times = in_turns(*runs.values(), rounds=3)
    rows = [
        [name, f"{run.keywords['rtol']:.0e}", f"{time:.2f}"]
        for (name, run), time in zip(runs.items(), times, strict=True)
    ]
    table(["Method", "rtol", "Seconds"], rows)


def regular_runs():
    def lorenz96(x, y):
        return (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8

    fun, jac, start = problems.heat(10_000)
    cases = {
        "Heat that decays, 10,000 states, BDF": (
            (fun, (0, 1), start / 100),
            {"method": "BDF", "jac": jac, "t_eval": [1]},
        ),
        "Lorenz-96, 2,000 states": (
            (lorenz96, (0, 5), 8 + np.random.default_rng(0).normal(size=2000)),
            {"t_eval": [5]},
        ),
    }
    rows = []
    for name, (call, options) in cases.items():
        solvers = solve_ivp, solve_blowup_ivp, partial(solve_blowup_ivp, check=False)
        base, *ours = in_turns(*(partial(solve, *call, **options) for solve in solvers), rounds=5)
        rows.append([name, f"{base * 1e3:.0f}", *(f"{time / base:.1f}" for time in ours)])
    table(["Problem", "solve_ivp, ms", "Times as long, checked", "With `check=False`"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(int(sys.argv[1]), float(sys.argv[2]))
    else:
        beside_the_stiff_steppers()
        regular_runs()
        rows = []
        for states, rtol in [(1000, 1e-6), (10_000, 1e-6), (10_000, 1e-9), (100_000, 1e-6)]:
            output = subprocess.check_output([sys.executable, __file__, str(states), str(rtol)], text=True)
            rows.append([f"{states:,}", f"{rtol:.0e}", *output.split()])
        table(["States", "rtol", "Seconds", "Calls", "Added MB", "x*"], rows)
