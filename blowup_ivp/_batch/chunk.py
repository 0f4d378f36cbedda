"""Solve one chunk of a batch: together where that decides a member, and singly where not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.arrays import Array
from .._common.outcome import Outcome
from .._problem.options import Options
from .._problem.rhs import Work
from .._starts.solve import first_evaluation, is_singular
from .alone import Alone, SingleSolver, like_an_array
from .answers import OUTCOMES, Answers
from .events import FamilyEvent
from .family import Family
from .load import Load, least_members
from .loop import Runner
from .resets import SideEffectsError
from .together import Together

_NAN_START = "This member's `y0` holds NaN, so it was not solved."
_NAN_PARAMETER = "This member's `params[{}]` is NaN"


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
    usual_size: int = 0  # that a chunk of this batch has by default, with one worker

    @property
    def is_together(self) -> bool:
        """Whether its members do advance in one array, which does not depend on how the batch was cut."""
        return self.suits_array and self.usual_size >= least_members(self.family)

    @property
    def suits_array(self) -> bool:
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
    with np.errstate(all="ignore"):
        return chunk.start, _solve(chunk)


def _solve(chunk: Chunk) -> Answers:
    family, answers = chunk.family, chunk.blank(_NAN_START)
    waiting = np.asarray(~np.isnan(family.y0).any(axis=0))
    # Those that only the array's cost keeps out of it get its accuracy.
    is_accurate, first_reset = np.full(len(family), chunk.suits_array), None
    if chunk.is_together:
        runner = Runner(family.span, chunk.options, Load(family, chunk.usual_size))
        together = Together(family, runner, chunk.t_eval, chunk.events, answers)
        try:
            together.solve(np.flatnonzero(waiting))
            is_accurate = together.is_straggler
        except SideEffectsError as error:
            first_reset = error
        waiting &= ~together.decided
    answers.single = waiting
    alone = Alone(family, chunk.t_eval, chunk.events, chunk.solve_one, answers)
    accurate = like_an_array(chunk.options)
    for i in np.flatnonzero(waiting).tolist():
        called = first_reset if first_reset is not None and first_reset.member == i else None
        alone.solve(i, accurate if is_accurate[i] else chunk.options, called)
    _name_nan_parameters(family, answers)
    return answers


def _name_nan_parameters(family: Family, answers: Answers) -> None:
    """Only for members that have failed, since `fun` may give NaN a meaning."""
    unnamed = (answers.outcome == OUTCOMES.index(Outcome.FAILED)) & ~np.isnan(family.y0).any(axis=0)
    for place, values in enumerate(family.params):
        if values.dtype.kind in "fc":
            for i in np.flatnonzero(unnamed & np.isnan(values)).tolist():
                never_began = answers.x[i] == family.span.start and _has_no_first_slope(family, i)
                rest = ", and `fun` is not finite at its start." if never_began else f". {answers.message[i]}"
                answers.message[i], unnamed[i] = _NAN_PARAMETER.format(place) + rest, False


def _has_no_first_slope(family: Family, i: int) -> bool:
    try:
        return is_singular(first_evaluation(family.member(i), Work()))
    except Exception:
        return False
