"""Dense output: the interpolants of a solution, looked up by x, by xi, or by the distance to x*."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, overload

import numpy as np
from scipy.integrate import DenseOutput, OdeSolution, OdeSolver

from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, Array, as_complex
from .._common.each import Each
from .._common.scipy_private import later_segment
from .._common.types import Matrix, Real, RealArray, Reals, Scalar, Vector
from .._problem.span import Position
from .interpolants import Frame, Interpolant, InX, OrdinaryInterpolant

# A distance this little beyond the start is the start, given that x* has an error.
START_SLACK = 1e-2


def points_of(name: str, values: object) -> Array:
    points = np.asarray(values, dtype=float)
    if points.ndim > 1:
        raise ValueError(f"`{name}` has shape {points.shape}; it must be a number or one-dimensional.")
    return points


def gather(index: Array, evaluate: Callable[[int, Array], Array], out: Array) -> Array:
    """Fill the columns of `out`, a part of the solution at a time; a negative index leaves its column alone."""
    order = np.argsort(index, kind="stable")
    parts, starts = np.unique(index[order], return_index=True)
    with np.errstate(all="ignore"):
        for part, columns in zip(parts, np.split(order, starts[1:]), strict=False):
            if part >= 0:
                out[:, columns] = evaluate(part, columns)
    return out


class _Constant(DenseOutput):
    def __init__(self, x: float, y: Array) -> None:
        super().__init__(x, x)
        self._y = y

    def _call_impl(self, t: Array) -> Array:
        return np.multiply.outer(self._y, np.ones(t.shape))


def standstill(x: float, xi: float, y: Array) -> Interpolant:
    """The only interpolant of a solution that took no step."""
    return OrdinaryInterpolant(InX(_Constant(x, y), 1.0), x, x, Frame(Position(x, 0.0), 1.0, (xi, xi), False))


class ByDistance:
    """The solution up to a singularity, as a function of s."""

    def __init__(self, interpolants: Sequence[Interpolant], singular: SingularPoint) -> None:
        self._steps = [step for step in reversed(interpolants) if not isinstance(step.curve, SingularPoint)]
        self._singular, self._is_complex = singular, interpolants[0].frame.is_complex
        # Summed from the singular end, so that the short steps keep their digits.
        self.starts: Array = singular.s + np.cumsum([step.distance(step.last) for step in self._steps])
        self.length = float(self.starts[-1])

    def part(self, s: Each) -> Each:
        """The step that holds s, counted from the singular end; the tail comes after the last."""
        return np.where(
            s > self._singular.s, np.minimum(self.starts.searchsorted(s), len(self._steps) - 1), len(self._steps)
        )

    def at(self, s: Each, part: int | None = None) -> Array:
        """For one s, or for several in the same part."""
        part = int(self.part(s)) if part is None else part
        if part < len(self._steps):
            return self._steps[part].state(self._steps[part].locate(self.starts[part] - s))
        y = self._singular.state(np.log(self._singular.s) - np.log(s))
        return as_complex(y) if self._is_complex else y


class BlowupSolution(OdeSolution, Generic[Scalar]):
    """The ``sol`` of a `BlowupResult`: an ``OdeSolution`` that is good up to each x*.

    It is NaN at each x*, and past one that ends the solution.
    """

    t_min: np.float64
    t_max: np.float64

    def __init__(
        self,
        interpolants: Sequence[Interpolant],
        end: Position,
        approach: tuple[Sequence[Interpolant], SingularPoint] | None,
        places: Sequence[float],
        stepper: type[OdeSolver] | None,
    ) -> None:
        """`places` holds each x*, and `approach` the piece before the last, if that ends the solution."""
        first, last = interpolants[0], interpolants[-1]
        self._direction, self._places = first.frame.direction, places
        self._approach = approach and ByDistance(*approach)
        self._y0 = first.state(first.first)
        # An interpolant serves the floats that lie in it, and those too short to hold one serve none.
        breaks = [float(first.frame.start.x)]
        serving: list[Any] = []
        for step, (x, beyond) in zip(
            interpolants, [*(step.frame.start for step in interpolants[1:]), end], strict=True
        ):
            reached = float(x) if beyond >= 0 else float(np.nextafter(x, -self._direction * np.inf))
            if self._direction * (reached - breaks[-1]) > 0:
                breaks.append(reached)
                serving.append(step)
        if not serving:
            breaks, serving = breaks * 2, [first]
        super().__init__(breaks, serving, *later_segment(stepper))
        self._last_break = breaks[-1]
        # An event may end the solution between two floats, which are far apart so near a singularity.
        self._end = None if isinstance(last, OrdinaryInterpolant) else (end.x, last.state(last.last))

    @overload  # type: ignore[override]
    def __call__(self, t: Real) -> Vector[Scalar]: ...
    @overload
    def __call__(self, t: RealArray) -> Matrix[Scalar]: ...
    def __call__(self, t: Any) -> Any:
        """y at x = `t`: shape (n,) for a number, and (n, m) for m of them."""
        x = points_of("t", t)
        with np.errstate(all="ignore"):
            y = self._at(x)
        return np.where(np.isin(x, self._places)[..., None], np.nan, y.T).T if self._places else y

    def _at(self, x: Array) -> Array:
        integrated: Any = super().__call__
        y: Array
        if self._approach is None:
            y = integrated(x) if x.size else self._blank(0)
            return y if self._end is None else np.where(x[..., None] == self._end[0], self._end[1], y.T).T
        xs, y = np.atleast_1d(x), self._blank(x.size)
        before = self._direction * (self._places[-1] - xs) > 0
        covered = before & (self._direction * (self._last_break - xs) >= 0)
        if covered.any():
            y[:, covered] = integrated(xs[covered])
        if (rest := before & ~covered).any():
            y[:, rest] = self.before_singularity(abs(self._places[-1] - xs[rest]))
        return y if x.ndim else y[:, 0]

    @overload
    def before_singularity(self, s: Real) -> Vector[Scalar]: ...
    @overload
    def before_singularity(self, s: RealArray) -> Matrix[Scalar]: ...
    def before_singularity(self, s: Any) -> Any:
        """Evaluate y at a distance from the x* that ends the solution, which may be too small for x to show.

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
        approach = self._approach
        if approach is None:
            raise ValueError(
                "The solution ends at no singularity to measure `s` from; check `outcome`, and use sol(x)."
            )
        given = points_of("s", s)
        distances = np.atleast_1d(given)
        earlier = distances > approach.length * (1 + START_SLACK * (len(self._places) == 1))
        index = np.where((distances > 0) & ~earlier, approach.part(distances), -1)
        y = gather(index, lambda part, columns: approach.at(distances[columns], part), self._blank(len(distances)))
        if len(self._places) > 1:
            earlier &= distances <= abs(self._places[-1] - self.ts[0])
            y[:, earlier] = self(self._places[-1] - self._direction * distances[earlier])
        return y if given.ndim else y[:, 0]

    def _blank(self, count: int) -> Array:
        return np.full((len(self._y0), count), np.nan, self._y0.dtype)


class ParametricSolution(Generic[Scalar]):
    """The ``parametric_sol`` of a `BlowupResult`: x and y as functions of xi, and NaN outside its range."""

    def __init__(self, interpolants: Sequence[Interpolant]) -> None:
        first = interpolants[0]
        self._steps = [step for step in interpolants if not np.isnan(step.frame.xi_range[1])] or [first]
        self._y0 = first.state(first.first)
        xi = np.array([first.frame.xi_range[0], *(step.frame.xi_range[1] for step in self._steps)])
        self._sign = -1.0 if xi[-1] < xi[0] else 1.0
        self._breaks = self._sign * xi

    @overload
    def __call__(self, xi: Real) -> tuple[float, Vector[Scalar]]: ...
    @overload
    def __call__(self, xi: RealArray) -> tuple[Reals, Matrix[Scalar]]: ...
    def __call__(self, xi: Any) -> Any:
        """x and y: a number and shape (n,) for a number, and shapes (m,) and (n, m) for m of them."""
        given = points_of("xi", xi)
        xi, breaks = np.atleast_1d(given), self._breaks
        index = breaks[1:-1].searchsorted(self._sign * xi)
        slack = 4 * EPS * abs(breaks[[0, -1]])
        index[~((breaks[0] - slack[0] <= self._sign * xi) & (self._sign * xi <= breaks[-1] + slack[1]))] = -1

        def evaluate(i: int, columns: Array) -> Array:
            step = self._steps[i]
            u = step.u_at_xi(xi[columns])
            return np.vstack([step.x_at(u), step.state(u)])

        z = gather(index, evaluate, np.full((1 + len(self._y0), len(xi)), np.nan, self._y0.dtype))
        return (z[0].real, z[1:]) if given.ndim else (float(z[0, 0].real), z[1:, 0])
