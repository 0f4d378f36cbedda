"""Figures 1 and 2 of Polyanin and Shingareva (arXiv:1703.10202), redrawn.

Both equations have the solution 1 / (1 - x), and are integrated by RK4 with a step of 0.2.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from blowup_ivp import RK4, transform

STEP, TOP = 0.2, 10.0
FIGURES = [
    ("1", "$y' = y^2$", lambda x, y: y**2, [1.0], 1, "f/y"),
    ("2", "$y'' = 2y^3$", lambda x, y: 2 * y[0] ** 3, [1.0, 1.0], 2, "t/y"),
]


def steps(system, end):
    """x and y at each step, up to the given value of the new variable."""
    return solve_ivp(system.fun, (system.xi0, end), system.z0, method=RK4, step=STEP).y[:2]


figure, rows = plt.subplots(2, 2, figsize=(9, 7), layout="constrained", sharex=True, sharey=True)
for (left, right), (number, equation, fun, y0, order, g) in zip(rows, FIGURES, strict=True):
    in_t = steps(transform(fun, 0, y0, order, "differential"), end=TOP**2)  # t = y**2
    in_xi = steps(transform(fun, 0, y0, order, "nonlocal", g), end=2.4)  # xi = log(y)
    counts = in_t.shape[1] - 1, in_xi.shape[1] - 1
    print(f"Figure {number}: y reaches {TOP:g} in {counts[0]} steps of t, or {counts[1]} steps of xi")

    x = np.linspace(0, 1 - 1 / TOP, 200)
    left.plot(x, 1 / (1 - x), "k", label="exact")
    left.plot(*in_t[:, ::5], "o", fillstyle="none", label="differential, every fifth step")
    right.plot(*in_t, ".", markersize=3, label=f"differential, {counts[0]} steps")
    right.plot(*in_xi, "s", fillstyle="none", label=f"non-local with g = {g}, {counts[1]} steps")
    for panel, letter in ((left, "a"), (right, "b")):
        panel.axvline(1, color="0.3", linestyle=":")
        panel.set(title=f"{number}{letter}: {equation}", xlabel="x", ylabel="y")
        panel.legend()
figure.savefig("paper_figures.png")
