"""Solvers for ``(mu I - c J) z = r``, with J dense, sparse, or one small matrix for each member."""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from .._common.arrays import SMALL_SYSTEM, Array, Matrix, largest
from .._common.each import Each, sqrt

Solver: TypeAlias = Callable[[Array], Array]

# LAPACK's banded solver beats SuperLU while the band holds at most this many times the nonzeros.
MAX_BAND_FILL = 10
# Dear factorisations serve for a step within this share of theirs, which slows Newton's method to that rate at worst.
SAME_STEP = 0.1


class Factorisable:
    """One problem's Jacobian, dense or sparse, with all that has been derived from it."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()
        self.factorisations, self._factor = 0, 0.0
        self._solvers: list[Solver] = []

    @cached_property
    def radius(self) -> float:
        """See `spectral_radius`."""
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            return float(spectral_radius(matrix))
        if self._band is not None and len(band := self._band[0]) == 3 and self._band[1] == 1:
            return math.sqrt((band[1] ** 2).max() + 2 * abs(band[0, 1:] * band[2, :-1]).max())
        return math.sqrt(abs(matrix.multiply(matrix.T)).sum(axis=1).max())

    def solvers(self, factor: float, shifts: tuple[complex, ...]) -> list[Solver]:
        """One for each mu among the shifts."""
        is_dear = len(self.diagonal) > SMALL_SYSTEM and (isinstance(self.matrix, np.ndarray) or self._band is None)
        if not abs(factor - self._factor) <= SAME_STEP * factor * is_dear:
            self._factor, self._solvers = factor, [self._factorise(factor, mu) for mu in shifts]
            self.factorisations += len(shifts)
        return self._solvers

    @cached_property
    def _band(self) -> tuple[Array, int] | None:
        """A sparse matrix's diagonals as rows, from the uppermost, and how many lie below; None if they are many."""
        matrix, n = self.matrix, len(self.diagonal)
        assert not isinstance(matrix, np.ndarray)
        matrix.sum_duplicates()
        columns = np.arange(n).repeat(np.diff(matrix.indptr))
        offsets = matrix.indices - columns
        lower, upper = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
        if (lower + upper + 1) * n > MAX_BAND_FILL * (matrix.nnz + n):
            return None
        band = np.zeros((lower + upper + 1, n))
        band[upper + offsets, columns] = matrix.data
        return band, lower

    def _factorise(self, factor: float, mu: complex) -> Solver:
        if isinstance(self.matrix, np.ndarray):
            return factorise(self.matrix, factor, mu)
        if self._band is None:
            return _by_superlu(shifted(self.matrix, -factor, mu))
        return _banded(*self._band, factor, mu)


def factorise(jacobian: Array, factor: Each, mu: complex) -> Solver:
    """For a dense matrix, or one for each member. If it is singular or not finite, so are the answers."""
    matrix = (-factor * jacobian).astype(type(mu), copy=False)
    diagonal = np.arange(len(matrix))
    matrix[diagonal, diagonal] += mu
    if matrix.ndim == 3:
        inverse = _inverses(matrix)
        return lambda r: sum((inverse[:, j] * r[j] for j in range(1, len(r))), inverse[:, 0] * r[0])
    getrf, getrs = lapack_routines(("getrf", "getrs"), matrix)
    factors, pivots, _ = getrf(matrix, overwrite_a=True)
    return lambda r: getrs(factors, pivots, r)[0]


def lapack_routines(names: tuple[str, ...], like: Array) -> tuple[Callable[..., tuple[Array, ...]], ...]:
    return cast(tuple[Callable[..., tuple[Array, ...]], ...], get_lapack_funcs(names, (like,)))


def _inverses(matrices: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting, across members; LAPACK's cost is per matrix."""
    n = len(matrices)
    rows = np.concatenate([matrices, np.broadcast_to(np.eye(n)[:, :, None], matrices.shape)], axis=1)
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[i, j]) > abs(rows[j, j])
            if swap.any():
                rows[j], rows[i] = np.where(swap, rows[i], rows[j]), np.where(swap, rows[j], rows[i])
        pivot = rows[j, j + 1 :] * (1 / rows[j, j])
        rows[:, j + 1 :] -= rows[:, j, None] * pivot
        rows[j, j + 1 :] = pivot
    return rows[:, n:]


def _banded(diagonals: Array, lower: int, factor: float, mu: complex) -> Solver:
    upper, n = len(diagonals) - lower - 1, diagonals.shape[1]
    band = (-factor * diagonals).astype(type(mu), copy=False)
    band[upper] += mu
    if lower == upper == 1 and n > 2:  # three times as quick as the general routines
        if band.dtype.kind == "f" and np.array_equal(band[2, :-1], band[0, 1:]):
            pttrf, pttrs = lapack_routines(("pttrf", "pttrs"), band)
            *parts, failed = pttrf(band[1], band[0, 1:])
            if not failed:  # positive definite, as diffusion's is: twice as quick again
                return lambda r: pttrs(*parts, r)[0]
        gttrf, gttrs = lapack_routines(("gttrf", "gttrs"), band)
        *parts, _ = gttrf(band[2, :-1], band[1], band[0, 1:])
        return lambda r: gttrs(*parts, r)[0]
    padded = np.zeros((lower + len(band), n), band.dtype, order="F")
    padded[lower:] = band
    gbtrf, gbtrs = lapack_routines(("gbtrf", "gbtrs"), band)
    factors, pivots, _ = gbtrf(padded, lower, upper, overwrite_ab=True)
    return lambda r: gbtrs(factors, lower, upper, r, pivots)[0]


def _by_superlu(given: Matrix) -> Solver:
    matrix = sparse.csc_array(given)
    # SciPy 1.11 gives sparse arrays 64-bit indices, which its SuperLU refuses.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        solver: Solver = splu(matrix).solve
    except RuntimeError:
        return lambda r: r * np.nan
    return solver


def shifted(matrix: Matrix, factor: float, mu: complex) -> Matrix:
    """``mu I + factor * matrix``."""
    if isinstance(matrix, np.ndarray):
        dense: Array = mu * np.eye(len(matrix)) + factor * matrix
        return dense
    n = matrix.shape[0]
    diagonal = sparse.csc_array((np.full(n, mu), np.arange(n), np.arange(n + 1)), shape=(n, n))
    return cast(Matrix, diagonal + factor * matrix)


def spectral_radius(jacobian: Array) -> Each:
    """An estimate that no change of units alters: exact for triangular matrices and for oscillators."""
    return sqrt(largest(reduce(np.add, abs(jacobian * jacobian.swapaxes(0, 1)))))
