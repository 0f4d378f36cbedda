"""Take the members of a family past their singular starts, all at once."""

import math
from dataclasses import replace

import numpy as np

from .._common.arrays import Array, as_real
from .._problem.options import Options, Tolerance
from .._problem.span import Span
from .._starts.search import TIGHTER, Finding, Starts, find_starts
from .family import Family
from .slopes import FamilySlopes
from .store import Store

STARTED = " The start is a singular point, and this is the one solution that leaves it."
# A start that is taken here has at most this share of a run's tolerance as its error, and so of its error bar.
ERROR_SHARE = math.sqrt(TIGHTER)
# One that passes the end of the span is sought again within a length that is this many times shorter.
SHORTENING = 64.0


def leave_starts(
    family: Family, options: Options, tolerance: Tolerance, store: Store, members: Array
) -> tuple[Array, Array, Array]:
    """For `members` of the store, whose pieces have begun: x and y where each start ends, and the calls that it took.

    One that is inaccurate, or that no single solution leaves, or that may hold an event, is marked as doubtful.
    """
    x, y, calls = family.x0, family.y0.copy(), np.zeros(len(family), np.int64)
    span, before = store.family.span, store.values[:, members]
    options, waiting = replace(options, tolerance=tolerance, tolerance_given=True), np.arange(len(family))
    is_first, length = bool((x == span.start).all()), abs(span.end - span.start)
    while len(waiting):
        # After a reset each member measures x from its own start, which must end within the span.
        local = span if is_first else Span(0.0, span.direction * length)
        part, offset = family.subset(waiting), x[waiting] - local.start
        found, spent = _find(part, local, offset, span, options)
        calls[waiting] += spent
        is_good = (found.finding == Finding.ONE) & (found.error <= ERROR_SHARE * tolerance.rtol * found.size).all(
            axis=1
        )
        fits = is_good & (found.t < abs(span.end - x[waiting]))
        _serve_points(store, members[waiting], x[waiting], found, fits)
        x[waiting[fits]], y[:, waiting[fits]] = (offset + found.x)[fits], family.native(found.y.T[:, fits])
        store.doubtful[members[waiting[~is_good]]] = True
        waiting, length = waiting[is_good & ~fits], length / SHORTENING
    store.begin(members, x, y)
    store.doubtful[members] |= ~(before * store.values[:, members] > 0).all(axis=0)
    return x, y, calls


def _find(family: Family, local: Span, offset: Array, span: Span, options: Options) -> tuple[Starts, Array]:
    calls = np.zeros(len(family), np.int64)

    def slopes(members: Array, x: Array, y: Array) -> Array:
        np.add.at(calls, members, 1)
        return FamilySlopes(family.subset(members))(np.clip(offset[members] + x, *span.bounds), y.T).T

    options = replace(options, tolerance=replace(options.tolerance, atol=options.tolerance.atol.ravel()))
    return find_starts(slopes, local, as_real(family.y0).T, options), calls


def _serve_points(store: Store, members: Array, x0: Array, found: Starts, wanted: Array) -> None:
    if not len(store.points):
        return
    origin = store.family.span.direction * x0
    each, index = store.take_points(members, wanted * store.points.searchsorted(origin + found.t))
    t, y0 = store.points[index] - origin[each], found.equation.y0[each]
    y, base = np.where(t[:, None] <= 0, y0, np.nan), np.where(np.isinf(y0), 0.0, y0)
    for whose, step in found.steps:  # each overwrites from its own first node on
        row = np.full(len(members), -1)
        row[whose] = np.arange(len(whose))
        some = np.flatnonzero((row[each] >= 0) & (t > 0))
        some = some if step.is_first else some[t[some] >= step.t[row[each[some]], 0]]
        part = step.take(row[each[some]])
        y[some] = base[some] + part.interpolate(t[some, None], part.u)[:, 0]
    store.y_eval[:, members[each], index] = store.family.native(y.T)
