"""The cost of x* against its accuracy, for us and our peers. An argument names a PNG to write."""

import sys
import warnings
from functools import cache, partial
from itertools import pairwise, product
from unittest import mock

import numpy as np
from common import geomean, in_turns, optional, problems, seconds, table
from scipy.integrate import DOP853, solve_ivp

from blowup_ivp import is_compiled, solve_blowup_ivp
from blowup_ivp._integrator import run
from blowup_ivp._stepping import dop853

CASES = problems.ASYMPTOTIC_LAWS
TOLERANCES = 10.0 ** -np.arange(3, 13.6, 0.5)
TARGET = 1e-10
TARGETS = 10.0 ** -np.arange(4, 13)
THRESHOLD = 1e12
# Every run is timed again in each round, so that a slow spell of the machine spoils none for good.
ROUNDS = 4


def ours(**how):
    return lambda case, fun, tol: solve_blowup_ivp(fun, case.span, case.y0, rtol=tol, atol=tol, **how).x_star


def scipy_until(**how):
    return lambda case, fun, tol: solve_ivp(fun, case.span, case.y0, "DOP853", rtol=tol, atol=tol, **how).t[-1]


def too_large(x, y):
    return np.abs(y).max() - THRESHOLD


too_large.terminal = True


def on_arrays(case, fun, tol):
    """The default method on the kernel that large systems use."""
    with mock.patch.object(run, "MAX_FLOATS", 0):
        return ours()(case, fun, tol)


def on_scipys_stepper(case, fun, tol):
    """The same with each step taken by SciPy's DOP853, which has to be built for it."""

    def attempt(rhs, span, position, change):
        def deviation(u, d):
            dy, speed = change.prediction(u)
            return rhs(span.place(position, change.distance(u)), change.y + dy + d) * change.rate(u) - speed

        stepper = DOP853(deviation, 0.0, 0 * change.y, 1.0, first_step=1.0, atol=np.inf)
        stepper.step()
        dy, speed = change.prediction(1.0)
        return dop853.Trial(dy + stepper.y, (stepper.f + speed) / change.rate(1.0), stepper.K)

    with mock.patch.object(dop853, "attempt", attempt):
        return on_arrays(case, fun, tol)


def fun_alone():
    """The limit: the same calls of `fun` as the default method makes, and nothing else."""
    solves = {}

    def find(case, fun, tol):
        if (case.name, tol) not in solves:
            calls = []
            solves[case.name, tol] = calls, ours()(case, lambda x, y: calls.append((x, y)) or case.fun(x, y), tol)
        calls, x_star = solves[case.name, tol]
        for x, y in calls:
            fun(x, y)
        return x_star

    return find


def cyrk_until_failure(cyrk):
    def find(case, fun, tol):
        def derivative(x, y):
            return np.asarray(fun(x, y), dtype=float)

        span, y0 = tuple(map(float, case.span)), np.array(case.y0, dtype=float)
        return cyrk.pysolve_ivp(derivative, span, y0, method="DOP853", rtol=tol, atol=tol).t[-1]

    return find


def heyoka_until_failure(hy, compiled):
    """With `compiled` None, every run compiles; otherwise integrators are kept there."""
    a, b, c = hy.make_vars("a", "b", "c")
    systems = {
        "tangent": [1 + a * a],
        "x^2+y^2": [hy.time * hy.time + a * a],
        "y''=y^3": [b, a**3],
        "Painleve I": [b, 6 * a * a + hy.time],
        "y''=e^y": [b, hy.exp(a)],
        "Blasius": [b, c, -a * c / 2],
        "above a threshold": [2 * a * a - a],
        "thermal runaway": [hy.exp(a) - a],
    }

    def find(case, fun, tol):
        integrator = None if compiled is None else compiled.get((case.name, tol))
        if integrator is None:
            hy.llvm_state.clear_memcache()
            system = list(zip((a, b, c), systems[case.name], strict=False))
            integrator = hy.taylor_adaptive(system, list(case.y0), tol=tol)
            if compiled is not None:
                compiled[case.name, tol] = integrator
        integrator.time, integrator.state[:] = 0.0, case.y0
        integrator.propagate_until(float(case.span[1]), max_steps=100_000)
        return integrator.time

    return find


def contenders():
    found = {
        "blowup_ivp": ours(),
        "its calls of fun alone": fun_alone(),
        "blowup_ivp on arrays": on_arrays,
        "blowup_ivp on SciPy's DOP853": on_scipys_stepper,
        'blowup_ivp, g="f/y"': ours(g="f/y"),
        'blowup_ivp, g="hodograph"': ours(g="hodograph"),
        'blowup_ivp, g="arc-length"': ours(g="arc-length"),
        "blowup_ivp, differential": ours(method="differential"),
        "solve_ivp to failure": scipy_until(),
        "solve_ivp to a threshold of 1e12": scipy_until(events=too_large),
    }
    if cyrk := optional("CyRK"):
        found["CyRK to failure"] = cyrk_until_failure(cyrk)
    if hy := optional("heyoka"):
        hy.set_logger_level_critical()
        if hasattr(hy.llvm_state, "set_diskcache_enabled"):
            hy.llvm_state.set_diskcache_enabled(False)
        found["heyoka to failure, compiled before"] = heyoka_until_failure(hy, {})
        found["heyoka to failure, with compiling"] = heyoka_until_failure(hy, None)
    return found


class Runs:
    """One method on one problem, at as many tolerances as turn out to be needed."""

    def __init__(self, find, case):
        self.find, self.case = find, case
        self.at, self.best = cache(self._at), {}

    def _at(self, tol):
        fun = problems.Counted(self.case.fun)
        x_star = self.find(self.case, fun, tol)
        return np.nan if x_star is None else abs(x_star - self.case.x_star) / self.case.distance, fun.calls

    def time(self, tol):
        if tol not in self.best:
            self.retime(tol)
        return self.best[tol]

    def retime(self, tol):
        time = seconds(lambda: self.find(self.case, self.case.fun, tol), repeats=2)
        self.best[tol] = min(time, self.best.get(tol, np.inf))


def cost(runs, target):
    """Calls and seconds at the loosest tolerance that meets the target, as does the next; else NaN."""
    for tol, tighter in pairwise([*TOLERANCES, TOLERANCES[-1]]):
        error, calls = runs.at(tol)
        if np.isnan(error) and np.isnan(runs.at(tighter)[0]):  # the method does not apply
            break
        if error <= target and runs.at(tighter)[0] <= target:
            return np.array([calls or np.nan, runs.time(tol)])
    return np.full(2, np.nan)


def summary(runs, base, cases):
    rows = []
    for name, measured in runs.items():
        costs = np.array([cost(measured[case.name], TARGET) for case in cases])
        gains = np.array([cost(base[case.name], TARGET) for case in cases]) / costs
        solved = np.isfinite(costs[:, 1])
        if not solved.any():
            rows.append([name, f"0 of {len(cases)}", *[""] * 4])
            continue
        (calls, time), (fewer, faster) = (map(geomean, values[solved].T) for values in (costs, gains))
        counts = ["", ""] if np.isnan(calls) else [f"{calls:,.0f}", f"{fewer:.1f}"]
        rows.append([name, f"{solved.sum()} of {len(cases)}", *counts, f"{time * 1e3:.3g}", f"{faster:.3g}"])
    table(["Method", "Reach 1e-10", "Calls", "Times fewer", "ms", "Times faster"], rows)


def default_call():
    rows = []
    calls = [[partial(f, case.fun, case.span, case.y0) for f in (solve_ivp, solve_blowup_ivp)] for case in CASES]
    for i, (name, times) in enumerate(
        zip(("solve_ivp", "blowup_ivp"), np.transpose([in_turns(*pair, rounds=25) for pair in calls]), strict=True)
    ):
        ends = [(result := pair[i]()).get("x_star", result.t[-1]) for pair in calls]
        errors = [abs(end - case.x_star) / case.distance for end, case in zip(ends, CASES, strict=True)]
        rows.append([name, f"{geomean(times) * 1e3:.2f}", f"{max(errors):.0e}"])
    table(["With no options", "ms", "Worst relative error"], rows)


def beside_cyrk(runs):
    def times(name):
        return np.array([[cost(runs[name][case.name], target)[1] for case in CASES] for target in TARGETS])

    gains = np.exp(np.nanmean(np.log(times("CyRK to failure") / times("blowup_ivp")), axis=1))
    table(
        ["Error of x\\*", *(f"{target:.0e}" for target in TARGETS)],
        [["Times faster than CyRK", *(f"{gain:.1f}" for gain in gains)]],
    )


def is_drawn(name):
    return not any(word in name for word in ("hodograph", "f/y", "differential", "SciPy's", "arrays", "threshold"))


def draw(runs, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    shown = list(filter(is_drawn, runs))
    cases = [c for c in CASES if all(np.isfinite(cost(runs[name][c.name], TARGET)[1]) for name in shown)]
    print("Drawn for", ", ".join(map(str, cases)))
    for name in shown:
        costs = np.array([[cost(runs[name][case.name], target) for case in cases] for target in TARGETS])
        for panel, values in zip(panels, np.exp(np.log(costs).mean(axis=1)).T * [[1], [1e3]], strict=True):
            style = "x--" if "CyRK" in name or "alone" in name else "o-"  # their calls lie on another curve
            panel.loglog(TARGETS, values, style, markersize=4, label=name)
    for panel, label in zip(panels, ("calls of fun", "milliseconds"), strict=True):
        panel.set(xlabel="relative error of x*", ylabel=label)
        panel.invert_xaxis()
        panel.grid(alpha=0.3)
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = {name: {case.name: Runs(find, case) for case in CASES} for name, find in contenders().items()}
    for name, by_case in runs.items():
        for one, target in product(by_case.values(), TARGETS if is_drawn(name) else [TARGET]):
            cost(one, target)
    for _ in range(ROUNDS):
        for one in (one for by_case in runs.values() for one in by_case.values()):
            for tol in list(one.best):
                one.retime(tol)
    print(f"Compiled: {is_compiled()}\n")
    summary(runs, runs["solve_ivp to failure"], CASES)
    exact = {
        name: {c.name: Runs(contenders()[name], c) for c in problems.EXACT_LAWS}
        for name in ("blowup_ivp", "solve_ivp to failure")
    }
    print("Where the law is exact from the start:\n")
    summary(exact, exact["solve_ivp to failure"], problems.EXACT_LAWS)
    default_call()
    if "CyRK to failure" in runs:
        beside_cyrk(runs)
    if len(sys.argv) > 1:
        draw(runs, sys.argv[1])
