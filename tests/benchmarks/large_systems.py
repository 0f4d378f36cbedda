"""Time and memory on the heat equation, each size in a process of its own."""

import subprocess
import sys
from functools import partial

from common import peak_megabytes, problems, seconds, table
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp


def run(states, rtol):
    fun, jac, start = problems.heat(states + 1)
    before = peak_megabytes()
    results = []
    solve = partial(solve_blowup_ivp, fun, (0, 1), start, "Radau", jac=jac, rtol=rtol, t_eval=[0.01])
    time = seconds(lambda: results.append(solve()), repeats=1)
    print(f"{time:.2f} {results[0].nfev} {peak_megabytes() - before:.0f} {results[0].x_star:.9f}")


def beside_radau():
    fun, jac, start = problems.heat(256)
    rows = []
    for tol in (1e-4, 1e-5, 1e-6):
        row = [f"{tol:.0e}"]
        for solve in (solve_ivp, solve_blowup_ivp):
            call = partial(solve, fun, (0, 1), start, "Radau", jac=jac, rtol=tol, atol=tol)
            result = call()
            error = abs(result.get("x_star", result.t[-1]) / problems.HEAT_X_STAR[256] - 1)
            row += [f"{error:.0e}", f"{seconds(call) * 1e3:.0f}"]
        rows.append(row)
    table(["Tolerance", "Radau to failure: error", "ms", "blowup_ivp: error", "ms"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(int(sys.argv[1]), float(sys.argv[2]))
    else:
        beside_radau()
        rows = []
        for states, rtol in [(1000, 1e-6), (10_000, 1e-6), (10_000, 1e-9), (100_000, 1e-6)]:
            output = subprocess.check_output([sys.executable, __file__, str(states), str(rtol)], text=True)
            rows.append([f"{states:,}", f"{rtol:.0e}", *output.split()])
        table(["States", "rtol", "Seconds", "Calls", "Added MB", "x*"], rows)
