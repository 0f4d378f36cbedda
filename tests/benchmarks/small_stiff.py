"""Small stiff systems, beside solve_ivp's implicit steppers and CyRK's: python small_stiff.py.

The first table has our time over that of solve_ivp's LSODA with the same options. The others compare at equal achieved
accuracy: each solver gets the rtol, in half decades, at which it meets the target with the fewest calls. On a blow-up
the peers stop at a threshold.
"""

import importlib
import math
import warnings
from functools import partial

import numpy as np
from common import geomean, in_turns, optional, problems, table
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_ivp

stiff = importlib.import_module("stiff_problems")

RTOLS = 10 ** np.arange(-3.0, -12.1, -0.5)
TARGETS = (1e-5, 1e-8)
# A target counts as met at an rtol if this many in a row, from there on, meet it, so that no lucky cancellation counts.
IN_A_ROW = 3
# Every rtol down to this is tried, since with no stepper named our loosest ones begin with RK45 and cost more.
ALWAYS_TRIED = 1e-7
# These blow-ups grow as 1 / s, so this leaves an error of about 1e-10 in x*.
THRESHOLD = 1e10


def threshold(case):
    """Return a terminal event on the component that is largest at x*, of those that grow as 1 / s."""
    component = len(case.y0) // 2 if case.name == "slab" else 0
    return event(lambda x, y: y[component] - THRESHOLD, terminal=True)


def ours(case, fun, rtol):
    """Return x*, or the last state if there is none; so do the other solvers."""
    result = solve_blowup_ivp(fun, case.span, case.y0, **stiff.tolerances(case, rtol))
    return result.x_star if case.x_star else result.y[:, -1]


def scipys(method, case, fun, rtol):
    events = threshold(case) if case.x_star else None
    result = solve_ivp(fun, case.span, case.y0, method, events=events, **stiff.tolerances(case, rtol))
    return result.t[-1] if case.x_star else result.y[:, -1]


def cyrks(cyrk, method, case, fun, rtol):
    def derivative(x, y):
        return np.asarray(fun(x, y), dtype=float)

    span, y0 = tuple(map(float, case.span)), np.array(case.y0, dtype=float)
    events = [threshold(case)] if case.x_star else None
    result = cyrk.pysolve_ivp(derivative, span, y0, method=method, events=events, **stiff.tolerances(case, rtol))
    return result.t[-1] if case.x_star else np.array(result.y[:, -1])


def solvers():
    found = {"blowup_ivp": ours} | {method: partial(scipys, method) for method in ("LSODA", "Radau", "BDF")}
    if cyrk := optional("CyRK"):
        found |= {f"CyRK's {method}": partial(cyrks, cyrk, method) for method in ("LSODA", "Radau")}
    return found


def cheapest_runs(solver, case, truth):
    """Return the fewest calls of `fun` with which each target is met, if it is, and the rtol that takes."""
    history, found = [], {}
    for rtol in RTOLS:
        answer = solver(case, counted := problems.Counted(case.fun), rtol)
        error = abs(answer / case.x_star - 1) if case.x_star else stiff.end_error(case, answer, truth)
        history.append((error, counted.calls, rtol))
        last = history[-IN_A_ROW:]
        for target in TARGETS:
            if len(last) == IN_A_ROW and all(error <= target for error, _, _ in last):
                found[target] = min(last[0][1:], found.get(target, (math.inf,)))
        if len(found) == len(TARGETS) and rtol < ALWAYS_TRIED:
            break
    return found


def at_equal_accuracy(cases, contenders):
    """Print a table for each target, of milliseconds and calls, and of the mean time over ours."""
    truths = {case.name: None if case.x_star else stiff.true_end(case) for case in cases}
    runs = {
        (name, case.name): cheapest_runs(solver, case, truths[case.name])
        for name, solver in contenders.items()
        for case in cases
    }
    for target in TARGETS:
        seconds = dict.fromkeys(runs, math.nan)
        for case in cases:
            names = [name for name in contenders if target in runs[name, case.name]]
            solves = (partial(contenders[name], case, case.fun, runs[name, case.name][target][1]) for name in names)
            for name, time in zip(names, in_turns(*solves, rounds=5), strict=True):
                seconds[name, case.name] = time
        rows = []
        for name in contenders:
            keys = [(name, case.name) for case in cases]
            cells = [
                f"{1e3 * seconds[key]:.1f} ({runs[key][target][0]:,})" if target in runs[key] else "-" for key in keys
            ]
            ratios = np.array([seconds[key] / seconds["blowup_ivp", key[1]] for key in keys])
            ratios = ratios[np.isfinite(ratios)]
            rows.append([name, *cells, f"{geomean(ratios):.2f}" if len(ratios) else "-"])
        table([f"Error {target:.0e}: ms (calls)", *(case.name for case in cases), "Time over ours"], rows)


def beside_lsoda():
    """Print our time over that of solve_ivp's LSODA, for three ways of calling."""

    def ratio(case, our_options, their_options):
        call = case.fun, case.span, case.y0
        solves = partial(solve_blowup_ivp, *call, **our_options), partial(solve_ivp, *call, "LSODA", **their_options)
        return np.divide(*in_turns(*solves))

    tight = [stiff.tolerances(case, 1e-6) for case in stiff.CLASSICS]
    pairs = list(zip(stiff.CLASSICS, tight, strict=True))
    ratios = {
        "Classics, `rtol=1e-6`": [ratio(case, options, options) for case, options in pairs],
        "Classics, LSODA named and checked": [
            ratio(case, {"method": "LSODA", "atol": options["atol"]}, {"atol": options["atol"]})
            for case, options in pairs
        ],
        "Blow-ups with no options, against `rtol=1e-10`": [
            ratio(case, {}, {"events": threshold(case), **stiff.tolerances(case, 1e-10)}) for case in stiff.BLOWUPS
        ],
    }
    rows = [[name, f"{geomean(found):.2f}", f"{min(found):.2f} to {max(found):.2f}"] for name, found in ratios.items()]
    table(["Work", "Our time over LSODA's", "Range"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers overflow on trial steps
    beside_lsoda()
    everyone = solvers()
    at_equal_accuracy(stiff.CLASSICS, everyone)
    at_equal_accuracy(stiff.BLOWUPS, everyone)
