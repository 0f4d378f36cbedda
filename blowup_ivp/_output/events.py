"""Events: the two public constructors, and their detection along a solution."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np
from scipy.optimize import brentq

from .._common.arrays import EPS, Array
from .._problem.problem import Problem, first_call, rejects_step
from .interpolants import Interpolant, PlainInterpolant

# A finite limit is known to about this share of itself.
LIMIT_ROUNDING = 1e-13


@dataclass(frozen=True)
class Event:
    """A function with the two attributes that solve_ivp reads from an event."""

    fn: Callable[..., SupportsFloat]
    terminal: bool | int
    direction: float

    def __call__(self, x: float, y: Any, /, *args: Any) -> float:
        return _scalar(self.fn(x, y, *args))


class BlowupEvent:
    """Marks the entry of ``t_events`` that receives x*. As a function it never changes sign."""

    terminal = True
    direction = 0.0

    def __call__(self, x: float, y: Any, /, *args: Any) -> float:
        return 1.0


def event(fn: Callable[..., SupportsFloat], terminal: bool | int = False, direction: float = 0) -> Event:
    """Make an event without setting attributes on a function, which type checkers reject.

    Parameters
    ----------
    fn : callable
        ``fn(x, y, *args)``, with ``y`` of shape (n,), gives a scalar. The event is at its zeros.
    terminal : bool or int, optional
        Stop at the first occurrence if True, or at that occurrence if a positive integer.
    direction : float, optional
        Count only rising zeros if positive, or falling ones if negative, along the direction of travel.

    Returns
    -------
    callable
        An event for `solve_blowup_ivp` or for ``solve_ivp``.

    Examples
    --------
    >>> from blowup_ivp import event, solve_blowup_ivp
    >>> ten = event(lambda x, y: y[0] - 10, terminal=True)
    >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], events=ten, rtol=1e-8)
    >>> print(result.outcome, result.t_events[0].round(6))
    event [0.9]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function fn(x, y, *args), not {fn!r}.")
    made = Event(fn, terminal, direction)
    _limit_and_direction(made)
    return made


def blowup_event() -> BlowupEvent:
    """Make an event that occurs at the singular point, in place of a hand-made threshold.

    Returns
    -------
    callable
        Put it in ``events``. After a blow-up or a quench, its entry of ``t_events`` holds ``x_star``,
        shape (1,), and its entry of ``y_events`` holds ``y_star``, shape (1, n). Otherwise both are empty.

    Examples
    --------
    >>> from blowup_ivp import blowup_event, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [4.0], events=blowup_event())
    >>> print(result.t_events[0].round(9))
    [0.25]
    """
    return BlowupEvent()


def _limit_and_direction(fn: Any) -> tuple[float, float]:
    terminal, direction = getattr(fn, "terminal", None) or 0, getattr(fn, "direction", 0)
    if not (
        isinstance(terminal, numbers.Real | np.bool_) and float(terminal) >= 0 and float(terminal) % 1 == 0
    ):
        raise ValueError(
            f"The `terminal` attribute of an event in `events` is {terminal!r}; "
            "it must be a boolean or a positive integer."
        )
    if not isinstance(direction, numbers.Real) or math.isnan(direction):
        raise ValueError(f"The `direction` of an event in `events` is {direction!r}; use -1, 0 or 1.")
    return float(terminal) or math.inf, float(direction)


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise TypeError(f"An event in `events` returned {value!r}; it must return one real number.")
    return float(array.item())


class EventLog:
    """The events met so far on one pass, found by solve_ivp's rules."""

    def __init__(self, functions: Sequence[Callable[..., Any]], problem: Problem) -> None:
        self._functions, self._args = functions, problem.args
        self._rules = [_limit_and_direction(fn) for fn in functions]
        self._x0 = problem.span.start
        self.values = [
            _scalar(first_call("events", fn, self._x0, problem.y0, self._args)) for fn in functions
        ]
        self.found: list[list[tuple[float, Array]]] = [[] for _ in functions]
        self.at_x_star = {i for i, fn in enumerate(functions) if isinstance(fn, BlowupEvent)}
        self.watching = len(self.at_x_star) < len(functions)

    def crossed(self, x: float, y: Array) -> list[tuple[int, float]]:
        """Move to the end of a step. Gives each event that changed sign, with its value before."""
        before, self.values = self.values, [self._value(fn, x, y) for fn in self._functions]
        return [
            (i, old)
            for i, (old, new, (_, direction)) in enumerate(zip(before, self.values, self._rules, strict=True))
            if ((old <= 0 <= new and direction >= 0) or (old >= 0 >= new and direction <= 0))
            and i not in self.at_x_star
        ]

    def record(self, crossed: list[tuple[int, float]], piece: Interpolant) -> float | None:
        """Locate the crossings in a piece. Gives the u of a terminal one, if there is one."""
        # solve_ivp counts a zero on a step's end twice. Where x has stalled, x - c would fire for ever.
        repeats = isinstance(piece, PlainInterpolant) or piece.start == (self._x0, 0.0)
        roots = [(self._root(self._functions[i], piece), i) for i, old in crossed if old or repeats]
        for u, i in sorted(roots, key=lambda root: abs(root[0] - piece.first)):
            self.found[i].append((piece.x_at(u), piece.state(u)))
            if len(self.found[i]) >= self._rules[i][0]:
                return u
        return None

    def note_limit(self, x_star: float, y_star: Array) -> None:
        """Find the events that reach zero only at x*, as a touchdown at y = 0 does."""
        nudged = y_star * (1 + LIMIT_ROUNDING * np.cos(np.arange(len(y_star))))
        for i, (fn, last, (_, direction)) in enumerate(
            zip(self._functions, self.values, self._rules, strict=True)
        ):
            value = self._value(fn, x_star, y_star)
            vanishes = value == 0 or abs(value) <= abs(self._value(fn, x_star, nudged) - value) < math.inf
            if vanishes and abs(last) > 0 and direction * last <= 0:
                self.at_x_star = self.at_x_star | {i}

    def arrays(self, x_star: float | None, y_star: Array | None) -> tuple[list[Array], list[Array]]:
        """``t_events`` and ``y_events``."""
        singular = [] if x_star is None or y_star is None else [(x_star, y_star)]
        found = [hits + singular * (i in self.at_x_star) for i, hits in enumerate(self.found)]
        xs = [np.array([x for x, _ in hits]) for hits in found]
        return xs, [np.array([y for _, y in hits]) for hits in found]

    def _value(self, fn: Callable[..., Any], x: float, y: Array) -> float:
        try:
            return _scalar(fn(x, y, *self._args))
        except Exception as error:
            # We visit states far larger than solve_ivp ever reaches.
            if rejects_step(error, y):
                return math.nan
            raise

    def _root(self, fn: Callable[..., Any], piece: Interpolant) -> float:
        def along(u: float) -> float:
            return self._value(fn, piece.x_at(u), piece.state(u))

        first, last = along(piece.first), along(piece.last)
        if not np.sign(first) * np.sign(last) <= 0:  # the interpolant rounds differently from the step
            return piece.first if abs(first) < abs(last) else piece.last
        return brentq(along, piece.first, piece.last, xtol=piece.root_tolerance(), rtol=4 * EPS, disp=False)
