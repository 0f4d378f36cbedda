"""Arrays of components: shape (n,) for one problem, and (n, k) for a batch of k."""

import sys
from collections.abc import Callable, MutableSequence
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse

from .each import Array as Array
from .each import Count, Each, Mask

Matrix: TypeAlias = "Array | sparse.csc_array[np.float64]"
Slopes: TypeAlias = Callable[[Each, Array], Array]
"""A right-hand side: the derivative of a real state along the direction of travel."""

EPS = sys.float_info.epsilon
HUGE = sys.float_info.max
TINY = sys.float_info.min

# Up to this many real components, each has a scale of its own. A larger system is taken to be a field in one unit.
SMALL_SYSTEM = 16


def is_sparse(matrix: object) -> bool:
    """SciPy's own test narrows the type to one that has no methods."""
    return sparse.issparse(matrix)


def doubles(values: Array) -> MutableSequence[float]:
    """The memory of a 1-D array, through which an item is set quickest."""
    return values.data  # type: ignore[return-value]


def take(values: Array, component: Count) -> Each:
    """One component of each problem."""
    if values.ndim == 1:
        value: float = values.item(int(component))
        return value
    taken: Array = values[0] if len(values) == 1 else values[component, np.arange(values.shape[1])]
    return taken


def largest(values: Array) -> Each:
    """The maximum over each problem's components; NaN if any is."""
    if values.ndim == 1:
        value: float = values.item(values.argmax())  # quicker than max
        return value
    top: Array = values[0] if len(values) == 1 else np.maximum.reduce(values)
    return top


any_of = cast(Callable[[Array], Mask], largest)
"""Whether a mask holds for any of each problem's components."""


def total(values: Array) -> Each:
    """The sum over each problem's components, in an order that does not depend on the other problems."""
    return float(values.sum()) if values.ndim == 1 else sum(values[1:], values[0])


def argmax(values: Array) -> Count:
    """The component at which each problem has its maximum."""
    if values.ndim == 1:
        return int(values.argmax())
    # NumPy's is slow along a short axis.
    index: Array = (values[-1] > values[0]).astype(np.intp) if len(values) <= 2 else values.argmax(axis=0)
    return index


def leading(values: Array, like: Array) -> Array:
    """A 1-D array as a new first axis that broadcasts against ``like``."""
    return values.reshape((-1,) + (1,) * like.ndim)


def is_component(component: Count, like: Array) -> Array:
    """A mask shaped like ``like`` that marks one component of each problem."""
    mask: Array = leading(np.arange(len(like)), like[0]) == component
    return mask


def combine(weights: Array, rows: Array) -> Array:
    """A weighted sum of rows. In a batch its rounding, unlike BLAS's, is the same for every member."""
    total: Array
    if rows.ndim == 2:
        total = weights.dot(rows)
    elif rows[0].size == 1:  # einsum would sum a lone value in another order
        total = combine(weights, np.repeat(rows, 2, axis=2))[:, :1]
    else:
        total = np.einsum("s,snk->nk", weights, rows)
    return total


def transform(matrix: Array, rows: Array) -> Array:
    """`combine` for each row of the matrix."""
    return matrix.dot(rows) if rows.ndim == 2 else np.array([combine(weights, rows) for weights in matrix])


def as_real(values: Array) -> Array:
    """Complex components as pairs of real rows; real ones unchanged."""
    if values.dtype.kind != "c":
        return values
    pairs = np.empty((2 * len(values), *values.shape[1:]))
    pairs[0::2], pairs[1::2] = values.real, values.imag
    return pairs


def as_complex(pairs: Array) -> Array:
    """The inverse of `as_real`; an infinite part leaves its partner alone."""
    values = np.empty((len(pairs) // 2, *pairs.shape[1:]), complex)
    values.real, values.imag = pairs[0::2], pairs[1::2]
    return values
