"""One step of DOP853 on a chart, for one problem or a batch.

SciPy's own DOP853 cannot advance many problems with separate steps, and cannot change its chart
between steps without being rebuilt. docs/benchmarks.md measures the gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import TINY, Array, Each, Flow, choose, largest, leading, least, most
from ._chart import Chart
from ._scipy import (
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
# Errors smaller than this share of the tolerance are rounding, and show no trend.
ERROR_FLOOR = 1e-9
# Across a jump in f, where its two estimates are alike, DOP853's error can be this many times theirs.
JUMP_UNDERESTIMATE = 100.0

_ROWS = list(WEIGHTS)


class Trial(NamedTuple):
    """An attempted step over the whole of a chart."""

    distance: Each
    rise: Array  # the change of y, before it is rounded into y
    y: Array
    slope: Array
    stages: Array  # derivatives of the deviation from the chart's prediction
    errors: Array  # the fifth- and third-order error estimates


def attempt(flow: Flow, chart: Chart, place: Callable[[Array], Array]) -> Trial:
    """Step from u = 0 to 1; `place` turns distances from the chart's start into x."""
    u = leading(NODES, chart.y)
    distances = chart.distance(u)[:, 0]
    paces = chart.pace(u)[:, 0]
    rises, speeds = chart.prediction(u)
    xs, starts = place(distances), chart.y + rises
    stages = np.zeros(starts.shape)
    combine = np.dot if stages.ndim == 2 else _combine_members
    for s in range(1, len(NODES)):
        deviation = combine(_ROWS[s], stages)
        y = starts[s] + deviation
        slope = flow(xs[s], y)
        stages[s] = slope * paces[s] - speeds[s]
    errors = np.array([combine(row, stages) for row in ERROR_WEIGHTS])
    return Trial(distances[-1], rises[-1] + deviation, y, slope, stages, errors)


def _combine_members(weights: Array, stages: Array) -> Array:
    """A weighted sum whose rounding, unlike BLAS's, does not depend on a member's place in the batch."""
    first, *others = np.flatnonzero(weights)
    total: Array = weights[first] * stages[first]
    for s in others:
        total += weights[s] * stages[s]
    return total


def error_ratio(trial: Trial, allowed: Array) -> tuple[Each, Each]:
    """The error as a share of what is allowed, NaN if the step is not finite; and a safer, larger one.

    The worst component counts, since a mean would let idle ones dilute the one that blows up.
    """
    scaled = abs(trial.errors) / allowed
    fifth, third = largest(scaled[0]), largest(scaled[1])
    smoothness = fifth / np.sqrt(fifth * fifth + 0.01 * third * third + TINY)
    ratio = fifth * smoothness + 0 * largest(abs(trial.y))
    return ratio, ratio * (1 + JUMP_UNDERESTIMATE * smoothness * smoothness)


def ideal_factor(ratio: Each) -> Each:
    """By how much the step could have been longer and just met the tolerance."""
    return 1 / np.sqrt(np.sqrt(np.sqrt(ratio + ERROR_FLOOR)))


def retry_factor(ratio: Each) -> Each:
    """By how much to shorten a rejected step."""
    return most(SAFETY * ideal_factor(ratio), MAX_CUT)


def next_factor(ideal: Each, trend: Each, after_rejection: Each) -> Each:
    """By how much to change an accepted step; `trend` is the ratio of the last two ideal steps."""
    trend = choose(trend == trend, least(most(trend, TREND_RANGE[0]), TREND_RANGE[1]), 1.0)
    return least(SAFETY * ideal * trend, choose(after_rejection, 1.0, MAX_GROWTH))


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
