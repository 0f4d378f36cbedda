"""The answers of a batch: as they are filled in, and as the user gets them."""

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
from .loop import Ended
from .store import Hits, Store, padded

OUTCOMES = list(Outcome)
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
        asked_for: list[str] = [name for name in ("y_eval", "t_events") if getattr(self, name) is not None]
        return summary(vars(self), ["outcome", "x_star", "x_star_error", "x", "y", *asked_for, "single_solves"])


class Answers:
    """For the k members of a family, along the last axis. An outcome is its place in `OUTCOMES`."""

    _FIELDS = (*LAW_FIELDS, "outcome", "message", "x", "y", "nfev", "checked_to", "single")

    def __init__(self, family: Family, points: int, events: int) -> None:
        shape, dtype, k = family.y0.shape, family.y0.dtype, len(family)
        self.outcome = np.full(k, OUTCOMES.index(Outcome.FAILED), np.int8)
        self.message = np.empty(k, object)
        self.x_star, self.x_star_error = np.full(k, np.nan), np.full(k, np.nan)
        self.x, self.y = np.full(k, family.span.start), np.array(family.y0, order="C")
        self.y_star, self.amplitude = np.full(shape, np.nan, dtype), np.full(shape, np.nan, dtype)
        self.exponent = np.full(shape, np.nan)
        self.single, self.nfev, self.checked_to = np.zeros(k, bool), np.zeros(k, np.int64), self.x.copy()
        self.y_eval = np.full((*shape, points), np.nan, dtype)
        self.hits: list[list[Hits]] = [[] for _ in range(events)]  # each member's are in order

    def insert(self, start: int, part: "Answers") -> None:
        members = slice(start, start + len(part.x))
        for name in self._FIELDS:
            getattr(self, name)[..., members] = getattr(part, name)
        self.y_eval[:, members] = part.y_eval
        for hits, more in zip(self.hits, part.hits, strict=True):
            hits += [(start + index, x, y) for index, x, y in more]

    def result(
        self, shape: tuple[int, ...], has_points: bool, has_events: bool
    ) -> BlowupBatchResult[np.float64] | BlowupBatchResult[np.complex128]:
        n, found = len(self.y), [padded(hits, self.y) for hits in self.hits]
        status = np.array([status_of(outcome) for outcome in OUTCOMES], np.int8)[self.outcome]
        fields = {name: getattr(self, name) for name in self._FIELDS if name != "single"}
        fields.update(
            outcome=np.array([outcome.value for outcome in OUTCOMES])[self.outcome], status=status, success=status >= 0
        )
        return BlowupBatchResult(
            **{name: values.reshape((*values.shape[:-1], *shape)) for name, values in fields.items()},
            y_eval=self.y_eval.reshape(n, *shape, self.y_eval.shape[-1]) if has_points else None,
            t_events=[x.reshape((*shape, *x.shape[1:])) for x, _ in found] if has_events else None,
            y_events=[y.reshape((*shape, *y.shape[1:])) for _, y in found] if has_events else None,
            single_solves=int(self.single.sum()),
        )

    def fill(self, members: Array, settled: Array, ended: Ended, error: Array, store: Store) -> None:
        """From a solution of these members in an array, for those that it has settled."""
        family, ending = store.family, ended.ending
        for cause, outcome in (OUTCOME_OF_CAUSE | {Cause.NOT_FINITE: Outcome.FAILED}).items():
            some = np.flatnonzero(settled & (ending.cause == cause))
            index, x = members[some], np.asarray(ending.position.x)[some]
            self.outcome[index], self.x[index], self.checked_to[index] = OUTCOMES.index(outcome), x, x
            self.y[:, index] = family.native(ended.y[:, some])
            if cause == Cause.NOT_FINITE:
                self.message[index] = ended.complaint[some]
            else:
                self.message[index] = (
                    messages.of(cause, math.nan) if cause <= Cause.EVENT else [messages.of(cause, one) for one in x]
                )
        self.y_eval[:, members[settled]] = store.y_eval[:, settled]
        for hits, found in zip(self.hits, store.hits, strict=True):
            hits += [(members[index[settled[index]]], x[settled[index]], y[:, settled[index]]) for index, x, y in found]
        some = np.flatnonzero(settled & (ending.cause == Cause.SINGULAR))
        if len(some) and ending.singular is not None:
            singular = ending.singular if len(some) == len(members) else select(ending.singular, some)
            self._fill_singular(members[some], singular, error[some], family)

    def _fill_singular(self, index: Array, singular: SingularPoint, error: Array, family: Family) -> None:
        x_star, is_blowup = singular.position(family.span.direction), singular.is_blowup
        for outcome, mask in ((Outcome.BLOWUP, is_blowup), (Outcome.QUENCH, ~is_blowup)):
            self.outcome[index[mask]] = OUTCOMES.index(outcome)
            self.message[index[mask]] = messages.IN_BRIEF[outcome]
        self.x_star[index], self.x_star_error[index], self.checked_to[index] = x_star.x, error, x_star.x
        self.y_star[:, index], self.exponent[:, index], self.amplitude[:, index] = singular.describe(family.is_complex)
        self.x[index], self.y[:, index] = last_point(singular, family)


def last_point(singular: SingularPoint, family: Family) -> tuple[Each, Array]:
    """x and y a few floats short of x*, as in a single solve, unless that would overflow."""
    span = family.span
    x_star = singular.position(span.direction)
    depth = np.fmax(np.log(singular.s / (4 * EPS * np.maximum(np.abs(x_star.x), span.travelled(x_star)))), 0.0)
    y = singular.state(depth)
    finite = np.isfinite(y).all(axis=0)
    x = singular.point.position.moved(singular.distance(depth * finite), span.direction).x
    return x, family.native(np.where(finite, y, singular.point.y))
