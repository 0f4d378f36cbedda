"""Why a run ended, and what it learned."""

import math
from enum import IntEnum
from typing import NamedTuple

from .._asymptotics.decades import NO_SPIKE, Spike
from .._asymptotics.law import SingularPoint
from .._common.each import Count, Each, Mask
from .._common.outcome import Outcome
from .._problem.span import Position


class Cause(IntEnum):
    """Finer than an `Outcome`: each has a message of its own."""

    RUNNING = 0
    ARRIVED = 1  # at the end of the span, or where the run was told to stop
    OUT_OF_FLOATS = 2
    EVENT = 3
    SINGULAR = 4
    OVERFLOW = 5
    BUDGET = 6
    ENDLESS = 7
    NOT_FINITE = 8
    NO_STEP = 9
    CHATTERS = 10
    STALLED = 11
    STALLED_RISING = 12
    TOO_STIFF = 13
    UNDECIDED = 14
    LOST_DIGITS = 15
    ONLY_NOISE = 16
    UNCONFIRMED = 17
    EXPLAINED = 18  # a failure that the notes of the solution explain


# A singularity is a blow-up or a quench by its law, and every other cause is a failure.
OUTCOMES = {
    Cause.ARRIVED: Outcome.COMPLETED,
    Cause.OUT_OF_FLOATS: Outcome.COMPLETED,
    Cause.EVENT: Outcome.EVENT,
    Cause.OVERFLOW: Outcome.OVERFLOW,
    Cause.BUDGET: Outcome.BUDGET,
    Cause.ENDLESS: Outcome.BUDGET,
}


class Checkpoint(NamedTuple):
    """A point late in an approach, where another run can be compared with this one."""

    x: Each
    s: Each
    power: Each
    dominant: Count
    y: Each  # of the dominant component, at the float `x`
    slope: Each


class NearMiss(NamedTuple):
    """The last place where the slope peaked, or all motion paused, so sharply that errors could decide."""

    travelled: Each
    calls: Count
    peak: Each  # the largest dominant slope in any approach until then
    dominant: Count  # the component that had it
    pause: Each  # the least activity until then; see `Report`


NO_CHECKPOINT = Checkpoint(math.nan, math.nan, math.nan, 0, math.nan, math.nan)
NO_NEAR_MISS = NearMiss(math.nan, 0, 0.0, 0, 1.0)


class Ending(NamedTuple):
    cause: Count
    position: Position
    singular: SingularPoint | None = None
    ahead: Each = math.inf  # the distance to a singularity that was in sight but not reached
    shift: Each = 0.0  # the dominant component's errors and rounding, summed as a shift in x
    checkpoint: Checkpoint = NO_CHECKPOINT
    near_miss: NearMiss = NO_NEAR_MISS
    spike: Spike = NO_SPIKE
    regrows: Mask = False  # whether a component that error control had let go was unstable
    calls: Count = 0
    rejections: Count = 0  # by a surprising margin
    at_boundary: Mask = False  # whether the solution could not go on, or stalled, with no singularity
    ran_out: Mask = False  # whether a component had sunk to its floor by then, which blurred the place
    was_stiff: Mask = False

    @property
    def has_located_end(self) -> bool:
        """Whether one problem's solution ends at a point that deserves the accuracy of an x*."""
        return bool(
            self.cause in (Cause.SINGULAR, Cause.NOT_FINITE, Cause.NO_STEP, Cause.CHATTERS)
            or (self.cause == Cause.EVENT and self.at_boundary)
        )

    @property
    def outcome(self) -> Outcome:
        """Of one problem."""
        if self.singular is not None and self.cause == Cause.SINGULAR:
            return Outcome.BLOWUP if self.singular.is_blowup else Outcome.QUENCH
        return OUTCOMES.get(Cause(int(self.cause)), Outcome.FAILED)
