"""Sweeps beside a loop over solve_ivp, and x* of y' = y**2 + p beside heyoka.

With the argument "sizes": batches of each size beside a loop of single solves, which sets the limits in _batch/load.py.
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import in_turns, optional, peak_megabytes, seconds, table
from scipy.integrate import solve_ivp

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

TOLERANCE = {"rtol": 1e-9, "atol": 1e-9}
END = 10.0


def fun(x, y, p):
    return y * y + p


def batch(**options):
    return lambda p: solve_blowup_batch(fun, (0, END), [0.0], params=(p,), **TOLERANCE, **options).x_star


def loop(p):
    return [solve_ivp(fun, (0, END), [0.0], "DOP853", args=(value,), **TOLERANCE).t[-1] for value in p]


def heyoka_runs(hy):
    y = hy.make_vars("y")
    system, width = [(y, y * y + hy.par[0])], hy.recommended_simd_size()
    scalar = hy.taylor_adaptive(system, [0.0], tol=TOLERANCE["rtol"])
    simd = hy.taylor_adaptive_batch(system, np.zeros((1, width)), tol=TOLERANCE["rtol"])

    def one(value):
        scalar.time, scalar.state[0], scalar.pars[0] = 0.0, 0.0, value
        scalar.propagate_until(END)
        return scalar.time

    def several(values):
        simd.set_time(0.0)
        simd.state[:], simd.pars[0] = 0.0, values
        simd.propagate_until(END)
        return simd.time.copy()

    return {
        "heyoka to failure, scalar": (10_000, lambda p: list(map(one, p))),
        f"heyoka to failure, {width} SIMD lanes": (
            10_000,
            lambda p: np.concatenate(list(map(several, p.reshape(-1, width)))),
        ),
    }


def ignition(x, y, cooling):
    heat = y[1] * np.exp(y[0] / (1 + 0.03 * y[0]))
    return [heat - cooling * y[0], -heat / 30]


def stiff(x, y, p):
    return [y[0] ** 2 + p, 1e5 * (y[0] - y[1])]


def other_sweeps():
    p, loose = np.linspace(1, 4, 2000), {"rtol": 1e-6, "atol": 1e-9}
    stop, rows = event(lambda x, y, p: y[0] - 1e3, terminal=True), []
    for name, stepper, slopes, y0, options in [
        ("A terminal event", "DOP853", fun, [0.0], TOLERANCE | {"events": stop}),
        ("100 points of `t_eval`", "DOP853", fun, [0.0], TOLERANCE | {"t_eval": np.linspace(0, 1.5, 100)}),
        ("Ignition of a fuel that runs out", "LSODA", ignition, [0.0, 1.0], loose),
        ("Stiff, with a blow-up", "Radau", stiff, [0.0, 0.0], loose),
    ]:
        one = partial(solve_ivp, slopes, (0, END), y0, stepper, **options)
        together = partial(solve_blowup_batch, slopes, (0, END), y0, params=(p,), vectorized=True, **options)
        theirs, ours = in_turns(lambda one=one: [one(args=(value,)) for value in p[::200]], together, rounds=3)
        rows.append([name, stepper, f"{ours / len(p) * 1e6:.0f}", f"{200 * theirs / ours:,.0f}"])
    table(["Sweep of 2,000", "The loop's stepper", "µs a member", "Times faster"], rows)


def pendulum(x, y, p):
    return [y[1], -p * np.sin(y[0])]


def sizes():
    rows, counts = [], (1, 10, 100, 1000)
    for name, call, options in [
        ("Blow-ups", (fun, (0, END), [0.0]), {}),
        ("Pendulums", (pendulum, (0, END), [2.0, 0.0]), {}),
        ("Pendulums with `t_eval`", (pendulum, (0, END), [2.0, 0.0]), {"t_eval": np.linspace(0, END, 5)}),
        ("Spikes", (fun, (0, 3), [0.0]), {"events": blowup_event(reset=lambda x, y, p: [0.0])}),
    ]:
        one, row = partial(solve_blowup_ivp, *call, **TOLERANCE, **options), [name]
        for count, vectorized in [*((count, True) for count in counts), (300, False)]:
            p = np.linspace(1, 2, count)
            sample = p[:: max(count // 10, 1)]
            together = partial(solve_blowup_batch, *call, params=(p,), vectorized=vectorized, **TOLERANCE, **options)
            theirs, ours = in_turns(lambda one=one, p=sample: [one(args=(v,)) for v in p], together, rounds=2)
            row.append(f"{ours / count / (theirs / len(sample)):.2f}")
        rows.append(row)
    table(["Time over a loop's", *map(str, counts), "300, not vectorized"], rows)


def main():
    million = np.linspace(0.5, 2, 1_000_000)
    time = seconds(lambda: batch(vectorized=True)(million), repeats=1)
    print(f"A million members: {time:.1f} s, with the process at {peak_megabytes():.0f} MB at most.\n")

    runs = {
        "solve_ivp to failure, in a loop": (40, loop),
        "solve_blowup_batch, not vectorized": (1000, batch()),
        "solve_blowup_batch, vectorized": (10_000, batch(vectorized=True)),
    }
    if hy := optional("heyoka"):
        runs |= heyoka_runs(hy)
    values = {name: np.linspace(0.5, 2, count) for name, (count, _) in runs.items()}
    calls = [partial(run, values[name]) for name, (_, run) in runs.items()]
    each = in_turns(*calls, rounds=9) / [len(p) for p in values.values()]
    rows = []
    for (name, p), call, time in zip(values.items(), calls, each, strict=True):
        error = abs(np.array(call()) * np.sqrt(p) * 2 / np.pi - 1).max()
        rows.append([name, f"{time * 1e6:,.1f}", f"{each[0] / time:,.0f}", f"{error:.0e}"])
    table(["Method", "µs a member", "Times faster", "Worst error"], rows)
    other_sweeps()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sizes() if sys.argv[1:] == ["sizes"] else main()
