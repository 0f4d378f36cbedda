"""The two public constructors of events, and the functions that read the attributes of any event.

`event_log` uses these to find the occurrences along a run, and `_continuation` to apply the resets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, SupportsFloat, TypeAlias

from .._common.each import Each, Mask
from .._problem.user_functions import real_number


class Departure(NamedTuple):
    """How a solution that starts on an event's zero leaves it. `_continuation.departure` finds that out."""

    side: float  # the sign that the event takes first; 0 if the slope does not say
    noise: float  # values no larger than this are still on the zero
    distance: float  # the distance in x over which the event gets clear of that noise


@dataclass(frozen=True)
class Event:
    """An event function `fn`, with the attributes `terminal` and `direction` that solve_ivp reads from one.

    A run never applies `reset`. `_continuation` gives the run a terminal copy of the event, applies the reset when the
    run has stopped, and gives the next run a copy with a `departure` if the new state is still on the zero.
    """

    fn: Callable[..., SupportsFloat]
    terminal: bool | int
    direction: float
    reset: Callable[..., object] | None = None
    departure: Departure | None = None
    may_recur: bool = False  # whether it may have several zeros in a step, as one that keeps time has
    may_graze: bool = False  # whether every step is searched for a pair of zeros; with a `reset`, the likely ones are

    def __call__(self, x: float, y: object, /, *args: object) -> float:
        return event_value(self.fn(x, y, *args))


@dataclass(frozen=True, eq=False)
class BlowupEvent:
    """The event that occurs at each singular point. As a function it never changes sign.

    It only marks the entry of ``t_events`` that receives each x*, and tells `_continuation` whether to go on.
    """

    terminal: bool | int = True
    reset: Callable[..., object] | None = None
    direction: float = 0.0
    marks_singularities: ClassVar[bool] = True

    def __call__(self, x: float, y: object, /, *args: object) -> float:
        return 1.0


# Both constructors declare this union. Given a list of different classes or functions, mypy infers their common
# base, `object`, which is no event; if one item is a union, it infers the union of them all.
EitherEvent: TypeAlias = Event | BlowupEvent


def event(
    fn: Callable[..., SupportsFloat],
    terminal: bool | int = False,
    direction: float = 0,
    reset: Callable[..., object] | None = None,
) -> EitherEvent:
    """Make an event, which may stop the solve or reset its state.

    This needs no attributes set on a function, which type checkers reject.

    Parameters
    ----------
    fn : callable
        ``fn(x, y, *args)``, with ``y`` of shape (n,), gives a scalar. The event is at its zeros.
    terminal : bool or int, optional
        Stop at the first occurrence if True, or at that occurrence if a positive integer. The default is False.
    direction : float, optional
        Count only rising zeros if positive, or falling ones if negative, along the direction of travel.
        The default, 0, counts both.
    reset : callable, optional
        Go on from each occurrence with the state ``reset(x, y, *args)``, of shape (n,). ``y_events``
        holds the state before it. A state that is left on the zero does not count again at once. It is
        called once at each, so it may keep a log. The default, None, leaves the state alone.

    Returns
    -------
    callable
        An event for `solve_blowup_ivp` or for ``solve_ivp``, which ignores `reset`.

    Examples
    --------
    >>> from blowup_ivp import event, solve_blowup_ivp
    >>> ten = event(lambda x, y: y[0] - 10, terminal=True)
    >>> result = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0], events=ten, rtol=1e-8)
    >>> print(result.outcome, result.t_events[0].round(6))
    event [0.9]

    A ball that keeps half of its speed at each bounce:

    >>> floor = event(lambda x, y: y[0], reset=lambda x, y: [0, -y[1] / 2])
    >>> print(solve_blowup_ivp(lambda x, y: [y[1], -2], (0, 2.6), [1, 0], events=floor).t_events[0].round(6))
    [1.  2.  2.5]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function fn(x, y, *args), not {fn!r}.")
    if not (reset is None or callable(reset)):
        raise TypeError(f"`reset` is {reset!r}; it must be a function reset(x, y, *args) that gives the new state.")
    made = Event(fn, terminal, direction, reset)
    limit_and_direction(made)
    return made


def blowup_event(terminal: bool | int | None = None, reset: Callable[..., object] | None = None) -> EitherEvent:
    """Make an event that occurs at each singular point, and says whether to go on past it.

    Parameters
    ----------
    terminal : bool or int, optional
        True ends the solve at the first singularity, and a positive integer at that one. False goes on
        through every pole, by a detour in complex x, so `fun` must then be analytic and take complex
        values. The default is True, or False if `reset` is given.
    reset : callable, optional
        Go on from each x* with the state ``reset(x_star, y_star, *args)``, of shape (n,). It is called once at
        each, so it may keep a log. The default, None, passes only poles.

    Returns
    -------
    callable
        Put it in ``events``. For k singularities, its entry of ``t_events`` holds each x*, shape (k,),
        and its entry of ``y_events`` each ``y_star``, shape (k, n).

    Examples
    --------
    >>> from blowup_ivp import blowup_event, solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 6), [0.0], events=blowup_event(terminal=False))
    >>> print(result.outcome, result.t_events[0].round(7))
    completed [1.5707963 4.712389 ]
    """
    if not (reset is None or callable(reset)):
        raise TypeError(f"`reset` is {reset!r}; it must be a function reset(x_star, y_star, *args).")
    made = BlowupEvent(reset is None if terminal is None else terminal, reset)
    limit_and_direction(made)
    return made


def limit_and_direction(fn: object) -> tuple[float, float]:
    """Return the number of the occurrence at which an event stops the solve, or inf, and the event's direction.

    Raise ValueError if either attribute is invalid. The constructors call this for that check alone.
    """
    given_terminal = getattr(fn, "terminal", None)
    given_direction = getattr(fn, "direction", None)
    terminal = 0.0 if given_terminal is None else real_number(given_terminal)
    direction = 0.0 if given_direction is None else real_number(given_direction)
    if terminal is None or not (terminal >= 0 and terminal % 1 == 0):
        raise ValueError(
            f"The `terminal` attribute of an event in `events` is {given_terminal!r}; "
            "it must be a boolean or a positive integer."
        )
    if direction is None or math.isnan(direction):
        raise ValueError(f"The `direction` of an event in `events` is {given_direction!r}; use -1, 0 or 1.")
    return terminal or math.inf, direction


def reset_of(fn: object) -> Callable[..., object] | None:
    """Return the reset of one of our events, or None. An attribute `reset` on a user's function means nothing."""
    return fn.reset if isinstance(fn, Event | BlowupEvent) else None


def goes_on(fn: object) -> bool:
    """Return whether this event can make the solve start a new segment: past a singularity, or from a reset."""
    return (isinstance(fn, BlowupEvent) or reset_of(fn) is not None) and limit_and_direction(fn)[0] > 1


def changes_sign(old: Each, new: Each, direction: float) -> Mask:
    """Return whether an event crosses zero in its direction, by solve_ivp's rule: zero counts for both signs."""
    return ((old <= 0) & (new >= 0) & (direction >= 0)) | ((old >= 0) & (new <= 0) & (direction <= 0))


def event_value(returned: object) -> float:
    """Return what an event function returned as a float, or raise TypeError if it is not one real number."""
    value = real_number(returned)
    if value is None:
        raise TypeError(f"An event in `events` returned {returned!r}; it must return one real number.")
    return value
