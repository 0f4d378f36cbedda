"""Why a run ended, and what it learned on the way. A run returns an `Ending`, and the driver decides from that.

The docstring of `_integrator/run.py` lists the steps to add a condition that ends a run.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from .._asymptotics.decades import NO_DERIVATIVE_PEAK, DerivativePeak
from .._asymptotics.law import SingularPoint
from .._common.each import Count, Each, Mask
from .._common.outcome import Outcome
from .._problem.span import Position


class Cause(IntEnum):
    """The reason why a run ended. Causes are finer than outcomes, and each has a message of its own.

    They are integers, so that a batch can keep one for each member in an array. Their order forms groups.
    """

    # The run has not ended. This is the only cause that is false.
    RUNNING = 0

    # Up to EVENT, the run went as far as was asked, and the message names no x.
    ARRIVED = 1  # It reached the end of the span, or the x at which it was told to stop.
    OUT_OF_FLOATS = 2  # On an infinite span, x reached the largest floats.
    EVENT = 3  # A terminal event occurred.

    # A blow-up or a quench was detected, and `Ending.singular` describes it. All later causes are unsuccessful.
    SINGULAR = 4

    # Up to ENDLESS, the vectorized solver of a batch can report the ending itself.
    OVERFLOW = 5  # y or its slope left the range of floats, with no sign of a singularity.
    BUDGET = 6  # All calls that `max_nfev` allows were used.
    ENDLESS = 7  # With no `max_nfev`, the default budget ran out while the end of the span was out of reach.

    # From here on the outcome is "failed", and a member of a batch generally goes to the fallback solver.
    NOT_FINITE = 8  # `fun` has no finite value just ahead, however short the step.
    NO_STEP = 9  # `fun` is finite, but no step meets the tolerance.
    CHATTERS = 10  # The steps stalled while the solution crosses a discontinuity of `fun` back and forth.
    STALLED = 11  # The steps became too short ever to reach the end.
    STALLED_RISING = 12  # They stalled while the slope still grows, so a singularity may lie ahead.
    TOO_STIFF = 13  # They stalled because stiffness holds an explicit stepper back.

    # No `Run` ends with the next five. They are given to a `Solution` whose verdict is withheld.
    UNDECIDED = 14  # Runs at different tolerances disagree about a singularity.
    LOST_DIGITS = 15  # The verdict hangs on a distance from an unstable state that is below rounding.
    ONLY_NOISE = 16  # What looked singular is the rounding of terms in `fun` that cancel.
    UNCONFIRMED = 17  # The steps stopped at what may be a singularity, and no second run could check it.
    EXPLAINED = 18  # A failure with no sentence of its own, since the `notes` of the solution explain it.

    # A run ends with these, as with those up to TOO_STIFF. A new kind of failure goes last, unless the arrays
    # of a batch are to report it; then it goes before ENDLESS, and the later ones are renumbered.
    ZERO_OVER_ZERO = 19  # A bounded solution has reached a point at which `fun` has no value.


# The causes with which a run has gone as far as was asked of it.
FINISHED = (Cause.ARRIVED, Cause.OUT_OF_FLOATS, Cause.EVENT)

# The causes that overrule a reference solve: a check that ends so has found the end of the solution, even if the
# stepper went on. With any other failure of the check, the stepper's answer stands, and the check "stalled".
OVERRULING = (Cause.SINGULAR, Cause.OVERFLOW, Cause.ZERO_OVER_ZERO)

# The outcome of each cause. SINGULAR is a blow-up or a quench by its law, and every other cause left out is a failure.
OUTCOMES = {
    Cause.ARRIVED: Outcome.COMPLETED,
    Cause.OUT_OF_FLOATS: Outcome.COMPLETED,
    Cause.EVENT: Outcome.EVENT,
    Cause.OVERFLOW: Outcome.OVERFLOW,
    Cause.BUDGET: Outcome.BUDGET,
    Cause.ENDLESS: Outcome.BUDGET,
}


class Checkpoint(NamedTuple):
    """A point late in the approach to a singularity, at which another run can be compared with this one."""

    x: Each
    s: Each  # the fitted distance from there to x*
    power: Each  # the fitted power p, in slope ~ s ** -p
    dominant: Count  # the index of the dominant component
    y: Each  # the value of that component, at the float `x`
    slope: Each  # the slope of that component


class NearMiss(NamedTuple):
    """The last place where the slope peaked, or the solution paused, so sharply that errors could decide its fate."""

    travelled: Each  # |x - x0| there, or NaN if there was no such place
    calls: Count  # the calls of `fun` that the run had made by then
    peak: Each  # the largest dominant slope in any approach until then
    dominant: Count  # the index of the component that had that slope
    pause: Each  # the least activity until then, as the kernel's `Report` defines it


NO_CHECKPOINT = Checkpoint(math.nan, math.nan, math.nan, 0, math.nan, math.nan)
NO_NEAR_MISS = NearMiss(math.nan, 0, 0.0, 0, 1.0)


class Ending(NamedTuple):
    """What a run reports when it stops. In a batch, each field holds an array over the members.

    Attributes
    ----------
    cause
        The `Cause` of the ending.
    position
        Where the run stopped: at its last step, or at a terminal event.
    singular
        The singularity that was detected, with its law, or None. It is the verdict only if `cause` is SINGULAR, since
        an event may end the run before it.
    ahead
        The distance to a singularity that the fit had in sight but the run did not reach, or inf.
    x_error
        The local errors in x, summed over the steps: how far the dominant component's errors and rounding move x*.
    checkpoint
        The point at which a comparison run measures the error of x*, or `NO_CHECKPOINT`.
    near_miss
        The last place where the run's errors could have decided the verdict, or `NO_NEAR_MISS`.
    derivative_peak
        The peak at which the scale of x shrank and recovered, for a note in the message, or `NO_DERIVATIVE_PEAK`.
    regrows
        Whether a component was unstable while it was below tolerance, so that its uncontrolled error could grow.
    calls
        The calls of `fun` that this run made.
    rejections
        The number of steps that were rejected by a surprising margin.
    at_boundary
        Whether the solution could not go on, or stalled, with no singularity.
    ran_out
        Whether a component was below its adaptive absolute tolerance by then, which makes that place uncertain.
    was_stiff
        Whether the run changed its stepper because of stiffness.
    is_ruled_by_noise
        Whether the measured noise of `fun`, and not the tolerance, set most of the steps.
    is_single_precision
        Whether `fun` has been seen to compute in single precision.
    """

    cause: Count
    position: Position
    singular: SingularPoint | None = None
    ahead: Each = math.inf
    x_error: Each = 0.0
    checkpoint: Checkpoint = NO_CHECKPOINT
    near_miss: NearMiss = NO_NEAR_MISS
    derivative_peak: DerivativePeak = NO_DERIVATIVE_PEAK
    regrows: Mask = False
    calls: Count = 0
    rejections: Count = 0
    at_boundary: Mask = False
    ran_out: Mask = False
    was_stiff: Mask = False
    is_ruled_by_noise: Mask = False
    is_single_precision: Mask = False

    @property
    def has_located_end(self) -> bool:
        """Return whether the solution of a single problem ends at a point that deserves the accuracy of an x*."""
        return bool(
            self.cause in (Cause.SINGULAR, Cause.NOT_FINITE, Cause.NO_STEP, Cause.CHATTERS, Cause.ZERO_OVER_ZERO)
            or (self.cause == Cause.EVENT and self.at_boundary)
        )

    @property
    def outcome(self) -> Outcome:
        """Return the public outcome of a single problem that ends so."""
        if self.singular is not None and self.cause == Cause.SINGULAR:
            return Outcome.BLOWUP if self.singular.is_blowup else Outcome.QUENCH
        return OUTCOMES.get(Cause(int(self.cause)), Outcome.FAILED)
