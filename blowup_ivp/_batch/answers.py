"""The answers of a batch: as they are filled in, and as the user gets them."""

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Array
from .._common.outcome import Outcome, status_of
from .._common.types import Scalar
from .._output.result import summary
from .family import Family
from .output import Hits

OUTCOMES = list(Outcome)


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
        The last x that each member reached; the start, if `fun` raised for it.
    y : ndarray, shape (n, *K)
        Its state there, always finite.
    y_star, exponent, amplitude : ndarray, shape (n, *K)
        As in `BlowupResult`; NaN where there is none.
    y_eval : ndarray, shape (n, *K, m), or None
        The solution at the m points of ``t_eval``; NaN past each member's end.
    t_events, y_events : list of ndarray, or None
        For each event, shapes (*K, c) and (*K, c, n), padded with NaN to the most occurrences c.
    single_solves : int
        How many members needed the single solver, which is about a hundred times slower.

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

    def __repr__(self) -> str:
        return summary(vars(self), ["outcome", "x_star", "x_star_error", "x", "y", "single_solves"])


class Answers:
    """For the k members of a family, along the last axis. An outcome is its place in `OUTCOMES`."""

    _FIELDS = ("outcome", "message", "x_star", "x_star_error", "x", "y", "y_star", "exponent", "amplitude", "single")

    def __init__(self, family: Family, points: int, events: int) -> None:
        shape, dtype, k = family.y0.shape, family.y0.dtype, len(family)
        self.outcome = np.full(k, OUTCOMES.index(Outcome.FAILED), np.int8)
        self.message = np.empty(k, object)
        self.x_star, self.x_star_error = np.full(k, np.nan), np.full(k, np.nan)
        self.x, self.y = np.full(k, family.span.start), np.array(family.y0, order="C")
        self.y_star, self.amplitude = np.full(shape, np.nan, dtype), np.full(shape, np.nan, dtype)
        self.exponent = np.full(shape, np.nan)
        self.single = np.zeros(k, bool)
        self.y_eval = np.full((*shape, points), np.nan, dtype)
        self.hits: list[list[Hits]] = [[] for _ in range(events)]  # each member's are in order

    def insert(self, start: int, part: "Answers") -> None:
        members = slice(start, start + len(part.x))
        for name in self._FIELDS:
            getattr(self, name)[..., members] = getattr(part, name)
        self.y_eval[:, members] = part.y_eval
        for hits, more in zip(self.hits, part.hits, strict=True):
            hits += [(start + index, x, y) for index, x, y in more]

    def result(self, shape: tuple[int, ...], has_points: bool, has_events: bool) -> BlowupBatchResult[Any]:
        n, padded = len(self.y), [self._padded(hits) for hits in self.hits]
        status = np.array([status_of(outcome) for outcome in OUTCOMES], np.int8)[self.outcome]
        fields = {name: getattr(self, name) for name in self._FIELDS if name != "single"}
        fields.update(
            outcome=np.array([outcome.value for outcome in OUTCOMES])[self.outcome], status=status, success=status >= 0
        )
        return BlowupBatchResult(
            **{name: values.reshape((*values.shape[:-1], *shape)) for name, values in fields.items()},
            y_eval=self.y_eval.reshape(n, *shape, self.y_eval.shape[-1]) if has_points else None,
            t_events=[x.reshape((*shape, *x.shape[1:])) for x, _ in padded] if has_events else None,
            y_events=[y.reshape((*shape, *y.shape[1:])) for _, y in padded] if has_events else None,
            single_solves=int(self.single.sum()),
        )

    def _padded(self, hits: list[Hits]) -> tuple[Array, Array]:
        n, k = self.y.shape
        none: Hits = (np.empty(0, np.intp), np.empty(0), np.empty((n, 0), self.y.dtype))
        members, x, y = (np.concatenate(parts, -1) for parts in zip(none, *hits, strict=True))
        counts, order = np.bincount(members, minlength=k), np.argsort(members, kind="stable")
        places = members[order], np.arange(len(members)) - (counts.cumsum() - counts).repeat(counts)
        xs = np.full((k, counts.max(initial=0)), np.nan)
        ys = np.full((*xs.shape, n), np.nan, self.y.dtype)
        xs[places], ys[places] = x[order], y[:, order].T
        return xs, ys
