"""Dense output: the pieces of a solution, looked up by x, by xi, or by the distance left to x*."""

from collections.abc import Callable
from typing import Any, Generic, overload

import numpy as np
from scipy.integrate import DenseOutput, OdeSolution, OdeSolver

from .._asymptotics.law import Singularity
from .._common.arrays import EPS, Array, as_complex
from .._common.scipy_private import later_segment
from .._common.types import Matrix, Real, RealArray, Reals, Scalar, Vector
from .._problem.problem import Position
from .interpolants import Interpolant, LawInterpolant, PlainInterpolant

# A distance this little beyond the start is the start, given that x* has an error.
START_SLACK = 1e-2


def _points(name: str, values: Any) -> Array:
    points = np.asarray(values, dtype=float)
    if points.ndim > 1:
        raise ValueError(f"`{name}` has shape {points.shape}; it must be a number or one-dimensional.")
    return points


def _gather(index: Array, evaluate: Callable[[int, Array], Array], out: Array) -> Array:
    """Fill the columns of `out`, a piece at a time; a negative index leaves its column alone."""
    order = np.argsort(index, kind="stable")
    pieces, starts = np.unique(index[order], return_index=True)
    with np.errstate(all="ignore"):
        for piece, columns in zip(pieces, np.split(order, starts[1:]), strict=False):
            if piece >= 0:
                out[:, columns] = evaluate(piece, columns)
    return out


class _Constant(DenseOutput):
    def __init__(self, x: float, y: Array) -> None:
        super().__init__(x, x)
        self._y = y

    def _call_impl(self, t: Array) -> Array:
        return np.multiply.outer(self._y, np.ones(t.shape))


def standstill(x: float, xi: float, y: Array) -> Interpolant:
    """The only piece of a solution that took no step."""
    piece = PlainInterpolant(_Constant(x, y), x, x)
    piece.place(Position(x, 0.0), 1.0, (xi, xi), False)
    return piece


class BlowupSolution(OdeSolution, Generic[Scalar]):
    """The ``sol`` of a `BlowupResult`: an ``OdeSolution`` that is good up to x*, and NaN from there on."""

    t_min: np.float64
    t_max: np.float64

    def __init__(
        self,
        pieces: list[Interpolant],
        end: Position,
        singularity: Singularity | None,
        x_star: float | None,
        stepper: type[OdeSolver] | None,
    ) -> None:
        first = pieces[0]
        self._direction, self._singularity, self._x_star = first.direction, singularity, x_star
        self._steps = [piece for piece in pieces if not isinstance(piece, LawInterpolant)]
        self._y0 = first.state(first.first)
        # A piece serves the floats that lie in it, and those too short to hold one serve none.
        breaks = [first.start.x]
        serving: list[Any] = []
        for piece, (x, beyond) in zip(pieces, [*(piece.start for piece in pieces[1:]), end], strict=True):
            last = x if beyond >= 0 else float(np.nextafter(x, -self._direction * np.inf))
            if self._direction * (last - breaks[-1]) > 0:
                breaks.append(last)
                serving.append(piece)
        if not serving:
            breaks, serving = breaks * 2, [first]
        plain = all(isinstance(piece, PlainInterpolant) for piece in pieces)
        super().__init__(breaks, serving, *later_segment(stepper if plain else None))
        self._last_break = breaks[-1]
        # An event may end the solution between two floats, which are far apart so near a singularity.
        self._end = None if plain else (end.x, pieces[-1].state(pieces[-1].last))

    @overload  # type: ignore[override]
    def __call__(self, t: Real) -> Vector[Scalar]: ...
    @overload
    def __call__(self, t: RealArray) -> Matrix[Scalar]: ...
    def __call__(self, t: Any) -> Any:
        """y at x = `t`: shape (n,) for a number, and (n, m) for m of them."""
        x = _points("t", t)
        integrated: Any = super().__call__
        if self._singularity is None or self._x_star is None:
            with np.errstate(all="ignore"):
                y = integrated(x) if x.size else self._blank(0)
            return y if self._end is None else np.where(x[..., None] == self._end[0], self._end[1], y.T).T
        xs, y = np.atleast_1d(x), self._blank(x.size)
        before = self._direction * (self._x_star - xs) > 0
        covered = before & (self._direction * (self._last_break - xs) >= 0)
        if covered.any():
            with np.errstate(all="ignore"):
                y[:, covered] = integrated(xs[covered])
        if (rest := before & ~covered).any():
            y[:, rest] = self.before_singularity(abs(self._x_star - xs[rest]))
        return y if x.ndim else y[:, 0]

    @overload
    def before_singularity(self, s: Real) -> Vector[Scalar]: ...
    @overload
    def before_singularity(self, s: RealArray) -> Matrix[Scalar]: ...
    def before_singularity(self, s: Any) -> Any:
        """Evaluate y at a distance from x*, which may be too small for x to show.

        Unlike ``sol(x)``, this keeps its relative accuracy near x*, since it does not depend on
        where x* is.

        Parameters
        ----------
        s : float or array_like, shape (m,)
            Distances ``abs(x_star - x)``. Those that are not positive, or lie before the start, give NaN.

        Returns
        -------
        ndarray, shape (n,) or (n, m)

        Examples
        --------
        >>> from blowup_ivp import solve_blowup_ivp
        >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], dense_output=True)
        >>> print(f"{result.sol.before_singularity(1e-30)[0]:.4e}")
        1.0000e+30
        """
        singularity = self._singularity
        if singularity is None:
            raise ValueError("There is no singularity to measure `s` from; check `outcome`, and use sol(x).")
        given = _points("s", s)
        left = np.atleast_1d(given)
        steps = self._steps[::-1]
        # Summed from the singular end, so that the short pieces keep their digits.
        starts = singularity.left + np.cumsum([piece.distance(piece.last) for piece in steps])
        index = np.minimum(starts.searchsorted(left), len(steps) - 1)
        index[left > starts[-1] * (1 + START_SLACK)] = -1
        index = np.where(left > singularity.left, index, np.where(left > 0, len(steps), -1))

        def evaluate(i: int, columns: Array) -> Array:
            if i < len(steps):
                return steps[i].state(steps[i].locate(starts[i] - left[columns]))
            y = singularity.state(np.log(singularity.left) - np.log(left[columns]))
            return as_complex(y) if self._y0.dtype.kind == "c" else y

        y = _gather(index, evaluate, self._blank(len(left)))
        return y if given.ndim else y[:, 0]

    def _blank(self, count: int) -> Array:
        return np.full((len(self._y0), count), np.nan, self._y0.dtype)


class ParametricSolution(Generic[Scalar]):
    """The ``parametric_sol`` of a `BlowupResult`: x and y as functions of xi, and NaN outside its range."""

    def __init__(self, pieces: list[Interpolant]) -> None:
        self._pieces = [piece for piece in pieces if not np.isnan(piece.xi_range[1])] or pieces[:1]
        self._y0 = pieces[0].state(pieces[0].first)
        xi = np.array([pieces[0].xi_range[0], *(piece.xi_range[1] for piece in self._pieces)])
        self._sign = -1.0 if xi[-1] < xi[0] else 1.0
        self._breaks = self._sign * xi

    @overload
    def __call__(self, xi: Real) -> tuple[float, Vector[Scalar]]: ...
    @overload
    def __call__(self, xi: RealArray) -> tuple[Reals, Matrix[Scalar]]: ...
    def __call__(self, xi: Any) -> Any:
        """x and y: a number and shape (n,) for a number, and shapes (m,) and (n, m) for m of them."""
        given = _points("xi", xi)
        xi, breaks = np.atleast_1d(given), self._breaks
        index = breaks[1:-1].searchsorted(self._sign * xi)
        slack = 4 * EPS * abs(breaks[[0, -1]])
        index[~((breaks[0] - slack[0] <= self._sign * xi) & (self._sign * xi <= breaks[-1] + slack[1]))] = -1

        def evaluate(i: int, columns: Array) -> Array:
            piece = self._pieces[i]
            u = piece.u_at_xi(xi[columns])
            return np.vstack([piece.x_at(u), piece.state(u)])

        z = _gather(index, evaluate, np.full((1 + len(self._y0), len(xi)), np.nan, self._y0.dtype))
        return (z[0].real, z[1:]) if given.ndim else (float(z[0, 0].real), z[1:, 0])
