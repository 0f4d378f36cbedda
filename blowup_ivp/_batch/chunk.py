"""Solve one chunk of a batch: together where that decides a member, and singly where not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common.arrays import Array
from .._output.result import BlowupResult
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .answers import OUTCOMES, Answers
from .events import FamilyEvent
from .family import Family
from .together import Together

SingleSolver = Callable[[Problem, Options, Request], BlowupResult[Any]]


@dataclass(frozen=True)
class Chunk:
    """All that a worker needs."""

    start: int
    family: Family
    options: Options
    t_eval: Array | None
    events: Sequence[FamilyEvent]
    solve_one: SingleSolver
    # Differs in every call, or a cluster could take a chunk for one that it has solved before, when
    # a global that `fun` reads has changed since.
    token: str = ""

    @property
    def is_together(self) -> bool:
        """Whether its members can advance in one array."""
        span, options = self.family.span, self.options
        return options.stepper is None and not options.uses_paper and span.start != span.end and len(self.family.y0) > 0

    def part(self, start: int, stop: int) -> "Chunk":
        return replace(self, start=self.start + start, family=self.family.subset(slice(start, stop)))

    def blank(self, message: str | None = None) -> Answers:
        """Answers in which every member has failed at its start."""
        answers = Answers(self.family, 0 if self.t_eval is None else len(self.t_eval), len(self.events))
        answers.message[:] = message
        return answers


def solve_chunk(chunk: Chunk) -> tuple[int, Answers]:
    answers = chunk.blank()
    answers.single[:] = True
    if chunk.is_together:
        with np.errstate(all="ignore"):
            answers.single = ~Together(chunk.family, chunk.options, chunk.t_eval, chunk.events, answers).solve()
    for i in np.flatnonzero(answers.single).tolist():
        _solve_alone(chunk, i, answers)
    return chunk.start, answers


def _solve_alone(chunk: Chunk, i: int, answers: Answers) -> None:
    family, t_eval = chunk.family, chunk.t_eval
    # With t_eval itself, the result would not hold the last point.
    request = Request(dense=t_eval is not None, events=[event.for_one_member(family) for event in chunk.events] or None)
    try:
        result = chunk.solve_one(family.member(i), chunk.options, request)
    except Exception as error:
        answers.message[i] = (
            f"Solving this member raised {error!r}. Pass it alone to solve_blowup_ivp for the traceback."
        )
        return
    answers.outcome[i], answers.message[i] = OUTCOMES.index(result.outcome), result.message
    answers.x[i], answers.y[:, i] = result.t[-1], result.y[:, -1]
    if result.x_star is not None:
        for name in ("x_star", "x_star_error", "y_star", "exponent", "amplitude"):
            getattr(answers, name)[..., i] = result[name]
    if t_eval is not None and result.sol is not None:
        known = family.span.direction * (result.t[-1] - t_eval) >= 0
        for found in result.singularities:
            known &= abs(t_eval - found.x_star) > found.x_star_error
        answers.y_eval[:, i, known] = result.sol(t_eval[known])
    for hits, x, y in zip(answers.hits, result.t_events or (), result.y_events or (), strict=True):
        hits.append((np.full(len(x), i), x, y.reshape(len(x), len(family.y0)).T))
