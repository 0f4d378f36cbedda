"""Solve the chunks into which `solve_blowup_batch` has cut a batch, in this process or in workers.

Each chunk goes to the vectorized solver, and its undecided members to the fallback solver. A worker that dies costs
only its own members.
"""

import contextlib
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from .._common.arrays import Array
from .._common.extras import require
from .._common.outcome import Outcome
from .._problem.options import Options
from .._problem.rhs import Work
from .._starts.solve import first_evaluation, is_singular
from .answers import OUTCOME_LIST, Answers
from .events import FamilyEvent
from .fallback import FallbackSolver, SingleSolver, with_batch_tolerance
from .family import Family
from .load import Load, least_members
from .loop import Runner
from .vectorized import VectorizedSolver

_NAN_START = "This member's `y0` holds NaN, so it was not solved."
_NAN_PARAMETER = "This member's `params[{}]` is NaN"


Solved: TypeAlias = Generator[tuple[int, Answers], None, None]
Map: TypeAlias = Callable[..., Iterable[object]]

# A chunk whose worker dies is halved to find the members to blame. Each death costs about a second, for
# a new process, so after this many the whole of such a chunk is given up.
MAX_WORKER_DEATHS = 30


@dataclass(frozen=True)
class Chunk:
    """Consecutive members of a batch, with all that a worker needs to solve them."""

    start: int  # the index of its first member in the batch
    family: Family
    options: Options
    t_eval: Array | None
    events: Sequence[FamilyEvent]
    solve_one: SingleSolver  # the single solver, which lies in a higher layer
    # The token differs in every call. Otherwise a cluster could take a chunk for one that it has solved before, though
    # a global that `fun` reads has changed since.
    token: str = ""
    usual_size: int = 0  # how many members a chunk of this batch has by default, with one worker

    @property
    def is_vectorized(self) -> bool:
        """Whether the vectorized solver takes this chunk, which does not depend on how the batch was cut."""
        return self.can_be_vectorized and self.usual_size >= least_members(self.family)

    @property
    def can_be_vectorized(self) -> bool:
        """Whether the problem and the options allow the vectorized solver, however few the members are."""
        span, options = self.family.span, self.options
        return options.stepper is None and not options.uses_paper and span.start != span.end and len(self.family.y0) > 0

    def part(self, start: int, stop: int) -> "Chunk":
        """Return the chunk of this one's members from `start` up to `stop`."""
        return replace(self, start=self.start + start, family=self.family.subset(slice(start, stop)))

    def blank(self, message: str | None = None) -> Answers:
        """Return answers in which every member has failed at its start, with this message."""
        answers = Answers(self.family, 0 if self.t_eval is None else len(self.t_eval), len(self.events))
        answers.message[:] = message
        return answers


def solve_chunk(chunk: Chunk) -> tuple[int, Answers]:
    """Return the start of a chunk and its answers. This is the function that workers run."""
    with np.errstate(all="ignore"):
        return chunk.start, _solve(chunk)


def _solve(chunk: Chunk) -> Answers:
    """Solve a chunk with the vectorized solver if that pays, and the members that are left with the fallback solver."""
    family = chunk.family
    answers = chunk.blank(_NAN_START)
    waiting = np.asarray(~np.isnan(family.y0).any(axis=0))
    if chunk.is_vectorized:
        runner = Runner(family.span, chunk.options, Load(family, chunk.usual_size))
        vectorized = VectorizedSolver(family, runner, chunk.t_eval, chunk.events, answers)
        vectorized.solve(np.flatnonzero(waiting))
        waiting &= ~vectorized.decided
    answers.is_single = waiting
    # A member that the vectorized solver has left is solved just as it is in a small batch.
    fallback = FallbackSolver(family, chunk.t_eval, chunk.events, chunk.solve_one, answers)
    options = with_batch_tolerance(chunk.options) if chunk.can_be_vectorized else chunk.options
    for i in np.flatnonzero(waiting).tolist():
        fallback.solve(i, options, chunk.options)
    _name_nan_parameters(family, answers)
    return answers


def _name_nan_parameters(family: Family, answers: Answers) -> None:
    """Say in the message of each failed member which of its parameters is NaN, if any.

    Other members are left alone, since `fun` may give NaN a meaning.
    """
    unnamed = (answers.outcome == OUTCOME_LIST.index(Outcome.FAILED)) & ~np.isnan(family.y0).any(axis=0)
    for place, values in enumerate(family.params):
        if values.dtype.kind in "fc":
            for i in np.flatnonzero(unnamed & np.isnan(values)).tolist():
                never_began = answers.x[i] == family.span.start and _has_no_first_slope(family, i)
                rest = ", and `fun` is not finite at its start." if never_began else f". {answers.message[i]}"
                answers.message[i] = _NAN_PARAMETER.format(place) + rest
                unnamed[i] = False


def _has_no_first_slope(family: Family, i: int) -> bool:
    """Return whether `fun` is not finite at the start of member i."""
    try:
        return is_singular(first_evaluation(family.member(i), Work()))
    except Exception:
        return False


def solve_chunks(chunks: Sequence[Chunk], workers: int | Map) -> Solved:
    """Yield the start and the answers of each chunk, in any order."""
    if callable(workers):
        yield from _solve_by_map(chunks, workers)
    elif workers == 1:
        yield from map(solve_chunk, chunks)
    else:
        yield from _solve_by_joblib(list(chunks), workers)


def _is_worker_death(error: Exception) -> bool:
    """Return whether an exception says that a process of concurrent.futures, joblib or Dask has died."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _lost_answers(chunk: Chunk, error: Exception) -> tuple[int, Answers]:
    """Return the start of a chunk whose worker has died, and answers that say so."""
    reason = " ".join(str(error).split())
    return chunk.start, chunk.blank(
        f"The worker process that had this member died ({type(error).__name__}: {reason}). It may have run out of "
        "memory, or `fun` may have crashed it; solve the member alone to see."
    )


def _solve_by_map(chunks: Sequence[Chunk], workers: Map) -> Solved:
    """Solve the chunks with the user's map-like function, and check that it gives each result once."""
    waiting = {chunk.start: chunk for chunk in chunks}
    results = workers(solve_chunk, chunks)
    death = None
    try:
        for result in results:
            try:
                solved = result.result() if hasattr(result, "result") else result  # Dask's map gives futures
            except Exception as error:
                if not _is_worker_death(error):
                    raise
                death = error
                continue
            if not (isinstance(solved, tuple) and len(solved) == 2 and solved[0] in waiting):
                raise ValueError(
                    f"`workers` gave {solved!r}; like map, it must give the function's result for each item, once."
                )
            del waiting[solved[0]]
            yield solved
    except BrokenExecutor as error:
        death = error
    finally:
        if waiting:  # as after Ctrl-C
            _cancel(results)
    if waiting and death is None:
        raise ValueError(
            f"`workers` gave {len(chunks) - len(waiting)} results for {len(chunks)} chunks; like map, it must give "
            "one for each item."
        )
    if death:
        for chunk in waiting.values():
            yield _lost_answers(chunk, death)


def _cancel(results: Iterable[object]) -> None:
    """Stop the work that a map-like function has begun, whether it gave futures or a generator."""
    with contextlib.suppress(Exception):  # the cluster may be gone, and the first error says more
        if isinstance(results, Sequence):
            for future in results:
                future.cancel()
        else:
            cast(Solved, results).close()


def _solve_by_joblib(waiting: list[Chunk], workers: int) -> Solved:
    """Solve the chunks in processes. After one has died, the chunks that may be to blame are solved one at a time."""
    joblib = require("joblib", "parallel", f"workers={workers}")
    # The multiprocessing backend cannot send a lambda, and waits for ever for a process that has died.
    uses_multiprocessing = isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.MultiprocessingBackend)
    # Large arrays are copied: mapped from a file, they would be read-only.
    settings = {
        "backend": "loky" if uses_multiprocessing else None,
        "max_nbytes": None,
        "batch_size": 1,
        "return_as": "generator",
    }

    def solve(chunks: list[Chunk]) -> "contextlib.closing[Solved]":
        return contextlib.closing(joblib.Parallel(workers, **settings)(map(joblib.delayed(solve_chunk), chunks)))

    suspects: list[Chunk] = []
    deaths = 0
    while waiting or suspects:
        suspect = suspects.pop() if suspects else None
        try:
            with solve([suspect] if suspect else waiting[:]) as results:
                for solved in results:
                    if suspect is None:
                        waiting = waiting[1:]
                    yield solved
        except BrokenExecutor as error:
            deaths += 1
            if suspect is None:  # any that had been handed out may be to blame
                count = 2 * joblib.effective_n_jobs(workers)
                suspects, waiting = waiting[:count], waiting[count:]
            elif len(suspect.family) > 1 and deaths < MAX_WORKER_DEATHS:
                size = len(suspect.family)
                suspects += [suspect.part(0, size // 2), suspect.part(size // 2, size)]
            else:
                yield _lost_answers(suspect, error)
