"""Test whether a transformed run solves the same equation as the reference solve, and so may check or replace it.

It does not in two cases. `fun` may be impure: it has memory, or writes into y, and then no second run solves the same
equation. Or a stepper that we do not know may have an option, such as a mass matrix, that changes the equation. Our
runs see only `fun`, so they may stand in for such a stepper only if it follows them over a short stretch at each of
some points. `driver` and `drop_in` make these tests, and `unchecked` gives the answer when one fails.
"""

import math

import numpy as np

from .._common.arrays import EPS, Array, as_real
from .._common.scipy_private import METHODS
from .._output import messages
from .._output.ending import Cause
from .._problem.options import Tolerance
from .._problem.span import Point, Position
from .._problem.user_functions import derivatives
from .._stepping.rk4 import RK4
from .._stepping.scipy_stepper import ScipyStepper
from .._stepping.step_size import fastest_rate, first_step
from .accuracy import first_tolerance
from .runs import Runs

# A repeated call may differ by this share of the largest slope until then, as one with an inner iteration does.
REPEATED_CALL_SLOPE_SHARE = 1e-6

# An unknown stepper and a transformed run are compared over this share of a first step, which suits the time scale.
STRETCH_STEP_SHARE = 1e-2
# Both go over that stretch at this rtol, or a tighter one.
STRETCH_RTOL = 1e-9
# They must agree to this share of their largest increment.
STRETCH_INCREMENT_SHARE = 1e-5
# They may also differ by this many roundings of the state.
STRETCH_ROUNDINGS = 100
# A stepper of low order, or one that is stiff there, is judged by what it covers in this many steps.
MOST_STRETCH_STEPS = 20
# The stretches begin at these shares of the solution's length.
STRETCH_START_SHARES = (0.0, 0.3, 0.6, 0.9, 0.99, 0.9999)


# Whether `fun` is a function of x and y alone.


def writes_into_y(runs: Runs) -> bool:
    """Return whether `fun` has been seen to change its argument by more than `atol`."""
    written = runs.rhs.written
    return written is not None and bool((abs(as_real(written.ravel())) > runs.options.tolerance.atol).any())


def impurity(runs: Runs) -> str | None:
    """Return the message that says how `fun` is impure, or None if it seems pure.

    Memory is looked for by repeating the sample of calls that the right-hand side has kept.
    """
    if writes_into_y(runs):
        return messages.WRITES
    rhs = runs.rhs
    samples = rhs.samples[:]
    for index, new_value in rhs.changes(samples):
        _, y, _ = samples[index]
        new_slope = derivatives(new_value, y, rhs.problem.order)
        slopes_until_then = [derivatives(value, y, rhs.problem.order) for _, _, value in samples[: index + 1]]
        old_slope = slopes_until_then[-1]
        largest_slope = np.fmax.reduce(np.abs(slopes_until_then))
        differs = abs(new_slope - old_slope) > REPEATED_CALL_SLOPE_SHARE * largest_slope
        if (differs | (np.isnan(new_slope) != np.isnan(old_slope))).any():
            return messages.HAS_MEMORY
    return None


# Whether the stepper solves y' = fun(x, y).


def holds_at(runs: Runs, x: float, y: Array) -> bool:
    """Return whether the stepper solves y' = fun(x, y) both at the initial point and at this one."""
    if _is_known_stepper(runs):
        return True
    return _stepper_follows_fun(runs, runs.span.start, runs.rhs.problem.y0) and _stepper_follows_fun(runs, x, y)


def holds_up_to(runs: Runs, end: Position) -> bool:
    """Return whether the stepper solves y' = fun(x, y) at several points of our own solution, as far as `end`.

    An option that depends on the state may show only late.
    """
    if _is_known_stepper(runs):
        return True
    span = runs.span
    run = runs.new(first_tolerance(runs.options))
    for share in STRETCH_START_SHARES:
        run.until(span.start + span.direction * share * span.travelled(end))
        if share > 0 and run.finish().cause != Cause.ARRIVED:
            break
        if not _stepper_follows_fun(runs, float(run.here.position.x), runs.rhs.problem.native(run.kernel.state())):
            return False
    return True


def _is_known_stepper(runs: Runs) -> bool:
    return runs.options.stepper in (None, *METHODS.values(), RK4)


def _stepper_follows_fun(runs: Runs, x: float, y: Array) -> bool:
    """Return whether the stepper and a transformed run agree over a short stretch from (x, y), if there is one."""
    options, span = runs.options, runs.span
    f = runs.rhs.slope(x, y)
    start = Point(Position(x, 0.0), as_real(y), span.direction * as_real(f))
    step = first_step(fastest_rate(start.y, start.slope), span.remaining(start.position), STRETCH_RTOL)
    end = x + span.direction * STRETCH_STEP_SHARE * step
    if end == x or not np.isfinite(f).all():
        return True

    tolerance = options.tolerance.at(min(options.tolerance.rtol, STRETCH_RTOL))
    stepper = _step_over(runs, (x, float(end)), y, f, tolerance)
    if stepper.t == x:
        return False
    run = runs.new(tolerance, start=start)
    run.until(float(stepper.t))
    if run.finish().cause != Cause.ARRIVED:
        return False

    our_state = run.kernel.state()
    largest_increment = abs(our_state - start.y).max()
    # A fixed step has an error of up to first order in the stretch, and cannot be told to make less.
    share = math.sqrt(STRETCH_INCREMENT_SHARE) if options.fixed_step else STRETCH_INCREMENT_SHARE
    allowed = share * largest_increment + STRETCH_ROUNDINGS * EPS * abs(our_state)
    return bool((abs(as_real(stepper.y) - our_state) <= allowed).all())


def _step_over(runs: Runs, stretch: tuple[float, float], y: Array, f: Array, tolerance: Tolerance) -> ScipyStepper:
    """Return the user's stepper once it has gone over the `stretch` of x from y, or as far as a few steps take it."""
    rhs, options = runs.rhs, runs.options
    assert options.stepper is not None
    settings: dict[str, object] = {**options.for_stepper, "vectorized": rhs.problem.vectorized}
    settings.pop("first_step", None)
    if not options.fixed_step:
        settings.update(rtol=tolerance.rtol, atol=tolerance.atol[:: rhs.problem.parts])
    if settings.get("jac") is not None:
        settings["jac"] = runs.jacobian.for_stepper(options.stepper)
    stepper = ScipyStepper(options.stepper, rhs.evaluate, stretch, y, f, settings, rhs.work)
    for _ in range(MOST_STRETCH_STEPS):
        if stepper.finished or not stepper.step():
            break
    stepper.close()
    return stepper
