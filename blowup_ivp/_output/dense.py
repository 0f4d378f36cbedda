"""Dense output: the interpolants of a solution, looked up by x, by xi, or by the distance s to x*.

These are the ``sol`` and ``parametric_sol`` of a result. The adjoint in `_gradient` also looks states up by s.
"""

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
from .interpolants import Frame, Interpolant, InX, ReferenceInterpolant

# x* has an error, so an s that exceeds the length of the solution by up to this share still counts as its start.
START_DISTANCE_SLACK = 1e-2


def _as_points(name: str, values: object) -> Array:
    """Return the user's argument of this name as floats, and refuse more than one dimension."""
    points = np.asarray(values, dtype=float)
    if points.ndim > 1:
        raise ValueError(f"`{name}` has shape {points.shape}; it must be a number or one-dimensional.")
    return points


def _fill_by_part(index: Array, evaluate: Callable[[int, Array], Array], out: Array) -> Array:
    """Fill and return `out`, whose column j belongs to the part `index[j]` of the solution.

    ``evaluate(part, columns)`` is called once for each part. A column with a negative index is left alone.
    """
    order = np.argsort(index, kind="stable")
    parts, starts = np.unique(index[order], return_index=True)
    with np.errstate(all="ignore"):
        for part, columns in zip(parts, np.split(order, starts[1:]), strict=False):
            if part >= 0:
                out[:, columns] = evaluate(part, columns)
    return out


class _Constant(DenseOutput):
    """The dense output of a state that does not change."""

    def __init__(self, x: float, y: Array) -> None:
        super().__init__(x, x)
        self._y = y

    def _call_impl(self, t: Array) -> Array:
        return np.multiply.outer(self._y, np.ones(t.shape))


def standstill(x: float, xi: float, y: Array) -> Interpolant:
    """Return an interpolant of no length at (x, y), for a solution that took no step."""
    frame = Frame(start=Position(x, 0.0), direction=1.0, xi_range=(xi, xi), is_complex=False)
    return ReferenceInterpolant(InX(_Constant(x, y), 1.0), x, x, frame)


class ByDistance:
    """The segment that ends at a singularity, as a function of the distance s to x*.

    Its *parts* are its steps, counted back from the singular end, and then its tail. `starts` holds the s at which each
    step begins, and `length` the s of the segment's start.
    """

    def __init__(self, interpolants: Sequence[Interpolant], singular: SingularPoint) -> None:
        self._steps = [step for step in reversed(interpolants) if not isinstance(step.curve, SingularPoint)]
        self._singular = singular
        self._is_complex = interpolants[0].frame.is_complex
        # Summed from the singular end, so that the short steps keep their digits.
        self.starts: Array = singular.s + np.cumsum([step.distance(step.last) for step in self._steps])
        self.length = float(self.starts[-1])

    def part(self, s: Each) -> Each:
        """Return the index of the part that holds each s."""
        tail = len(self._steps)
        step = np.minimum(self.starts.searchsorted(s), tail - 1)
        return np.where(s > self._singular.s, step, tail)

    def at(self, s: Each, part: int | None = None) -> Array:
        """Return the state at one s, or at several that lie in the given part."""
        if part is None:
            part = int(self.part(s))
        if part < len(self._steps):
            step = self._steps[part]
            return step.state(step.locate(self.starts[part] - s))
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
        x_stars: Sequence[float],
        stepper: type[OdeSolver] | None,
    ) -> None:
        """Join the steps of a solution that ends at `end`, and whose singular points are `x_stars`.

        If the last of those ends the solution, `approach` holds the steps of the last segment and its singularity.
        `stepper` is that of a reference solve, which decides the step that serves an x where two meet.
        """
        first, last = interpolants[0], interpolants[-1]
        self._direction = first.frame.direction
        self._x_stars = x_stars
        self._approach = None if approach is None else ByDistance(*approach)
        self._y0 = first.state(first.first)
        # An interpolant serves the floats that lie in it, and those too short to hold one serve none.
        breaks = [float(first.frame.start.x)]
        serving: list[DenseOutput] = []
        step_ends = [*(step.frame.start for step in interpolants[1:]), end]
        for step, (x, beyond) in zip(interpolants, step_ends, strict=True):
            last_float = float(x) if beyond >= 0 else float(np.nextafter(x, -self._direction * np.inf))
            if self._direction * (last_float - breaks[-1]) > 0:
                breaks.append(last_float)
                serving.append(step)
        if not serving:
            breaks = breaks * 2
            serving = [first]
        super().__init__(breaks, serving, *later_segment(stepper))
        self._last_break = breaks[-1]
        # An event may end the solution between two floats, which are far apart so near a singularity.
        self._end = None if isinstance(last, ReferenceInterpolant) else (end.x, last.state(last.last))

    @overload  # type: ignore[override]
    def __call__(self, t: Real) -> Vector[Scalar]: ...
    @overload
    def __call__(self, t: RealArray) -> Matrix[Scalar]: ...
    def __call__(self, t: Any) -> Any:
        """Return y at x = `t`: shape (n,) for a number, and (n, m) for m of them."""
        x = _as_points("t", t)
        with np.errstate(all="ignore"):
            y = self._at(x)
        if not self._x_stars:
            return y
        is_singular = np.isin(x, self._x_stars)
        return np.where(is_singular[..., None], np.nan, y.T).T

    def _at(self, x: Array) -> Array:
        """Return y at x from the interpolants, or from the law between the last of them and x*."""
        interpolated: Any = super().__call__
        y: Array
        if self._approach is None:
            y = interpolated(x) if x.size else self._nan_states(0)
            if self._end is None:
                return y
            end_x, end_y = self._end
            return np.where(x[..., None] == end_x, end_y, y.T).T
        xs = np.atleast_1d(x)
        x_star = self._x_stars[-1]
        y = self._nan_states(x.size)
        before_x_star = self._direction * (x_star - xs) > 0
        in_steps = before_x_star & (self._direction * (self._last_break - xs) >= 0)
        if in_steps.any():
            y[:, in_steps] = interpolated(xs[in_steps])
        past_steps = before_x_star & ~in_steps
        if past_steps.any():
            y[:, past_steps] = self.before_singularity(abs(x_star - xs[past_steps]))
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
        given = _as_points("s", s)
        distances = np.atleast_1d(given)
        has_earlier_singularity = len(self._x_stars) > 1
        slack = 0.0 if has_earlier_singularity else START_DISTANCE_SLACK
        before_segment = distances > approach.length * (1 + slack)
        index = np.where((distances > 0) & ~before_segment, approach.part(distances), -1)
        y = self._nan_states(len(distances))
        _fill_by_part(index, lambda part, columns: approach.at(distances[columns], part), y)
        if has_earlier_singularity:  # so far from the last x*, x itself is accurate enough
            x_star = self._x_stars[-1]
            in_earlier_segment = before_segment & (distances <= abs(x_star - self.ts[0]))
            y[:, in_earlier_segment] = self(x_star - self._direction * distances[in_earlier_segment])
        return y if given.ndim else y[:, 0]

    def _nan_states(self, count: int) -> Array:
        return np.full((len(self._y0), count), np.nan, self._y0.dtype)


class ParametricSolution(Generic[Scalar]):
    """The ``parametric_sol`` of a `BlowupResult`: x and y as functions of xi, and NaN outside its range."""

    def __init__(self, interpolants: Sequence[Interpolant]) -> None:
        first = interpolants[0]
        self._steps = [step for step in interpolants if not np.isnan(step.frame.xi_range[1])] or [first]
        self._y0 = first.state(first.first)
        xi = np.array([first.frame.xi_range[0], *(step.frame.xi_range[1] for step in self._steps)])
        # With this sign xi rises, as a search needs.
        self._sign = -1.0 if xi[-1] < xi[0] else 1.0
        self._breaks = self._sign * xi

    @overload
    def __call__(self, xi: Real) -> tuple[float, Vector[Scalar]]: ...
    @overload
    def __call__(self, xi: RealArray) -> tuple[Reals, Matrix[Scalar]]: ...
    def __call__(self, xi: Any) -> Any:
        """Return x and y: a number and shape (n,) for a number, and shapes (m,) and (n, m) for m of them."""
        given = _as_points("xi", xi)
        xi = np.atleast_1d(given)
        rising, breaks = self._sign * xi, self._breaks
        slack = 4 * EPS * abs(breaks[[0, -1]])
        in_range = (breaks[0] - slack[0] <= rising) & (rising <= breaks[-1] + slack[1])
        index = np.where(in_range, breaks[1:-1].searchsorted(rising), -1)

        def evaluate(i: int, columns: Array) -> Array:
            step = self._steps[i]
            u = step.u_at_xi(xi[columns])
            return np.vstack([step.x_at(u), step.state(u)])

        stacked = _fill_by_part(index, evaluate, np.full((1 + len(self._y0), len(xi)), np.nan, self._y0.dtype))
        x, y = stacked[0].real, stacked[1:]
        return (x, y) if given.ndim else (float(x[0]), y[:, 0])
