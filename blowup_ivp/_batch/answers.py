"""Collect the answers of a batch, and turn them into the `BlowupBatchResult` that the user gets.

The vectorized solver and the fallback solver write into the `Answers` of their chunk, and `solve_blowup_batch` joins
those.
"""

import math
from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, Array
from .._common.each import Each
from .._common.members import select
from .._common.outcome import Outcome, status_of
from .._common.types import Scalar
from .._output import messages
from .._output.ending import OUTCOMES as OUTCOME_OF_CAUSE
from .._output.ending import Cause
from .._output.result import summary
from .family import Family
from .loop import RunEnd
from .output import Store, padded_hits
from .watch import Hits

# `Answers` holds each outcome as its place in this list.
OUTCOME_LIST = list(Outcome)
# The fields that only a singular member has.
LAW_FIELDS = "x_star", "x_star_error", "y_star", "exponent", "amplitude"


@dataclass(repr=False, eq=False)
class BlowupBatchResult(Generic[Scalar]):
    """What `solve_blowup_batch` returns, for members in an array of shape K with n components each.

    Attributes
    ----------
    outcome : ndarray of str, shape K
        The value of each member's `Outcome`, so that ``outcome == "blowup"`` is a mask.
    x_star, x_star_error : ndarray, shape K
        The singular points and their error estimates; NaN where there is none.
    message : ndarray of str objects, shape K
        What happened, and what to do.
    status, success : ndarray, shape K
        As in `BlowupResult`.
    x : ndarray, shape K
        The last x that each member reached.
    y : ndarray, shape (n, *K)
        Its state there, which is finite unless it is a start that was not.
    y_star, exponent, amplitude : ndarray, shape (n, *K)
        As in `BlowupResult`; NaN where there is none.
    y_eval : ndarray, shape (n, *K, m), or None
        The solution at the m points of ``t_eval``; NaN past each member's end.
    t_events, y_events : list of ndarray, or None
        For each event, shapes (*K, c) and (*K, c, n), padded with NaN to the most occurrences c.
    single_solves : int
        How many members were solved one at a time: all of a small batch, and in a large one those that fail,
        leave a doubt or take far longer than the rest.
    nfev : ndarray of int, shape K
        How often `fun` was evaluated for each member. One vectorized call counts for each of its columns.
    checked_to : ndarray, shape K
        As in `BlowupResult`.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_batch
    >>> result = solve_blowup_batch(lambda x, y: y**2, (0, 1), [[-1.0, 4.0]])
    >>> print(result.outcome, result.x_star.round(9), result.x.round(9))
    ['completed' 'blowup'] [ nan 0.25] [1.   0.25]
    """

    outcome: NDArray[np.str_]
    x_star: NDArray[np.float64]
    x_star_error: NDArray[np.float64]
    message: NDArray[np.object_]
    status: NDArray[np.int8]
    success: NDArray[np.bool_]
    x: NDArray[np.float64]
    y: NDArray[Scalar]
    y_star: NDArray[Scalar]
    exponent: NDArray[np.float64]
    amplitude: NDArray[Scalar]
    y_eval: NDArray[Scalar] | None
    t_events: list[NDArray[np.float64]] | None
    y_events: list[NDArray[Scalar]] | None
    single_solves: int
    nfev: NDArray[np.int64]
    checked_to: NDArray[np.float64]

    def __repr__(self) -> str:
        asked_for: list[str] = [name for name in ("y_eval", "t_events") if vars(self).get(name) is not None]
        return summary(vars(self), ["outcome", "x_star", "x_star_error", "x", "y", *asked_for, "single_solves"])


class Answers:
    """The fields of a `BlowupBatchResult` for the k members of a family, which lie along the last axis.

    Every member begins as a failure at its start. There is room for this many `points` of `t_eval`, and for this many
    `events`.
    """

    _FIELDS = (*LAW_FIELDS, "outcome", "message", "x", "y", "nfev", "checked_to", "is_single")

    def __init__(self, family: Family, points: int, events: int) -> None:
        shape, dtype, k = family.y0.shape, family.y0.dtype, len(family)
        self.outcome = np.full(k, OUTCOME_LIST.index(Outcome.FAILED), np.int8)
        self.message = np.empty(k, object)
        self.x_star, self.x_star_error = np.full(k, np.nan), np.full(k, np.nan)
        self.x, self.y = np.full(k, family.span.start), np.array(family.y0, order="C")
        self.y_star, self.amplitude = np.full(shape, np.nan, dtype), np.full(shape, np.nan, dtype)
        self.exponent = np.full(shape, np.nan)
        self.is_single = np.zeros(k, bool)  # whether the fallback solver took the member
        self.nfev = np.zeros(k, np.int64)
        self.checked_to = self.x.copy()
        self.y_eval = np.full((*shape, points), np.nan, dtype)
        self.hits: list[list[Hits]] = [[] for _ in range(events)]  # by event, and in order for each member

    def insert(self, start: int, part: "Answers") -> None:
        """Copy in the answers of a chunk, whose first member has the index `start`."""
        members = slice(start, start + len(part.x))
        for name in self._FIELDS:
            getattr(self, name)[..., members] = getattr(part, name)
        self.y_eval[:, members] = part.y_eval
        for hits, more in zip(self.hits, part.hits, strict=True):
            hits += [(start + index, x, y) for index, x, y in more]

    def result(
        self, shape: tuple[int, ...], has_points: bool, has_events: bool
    ) -> BlowupBatchResult[np.float64] | BlowupBatchResult[np.complex128]:
        """Return the user's result, with the members arranged in the given `shape`."""
        n = len(self.y)
        found = [padded_hits(hits, self.y) for hits in self.hits]
        status = np.array([status_of(outcome) for outcome in OUTCOME_LIST], np.int8)[self.outcome]
        fields = {name: getattr(self, name) for name in self._FIELDS if name != "is_single"}
        fields.update(
            outcome=np.array([outcome.value for outcome in OUTCOME_LIST])[self.outcome],
            status=status,
            success=status >= 0,
        )
        return BlowupBatchResult(
            **{name: values.reshape((*values.shape[:-1], *shape)) for name, values in fields.items()},
            y_eval=self.y_eval.reshape(n, *shape, self.y_eval.shape[-1]) if has_points else None,
            t_events=[x.reshape((*shape, *x.shape[1:])) for x, _ in found] if has_events else None,
            y_events=[y.reshape((*shape, *y.shape[1:])) for _, y in found] if has_events else None,
            single_solves=int(self.is_single.sum()),
        )

    def fill(self, members: Array, settled: Array, ended: RunEnd, error: Array, store: Store) -> None:
        """Take from a solution of the vectorized solver the answers of the members that it has `settled`.

        `settled`, `ended`, the `error` of x* and the `store` have an entry for each of `members`.
        """
        family, ending = store.family, ended.ending
        for cause, outcome in (OUTCOME_OF_CAUSE | {Cause.NOT_FINITE: Outcome.FAILED}).items():
            some = np.flatnonzero(settled & (ending.cause == cause))
            index = members[some]
            x = np.asarray(ending.position.x)[some]
            self.outcome[index] = OUTCOME_LIST.index(outcome)
            self.x[index] = self.checked_to[index] = x
            self.y[:, index] = family.native(ended.y[:, some])
            if cause == Cause.NOT_FINITE:
                self.message[index] = ended.error_message[some]
            elif cause <= Cause.EVENT:  # these messages do not mention x
                self.message[index] = messages.of(cause, math.nan)
            else:
                self.message[index] = [messages.of(cause, one) for one in x]
        self.y_eval[:, members[settled]] = store.y_eval[:, settled]
        for hits, watch in zip(self.hits, store.events, strict=True):
            for whose, x, y in watch.hits:
                is_kept = settled[whose]
                hits.append((members[whose[is_kept]], x[is_kept], y[:, is_kept]))
        some = np.flatnonzero(settled & (ending.cause == Cause.SINGULAR))
        if len(some) and ending.singular is not None:
            singular = ending.singular if len(some) == len(members) else select(ending.singular, some)
            self._fill_singular(members[some], singular, error[some], family)

    def _fill_singular(self, index: Array, singular: SingularPoint, error: Array, family: Family) -> None:
        """Fill in the verdict, x* and the growth law of the members at `index`."""
        x_star = singular.position(family.span.direction)
        is_blowup = singular.is_blowup
        for outcome, mask in ((Outcome.BLOWUP, is_blowup), (Outcome.QUENCH, ~is_blowup)):
            self.outcome[index[mask]] = OUTCOME_LIST.index(outcome)
            self.message[index[mask]] = messages.IN_BRIEF[outcome]
        self.x_star[index] = self.checked_to[index] = x_star.x
        self.x_star_error[index] = error
        self.y_star[:, index], self.exponent[:, index], self.amplitude[:, index] = singular.describe(family.is_complex)
        self.x[index], self.y[:, index] = last_point(singular, family)


def last_point(singular: SingularPoint, family: Family) -> tuple[Each, Array]:
    """Return x and y a few floats short of x*, as in a single solve, or the last step's if y would overflow there."""
    span = family.span
    x_star = singular.position(span.direction)
    resolution = 4 * EPS * np.maximum(np.abs(x_star.x), span.travelled(x_star))
    log_distance = np.fmax(np.log(singular.s / resolution), 0.0)
    y = singular.state(log_distance)
    finite = np.isfinite(y).all(axis=0)
    x = singular.point.position.moved(singular.distance(log_distance * finite), span.direction).x
    return x, family.native(np.where(finite, y, singular.point.y))
