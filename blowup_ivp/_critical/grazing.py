"""Find a terminal event that a solve stepped over.

Events are found by a change of sign between steps, so two zeros within one step go unseen. Near the value at which a
solution just reaches an event they always lie so, and the search would locate the step size instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from .._common.arrays import EPS, Array
from .._common.types import Scalar, ScalarFunction
from .._output.event_log import value_at
from .._output.events import BlowupEvent, event_value, limit_and_direction
from .._output.result import BlowupResult

# An accurate step is too short for an event's function to turn twice between this many samples of it.
SAMPLES_PER_STEP = 4


@dataclass(frozen=True)
class Held:
    """An event that keeps the value at its extremum on one side of it, so that no step can miss the other zero."""

    fn: ScalarFunction
    x: float
    value: float
    side: float  # the sign of x - self.x where it is held
    direction: float
    terminal: bool = True

    def __call__(self, x: float, y: Array, /, *args: object) -> float:
        return self.value if self.side * (x - self.x) >= 0 else event_value(self.fn(x, y, *args))


def can_graze(fn: ScalarFunction) -> bool:
    return not isinstance(fn, BlowupEvent) and limit_and_direction(fn)[0] == 1


def held_events(
    result: BlowupResult[Scalar], events: Sequence[ScalarFunction], args: tuple[object, ...]
) -> list[ScalarFunction] | None:
    """The events with which to solve again, if the dense output shows a pair of zeros that the solve missed."""
    sol = result.sol
    assert sol is not None
    ts = np.asarray(sol.ts)
    x = np.interp(np.arange((len(ts) - 1) * SAMPLES_PER_STEP + 1) / SAMPLES_PER_STEP, np.arange(len(ts)), ts)
    states, held = sol(x).T, list(events)

    def along(fn: ScalarFunction, at: float) -> float:
        return value_at(fn, at, sol(at), args)

    for i, fn in enumerate(events):
        if can_graze(fn):
            values = np.array([value_at(fn, at, y, args) for at, y in zip(x, states, strict=True)])
            if (found := _first_crossing_turn(x, values, partial(along, fn))) is not None:
                at, value = found
                direction, onward = limit_and_direction(fn)[1], np.sign(ts[-1] - ts[0])
                held[i] = Held(fn, at, value, onward if direction * value >= 0 else -onward, direction)
    return None if all(new is old for new, old in zip(held, events, strict=True)) else held


def _first_crossing_turn(x: Array, values: Array, along: Callable[[float], float]) -> tuple[float, float] | None:
    """The first extremum whose sign is not that at both ends of its step, and the value there."""
    ends = np.sign(values[::SAMPLES_PER_STEP])
    for step in np.flatnonzero(ends[:-1] * ends[1:] > 0):
        sign, first = ends[step], step * SAMPLES_PER_STEP
        samples = sign * values[first : first + SAMPLES_PER_STEP + 1]
        # Between samples, a smooth function dips below the least of them by less than their second differences.
        if not samples.min() < abs(np.diff(samples, 2)).max():
            continue
        least = int(samples.argmin())
        low, high = x[first + max(least - 1, 0)], x[first + min(least + 1, SAMPLES_PER_STEP)]

        def height(share: float, low: float = low, high: float = high, sign: float = sign) -> float:
            return sign * along(low + share * (high - low))

        turn = minimize_scalar(height, bounds=(0, 1), method="bounded", options={"xatol": EPS**0.5})
        if turn.fun < 0:
            return float(low + turn.x * (high - low)), float(sign * turn.fun)
    return None
