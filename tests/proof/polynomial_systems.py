"""Random polynomial systems, and the numerical solver held to what is proved about them."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np

from blowup_ivp import solve_blowup_ivp

SPAN = (0, 4)
SETTINGS = [{}, {"rtol": 1e-6}, {"rtol": 1e-10}, {"method": "LSODA"}]
# Finer than any error bar in floats.
DIGITS = 17


@dataclass(frozen=True)
class PolynomialSystem:
    source: str
    y0: list[float]

    @property
    def fun(self):
        return eval(self.source)

    def __str__(self):
        return f"{self.source}, {SPAN}, {self.y0}"


def draw(number, seed=0):
    """Return one to three equations of degree two or three in x and y, with two to five terms each."""
    rng = np.random.default_rng([seed, number])
    size, degree = rng.integers(1, 4), rng.integers(2, 4)
    factors = ["1", "x", *(f"y[{i}]" for i in range(size))]
    monomials = [[f for f in m if f != "1"] for m in combinations_with_replacement(factors, degree)]
    slopes = []
    for _ in range(size):
        chosen = rng.choice(len(monomials), rng.integers(2, 6), replace=False)
        slopes.append(" + ".join("*".join([f"{rng.normal():.2f}", *monomials[m]]) for m in chosen))
    return PolynomialSystem(f"lambda x, y: [{', '.join(slopes)}]", rng.normal(size=size).round(2).tolist())


def graded(system, proof):
    """Yield each setting, the solver's result, its grade, and its error bar over its error if it has an error."""
    for options in SETTINGS:
        with np.errstate(all="ignore"):
            result = solve_blowup_ivp(system.fun, SPAN, system.y0, **options)
        if result.outcome != proof.outcome:
            yield options, result, "wrong" if result.success else "no verdict", None
        elif proof.lower is None:
            yield options, result, "right", None
        else:
            x_star = Fraction(result.x_star)
            error = max(Fraction(proof.lower) - x_star, x_star - Fraction(proof.upper), 0)
            grade = "right" if error <= result.x_star_error else "short bar"
            yield options, result, grade, result.x_star_error / error if error else None
