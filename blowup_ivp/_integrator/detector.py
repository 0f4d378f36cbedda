"""Apply the rules of `_verdict` to one solution as it advances."""

import math

import numpy as np

from .._asymptotics import criteria as _verdict
from .._asymptotics.decades import DecadeCrossings
from .._asymptotics.fit import SINGULAR_POWER, Fit, no_fit, refit
from .._asymptotics.law import Checkpoint, Point, Singularity, no_law, read_law
from .._common.arrays import EPS, Array, largest
from .._driver.accuracy import CHECKPOINT_SHARE
from .._output import messages as _ending
from .._output.messages import Ending
from .._problem.problem import Problem
from .._stepping.weights import ErrorWeights

# Once rounding blurs x* by this share of the distance left, later fits may spoil the law, whose
# power it moves by about this many times itself.
LAW_GRAIN = 1e-7
GRAIN_IN_POWER = 3.0
# Dense output extends the law over many decades, so it needs nearly the full tolerance; fits are
# rarely cleaner than this.
FINEST_LAW = 1e-9
# Values whose squares overflow have left the range in which `fun` can be expected to work.
OVERFLOWING = 1e150
# At overflow, a fit that has settled to this share of the distance left is the best evidence to be had.
SETTLED_AT_OVERFLOW = 1e-6
# A diverging component changes by more than this share of its size per factor of e, even at a turn.
LIVELY = 1e-7


def _unsteadiness(fit: Fit) -> float:
    """The largest change of power in the dominant, or in any component that grows as fast."""
    return float(fit.change[fit.power > fit.power[fit.dominant] - SINGULAR_POWER].max())


class SingularityDetector:
    """Watches an approach and says when it has proved to be a singularity."""

    def __init__(self, problem: Problem, start: Point, gauge: ErrorWeights, dense: bool) -> None:
        self._problem, self._gauge = problem, gauge
        self._dense = dense
        self._anchor = start
        self._best: Checkpoint | None = None  # the fit that the law will be read from
        self._checkpoint: Checkpoint | None = None
        self._cut_short: Singularity | None = None  # an unresolved approach that then lost its law
        self._confirmed = False
        self.milestones = DecadeCrossings(start)
        self.fit = no_fit(start.y)
        self.may_probe = True
        self.in_span = False  # whether the solution is converging in on a point of the span

    def observe(self, point: Point, distance: float, rise: Array) -> Singularity | None:
        """Fit the stretch since the last point observed. Gives the singularity, if that proves it."""
        problem, gauge, position = self._problem, self._gauge, point.position
        fit = refit(self.fit, distance, rise, self._anchor.slope, point.slope, gauge.sunk(point.y, self.fit))
        if not fit.converging and self._is_unresolved():
            self._cut_short = self._singularity(self.fit, self.fit.left)
        self.fit = fit
        self._anchor, travelled = point, problem.travelled(position)
        gauge.follow(fit, point, travelled)
        by_records = self.milestones.passed_horizon(distance, point, gauge.peak, travelled)
        self.in_span = fit.converging and _verdict.within_span(
            fit, position.x, travelled, problem.room(position)
        )
        if not fit.converging:
            self._best, self._checkpoint, self._confirmed = None, None, False
        elif self._best is None or not self._spoils(self._best.fit):
            self._best = Checkpoint(point, fit)
        if fit.converging and self._checkpoint is None and fit.left < CHECKPOINT_SHARE * travelled:
            self._checkpoint = Checkpoint(point, fit)

        if not self.in_span:
            return self._lawless(self.milestones.left, self.milestones.left) if by_records else None
        if fit.left > _verdict.PROBED_SHARE * travelled:
            return None
        if _verdict.is_unresolved_collision(fit, travelled):
            place = problem.span.placer(position)
            self._confirmed = not _verdict.attracts(
                problem.flow, place, fit, point.y, point.slope, ahead=False
            )
        if _verdict.followed_far_enough(fit, travelled, gauge.grain, self._confirmed):
            return self._singularity(fit, fit.left)
        return self._shortcut(travelled) if self.may_probe and not self._confirmed else None

    def last_word(self, point: Point, finite: bool) -> Singularity | Ending:
        """The verdict when no further step is possible; `finite` says whether `fun` still was."""
        fit, x = self.fit, point.position.x
        travelled = self._problem.travelled(point.position)
        if self._is_unresolved():
            return self._singularity(fit, fit.left)
        # `fun` may overflow early, as in single precision, and spoil the last fits.
        if self._cut_short is not None and abs(self._cut_short.point.position.x - x) <= 4 * EPS * abs(x):
            return self._cut_short
        if self.milestones.is_unresolved(travelled):
            return self._lawless(self.milestones.left, self.milestones.left)
        if max(largest(abs(point.y)), largest(abs(point.slope))) < OVERFLOWING:
            return _ending.no_step(x) if finite else _ending.not_finite(x)
        if self.in_span and fit.left_error < SETTLED_AT_OVERFLOW * fit.left:
            return self._singularity(fit, fit.left_error)
        found = self.milestones.beyond_overflow(point)
        if found is None or found[0] - found[1] > self._problem.room(point.position):
            return _ending.overflowed(x)
        self._anchor = point
        return self._lawless(*found)

    def _is_unresolved(self) -> bool:
        """Whether a sustained approach has come nearer than x can resolve."""
        if not (self.in_span and self.fit.run > _verdict.SUSTAINED):
            return False
        depth = _verdict.depth_of(self.fit.left, self._problem.travelled(self._anchor.position))
        return bool(depth > _verdict.RESOLUTION)

    def _spoils(self, best: Fit) -> bool:
        """Whether the latest fit is worse than `best`: blurred by rounding, or leaving a repelling path."""
        if not (self._confirmed or self._gauge.grain > LAW_GRAIN):
            return False
        change, least = _unsteadiness(self.fit), _unsteadiness(best)
        if self._gauge.grain > LAW_GRAIN:
            return bool(change + GRAIN_IN_POWER * self._gauge.grain > least)
        return change > max(least, FINEST_LAW)

    def _shortcut(self, travelled: float) -> Singularity | None:
        """Probe the rest of the way, if the law is good enough to stand in for it."""
        fit, gauge, flow = self.fit, self._gauge, self._problem.flow
        position, y, slope = self._anchor
        if not (_verdict.worth_probing(fit, travelled, gauge.rtol) and fit.left < gauge.max_step):
            return None
        tolerance = max(gauge.rtol, FINEST_LAW) if self._dense else math.sqrt(gauge.rtol)
        if not _verdict.law_has_settled(fit, slope, gauge.allowed(abs(y)), tolerance):
            return None
        place = self._problem.span.placer(position)
        found = _verdict.probe(flow, place, fit, y, slope, gauge.rtol * travelled)
        self._confirmed = bool(found.confirmed)
        if self._confirmed and _verdict.attracts(flow, place, fit, y, slope, ahead=True):
            return self._singularity(fit, fit.left_error + found.left_error)
        return None

    def _singularity(self, last: Fit, left_error: float) -> Singularity:
        assert self._best is not None
        point, fit = self._best
        depth = _verdict.depth_of(fit.left, self._problem.travelled(point.position))
        # Unless probes have vouched for it, an exponent might go on drifting as it has.
        uncertainty = fit.power_error if self._confirmed else fit.change / fit.depth * depth
        growing = self._still_growing(last.left) & (depth > _verdict.SUSTAINED)
        sunk = self._gauge.sunk(point.y, fit)
        if sunk is not None:
            uncertainty, growing = np.where(sunk, np.inf, uncertainty), growing & ~sunk
        law = read_law(fit, point, depth, uncertainty, growing)
        grainy = self._gauge.grain > LAW_GRAIN
        return Singularity(
            self._anchor, last.left, left_error, law, int(last.dominant), grainy, self._checkpoint
        )

    def _still_growing(self, left: float) -> Array:
        """Which components are setting records, and moving fast enough to go on doing so."""
        peak = self._gauge.peak
        growing: Array = self.milestones.still_growing(peak) & (
            abs(self._anchor.slope) * left > LIVELY * peak
        )
        return growing

    def _lawless(self, left: float, left_error: float) -> Singularity:
        law = no_law(self._still_growing(left))
        return Singularity(self._anchor, left, left_error, law, int(np.argmax(abs(self._anchor.slope))))
