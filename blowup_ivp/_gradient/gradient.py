"""The gradient of x*: by the adjoint, which one more solve then checks."""

import math
from dataclasses import replace

import numpy as np

from .._common.arrays import EPS, Array
from .._driver import accuracy
from .._driver.runs import Finished, Runs
from .._output.result import Gradient
from .._output.solution import Solution
from .._problem.jacobian import Jacobian
from .._problem.options import Request, Tolerance
from .._problem.problem import Problem
from .._problem.rhs import RightHandSide
from .adjoint import Adjoint
from .parameters import Parameters

# The check changes every input by up to this share, and must find the change of x* that the gradient
# predicts to within this share of its terms. A jump in `fun`, which the adjoint cannot see, fails it.
CHECK_SHARE = 1e-4
CHECK_AGREEMENT = 1e-2
# After many oscillations x* is far from linear. So it is tried again, both ways and with this change, if the error
# of x* is under this share of the effect.
FINER_SHARE, COARSEST_CHECK = 1e-5, 0.1
# Failing that, each input gets two solves of its own, with a step that suits their accuracy, if there are this few.
MAX_DIFFERENCED = 100


def gradient_of(runs: Runs, solution: Solution, parameters: Parameters) -> Gradient:
    """Of a solution that has ended at a singularity."""
    problem, tolerance = runs.rhs.problem, accuracy.first_tolerance(runs.options)
    tolerance = replace(tolerance.at(min(tolerance.rtol, solution.rtol)), has_floor=solution.has_floor)
    forward = Runs(runs.rhs, runs.jacobian, runs.options, Request(dense=True)).complete(tolerance)
    scale = np.append(np.where(problem.y0 == 0, abs(problem.y0).max() or 1.0, abs(problem.y0)), parameters.scale)
    vector = np.full(len(scale), math.nan)
    if forward.ending.singular is not None:
        vector = Adjoint(runs, forward, parameters).gradient()
        if not _is_confirmed(runs, forward, parameters, vector, scale, solution.error):
            vector = _by_solves(runs, tolerance, parameters, scale)
    return Gradient(vector[: len(problem.y0)], parameters.beside_args(vector[len(problem.y0) :]))


def _x_star(runs: Runs, problem: Problem, tolerance: Tolerance) -> float:
    """That of a changed problem; NaN if it has none."""
    rhs = RightHandSide(problem, runs.rhs.work, checked=False)
    if not np.isfinite(rhs.f0).all():
        return math.nan
    run = Runs(rhs, Jacobian(rhs, runs.options.jacobian, like=runs.jacobian), runs.options, Request()).new(tolerance)
    return float(accuracy.x_star_of(run.finish(), runs.span).x)


def _is_confirmed(
    runs: Runs, forward: Finished, parameters: Parameters, vector: Array, scale: Array, error: float
) -> bool:
    if not np.isfinite(vector).all():
        return False
    x_star = float(accuracy.x_star_of(forward.ending, runs.span).x)
    distance, terms = abs(x_star - runs.span.start), abs(vector) @ scale
    # Each term has one sign, so that none cancels another.
    whole = -runs.span.direction * np.where(vector < 0, -scale, scale) * min(1.0, distance / (terms or distance))
    noise, rate = accuracy.MARGIN * error, float(vector @ whole)

    def moved(share: float) -> float:
        return _x_star(runs, parameters.moved(share * whole), forward.tolerance)

    def agrees(change: float, share: float) -> bool:
        return not abs(change - share * rate) > CHECK_AGREEMENT * abs(share * rate) + noise

    if agrees(moved(CHECK_SHARE) - x_star, CHECK_SHARE):
        return True
    is_resolved = noise < COARSEST_CHECK * abs(FINER_SHARE * rate)
    return is_resolved and agrees((moved(FINER_SHARE) - moved(-FINER_SHARE)) / 2, FINER_SHARE)


def _by_solves(runs: Runs, tolerance: Tolerance, parameters: Parameters, scale: Array) -> Array:
    if len(scale) > MAX_DIFFERENCED:
        return np.full(len(scale), math.nan)
    tolerance = accuracy.tighter(tolerance) or tolerance
    steps = np.diag(scale * max(tolerance.rtol, 1e3 * EPS) ** (1 / 3))
    return np.array(
        [
            (_x_star(runs, parameters.moved(step), tolerance) - _x_star(runs, parameters.moved(-step), tolerance))
            / (2 * step.sum())
            for step in steps
        ]
    )
