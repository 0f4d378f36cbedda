"""One step of DOP853 on a chart, for one problem or a batch.

SciPy's own DOP853 cannot advance many problems with separate steps, and cannot change its chart
between steps without being rebuilt. docs/benchmarks.md measures the gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._asymptotics.chart import Chart
from .._common.arrays import TINY, Array, Each, Flow, fmax, fmin, largest, where
from .._common.scipy_private import (
    DENSE_MATRIX,
    DENSE_NODES,
    DENSE_WEIGHTS,
    ERROR_WEIGHTS,
    NODES,
    WEIGHTS,
    Dop853DenseOutput,
)

# The customary controller: aim a little under the tolerance, and grow at most tenfold.
SAFETY = 0.9
MAX_GROWTH = 10.0
# A step that overflowed or missed by far says little about the right size, so cut it hard.
MAX_CUT = 0.05
# How far the trend of the last two steps may move the next one; approaching a singularity in
# plain x, a controller without it has every other step rejected.
TREND_RANGE = (0.5, 1.3)
# Before there is a trend, growth is assumed.
NO_TREND = 0.85
# The first step on a chart can be this much longer than the plain step before it.
CHART_BOOST = 2.0
# Errors smaller than this share of the tolerance are rounding, and show no trend.
ERROR_FLOOR = 1e-9
# DOP853's estimate can vanish by chance: on y' = y**2 (1 + a cos(w x)), one step in a thousand has
# 7,000 times the error that it claims. A floor of this share of the third-order estimate, scaled
# by its size beside the stages, cuts that to about 40 times, for about 7% more steps.
CHANCE_FLOOR = 3e-3
# Across a jump in f, where its two estimates are alike, DOP853's error can be this many times theirs.
JUMP_UNDERESTIMATE = 100.0
# Where a jump is suspected, the error is put at this many times the undamped estimates, up to this
# many tolerances.
JUMP_SHARE = 10.0
JUMP_CEILING = 300.0
# The controller misses a smooth step by a few tolerances; a miss by this many hints at a jump.
SURPRISE = 20.0

_LAST = len(NODES) - 1
_MIDDLE = int(abs(NODES - 0.5).argmin())
_COLUMN = NODES[:, None]
_LATER_WEIGHTS = WEIGHTS[:, 1:].copy()


class Trial(NamedTuple):
    """An attempted step over the whole of a chart."""

    distance: Each
    rise: Array  # the change of y, before it is rounded into y
    y: Array
    slope: Array
    stages: Array  # derivatives of the deviation from the chart's prediction
    errors: Array  # the fifth- and third-order error estimates


def attempt(flow: Flow, chart: Chart, place: Callable[[Array], Array]) -> Trial:
    """Step one problem from u = 0 to 1; `place` turns distances from the chart's start into x.

    NumPy's cost is per call here, so all stages are prepared at once and the chart is folded into
    the weights.
    """
    distances, paces = chart.distance(NODES), chart.pace(NODES)
    rises, speeds = chart.prediction(_COLUMN)
    xs, weights = place(distances), WEIGHTS * paces
    starts = chart.y + rises - _LATER_WEIGHTS.dot(speeds[1:])
    slopes = np.zeros(starts.shape)
    for s, x, start, row in zip(range(1, _LAST), xs[1:], starts[1:], weights[1:], strict=False):
        slopes[s] = flow(x, start + row.dot(slopes))
    stages = slopes * paces[:, None] - speeds
    stages[0] = 0.0  # the prediction starts with the true slope
    rise = rises[_LAST] + WEIGHTS[_LAST].dot(stages)
    y = chart.y + rise
    slope = flow(xs[_LAST], y)
    stages[_LAST] += slope * paces[_LAST]
    return Trial(distances[_LAST], rise, y, slope, stages, ERROR_WEIGHTS.dot(stages))


def attempt_many(flow: Flow, chart: Chart, place: Callable[[Array], Array]) -> Trial:
    """The same for a batch. The cost is per value here, so each stage is made while it is in cache."""
    stages = np.empty((len(NODES), *chart.y.shape))
    for s in range(1, len(NODES)):
        distance = chart.distance(NODES[s])
        rise, speed = chart.prediction(NODES[s])
        if s > 1:
            rise += _combine(WEIGHTS[s, :s], stages)
        y = chart.y + rise
        slope = flow(place(distance), y)
        np.multiply(slope, chart.pace(NODES[s]), out=stages[s])
        stages[s] -= speed
    return Trial(distance, rise, y, slope, stages, np.array([_combine(row, stages) for row in ERROR_WEIGHTS]))


def _combine(weights: Array, stages: Array) -> Array:
    """A weighted sum whose rounding, unlike BLAS's, does not depend on a member's place in the batch."""
    if stages[0].size == 1:  # einsum would sum a lone value in another order
        return _combine(weights, np.repeat(stages, 2, axis=2))[:, :1]
    first = 1 + int((weights[1:] != 0).argmax())  # the first stage is zero
    total: Array = np.einsum("s,snk->nk", weights[first:], stages[first : len(weights)])
    return total


def error_ratio(trial: Trial, allowed: Array, suspect: Each) -> tuple[Each, Each]:
    """The error as a share of what is allowed, NaN if the step is not finite; and a safer, larger one.

    The worst component counts, since a mean would let idle ones dilute the one that blows up.
    `suspect` says that a rejection has hinted at a jump in f nearby, which the estimate can miss.
    """
    errors = abs(trial.errors)
    scaled = errors / allowed
    fifth, third = largest(scaled[0]), largest(scaled[1])
    smoothness = fifth / (fifth * fifth + 0.01 * third * third + TINY) ** 0.5
    size = np.maximum(abs(trial.stages[_MIDDLE]), abs(trial.stages[_LAST]))
    floor = CHANCE_FLOOR * largest(scaled[1] * (errors[1] / (errors[1] + size + TINY)))
    ratio = fmax(fifth * smoothness, floor) + 0 * (fifth + largest(abs(trial.y)))
    return ratio, ratio * (1 + JUMP_UNDERESTIMATE * smoothness * smoothness) + suspect * fmin(
        JUMP_SHARE * (fifth + floor / CHANCE_FLOOR), JUMP_CEILING
    )


def ideal_factor(ratio: Each) -> Each:
    """By how much the step could have been longer and just met the tolerance."""
    return 1 / np.sqrt(np.sqrt(np.sqrt(ratio + ERROR_FLOOR)))


def retry_factor(ratio: Each) -> Each:
    """By how much to shorten a rejected step."""
    return fmax(SAFETY * ideal_factor(ratio), MAX_CUT)


def hints_at_jump(ratio: Each, travelled: Each) -> Each:
    """Whether a rejected step, other than the first guess, failed by far more than a smooth f explains."""
    return (ratio > SURPRISE) & (ratio < np.inf) & (travelled > 0)


def next_factor(ideal: Each, trend: Each, after_rejection: Each) -> Each:
    """By how much to change an accepted step; `trend` is the ratio of the last two ideal steps."""
    trend = where(trend == trend, fmin(fmax(trend, TREND_RANGE[0]), TREND_RANGE[1]), NO_TREND)
    return fmin(SAFETY * ideal * trend, where(after_rejection, 1.0, MAX_GROWTH))


def interpolant(flow: Flow, chart: Chart, place: Callable[[Array], Array], trial: Trial) -> Dop853DenseOutput:
    """The deviation over an accepted step of one problem, for three more calls of `flow`."""
    rises, speeds = chart.prediction(DENSE_NODES[:, None])
    xs, paces = place(chart.distance(DENSE_NODES)), chart.pace(DENSE_NODES)
    stages = np.vstack([trial.stages, np.zeros(rises.shape)])
    for i, weights in enumerate(DENSE_WEIGHTS):
        slope = flow(xs[i], chart.y + rises[i] + weights @ stages)
        stages[len(NODES) + i] = slope * paces[i] - speeds[i]
    total, last = WEIGHTS[-1] @ trial.stages, trial.stages[-1]
    # The deviation starts at zero with zero derivative, which shortens the first three terms.
    terms = np.vstack([total, -total, 2 * total - last, DENSE_MATRIX @ stages])
    return Dop853DenseOutput(0.0, 1.0, np.zeros_like(total), terms)
