"""Pass values between NumPy's objects and plain floats, for the modules that are compiled.

This is the interpreted form. The module itself is never compiled: `raw_arrays.pxd` defines the same functions inline,
on NumPy's C interface. A compiled module gets those if its own .pxd cimports this one, and calls them as
``raw_arrays.name(...)``. The step loops do so at every call of `fun`, where NumPy's Python interface would cost about
as much as a cheap `fun` does.
"""

from collections.abc import MutableSequence, Sequence
from typing import TypeAlias

import numpy as np

from .each import Array

Floats: TypeAlias = list[float]
"""A value for each component of a small system: a list, which the compiler makes a C array."""


def memory_of(array: Array) -> MutableSequence[float]:
    """Return the items of a contiguous 1-D float array. The caller must keep the array for as long as it uses them."""
    return array.data  # type: ignore[return-value]


def new_array(values: Sequence[float], size: int) -> Array:
    """Return the first `size` values as a new array."""
    return np.array(values[:size], np.float64)


def count_references(array: Array) -> int:
    """Return the number of references to an array, for `refilled`. Only the compiled form counts them."""
    return 0


def refilled(array: Array, own_references: int, values: Floats, size: int) -> Array:
    """Return an array of the first `size` values, to be passed to `fun`. `array` is the one that was passed last.

    This form always makes a new one. The compiled form fills `array` again, which saves about a twentieth of a solve
    with a cheap `fun`. It does so only if `fun` cannot notice, because `array` has no weak references, and no more
    strong ones than the caller's `own_references`.
    """
    return np.array(values[:size], np.float64)


def numpy_float(x: float) -> np.float64:
    """Return x as a NumPy scalar, which is how solve_ivp gives it to `fun`."""
    return np.float64(x)


def read(source: object, values: Floats, size: int) -> bool:
    """Copy a list of `size` floats, or such a 1-D array, into `values`. Return False if `source` is anything else."""
    items = source.tolist() if type(source) is np.ndarray else source
    if type(items) is not list or len(items) != size:
        return False
    for i in range(size):
        if not isinstance(items[i], float):
            return False
        values[i] = float(items[i])
    return True


def is_plain_array(array: Array) -> bool:
    """Return whether an array is contiguous, aligned and writable, as a `fun` in another language may require."""
    return array.flags.carray
