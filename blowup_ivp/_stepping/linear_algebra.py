"""Solvers for the linear systems ``(mu I - factor J) z = r`` of Radau's Newton iteration, for `ArrayKernel`.

The Jacobian J is dense, sparse, or in a batch one small matrix for each member.
"""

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
# Expensive factorisations serve for a step within this share of the one that they were made for, which slows Newton's
# method to that rate at worst.
SAME_STEP_SHARE = 0.1


class Factorisable:
    """One problem's Jacobian, dense or sparse, with its cached factorisations and a count of how many were made."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.diagonal = matrix.diagonal()
        self.factorisations = 0
        self._factor = 0.0
        self._solvers: list[Solver] = []

    @cached_property
    def radius(self) -> float:
        """The estimate of the spectral radius that `spectral_radius` defines, computed for a sparse matrix too."""
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            return float(spectral_radius(matrix))
        if self._band is not None:
            band, lower = self._band
            if len(band) == 3 and lower == 1:  # tridiagonal
                return math.sqrt((band[1] ** 2).max() + 2 * abs(band[0, 1:] * band[2, :-1]).max())
        return math.sqrt(abs(matrix.multiply(matrix.T)).sum(axis=1).max())

    def solvers(self, factor: float, shifts: tuple[complex, ...]) -> list[Solver]:
        """Return a solver of ``(mu I - factor J) z = r`` for each mu among the `shifts`.

        The last solvers are used again if `factor` is the same, or nearly the same and factorising is expensive.
        """
        is_expensive = len(self.diagonal) > SMALL_SYSTEM and (isinstance(self.matrix, np.ndarray) or self._band is None)
        if not abs(factor - self._factor) <= SAME_STEP_SHARE * factor * is_expensive:
            self._factor = factor
            self._solvers = [self._factorise(factor, mu) for mu in shifts]
            self.factorisations += len(shifts)
        return self._solvers

    @cached_property
    def _band(self) -> tuple[Array, int] | None:
        """A sparse matrix's diagonals as rows, from the uppermost, and the number that lie below the main one.

        It is None if the band is too wide to be worth storing.
        """
        matrix = self.matrix
        n = len(self.diagonal)
        assert not isinstance(matrix, np.ndarray)
        matrix.sum_duplicates()
        columns = np.arange(n).repeat(np.diff(matrix.indptr))
        offsets = matrix.indices - columns
        lower = int(offsets.max(initial=0))
        upper = -int(offsets.min(initial=0))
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
    """Return a solver of ``(mu I - factor J) z = r`` for a dense J, or for one J for each member.

    If the matrix is singular or not finite, the solutions are not finite.
    """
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
    """Return the LAPACK routines of these `names` for the dtype of `like`."""
    return cast(tuple[Callable[..., tuple[Array, ...]], ...], get_lapack_funcs(names, (like,)))


def _inverses(matrices: Array) -> Array:
    """Return the inverses of `matrices`, of shape (n, n, members), by Gauss-Jordan elimination with row pivoting.

    All members are eliminated together, since LAPACK has a large cost for each matrix.
    """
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
    """Return a solver of ``(mu I - factor J) z = r``, where J has these `diagonals`, `lower` of them below the main."""
    upper = len(diagonals) - lower - 1
    n = diagonals.shape[1]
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
    """Return a solver for a sparse matrix. If the matrix is singular, the solutions are NaN."""
    matrix = sparse.csc_array(given)
    # SciPy 1.11 gives sparse arrays 64-bit indices, which its SuperLU refuses.
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    try:
        solver: Solver = splu(matrix).solve
    except RuntimeError:
        return lambda r: r * np.nan
    return solver


def shifted(matrix: Matrix, factor: float, mu: complex) -> Matrix:
    """Return ``mu I + factor * matrix``, which is sparse if `matrix` is."""
    if isinstance(matrix, np.ndarray):
        dense: Array = mu * np.eye(len(matrix)) + factor * matrix
        return dense
    n = matrix.shape[0]
    diagonal = sparse.csc_array((np.full(n, mu), np.arange(n), np.arange(n + 1)), shape=(n, n))
    return cast(Matrix, diagonal + factor * matrix)


def spectral_radius(jacobian: Array) -> Each:
    """Return ``sqrt(max_i sum_j |J_ij J_ji|)``, an estimate of the spectral radius of a dense Jacobian.

    No change of units alters it, and it is exact for triangular matrices and for oscillators.
    """
    return sqrt(largest(reduce(np.add, abs(jacobian * jacobian.swapaxes(0, 1)))))
