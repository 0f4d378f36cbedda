"""Make the user's `BlowupResult` from the segments of a solution. This is the last stage of every single solve.

A *segment* is one `Solution`. A solve has just one unless it goes on past a singularity or a reset, in which case
`_continuation` gives a chain of them. A reset adds one segment, and a pole two, since its far side is one of its own.

`assemble` is the only place where a result is made, so it names every field, and it says for each how the segments
combine: joined (``t``, ``y``), taken from the last (``outcome``), from the first that has one (``checked_to``), or
given only for a single segment (``y_error``). `result` lists the steps for a new field.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import Array
from .._common.outcome import Outcome, status_of
from .._problem.rhs import Work
from . import messages
from .dense import BlowupSolution, ParametricSolution, standstill
from .ending import Cause
from .interpolants import Interpolant
from .result import BlowupResult, Singularity
from .solution import Solution

# The state is real or complex, as the user's `y0` is.
AnySingularity: TypeAlias = Singularity[Any]


def assemble(segments: Sequence[Solution], work: Work) -> BlowupResult[Any]:
    """Return the result of a solve that consists of these segments, and that has done this `work` in all."""
    request = segments[0].output.request
    described = [describe(segment) for segment in segments]
    ends = [singularity for singularity, _ in described]  # for each segment, the singularity that ended it or None
    singularities = tuple(filter(None, ends))
    final, message = described[-1]
    t, xi, y = _joined_points(segments, ends)

    sol = parametric_sol = None
    if request.dense:
        sol, parametric_sol = _dense_output(segments, singularities, final)
        if singularities and request.t_eval is None:
            # So near x*, rounding a step's end to a float changes y visibly; keep y true to `t`.
            at_floats = sol(t[1:])
            np.copyto(y[:, 1:], at_floats, where=np.isfinite(at_floats))

    t_events = y_events = None
    if request.events is not None:
        t_events, y_events = _joined_events(segments, ends, len(request.events))

    outcome = final.outcome if final else segments[-1].ending.outcome
    status = status_of(outcome)
    return BlowupResult(
        outcome=outcome,
        message=message,
        success=status >= 0,
        status=status,
        x_star=final.x_star if final else None,
        x_star_error=final.x_star_error if final else None,
        y_star=final.y_star if final else None,
        exponent=final.exponent if final else None,
        amplitude=final.amplitude if final else None,
        checked_to=_checked_to(segments, final),
        y_error=segments[0].y_error if len(segments) == 1 else None,
        singularities=singularities,
        x_star_gradient=None,  # `_api.dispatch` sets it, if it was asked for
        t=t,
        x=t,
        y=y,
        xi=xi,
        sol=sol,
        parametric_sol=parametric_sol,
        t_events=t_events,
        y_events=y_events,
        nfev=work.calls - work.jacobian_calls,
        njev=work.njev,
        nlu=work.nlu,
    )


def describe(solution: Solution) -> tuple[AnySingularity | None, str]:
    """Return the singularity that ended a segment, or None, and the message of a solve that ends with it."""
    ending, problem = solution.ending, solution.output.problem
    singular = ending.singular
    if singular is None or ending.cause != Cause.SINGULAR:
        sentences = [messages.of(ending.cause, float(ending.position.x)), *solution.notes]
        return None, " ".join(sentences).strip()

    span = problem.span
    x_star = float(singular.position(span.direction).x)
    error = float(solution.error)
    distance_to_end = span.direction * (span.end - x_star)
    if distance_to_end < 0:  # x* is never reported outside the span, so the overshoot goes into its error
        x_star = span.end
        error -= distance_to_end

    # The law is that of the real state, in which a complex component has two parts.
    singular_parts = np.isinf(singular.law.limit).nonzero()[0].tolist()
    if singular_parts:
        outcome = Outcome.BLOWUP
    else:
        outcome = Outcome.QUENCH
        singular_parts = [int(singular.dominant), *(singular.law.power > SINGULAR_POWER).nonzero()[0].tolist()]
    components = sorted({part // problem.parts for part in singular_parts})

    sentences = [messages.singular(outcome, x_star, error, components)]
    if distance_to_end < error:
        sentences.append(messages.AT_THE_END)
    sentences += solution.notes
    y_star, exponent, amplitude = singular.describe(problem.is_complex)
    return Singularity(outcome, x_star, error, y_star, exponent, amplitude), " ".join(sentences)


def _checked_to(segments: Sequence[Solution], final: AnySingularity | None) -> float:
    """Return the first x at which a check stopped short, or else the end of the solution."""
    for segment in segments:
        if segment.checked_to is not None:
            return float(segment.checked_to)
    return float(final.x_star if final else segments[-1].ending.position.x)


def _joined_points(segments: Sequence[Solution], ends: list[AnySingularity | None]) -> tuple[Array, Array, Array]:
    """Return ``t``, ``xi`` and ``y``, without the points that reach a singularity or repeat the segment before."""
    span = segments[0].output.problem.span
    has_t_eval = segments[0].output.request.t_eval is not None
    blocks: list[tuple[Array, Array, Array]] = []
    covered_to = None  # the x up to which earlier segments have given the points
    for segment, singularity in zip(segments, ends, strict=True):
        t, xi, y = segment.output.columns()
        if has_t_eval and segment is not segments[-1]:  # the next segment takes up the points where this one left off
            blocks.append((t, xi, y))
            continue
        first = 0 if covered_to is None else np.count_nonzero(span.direction * (t - covered_to) <= 0)
        stop = len(t)
        if singularity is not None:
            clearance = singularity.x_star_error * has_t_eval  # within its error of x*, y(x) has no digits
            always_kept = int(stop > 0 and t.item(0) == span.start)
            while stop > always_kept and not span.direction * (singularity.x_star - t.item(stop - 1)) > clearance:
                stop -= 1
            covered_to = singularity.x_star
        elif stop > first:
            covered_to = t[stop - 1]
        if stop > first or not blocks:
            blocks.append((t[first:stop], xi[first:stop], y[:, first:stop]))
    if len(blocks) == 1:
        return blocks[0]
    t, xi, y = (np.concatenate(arrays, -1) for arrays in zip(*blocks, strict=True))
    return t, xi, y


def _dense_output(
    segments: Sequence[Solution], singularities: tuple[AnySingularity, ...], final: AnySingularity | None
) -> tuple[BlowupSolution[Any], ParametricSolution[Any]]:
    """Return ``sol`` and ``parametric_sol``. `final` is the singularity that ends the solution, if one does."""
    first = segments[0].output
    steps: list[Interpolant] = []
    end = first.position
    for segment in segments:
        if segment.output.interpolants:
            steps += segment.output.interpolants
            end = segment.output.position
    if not steps:
        steps = [standstill(first.problem.span.start, first.xi, first.problem.y0)]
    singular = segments[-1].ending.singular
    approach = None if final is None or singular is None else (segments[-1].output.interpolants, singular)
    x_stars = [singularity.x_star for singularity in singularities]
    return BlowupSolution[Any](steps, end, approach, x_stars, segments[0].stepper), ParametricSolution[Any](steps)


def _joined_events(
    segments: Sequence[Solution], ends: list[AnySingularity | None], event_count: int
) -> tuple[list[Array], list[Array]]:
    """Return ``t_events`` and ``y_events``, including the occurrences at each x*."""
    by_event: list[list[tuple[float, Array]]] = [[] for _ in range(event_count)]
    for segment, singularity in zip(segments, ends, strict=True):
        log = segment.output.events
        if log is None:
            continue
        for i, occurrences in enumerate(log.found):
            by_event[i] += occurrences
            if singularity is not None and i in log.at_x_star:
                by_event[i].append((singularity.x_star, singularity.y_star))
    t_events = [np.array([x for x, _ in occurrences]) for occurrences in by_event]
    y_events = [np.array([y for _, y in occurrences]) for occurrences in by_event]
    return t_events, y_events
