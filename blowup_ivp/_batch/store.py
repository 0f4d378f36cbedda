"""The output of the members of a family: their points of `t_eval`, and the state of their events."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._common.arrays import Array
from .._common.each import Each
from .._output.collector import boundary_accuracy
from .._output.event_log import TREND_BASE
from .._output.events import limit_and_direction, reset_of
from .events import FamilyEvent
from .family import Family

Hits: TypeAlias = tuple[Array, Array, Array]
"""Occurrences of one event: the members, x, and y as columns."""


class Store:
    """For one solution of each member, through all of its pieces. States are the user's unless called real."""

    def __init__(self, family: Family, t_eval: Array | None, events: Sequence[FamilyEvent], rtol: float) -> None:
        k, shape = len(family), (len(events), len(family))
        self.family, self.events = family, events
        self.rules = [limit_and_direction(event.given) for event in events]
        self.watched = [i for i, event in enumerate(events) if event.is_watched]
        self.resetting = [i for i in self.watched if reset_of(events[i].given) is not None]
        self.points = np.empty(0) if t_eval is None else family.span.direction * t_eval.astype(float)  # rising
        self.y_eval = np.full((len(family.y0), k, len(self.points)), np.nan, family.y0.dtype)
        self.served = np.zeros(k, np.intp)
        self.hits: list[list[Hits]] = [[] for _ in events]
        self.counts, self.last_hit = np.zeros(shape, np.intp), np.full(shape, math.inf)
        self.at_x_star, self.values = np.ones(shape, bool), np.ones(shape)
        self.origin = np.empty(k)  # of the present piece
        # For an event that a piece begins on the zero of, until it has left that: as in a `Departure`; else NaN.
        self.noise, self.clearance = np.full(shape, np.nan), np.full(shape, np.nan)
        # For the events' trends: x and their values at two earlier points, so far apart that one is always far enough.
        self.trend_share = TREND_BASE * boundary_accuracy(rtol)
        self.earlier = np.empty((2, 1 + len(events), k))
        self.doubtful = np.zeros(k, bool)  # whether a member has met what only the single solver deals with

    def begin(self, members: Array, x: Array, y: Array) -> None:
        """Start a piece."""
        self.origin[members], self.noise[:, members], self.clearance[:, members] = x, np.nan, np.nan
        for i in self.watched:
            self.values[i, members], self.at_x_star[i, members] = self.evaluate(i, members, x, y), False
        self.earlier[..., members] = np.vstack([x, self.values[:, members]])

    def evaluate(self, i: int, members: Array, x: Each, y: Array) -> Array:
        return self.events[i].values(np.asarray(x), y, tuple(p[members] for p in self.family.params), self.family.args)

    def record(self, i: int, members: Array, x: Each, y: Array) -> None:
        """Occurrences of an event, with real states."""
        self.hits[i].append((members, np.asarray(x), self.family.native(y)))
        self.counts[i, members] += 1
        self.last_hit[i, members] = x

    def stops_at_next(self, i: int, members: Array) -> Array:
        """Whether the next occurrence ends the piece."""
        stops: Array = (self.counts[i, members] + 1 >= self.rules[i][0]) | (i in self.resetting)
        return stops

    def has_terminal_event(self, members: Array) -> Array:
        limits = np.array([limit for limit, _ in self.rules]).reshape(-1, 1)
        return np.asarray((self.counts[:, members] >= limits).any(axis=0))

    def take_points(self, members: Array, due: Array) -> tuple[Array, Array]:
        """The points not yet served among each member's first `due`: their places in `members`, and in `points`."""
        served = self.served[members]
        counts = np.maximum(due - served, 0)
        each = np.arange(len(counts)).repeat(counts)
        self.served[members] = served + counts
        return each, np.arange(len(each)) + (served - (counts.cumsum() - counts))[each]


def padded(hits: list[Hits], states: Array) -> tuple[Array, Array]:
    """x of shape (k, c) and y of shape (k, c, n), for members whose `states` have the shape (n, k)."""
    n, k = states.shape
    none: Hits = (np.empty(0, np.intp), np.empty(0), np.empty((n, 0), states.dtype))
    members, x, y = (np.concatenate(parts, -1) for parts in zip(none, *hits, strict=True))
    counts, order = np.bincount(members, minlength=k), np.argsort(members, kind="stable")
    places = members[order], np.arange(len(members)) - (counts.cumsum() - counts).repeat(counts)
    xs = np.full((k, counts.max(initial=0)), np.nan)
    ys = np.full((*xs.shape, n), np.nan, states.dtype)
    xs[places], ys[places] = x[order], y[:, order].T
    return xs, ys
