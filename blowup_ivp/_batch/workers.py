"""Share chunks among workers, so that one that dies costs only its own members."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from typing import TypeAlias, cast

from .._common.extras import require
from .answers import Answers
from .chunk import Chunk, solve_chunk

Solved: TypeAlias = Generator[tuple[int, Answers], None, None]
Map: TypeAlias = Callable[..., Iterable[object]]

# A chunk whose worker dies is halved to find the members to blame. Each death costs about a second, for
# a new process, so after this many the whole of such a chunk is given up.
MAX_DEATHS = 30


def solve_chunks(chunks: Sequence[Chunk], workers: int | Map) -> Solved:
    """In any order."""
    if callable(workers):
        yield from _by_map(chunks, workers)
    else:
        yield from map(solve_chunk, chunks) if workers == 1 else _by_joblib(list(chunks), workers)


def _is_death(error: Exception) -> bool:
    """Of a process of concurrent.futures, of joblib, or of Dask."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _lost(chunk: Chunk, error: Exception) -> tuple[int, Answers]:
    reason = " ".join(str(error).split())
    return chunk.start, chunk.blank(
        f"The worker process that had this member died ({type(error).__name__}: {reason}). It may have run out of "
        "memory, or `fun` may have crashed it; solve the member alone to see."
    )


def _by_map(chunks: Sequence[Chunk], workers: Map) -> Solved:
    waiting = {chunk.start: chunk for chunk in chunks}
    results, death = workers(solve_chunk, chunks), None
    try:
        for result in results:
            try:
                solved = result.result() if hasattr(result, "result") else result  # Dask's map gives futures
            except Exception as error:
                if not _is_death(error):
                    raise
                death = error
                continue
            if not (isinstance(solved, tuple) and len(solved) == 2 and waiting.pop(solved[0], None) is not None):
                raise ValueError(
                    f"`workers` gave {solved!r}; like map, it must give the function's result for each item, once."
                )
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
    yield from (_lost(chunk, death) for chunk in waiting.values() if death)


def _cancel(results: Iterable[object]) -> None:
    with contextlib.suppress(Exception):  # the cluster may be gone, and the first error says more
        if isinstance(results, Sequence):
            for future in results:
                future.cancel()
        else:
            cast(Solved, results).close()


def _by_joblib(waiting: list[Chunk], workers: int) -> Solved:
    joblib = require("joblib", "parallel", f"workers={workers}")
    # That backend cannot send a lambda, and waits for ever for a process that has died.
    is_unfit = isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.MultiprocessingBackend)
    # Large arrays are copied: mapped from a file, they would be read-only.
    settings = {"backend": "loky" if is_unfit else None, "max_nbytes": None, "batch_size": 1, "return_as": "generator"}

    def solve(chunks: list[Chunk]) -> "contextlib.closing[Solved]":
        return contextlib.closing(joblib.Parallel(workers, **settings)(map(joblib.delayed(solve_chunk), chunks)))

    suspects: list[Chunk] = []
    deaths = 0
    while waiting or suspects:
        alone = suspects.pop() if suspects else None
        try:
            with solve([alone] if alone else waiting[:]) as results:
                for solved in results:
                    waiting = waiting if alone else waiting[1:]
                    yield solved
        except BrokenExecutor as error:
            deaths += 1
            if alone is None:  # any that had been handed out may be to blame
                count = 2 * joblib.effective_n_jobs(workers)
                suspects, waiting = waiting[:count], waiting[count:]
            elif (size := len(alone.family)) > 1 and deaths < MAX_DEATHS:
                suspects += [alone.part(0, size // 2), alone.part(size // 2, size)]
            else:
                yield _lost(alone, error)
