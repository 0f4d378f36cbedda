"""Take the members of a family past their singular starts, all at once.

`chain` calls `leave_starts` for the members that have no finite state or slope where a segment begins. The search
itself is that of a single solve, `_starts.search`.
"""

import math
from dataclasses import replace

import numpy as np

from .._common.arrays import Array, as_real
from .._problem.options import Options, Tolerance
from .._problem.span import Span
from .._starts.search import START_RTOL_FACTOR, Finding, Starts, find_starts
from .family import Family
from .output import Store
from .slopes import FamilySlopes

SINGULAR_START_NOTE = " The start is a singular point, and this is the one solution that leaves it."
# A start that is taken here has at most this share of a run's tolerance as its error, and so of its error bar.
START_ERROR_SHARE = math.sqrt(START_RTOL_FACTOR)
# A start that passes the end of the span is sought again within a length that is this many times shorter.
START_LENGTH_DIVISOR = 64.0


def leave_starts(
    family: Family, options: Options, tolerance: Tolerance, store: Store, members: Array
) -> tuple[Array, Array, Array]:
    """Return x and y at a regular point past each singular start, and the calls of `fun` that each took.

    `members` are the places of the family's members in the store, where their segments have begun. A member needs
    fallback if its start is inaccurate, if no single solution leaves it, or if it may hold an event.
    """
    x, y = family.x0, family.y0.copy()
    calls = np.zeros(len(family), np.int64)
    span = store.family.span
    events_before = store.values(members)
    options = replace(options, tolerance=tolerance, tolerance_given=True)
    is_first = bool((x == span.start).all())
    length = abs(span.end - span.start)
    waiting = np.arange(len(family))
    while len(waiting):
        # After a reset each member measures x from its own start, which must end within the span.
        local = span if is_first else Span(0.0, span.direction * length)
        offset = x[waiting] - local.start
        found, spent = _find_starts(family.subset(waiting), local, offset, span, options)
        calls[waiting] += spent
        is_accurate = (found.error <= START_ERROR_SHARE * tolerance.rtol * found.size).all(axis=1)
        is_good = (found.finding == Finding.ONE) & is_accurate
        fits = is_good & (found.t < abs(span.end - x[waiting]))
        _serve_points(store, members[waiting], x[waiting], found, fits)
        x[waiting[fits]] = (offset + found.x)[fits]
        y[:, waiting[fits]] = family.native(found.y.T[:, fits])
        store.needs_fallback[members[waiting[~is_good]]] = True
        waiting = waiting[is_good & ~fits]
        length /= START_LENGTH_DIVISOR
    store.begin(members, x, y, is_first)
    store.needs_fallback[members] |= ~(events_before * store.values(members) > 0).all(axis=0)
    return x, y, calls


def _find_starts(family: Family, local: Span, offset: Array, span: Span, options: Options) -> tuple[Starts, Array]:
    """Search for the starts on the span `local`, and return them with each member's calls of `fun`.

    A member's own x is its `offset` plus the local x, and is kept within `span`.
    """
    calls = np.zeros(len(family), np.int64)

    def slopes(members: Array, x: Array, y: Array) -> Array:
        np.add.at(calls, members, 1)
        own_x = np.clip(offset[members] + x, *span.bounds)
        return FamilySlopes(family.subset(members))(own_x, y.T).T  # the search holds its states in rows

    options = replace(options, tolerance=replace(options.tolerance, atol=options.tolerance.atol.ravel()))
    return find_starts(slopes, local, as_real(family.y0).T, options), calls


def _serve_points(store: Store, members: Array, x0: Array, found: Starts, wanted: Array) -> None:
    """Store the solution at the points of `t_eval` that lie within the starts of the `wanted` members."""
    if not len(store.points):
        return
    origin = store.family.span.direction * x0
    # The arrays below have an entry for each pair of a member, its owner, and a point at the distance t from its x0.
    owners, index = store.take_points(members, wanted * store.points.searchsorted(origin + found.t))
    t = store.points[index] - origin[owners]
    y0 = found.equation.y0[owners]
    y = np.where(t[:, None] <= 0, y0, np.nan)
    base = np.where(np.isinf(y0), 0.0, y0)
    for stepped, step in found.steps:  # each overwrites from its own first node on
        row = np.full(len(members), -1)
        row[stepped] = np.arange(len(stepped))
        some = np.flatnonzero((row[owners] >= 0) & (t > 0))
        if not step.is_first:
            some = some[t[some] >= step.t[row[owners[some]], 0]]
        part = step.take(row[owners[some]])
        y[some] = base[some] + part.interpolate(t[some, None], part.u)[:, 0]
    store.y_eval[:, members[owners], index] = store.family.native(y.T)
