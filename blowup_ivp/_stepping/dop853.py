"""One step of DOP853 under the change of variable, on arrays.

SciPy's own class cannot advance many problems with separate steps, and would have to be rebuilt for each
change of variable.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import TINY, Array, Slopes, combine, largest
from .._common.each import Each, some, sqrt
from .._common.scipy_private import (
    DOP853_DENSE_MATRIX,
    DOP853_DENSE_NODES,
    DOP853_DENSE_WEIGHTS,
    DOP853_FIFTH,
    DOP853_THIRD,
)
from .._common.scipy_private import DOP853_NODES as NODES
from .._common.scipy_private import DOP853_WEIGHTS as WEIGHTS
from .._problem.span import Position, Span

CALLS = len(NODES) - 1
DEGREE = 7  # of the interpolant
# The first stage of the deviation is zero, and the later rows skip those after it too.
FIRST_WEIGHT = [1 + int((row[1:] != 0).argmax()) for row in WEIGHTS]

# DOP853's fifth-order estimate can vanish by chance, and a controller that retries will find where: across a
# kink, one place in a hundred has 170 times the error that it claims. These weights meet the same order
# conditions, and vanish elsewhere. With both, no place has over 5 times; a smooth step's estimate is 17% larger.
SECOND_FIFTH = np.zeros(len(NODES))
SECOND_FIFTH[[0, 5, 6, 7]] = 0.0132, 0.37, -0.22353464934680312, -0.028274519461824715
SECOND_FIFTH[8:12] = 0.672, -0.7410115269555463, -0.07402404165157896, 0.011644737415753038
ERRORS = np.vstack([DOP853_FIFTH, SECOND_FIFTH, DOP853_THIRD])
# Across a jump or a kink the two estimates are alike, and the error is up to this many times theirs.
ROUGH_UNDERESTIMATE = 8.0
# Such a step is counted in the error of x* at this many times even that.
ROUGH_SHIFT = 10.0


class Trial(NamedTuple):
    """An attempted step."""

    dy: Array  # before it is rounded into y
    slope: Array
    stages: Array  # derivatives of the deviation from the prediction


def attempt(rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable) -> Trial:
    """Step from u = 0 to 1. Each stage is made while its operands are in cache."""
    h, shrink, y, speed, growth = change
    stages = np.empty((len(NODES), *y.shape))
    stages[0] = 0.0
    plain, scale, reach = not some(shrink < -(TINY**0.25)), speed / growth, h / shrink
    for stage in range(1, len(NODES)):
        u = NODES.item(stage)
        if plain:  # the same bits as below, for less work
            distance, rate, dy, predicted = u * h, h, u * speed, speed
        else:
            shrunk, predicted = np.expm1(shrink * u), np.expm1(growth * u)
            distance, rate, dy = shrunk * reach, (shrunk + 1) * h, predicted * scale
            predicted += 1
            predicted *= speed
        if stage > 1:
            dy += combine(WEIGHTS[stage, FIRST_WEIGHT[stage] : stage], stages[FIRST_WEIGHT[stage] : stage])
        slope = rhs(span.place(position, distance), y + dy)
        np.multiply(slope, rate, out=stages[stage])
        stages[stage] -= predicted
    return Trial(dy, slope, stages)


def error_ratio(stages: Array, allowed: Array) -> tuple[Each, Array]:
    """The error as a share of that allowed, by DOP853's formula; and each component's likely error.

    The worst component counts, since a mean would let idle ones dilute it.
    """
    first = FIRST_WEIGHT[-1]
    one, other, third = (combine(row[first:], stages[first:]) / allowed for row in ERRORS)
    squares = one * one + other * other
    fifth = largest(squares)
    roughness = fifth / (fifth + 0.01 * largest(third * third) + TINY)  # from 0 to 1
    factor = sqrt(roughness) * (1 + ROUGH_UNDERESTIMATE * roughness)
    return sqrt(fifth) * factor, np.sqrt(squares) * allowed * (factor * (1 + ROUGH_SHIFT * roughness))


def last_stages_apart(stages: Array) -> tuple[Array, Array]:
    """Two stages share the step's end. Gives the difference of their states, and of their derivatives."""
    return combine(WEIGHTS[-1] - WEIGHTS[-2], stages), stages[-1] - stages[-2]


def _dense_coefficients() -> Array:
    """From all sixteen stages to the coefficients of u, ..., u ** 7 in the interpolant."""
    total, last = np.pad(WEIGHTS[-1], (0, len(DOP853_DENSE_NODES))), np.eye(DOP853_DENSE_MATRIX.shape[1])[CALLS]
    # The deviation starts with zero derivative, which shortens the first three terms.
    terms = np.vstack([total, -total, 2 * total - last, DOP853_DENSE_MATRIX])
    basis, product = np.zeros((len(terms), len(terms) + 1)), Polynomial([1.0])
    for i in range(len(terms)):
        product = product * Polynomial([1.0, -1.0] if i % 2 else [0.0, 1.0])
        basis[i, : i + 2] = product.coef
    coefficients: Array = basis[:, 1:].T @ terms
    return coefficients


_DENSE_COEFFICIENTS = _dense_coefficients()


def coefficients(rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, stages: Array) -> Array:
    """Those of the `StepCurve` of an accepted step, for three more calls."""
    stages = np.concatenate([stages, np.zeros((len(DOP853_DENSE_NODES), *change.y.shape))])
    for stage, u, weights in zip(
        range(len(NODES), len(stages)), DOP853_DENSE_NODES.tolist(), DOP853_DENSE_WEIGHTS, strict=True
    ):
        dy, predicted = change.prediction(u)
        slope = rhs(span.place(position, change.distance(u)), change.y + (dy + combine(weights, stages)))
        stages[stage] = slope * change.rate(u) - predicted
    if stages.ndim == 2:
        coefficients = _DENSE_COEFFICIENTS.dot(stages)
    else:
        coefficients = np.array([combine(row, stages) for row in _DENSE_COEFFICIENTS])
    # The sum is made exact, or the curve would miss the step's end by the rounding of large weights.
    coefficients[-1] += combine(WEIGHTS[-1], stages[: len(NODES)]) - sum(coefficients)
    return np.where(np.isfinite(coefficients), coefficients, 0.0)
