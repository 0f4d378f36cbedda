"""Operations over the components of a state, for one problem and for a batch alike, and the limits of floats.

A state has shape (n,) in a single solve, and (n, k) in a batch of k members. A reduction over the components gives
one value for each problem, in the sense of `each`. The steppers and the singularity detector are written with
these.
"""

import sys
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .each import Array as Array
from .each import Count, Each, Mask

Matrix: TypeAlias = "Array | sparse.csc_array[np.float64]"
"""A dense or sparse Jacobian."""
Slopes: TypeAlias = Callable[[Each, Array], Array]
"""A right-hand side: the derivative of a real state along the direction of travel."""

EPS = sys.float_info.epsilon
HUGE = sys.float_info.max
TINY = sys.float_info.min

# Up to this many real components, each has a scale of its own. A larger system is taken to be a field in one unit.
SMALL_SYSTEM = 16


def is_sparse(matrix: object) -> bool:
    """Return whether a matrix is sparse. SciPy's own test would narrow its type to one that has no methods."""
    return sparse.issparse(matrix)


def take(values: Array, component: Count) -> Each:
    """Return the value of the given component, which may be a different one in each problem."""
    if values.ndim == 1:
        value: float = values.item(int(component))
        return value
    taken: Array = values[0] if len(values) == 1 else values[component, np.arange(values.shape[1])]
    return taken


def largest(values: Array) -> Each:
    """Return the maximum over each problem's components, or NaN if any of them is NaN."""
    if values.ndim == 1:
        value: float = values.item(values.argmax())  # quicker than max
        return value
    top: Array = values[0] if len(values) == 1 else np.maximum.reduce(values)
    return top


def any_of(mask: Array) -> Mask:
    """Return whether a boolean array is true in any of each problem's components."""
    if mask.ndim == 1:
        holds: bool = mask.item(mask.argmax())  # quicker than any
        return holds
    by_member: Array = mask[0] if len(mask) == 1 else np.maximum.reduce(mask)
    return by_member


def total(values: Array) -> Each:
    """Return the sum over each problem's components, added in an order that does not depend on the other problems."""
    if values.ndim == 1:
        return float(values.sum())
    by_member: Array = sum(values[1:], start=values[0])
    return by_member


def argmax(values: Array) -> Count:
    """Return the index of each problem's largest component."""
    if values.ndim == 1:
        return int(values.argmax())
    # NumPy's argmax is slow along a short axis.
    index: Array = (values[-1] > values[0]).astype(np.intp) if len(values) <= 2 else values.argmax(axis=0)
    return index


def leading(values: Array, like: Array) -> Array:
    """Reshape a 1-D array so that it runs along a new first axis when it is broadcast against `like`."""
    return values.reshape((-1,) + (1,) * like.ndim)


def is_component(component: Count, like: Array) -> Array:
    """Return a mask that broadcasts against `like`, and is true in the given component of each problem."""
    mask: Array = leading(np.arange(len(like)), like[0]) == component
    return mask


def combine(weights: Array, rows: Array) -> Array:
    """Return the sum of ``weights[i] * rows[i]``, where each row is a state, as for a Runge-Kutta step's stages.

    In a batch the rounding, unlike that of BLAS, is the same for every member.
    """
    weighted_sum: Array
    if rows.ndim == 2:
        weighted_sum = weights.dot(rows)
    elif rows[0].size == 1:  # einsum would sum a lone value in another order
        weighted_sum = combine(weights, np.repeat(rows, 2, axis=2))[:, :1]
    else:
        weighted_sum = np.einsum("s,snk->nk", weights, rows)
    return weighted_sum


def transform(matrix: Array, rows: Array) -> Array:
    """Return the product of a matrix with a stack of states, rounded as by `combine`."""
    return matrix.dot(rows) if rows.ndim == 2 else np.array([combine(weights, rows) for weights in matrix])


def as_real(values: Array) -> Array:
    """Return a state with each complex component split into its real and imaginary part. A real state is unchanged."""
    if values.dtype.kind != "c":
        return values
    pairs = np.empty((2 * len(values), *values.shape[1:]))
    pairs[0::2], pairs[1::2] = values.real, values.imag
    return pairs


def as_complex(pairs: Array) -> Array:
    """Return the complex state that `as_real` has split. An infinite part does not turn the other part into NaN."""
    values = np.empty((len(pairs) // 2, *pairs.shape[1:]), complex)
    values.real, values.imag = pairs[0::2], pairs[1::2]
    return values
