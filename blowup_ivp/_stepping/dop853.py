"""One step of DOP853 under the change of variable, with its error estimate and its interpolant, for `ArrayKernel`.

The method integrates only the deviation of y from the path that `ChangeOfVariable` predicts. SciPy's own class cannot
advance many problems with separate steps, and would have to be rebuilt for each change of variable. `scalar_kernel`
takes the same step on plain floats, with the tables of this module.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import TINY, Array, Slopes, combine, largest, transform
from .._common.each import Each, some, sqrt, where
from .._common.scipy_private import (
    DOP853_DENSE_MATRIX,
    DOP853_DENSE_NODES,
    DOP853_DENSE_WEIGHTS,
    DOP853_ERROR_3,
    DOP853_ERROR_5,
    DOP853_NODES,
    DOP853_WEIGHTS,
)
from .._problem.span import Position, Span

CALLS_PER_STEP = len(DOP853_NODES) - 1
INTERPOLANT_DEGREE = 7
# For each stage, the first earlier stage that adds to it. Stage 0 of the deviation is zero, and the later rows of the
# tableau begin with zeros.
FIRST_NONZERO_WEIGHT = [1 + int((row[1:] != 0).argmax()) for row in DOP853_WEIGHTS]

# DOP853's fifth-order estimate can vanish by chance, and a controller that retries will find where: across a
# kink, one place in a hundred has 170 times the error that it claims. These weights meet the same order
# conditions, and vanish elsewhere. With both, no place has over 5 times; a smooth step's estimate is 17% larger.
SECOND_FIFTH_ORDER_WEIGHTS = np.zeros(len(DOP853_NODES))
SECOND_FIFTH_ORDER_WEIGHTS[[0, 5, 6, 7]] = 0.0132, 0.37, -0.22353464934680312, -0.028274519461824715
SECOND_FIFTH_ORDER_WEIGHTS[8:12] = 0.672, -0.7410115269555463, -0.07402404165157896, 0.011644737415753038
# The rows give the two estimates of fifth order, and the one of third order, from the stages.
ERROR_WEIGHTS = np.vstack([DOP853_ERROR_5, SECOND_FIFTH_ORDER_WEIGHTS, DOP853_ERROR_3])
# DOP853's formula for the error gives this weight to the square of its third-order estimate.
THIRD_ORDER_WEIGHT = 0.01
# Across a jump or a kink the two estimates are alike, and the error is up to this many times theirs.
ROUGH_UNDERESTIMATE = 8.0
# Such a step is counted in the error of x* at this many times even that.
ROUGH_X_ERROR_FACTOR = 10.0
# In a stable step the two interpolants differ by up to twice the fifth-order estimate. This many times is instability.
MAX_INTERPOLANT_GAP = 20.0


class Trial(NamedTuple):
    """The result of an attempted step of DOP853."""

    dy: Array  # the change of y, before it is rounded into y
    slope: Array  # at the end of the step
    stages: Array  # d/du of the deviation from the prediction, with the stages along the first axis


def attempt(rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable) -> Trial:
    """Take a step from u = 0 to 1, and return its end and its stages.

    The prediction is computed here stage by stage, and not through the methods of `change`, so that each stage is made
    while its operands are in cache.
    """
    h, shrink, y, speed, growth = change
    stages = np.empty((len(DOP853_NODES), *y.shape))
    stages[0] = 0.0
    is_plain_step = not some(shrink < -(TINY**0.25))
    dy_scale = speed / growth
    distance_scale = h / shrink
    for stage in range(1, len(DOP853_NODES)):
        u = DOP853_NODES.item(stage)
        if is_plain_step:  # the same bits as below, for less work
            distance = u * h
            rate = h
            dy = u * speed
            predicted = speed
        else:
            shrunk = np.expm1(shrink * u)
            predicted = np.expm1(growth * u)
            distance = shrunk * distance_scale
            rate = (shrunk + 1) * h
            dy = predicted * dy_scale
            predicted += 1
            predicted *= speed
        if stage > 1:
            first = FIRST_NONZERO_WEIGHT[stage]
            dy += combine(DOP853_WEIGHTS[stage, first:stage], stages[first:stage])
        slope = rhs(span.place(position, distance), y + dy)
        np.multiply(slope, rate, out=stages[stage])
        stages[stage] -= predicted
    return Trial(dy, slope, stages)


def error_ratio(stages: Array, allowed: Array) -> tuple[Each, Array]:
    """Return a step's error as a share of that `allowed`, by DOP853's formula, and each component's likely error.

    The worst component counts, since a mean would let idle ones dilute it.
    """
    first = FIRST_NONZERO_WEIGHT[-1]
    fifth, second_fifth, third = (combine(row[first:], stages[first:]) / allowed for row in ERROR_WEIGHTS)
    fifth_squared = fifth * fifth + second_fifth * second_fifth
    worst_squared = largest(fifth_squared)
    # This is near 0 in a smooth step, where the third-order estimate is far the larger, and near 1 across a jump.
    roughness = worst_squared / (worst_squared + THIRD_ORDER_WEIGHT * largest(third * third) + TINY)
    factor = sqrt(roughness) * (1 + ROUGH_UNDERESTIMATE * roughness)
    likely_error = np.sqrt(fifth_squared) * allowed * (factor * (1 + ROUGH_X_ERROR_FACTOR * roughness))
    return sqrt(worst_squared) * factor, likely_error


def last_stages_apart(stages: Array) -> tuple[Array, Array]:
    """Return the differences of state and of derivative between the two stages that lie at the step's end."""
    return combine(DOP853_WEIGHTS[-1] - DOP853_WEIGHTS[-2], stages), stages[-1] - stages[-2]


def _dense_coefficients() -> Array:
    """Return the matrix that maps all sixteen stages to the coefficients of u, ..., u ** 7 in the interpolant."""
    whole_step = np.pad(DOP853_WEIGHTS[-1], (0, len(DOP853_DENSE_NODES)))
    end_stage = np.eye(DOP853_DENSE_MATRIX.shape[1])[CALLS_PER_STEP]
    # The deviation starts with zero derivative, which shortens the first three terms.
    terms = np.vstack([whole_step, -whole_step, 2 * whole_step - end_stage, DOP853_DENSE_MATRIX])
    basis = np.zeros((len(terms), len(terms) + 1))
    product = Polynomial([1.0])
    for i in range(len(terms)):
        product = product * Polynomial([1.0, -1.0] if i % 2 else [0.0, 1.0])
        basis[i, : i + 2] = product.coef
    coefficients: Array = basis[:, 1:].T @ terms
    return coefficients


def _fifth_order_coefficients() -> Array:
    """Return the matrix that maps a step's stages to the coefficients of u, ..., u ** 7 in an interpolant of order 5.

    It uses only the stages that the error estimate does. Those have order 4 or more, so it is enough to integrate the
    quartic that fits them best.
    """
    used = np.arange(FIRST_NONZERO_WEIGHT[-1], CALLS_PER_STEP)
    degrees = np.arange(1, 5)  # the deviation starts with zero derivative
    coefficients = np.zeros((INTERPOLANT_DEGREE, len(DOP853_NODES)))
    coefficients[1:5, used] = np.linalg.pinv(DOP853_NODES[used, None] ** degrees) / (degrees[:, None] + 1)
    coefficients[-1] = DOP853_WEIGHTS[-1] - coefficients.sum(axis=0)  # so that it ends where the step does
    return coefficients


_DENSE_COEFFICIENTS = _dense_coefficients()
_FIFTH_ORDER_COEFFICIENTS = _fifth_order_coefficients()
# This maps the coefficients of an interpolant to its values at three places inside the step.
_INNER_POWERS = np.array([[0.25], [0.5], [0.8]]) ** np.arange(1, INTERPOLANT_DEGREE + 1)


def coefficients(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, stages: Array, allowed: Array
) -> Array:
    """Return the coefficients of the `StepCurve` of an accepted step, which costs three more calls of `fun`.

    Those calls are the extra stages of the interpolant of order 7. No error estimate sees them, nor the stage at the
    step's end. Where a stiff component is at rest, a step far beyond the limit of stability is accepted, and each of
    these stages multiplies the component's tiny disturbance by step * eigenvalue.

    So the interpolant of order 7 is used only if it stays near that of order 5, in units of the `allowed` error.
    """
    seventh_order = _seventh_order_coefficients(rhs, span, position, change, stages)
    first = FIRST_NONZERO_WEIGHT[-1]  # an accepted step may have NaN in the stages before it
    fifth_order = transform(_FIFTH_ORDER_COEFFICIENTS[:, first:], stages[first:])
    gap = np.maximum.reduce(abs(transform(_INNER_POWERS, seventh_order - fifth_order)))
    fifth_order_error = np.maximum.reduce(abs(transform(ERROR_WEIGHTS[:2, first:], stages[first:])))
    is_stable = largest(gap / allowed) < MAX_INTERPOLANT_GAP * (1 + largest(fifth_order_error / allowed))
    chosen = where(is_stable, seventh_order, fifth_order)
    # The sum is made exact, or the curve would miss the step's end by the rounding of large weights.
    chosen[-1] += combine(DOP853_WEIGHTS[-1, first:], stages[first:]) - sum(chosen)
    return chosen


def _seventh_order_coefficients(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, stages: Array
) -> Array:
    """Take the three extra stages of DOP853's dense output, and return the coefficients of that interpolant."""
    stages = np.concatenate([stages, np.zeros((len(DOP853_DENSE_NODES), *change.y.shape))])
    for stage, u, weights in zip(
        range(len(DOP853_NODES), len(stages)), DOP853_DENSE_NODES.tolist(), DOP853_DENSE_WEIGHTS, strict=True
    ):
        dy, predicted = change.prediction(u)
        slope = rhs(span.place(position, change.distance(u)), change.y + (dy + combine(weights, stages)))
        stages[stage] = slope * change.rate(u) - predicted
    return transform(_DENSE_COEFFICIENTS, stages)
