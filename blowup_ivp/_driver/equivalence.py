"""Whether a stepper that we do not know solves y' = fun(x, y).

An option of its own, such as a mass matrix, can make it solve another equation. Our runs see only `fun`,
so they may stand in for it only if it follows them over a short stretch at each of some points.
"""

import math

import numpy as np

from .._common.arrays import EPS, Array, as_real
from .._common.scipy_private import METHODS
from .._output.ending import Cause
from .._problem.span import Point, Position
from .._stepping.rk4 import RK4
from .._stepping.scipy_stepper import ScipyStepper
from .._stepping.step_size import fastest_rate, first_step
from .accuracy import first_tolerance
from .runs import Runs

# Both go this share of the time scale, at this tolerance, and must agree to this share of their motion.
STRETCH = 1e-2
TEST_RTOL = 1e-9
AGREEMENT = 1e-5
# A stepper of low order, or one that is stiff there, is judged by what it covers in this many steps.
MAX_STEPS = 20
# The points, as shares of the solution.
PLACES = (0.0, 0.3, 0.6, 0.9, 0.99, 0.9999)


def _is_known(runs: Runs) -> bool:
    return runs.options.stepper in (None, *METHODS.values(), RK4)


def holds_at(runs: Runs, x: float, y: Array) -> bool:
    """At the start, and at this point."""
    return _is_known(runs) or (_agrees(runs, runs.span.start, runs.rhs.problem.y0) and _agrees(runs, x, y))


def holds_up_to(runs: Runs, end: Position) -> bool:
    """Along our own solution, since an option that depends on the state may show only late."""
    if _is_known(runs):
        return True
    span, run = runs.span, runs.new(first_tolerance(runs.options))
    for share in PLACES:
        run.until(span.start + span.direction * share * span.travelled(end))
        if share and run.finish().cause != Cause.ARRIVED:
            break
        if not _agrees(runs, float(run.here.position.x), runs.rhs.problem.native(run.kernel.state())):
            return False
    return True


def _agrees(runs: Runs, x: float, y: Array) -> bool:
    rhs, options, span = runs.rhs, runs.options, runs.span
    assert options.stepper is not None
    f = rhs.slope(x, y)
    start = Point(Position(x, 0.0), as_real(y), span.direction * as_real(f))
    end = x + span.direction * STRETCH * first_step(
        fastest_rate(start.y, start.slope), span.remaining(start.position), TEST_RTOL
    )
    if end == x or not np.isfinite(f).all():
        return True
    tolerance = options.tolerance.at(min(options.tolerance.rtol, TEST_RTOL))
    settings: dict[str, object] = {**options.for_stepper, "vectorized": rhs.problem.vectorized}
    settings.pop("first_step", None)
    if not options.fixed_step:
        settings.update(rtol=tolerance.rtol, atol=tolerance.atol[:: rhs.problem.parts])
    if settings.get("jac") is not None:
        settings["jac"] = runs.jacobian.for_stepper(options.stepper)
    stepper = ScipyStepper(options.stepper, rhs.evaluate, (x, float(end)), y, f, settings, rhs.work)
    for _ in range(MAX_STEPS):
        if stepper.finished or not stepper.step():
            break
    stepper.close()
    if stepper.t == x:
        return False
    run = runs.new(tolerance, start=start)
    run.until(float(stepper.t))
    if run.finish().cause != Cause.ARRIVED:
        return False
    ours, theirs = run.kernel.state(), as_real(stepper.y)
    motion = abs(ours - start.y)
    # A fixed step has an error of up to first order in the stretch, and cannot be told to make less.
    share = math.sqrt(AGREEMENT) if options.fixed_step else AGREEMENT
    return bool((abs(theirs - ours) <= share * motion.max() + 100 * EPS * abs(ours)).all())
