"""The tables of docs/proofs.md: run `python proofs.py` with `times`, `sets`, or `oracle [systems [seed]]`."""

import sys
import time
from collections import Counter

import numpy as np
from common import table
from flint import arb
from proof import polynomial_systems

from blowup_ivp import prove_blowup

TIMED = {
    "y' = x² + y²": (lambda x, y: x**2 + y**2, [0]),
    "Painlevé I": (lambda x, y: [y[1], y[0] ** 2 + x], [0, 0]),
    "Blasius, backwards": (lambda x, y: [y[1], y[2], y[0] * y[2] / 2], [0, 0, 1]),
    "A bounded companion": (lambda x, y: [y[0] ** 2 + y[1], np.cos(x) - y[1]], [0, 1]),
    "Thermal runaway, y' = 2eʸ - y": (lambda x, y: 2 * np.exp(y) - y, [0]),
    "A quench, y' = -1/y - y": (lambda x, y: -1 / y - y, [1]),
    "A fall, y'' = -1/y²": (lambda x, y: [y[1], -1 / y[0] ** 2], [1, 0]),
    "Rayleigh's bubble": (lambda x, y: [y[1], -(1 + 1.5 * y[1] ** 2) / y[0]], [1, 0]),
    "Forced Duffing, after swings": (lambda x, y: [y[1], -y[0] + 0.09 * y[0] ** 3 + np.sin(0.05 * x)], [-1, 0]),
}


# name: fun(x, y, p), y0 for the ball p, and x* as a monotone function of p, which is near 1
SETS = {
    "y' = y², y(0) = p": (lambda x, y, p: y**2, lambda p: [p], lambda p: 1 / p),
    "y' = y² + p, y(0) = 0": (lambda x, y, p: y**2 + p, lambda p: [0], lambda p: np.pi / 2 / p**0.5),
    "y' = p eʸ, y(0) = q": (lambda x, y, p: p * np.exp(y), lambda p: [p], lambda p: np.exp(-p) / p),
    "y'' = -1/y², y(0) = p": (
        lambda x, y, p: [y[1], -1 / y[0] ** 2],
        lambda p: [p, 0],
        lambda p: np.pi * (p / 2) ** 1.5,
    ),
}
RADII = (1e-5, 1e-2, 1e-1)


def heat_equation(x, u):
    return 1024 * np.diff(np.concatenate([[0], u, [0]]), 2) + u * u


def timed_proof(fun, y0, **options):
    """Return a proof, and the CPU time that it took."""
    start = time.process_time()
    proof = prove_blowup(fun, (0, 50), y0, **options)
    return proof, time.process_time() - start


def time_to_prove(fun, y0, digits):
    proofs, seconds = zip(*(timed_proof(fun, y0, digits=digits) for _ in range(2)), strict=True)
    assert proofs[0].lower is not None
    return f"{min(seconds):.2f} s"


def times():
    rows = [[name, *(time_to_prove(*problem, digits) for digits in (12, 30))] for name, problem in TIMED.items()]
    heat_start = 100 * np.sin(np.pi * np.arange(1, 32) / 32)
    rows.append(["u' = Δu + u², on 32 intervals", time_to_prove(heat_equation, heat_start, 12), ""])
    table(["Problem", "12 digits", "30 digits"], rows)


def width_and_time(fun, y0, x_star, radius):
    """Return the width of a set's enclosure over the true range of x*, and the time that the proof takes."""
    ball = arb(1, radius)
    proof, seconds = timed_proof(fun, y0(ball), args=(ball,))
    if proof.outcome is None:
        return f"None, {seconds:.1f} s"
    true_range = abs(x_star(1 + radius) - x_star(1 - radius))
    return f"{float(proof.upper - proof.lower) / true_range:.2f}, {seconds:.1f} s"


def sets():
    rows = [[name, *(width_and_time(*family, radius) for radius in RADII)] for name, family in SETS.items()]
    table(["Problem", *(f"Radius {radius:g}" for radius in RADII)], rows)


def oracle(systems=100, seed=0):
    """Compare the solver's verdicts and error bars with proofs. Each disagreement goes to stderr, ready to paste."""
    proved, grades, ratios = Counter(), Counter(), []
    for number in range(int(systems)):
        system = polynomial_systems.draw(number, int(seed))
        proof = prove_blowup(system.fun, polynomial_systems.SPAN, system.y0, digits=polynomial_systems.DIGITS)
        proved[proof.outcome] += 1
        if proof.outcome is None:
            print(f"unproved {number}: {system}\n    {proof.message}", file=sys.stderr)
            continue
        for options, result, grade, ratio in polynomial_systems.graded(system, proof):
            grades[grade] += 1
            ratios += [ratio] if ratio else []
            if grade != "right":
                found = f"{result.outcome}, {result.x_star} +- {result.x_star_error}"
                print(f"{grade} {number}: {system}, {options}\n    {found}\n    {proof.message}", file=sys.stderr)
    counts = {
        "Systems": systems,
        "Proved to blow up": proved["blowup"],
        "Proved to complete": proved["completed"],
        "Solves": grades.total(),
        "Wrong": grades["wrong"],
        "No verdict": grades["no verdict"],
        "Short bar": grades["short bar"],
        "Median bar / error": f"{np.median(ratios or 0):.0f}",
    }
    table(list(counts), [counts.values()])


if __name__ == "__main__":
    {"times": times, "sets": sets, "oracle": oracle}[sys.argv[1]](*sys.argv[2:])
