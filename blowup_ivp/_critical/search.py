"""This module narrows a bracket on the value of p at which the fate changes. `find_critical` calls it.

The search alternates two stages. It *narrows* the bracket by bisection or interpolation, with solves at one tolerance.
It then *confirms* both ends with tighter solves. If those see the change elsewhere, it narrows again at their
tolerance, until two successive tolerances agree.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from .._common.arrays import EPS
from .._common.outcome import Outcome
from .._driver.accuracy import LOOSEST_RTOL, TIGHTEST_RTOL
from .._problem.span import Span
from .trials import Bracket, Trial

# The rtol of a solve is this factor times the relative width that it must resolve, or times the rtol of the solve
# that it confirms. That leaves room for the global error to exceed the tolerance.
TRIAL_RTOL_FACTOR = 1e-2
# The target error is split into four equal parts: half of the narrowed bracket, the padding at which tighter solves
# confirm it, a margin for the errors of those solves, and one part to spare.
ERROR_PART_FRACTION = 0.25
# The edges of a third fate are located to this fraction of its width. The error bar covers that whole width, so it
# would gain nothing from sharper edges.
THIRD_FATE_EDGE_FRACTION = 5e-4
# An end that a tighter solve does not confirm moves outward by a distance that grows by this factor each time, so
# that a few solves cover any disagreement.
END_DISTANCE_GROWTH = 8.0
# At each tolerance, interpolation may take this many more solves than bisection would, before bisection takes over.
MAX_EXTRA_INTERPOLATION_SOLVES = 6
# Interpolation is at most cubic, because higher degrees magnify the errors of the solves by more than they gain.
MAX_INTERPOLATION_POINTS = 4
# It is at least quadratic, so that its error can be estimated from the linear interpolant.
MIN_INTERPOLATION_POINTS = 3
# A bracket is not narrowed below this many units in the last place, so that a float always lies inside it.
MIN_WIDTH_ULPS = 4
# A trial lies at least this fraction of the target width from an interpolated estimate or a third fate. One such
# trial on each side then leaves a bracket that is narrow enough.
MIN_OFFSET_FRACTION = 0.25


@dataclass(frozen=True)
class SearchResult:
    """A search ends with a bracket, the error of its middle, and whether the last two tolerances agreed on it."""

    bracket: Bracket
    error: float
    tolerances_agree: bool


def trial_tolerances(target_error: float) -> list[float]:
    """Return the values of rtol, from the loosest, for the solves that reach this relative error in p.

    There are at least two, since the first narrows the bracket and the second confirms it.
    """
    tightest_confirmable = TIGHTEST_RTOL / TRIAL_RTOL_FACTOR
    first = min(max(target_error * TRIAL_RTOL_FACTOR, tightest_confirmable), LOOSEST_RTOL)
    tolerances = [first]
    while not math.isclose(tolerances[-1], TIGHTEST_RTOL, rel_tol=0.5):
        tolerances.append(max(tolerances[-1] * TRIAL_RTOL_FACTOR, TIGHTEST_RTOL))
    return tolerances


class Search:
    """A search chooses the trials that locate one change of fate.

    Parameters
    ----------
    make_trial
        ``make_trial(p, rtol)`` solves the problem once.
    initial
        The trials at the ends of the user's bracket, which have different fates.
    span
        The span of each solve.
    on_new_bracket
        This function is called with each bracket as it is narrowed.
    """

    def __init__(
        self,
        make_trial: Callable[[float, float], Trial],
        initial: Bracket,
        span: Span,
        on_new_bracket: Callable[[Bracket], None],
    ) -> None:
        self._make_trial = make_trial
        self._initial = initial
        self._span = span
        self._on_new_bracket = on_new_bracket
        self._history = [initial.low, initial.high]

    def run(self, target_error: float) -> SearchResult:
        """Locate the change to within `target_error`, which is relative to the value of p."""
        bracket = self._initial
        tolerances = trial_tolerances(target_error)

        # Loose solves are cheap, and good enough to find the first few digits.
        if tolerances[0] < LOOSEST_RTOL * TRIAL_RTOL_FACTOR:
            bracket = self._narrow(bracket, LOOSEST_RTOL, relative_width=LOOSEST_RTOL / TRIAL_RTOL_FACTOR)
            bracket = self._confirm(bracket, tolerances[0], padding=0.0)

        error_part = ERROR_PART_FRACTION * target_error
        for rtol, tighter_rtol in pairwise(tolerances):
            narrowed = self._narrow(bracket, rtol, relative_width=2 * error_part)
            padding = self._absolute_width(narrowed, error_part)
            bracket = self._confirm(narrowed, tighter_rtol, padding)
            if narrowed.low.p - padding <= bracket.low.p and bracket.high.p <= narrowed.high.p + padding:
                return SearchResult(bracket, bracket.width / 2 + padding, tolerances_agree=True)

        # Round-off or noise dominates, so the tightest solves may be as far out as those before them.
        disagreement = max(bracket.high.p - narrowed.low.p, narrowed.high.p - bracket.low.p) - narrowed.width
        return SearchResult(bracket, bracket.width / 2 + max(disagreement, padding), tolerances_agree=False)

    def _try(self, p: float, rtol: float) -> Trial:
        """Make a trial, and remember it for interpolation."""
        trial = self._make_trial(p, rtol)
        self._history.append(trial)
        return trial

    def _absolute_width(self, bracket: Bracket, relative_width: float) -> float:
        """Convert a relative width at this bracket to an absolute one that floats can resolve."""
        width = max(relative_width * bracket.magnitude, MIN_WIDTH_ULPS * math.ulp(bracket.magnitude))
        if bracket.low.p <= 0 <= bracket.high.p:
            # The value may be zero, and then the user's bracket supplies the only scale.
            return max(width, EPS * self._initial.width)
        return width

    def _narrow(self, bracket: Bracket, rtol: float, relative_width: float) -> Bracket:
        """Return the bracket narrowed to this relative width, or to the edges of a third fate, by solves at `rtol`."""
        starting_width = bracket.width
        solves = 0
        while True:
            self._on_new_bracket(bracket)
            bisection_solves = math.log2(starting_width / bracket.width)
            may_interpolate = solves < bisection_solves + MAX_EXTRA_INTERPOLATION_SOLVES
            p = self._next_parameter(bracket, self._absolute_width(bracket, relative_width), may_interpolate)
            if p is None:
                return bracket
            bracket = bracket.including(self._try(p, rtol))
            solves += 1

    def _next_parameter(self, bracket: Bracket, target_width: float, may_interpolate: bool) -> float | None:
        """Return the value of p to try next, or None if the bracket is narrow enough."""
        if bracket.between:
            return _point_beside_third_fate(bracket, target_width)
        if bracket.width <= target_width:
            return None
        if may_interpolate:
            p = _interpolated_point(bracket, self._history, self._span, target_width)
            if p is not None:
                return p
        return _midpoint(bracket.low.p, bracket.high.p)

    def _confirm(self, bracket: Bracket, rtol: float, padding: float) -> Bracket:
        """Return a bracket that encloses this one by at least `padding`, and that solves at `rtol` support.

        The ends never move inward, so the new bracket also holds the change as the looser solves saw it.
        """
        low, rejected_below = self._confirm_end(bracket, -1, rtol, padding)
        high, rejected_above = self._confirm_end(bracket, +1, rtol, padding)
        others = rejected_below + rejected_above

        # A third fate may be an artefact of the looser solves, so its edges are solved again too.
        if bracket.between:
            for edge in sorted({bracket.between[0].p, bracket.between[-1].p}):
                others.append(self._try(edge, rtol))

        between = [trial for trial in others if trial.fate not in (low.fate, high.fate)]
        between.sort(key=lambda trial: trial.p)
        return Bracket(low, high, tuple(between))

    def _confirm_end(self, bracket: Bracket, outward: int, rtol: float, padding: float) -> tuple[Trial, list[Trial]]:
        """Step outward from the lower (-1) or upper (+1) end until a solve at `rtol` has the fate of that end.

        Return that trial, and the trials before it that had other fates. The steps stop at the user's own end,
        which is not solved again.
        """
        end = bracket.high if outward > 0 else bracket.low
        initial_end = self._initial.high if outward > 0 else self._initial.low
        rejected: list[Trial] = []
        distance = padding
        while True:
            p = end.p + outward * distance
            if outward * (p - initial_end.p) >= 0:
                return initial_end, rejected
            trial = self._try(p, rtol)
            if trial.fate == initial_end.fate:
                return trial, rejected
            rejected.append(trial)
            distance = END_DISTANCE_GROWTH * (distance if distance > 0 else bracket.width)


def _midpoint(low: float, high: float) -> float:
    """Return the geometric mean if both ends have one sign, as suits a relative error, and else the arithmetic mean."""
    if low > 0 or high < 0:
        return math.copysign(math.sqrt(abs(low)) * math.sqrt(abs(high)), low)
    return low / 2 + high / 2


def _point_beside_third_fate(bracket: Bracket, target_width: float) -> float | None:
    """Return a point in the wider of the two gaps beside a third fate, or None if both gaps are narrow enough.

    The third fate may be a single point or fill the bracket, so the distance from it is bisected in its logarithm.
    """
    first = bracket.between[0].p
    last = bracket.between[-1].p
    gap_below = first - bracket.low.p
    gap_above = bracket.high.p - last
    gap = max(gap_below, gap_above)
    if gap <= max(target_width / 2, THIRD_FATE_EDGE_FRACTION * (last - first)):
        return None

    shortest_distance = max(last - first, MIN_OFFSET_FRACTION * target_width)
    distance = min(gap / 2, math.sqrt(gap) * math.sqrt(shortest_distance))
    return first - distance if gap_below > gap_above else last + distance


def _interpolated_point(bracket: Bracket, history: Sequence[Trial], span: Span, target_width: float) -> float | None:
    """Return a point beside the p at which a singularity or an event is predicted to reach the end of the span.

    This applies if the solve at one end of the bracket completed and that at the other stopped early. Return None
    if it does not apply, or predicts a value outside the bracket.
    """
    if bracket.high.outcome is Outcome.COMPLETED:
        stopped, toward_stopped = bracket.low, -1
    elif bracket.low.outcome is Outcome.COMPLETED:
        stopped, toward_stopped = bracket.high, +1
    else:
        return None

    nodes = _interpolation_nodes(stopped, toward_stopped, history, span)
    if len(nodes) < MIN_INTERPOLATION_POINTS:
        return None
    estimate, error = _neville(nodes, 1 / abs(span.end - span.start))
    if not bracket.low.p < estimate < bracket.high.p:
        return None

    # A solve that stops early adds a node, while one that completes does not. So aim at the side that stops, until
    # that end is so close that only the other remains to be brought in.
    offset = max(error, MIN_OFFSET_FRACTION * target_width)
    has_room = abs(stopped.p - estimate) > 2 * offset
    p = estimate + toward_stopped * offset if has_room else estimate - toward_stopped * offset
    return p if bracket.low.p < p < bracket.high.p else None


def _interpolation_nodes(
    stopped: Trial, toward_stopped: int, history: Sequence[Trial], span: Span
) -> list[tuple[float, float]]:
    """Return the pairs (1 / |x_stop - x0|, p) of the nearest trials that share the side and the fate of `stopped`.

    In that variable, p is linear where it scales the rate, and quadratic at a fold. An infinite span ends at zero.
    """
    # Of several trials at one p, the latest is the tightest, and replaces the others.
    x_stop_by_p = {
        trial.p: trial.x_stop
        for trial in history
        if trial.fate == stopped.fate and toward_stopped * (trial.p - stopped.p) >= 0
    }
    p_by_inverse_distance = {
        1 / abs(x_stop - span.start): p
        for p, x_stop in x_stop_by_p.items()
        if x_stop is not None and x_stop != span.start
    }
    nearest_first = sorted(p_by_inverse_distance.items(), key=lambda node: toward_stopped * node[1])
    return nearest_first[:MAX_INTERPOLATION_POINTS]


def _neville(nodes: Sequence[tuple[float, float]], target: float) -> tuple[float, float]:
    """Evaluate at `target` the polynomial through the nodes (abscissa, value), by Neville's scheme.

    Return the value, and the size of the last correction as an estimate of its error.
    """
    abscissas = [abscissa for abscissa, _ in nodes]
    values = [value for _, value in nodes]
    previous = values[0]
    for degree in range(1, len(nodes)):
        previous = values[0]
        for i in range(len(nodes) - degree):
            spacing = abscissas[i + degree] - abscissas[i]
            values[i] += (target - abscissas[i]) * (values[i + 1] - values[i]) / spacing
    return values[0], abs(values[0] - previous)
