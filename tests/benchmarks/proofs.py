"""For docs/proofs.md: python proofs.py times, or python proofs.py oracle [systems [seed]]."""

import sys
from collections import Counter

import numpy as np
from common import seconds, table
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


def time_to_prove(fun, y0, digits):
    def run():
        assert prove_blowup(fun, (0, 50), y0, digits=digits).lower is not None

    return f"{seconds(run, repeats=2):.2f} s"


def times():
    rows = [[name, *(time_to_prove(*problem, digits) for digits in (12, 30))] for name, problem in TIMED.items()]
    table(["Problem", "12 digits", "30 digits"], rows)


def oracle(systems=100, seed=0):
    """The solver's verdicts and error bars, against proofs. Each disagreement goes to stderr, ready to paste."""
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
    {"times": times, "oracle": oracle}[sys.argv[1]](*sys.argv[2:])
