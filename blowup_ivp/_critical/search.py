"""Narrow a bracket with ever tighter solves, until two tolerances agree on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from .._common.arrays import EPS
from .._driver.accuracy import LOOSEST_RTOL, TIGHTEST_RTOL
from .._problem.span import Span
from .fate import Trial
from .interpolation import estimate

# Solves are this much tighter than the relative width that they are to resolve, and than the solves that they check.
TIGHTER = 1e-2
# The error that is aimed at is made of four equal parts: half the narrowed bracket, the padding at which tighter solves
# confirm it, a margin for their own errors, and one to spare.
SHARE = 0.25
# The edges of a third fate are located to this share of its width, which is all that the error can gain from them.
EDGE_SHARE = 5e-4
# An end that tighter solves do not confirm is moved out by this factor at a time.
WIDENING = 8.0
# Interpolation may cost this many solves more than bisection, for each tolerance.
SPARE_SOLVES = 6


@dataclass(frozen=True)
class Bracket:
    """Two trials with the fates of the user's two ends, and those with other fates between them, in rising p."""

    low: Trial
    high: Trial
    between: tuple[Trial, ...] = ()

    @property
    def width(self) -> float:
        return self.high.p - self.low.p

    @property
    def middle(self) -> float:
        return self.low.p + self.width / 2

    def including(self, trial: Trial) -> "Bracket":
        if not self.low.p < trial.p < self.high.p:
            return self
        if trial.fate == self.low.fate:
            return Bracket(trial, self.high, tuple(t for t in self.between if t.p > trial.p))
        if trial.fate == self.high.fate:
            return Bracket(self.low, trial, tuple(t for t in self.between if t.p < trial.p))
        return Bracket(self.low, self.high, tuple(sorted((*self.between, trial), key=lambda t: t.p)))


@dataclass(frozen=True)
class Found:
    bracket: Bracket
    error: float
    is_settled: bool  # whether the last two tolerances agreed


def tolerances(aim: float) -> list[float]:
    """Those of the solves that narrow the bracket to `aim` and of those that check them, from the loosest."""
    ladder = [min(max(aim * TIGHTER, TIGHTEST_RTOL / TIGHTER), LOOSEST_RTOL)]
    while not math.isclose(ladder[-1], TIGHTEST_RTOL, rel_tol=0.5):
        ladder.append(max(ladder[-1] * TIGHTER, TIGHTEST_RTOL))
    return ladder


class Search:
    def __init__(
        self, solve: Callable[[float, float], Trial], given: Bracket, span: Span, report: Callable[[Bracket], None]
    ) -> None:
        """`solve(p, rtol)` makes a trial, and `report` is told of each new bracket."""
        self._solve, self._given, self._span, self._report = solve, given, span, report
        self._trials = [given.low, given.high]

    def run(self, aim: float) -> Found:
        """`aim` is the error wanted, as a share of the value."""
        bracket, ladder = self._given, tolerances(aim)
        if ladder[0] < LOOSEST_RTOL * TIGHTER:
            bracket = self._narrow(bracket, LOOSEST_RTOL, LOOSEST_RTOL / TIGHTER)
            bracket = self._confirm(bracket, ladder[0], 0.0)
        for rtol, tighter in pairwise(ladder):
            narrowed = self._narrow(bracket, rtol, 2 * SHARE * aim)
            padding = self._resolution(narrowed, SHARE * aim)
            bracket = self._confirm(narrowed, tighter, padding)
            if narrowed.low.p - padding <= bracket.low.p and bracket.high.p <= narrowed.high.p + padding:
                return Found(bracket, bracket.width / 2 + padding, True)
        # Rounding or noise rules, so the tightest solves may be as far out as those before them.
        reach = max(bracket.high.p - narrowed.low.p, narrowed.high.p - bracket.low.p) - narrowed.width
        return Found(bracket, bracket.width / 2 + max(reach, padding), False)

    def _try(self, p: float, rtol: float) -> Trial:
        self._trials.append(self._solve(p, rtol))
        return self._trials[-1]

    def _resolution(self, bracket: Bracket, share: float) -> float:
        """A share of the value. One that may be zero has no scale but that of the user's bracket."""
        size = max(abs(bracket.low.p), abs(bracket.high.p))
        floor = EPS * self._given.width if bracket.low.p <= 0 <= bracket.high.p else 0.0
        return max(share * size, floor, 4 * math.ulp(size))

    def _narrow(self, bracket: Bracket, rtol: float, share: float) -> Bracket:
        first_width, first_count = bracket.width, len(self._trials)
        while True:
            self._report(bracket)
            goal = self._resolution(bracket, share)
            if bracket.between:
                p = _beside_third_fate(bracket, goal)
            elif bracket.width > goal:
                may_guess = len(self._trials) - first_count < math.log2(first_width / bracket.width) + SPARE_SOLVES
                p = self._guess(bracket, goal) if may_guess else None
                p = _midpoint(bracket.low.p, bracket.high.p) if p is None else p
            else:
                p = None
            if p is None:
                return bracket
            bracket = bracket.including(self._try(p, rtol))

    def _guess(self, bracket: Bracket, goal: float) -> float | None:
        """A little to the side of the estimate on which a solve tells more; once that is close, to the other."""
        found = estimate(bracket.low, bracket.high, self._trials, self._span)
        if found is None or not bracket.low.p < found[0] < bracket.high.p:
            return None
        value, error = found
        offset = math.copysign(max(abs(error), goal / 4), error)
        room = (value - bracket.low.p, bracket.high.p - value)[offset > 0]
        p = value + offset if room > 2 * abs(offset) else value - offset
        return p if bracket.low.p < p < bracket.high.p else None

    def _confirm(self, bracket: Bracket, rtol: float, padding: float) -> Bracket:
        """The bracket as tighter solves see it. The user's own ends are not solved again."""
        passed: list[Trial] = []
        ends = []
        for end, given, outward in (bracket.low, self._given.low, -1), (bracket.high, self._given.high, 1):
            distance = padding
            while outward * (given.p - (p := end.p + outward * distance)) > 0:
                trial = self._try(p, rtol)
                if trial.fate == given.fate:
                    break
                passed.append(trial)
                distance = WIDENING * (distance or bracket.width)
            else:
                trial = given
            ends.append(trial)
        edges = {t.p for t in bracket.between[:1] + bracket.between[-1:]}
        others = [*passed, *(self._try(p, rtol) for p in sorted(edges))]
        # The ends stay where they are, so that the bracket still holds the change as the looser solves saw it.
        third = sorted((t for t in others if t.fate not in (ends[0].fate, ends[1].fate)), key=lambda t: t.p)
        return Bracket(ends[0], ends[1], tuple(third))


def _midpoint(low: float, high: float) -> float:
    """Geometric where it can be, since the error wanted is relative."""
    if low > 0 or high < 0:
        return math.copysign(math.sqrt(abs(low)) * math.sqrt(abs(high)), low)
    return low / 2 + high / 2


def _beside_third_fate(bracket: Bracket, goal: float) -> float | None:
    """A point in the wider of the gaps on its two sides, or None if both are narrow.

    The third fate may be a single point or fill the bracket, so the distance from it is bisected in its logarithm.
    """
    first, last = bracket.between[0].p, bracket.between[-1].p
    gap, edge, outward = max((first - bracket.low.p, first, -1), (bracket.high.p - last, last, 1))
    if gap <= max(goal / 2, EDGE_SHARE * (last - first)):
        return None
    return edge + outward * min(gap / 2, math.sqrt(gap) * math.sqrt(max(last - first, goal / 4)))
