"""Solve one chunk of a batch: in lockstep where that decides a member, and singly where not."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._api.arguments import OptionWarning
from .._api.solve import solve_blowup_ivp
from .._common.arrays import Array, as_complex
from .._common.outcome import Outcome
from .._driver import accuracy as _accuracy
from .._output import messages as _ending
from .._problem.family import Family
from .._problem.problem import Position
from .loop import ARRIVED, BLOWS_UP, QUENCHES, Lockstep, Record, Settings, last_states

OUTCOMES = list(Outcome)


class Answers:
    """The answers for k members, with each outcome as its place in `OUTCOMES`."""

    FIELDS = ("outcome", "message", "x_star", "x_star_error", "x", "y")

    def __init__(self, family: Family) -> None:
        k = len(family)
        self.outcome = np.full(k, OUTCOMES.index(Outcome.FAILED), np.int8)
        self.message = np.empty(k, object)
        self.x_star, self.x_star_error = np.full(k, np.nan), np.full(k, np.nan)
        self.x, self.y = np.full(k, family.span.start), np.array(family.y0)

    def insert(self, members: slice | Array, part: "Answers") -> None:
        for name in self.FIELDS:
            getattr(self, name)[..., members] = getattr(part, name)


@dataclass(frozen=True)
class Chunk:
    """All that a worker needs. `settings` is None if the members cannot advance together."""

    start: int
    family: Family
    settings: Settings | None
    options: dict[str, Any]


def solve_chunk(chunk: Chunk) -> tuple[int, Answers]:
    family, answers = chunk.family, Answers(chunk.family)
    decided = np.zeros(len(family), bool)
    if chunk.settings is not None:
        with np.errstate(all="ignore"):
            decided = _solve_together(family, chunk.settings, answers)
    if not decided.all():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptionWarning)  # given once already
            for i in np.flatnonzero(~decided):
                _solve_alone(family, int(i), chunk.options, answers)
    return chunk.start, answers


def _solve_together(family: Family, settings: Settings, answers: Answers) -> Array:
    """Fill in the answers that lockstep can give, tightening once as a single solve would, and say which."""
    decided, inaccurate = _pass(family, settings, answers)
    again, rtol = np.flatnonzero(inaccurate), _accuracy.tighter(settings.rtol)
    if len(again) and rtol is not None:
        rest = family.subset(again)
        part = Answers(rest)
        decided[again], _ = _pass(rest, settings.at(rtol), part)
        answers.insert(again, part)
    return decided


def _pass(family: Family, settings: Settings, answers: Answers) -> tuple[Array, Array]:
    """Fill in the answers that leave no doubt. Gives which those are, and which lack only accuracy."""
    span, direction = family.span, family.span.direction
    record = Lockstep(family, settings).run()
    x_star = Position(record.x, record.beyond).moved(record.left, direction).x
    travelled = direction * (record.x - span.start)
    distance = travelled + record.left

    integration = _accuracy.from_looser_pass(_differences(family, settings, record), record.shift, distance)
    error = _accuracy.error_bar(integration, record.left_error, x_star, distance)
    singular = _accuracy.accurate_enough(integration, x_star, distance, settings.tolerance_given)
    inaccurate = ~singular & np.isfinite(integration)
    singular &= direction * (span.end - x_star) >= error
    decided: Array = np.zeros(len(family), bool)
    for outcome, members in (
        (Outcome.BLOWUP, singular & (record.ending == BLOWS_UP)),
        (Outcome.QUENCH, singular & (record.ending == QUENCHES)),
        (
            Outcome.COMPLETED,
            (record.ending == ARRIVED) & ~_accuracy.grazes(record.left, travelled, settings.rtol),
        ),
    ):
        answers.outcome[members] = OUTCOMES.index(outcome)
        answers.message[members] = _ending.IN_BRIEF[outcome]
        if outcome is not Outcome.COMPLETED:
            answers.x_star[members], answers.x_star_error[members] = x_star[members], error[members]
        decided |= members
    x, y = last_states(record, direction, np.maximum(abs(x_star), distance))
    answers.x[decided] = x[decided]
    answers.y[:, decided] = (as_complex(y) if family.y0.dtype.kind == "c" else y)[:, decided]
    return decided, inaccurate


def _differences(family: Family, settings: Settings, record: Record) -> Array:
    """How far a looser pass puts each x* from the first; inf where it cannot tell."""
    singular = (record.ending == BLOWS_UP) | (record.ending == QUENCHES)
    members = np.flatnonzero(singular & (abs(record.checkpoint_x - family.span.start) > 0))
    differences = np.full(len(family), np.inf)
    if len(members):
        looser = settings.at(settings.rtol * _accuracy.LOOSER)
        second = Lockstep(family.subset(members), looser, record.checkpoint_x[members]).run()
        other = second.y[record.checkpoint_lead[members], np.arange(len(members))]
        shift = _accuracy.shift_between(
            other - record.checkpoint_y[members],
            record.checkpoint_slope[members],
            record.checkpoint_left[members],
        )
        differences[members] = np.where(second.ending == ARRIVED, shift, np.inf)
    return differences


def _solve_alone(family: Family, i: int, options: dict[str, Any], answers: Answers) -> None:
    fun, y0, args = family.member(i)
    try:
        result = solve_blowup_ivp(fun, family.span, y0, family.order, args=args, **options)
    except Exception as error:
        answers.message[i] = _ending.raised(error)
        return
    answers.outcome[i], answers.message[i] = OUTCOMES.index(result.outcome), result.message
    answers.x[i], answers.y[:, i] = result.t[-1], result.y[:, -1]
    if result.x_star is not None:
        answers.x_star[i], answers.x_star_error[i] = result.x_star, result.x_star_error
