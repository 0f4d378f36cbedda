"""From the pieces of a solution to the result that the user gets. Unless it goes past x*, there is one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import Array
from .._common.outcome import Outcome, status_of
from .._problem.rhs import Work
from . import messages
from .dense import BlowupSolution, ParametricSolution, standstill
from .ending import Cause
from .result import BlowupResult, Singularity
from .solution import Solution


def assemble(pieces: Sequence[Solution], work: Work) -> BlowupResult[Any]:
    described = [describe(piece) for piece in pieces]
    founds, (last, message) = [found for found, _ in described], described[-1]
    t, xi, y = _columns(pieces, founds)
    request, singularities = pieces[0].output.request, tuple(found for found in founds if found)
    sol = parametric_sol = None
    if request.dense:
        sol, parametric_sol = _dense(pieces, singularities, last)
        if singularities and request.t_eval is None:
            # So near x*, rounding a step's end to a float changes y visibly; keep y true to `t`.
            at_floats = sol(t[1:])
            np.copyto(y[:, 1:], at_floats, where=np.isfinite(at_floats))
    t_events, y_events = (None, None) if request.events is None else _events(pieces, founds, len(request.events))
    outcome = last.outcome if last else pieces[-1].ending.outcome
    status = status_of(outcome)
    return BlowupResult(
        outcome=outcome,
        message=message,
        success=status >= 0,
        status=status,
        x_star=last and last.x_star,
        x_star_error=last and last.x_star_error,
        y_star=last and last.y_star,
        exponent=last and last.exponent,
        amplitude=last and last.amplitude,
        checked_to=_checked_to(pieces, last),
        singularities=singularities,
        x_star_gradient=None,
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


def _checked_to(pieces: Sequence[Solution], last: Singularity[Any] | None) -> float:
    short = (piece.checked_to for piece in pieces if piece.checked_to is not None)
    return float(next(short, last.x_star if last else pieces[-1].ending.position.x))


def describe(solution: Solution) -> tuple[Singularity[Any] | None, str]:
    """The singularity that ended a piece, if one did, and the message."""
    ending, problem = solution.ending, solution.output.problem
    singular, span = ending.singular, problem.span
    if singular is None or ending.cause != Cause.SINGULAR:
        return None, " ".join([messages.of(ending.cause, float(ending.position.x)), *solution.notes]).strip()
    x_star, error = float(singular.position(span.direction).x), float(solution.error)
    gap = span.direction * (span.end - x_star)
    if gap < 0:
        x_star, error = span.end, error - gap
    parts = np.isinf(singular.law.limit).nonzero()[0].tolist()
    outcome = Outcome.BLOWUP if parts else Outcome.QUENCH
    parts = parts or [int(singular.dominant), *(singular.law.power > SINGULAR_POWER).nonzero()[0].tolist()]
    components = sorted({part // problem.parts for part in parts})
    words = [
        messages.singular(outcome, x_star, error, components),
        *[messages.AT_THE_END] * (gap < error),
        *solution.notes,
    ]
    return Singularity(outcome, x_star, error, *singular.describe(problem.is_complex)), " ".join(words)


def _columns(pieces: Sequence[Solution], founds: list[Singularity[Any] | None]) -> tuple[Array, Array, Array]:
    """t, xi and y, without the points that have reached a singularity or repeat the piece before."""
    span, has_points = pieces[0].output.problem.span, pieces[0].output.request.t_eval is not None
    parts: list[tuple[Array, Array, Array]] = []
    after = None
    for piece, found in zip(pieces, founds, strict=True):
        t, xi, y = piece.output.columns()
        if has_points and piece is not pieces[-1]:  # the next piece takes up the points where this one left off
            parts.append((t, xi, y))
            continue
        first, last = 0 if after is None else np.count_nonzero(span.direction * (t - after) <= 0), len(t)
        if found is not None:
            margin = found.x_star_error * has_points  # within it, y(x) has no digits
            least = int(last > 0 and t.item(0) == span.start)
            while last > least and not span.direction * (found.x_star - t.item(last - 1)) > margin:
                last -= 1
        if last > first or not parts:
            parts.append((t[first:last], xi[first:last], y[:, first:last]))
        after = found.x_star if found else t[last - 1] if last > first else after
    if len(parts) == 1:
        return parts[0]
    t, xi, y = (np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True))
    return t, xi, y


def _dense(
    pieces: Sequence[Solution], singularities: tuple[Singularity[Any], ...], last: Singularity[Any] | None
) -> tuple[Any, Any]:
    first = pieces[0].output
    steps = [step for piece in pieces for step in piece.output.interpolants]
    steps = steps or [standstill(first.problem.span.start, first.xi, first.problem.y0)]
    end = next((piece.output.position for piece in reversed(pieces) if piece.output.interpolants), first.position)
    singular = pieces[-1].ending.singular
    approach = None if last is None or singular is None else (pieces[-1].output.interpolants, singular)
    places = [found.x_star for found in singularities]
    return BlowupSolution[Any](steps, end, approach, places, pieces[0].stepper), ParametricSolution[Any](steps)


def _events(
    pieces: Sequence[Solution], founds: list[Singularity[Any] | None], count: int
) -> tuple[list[Array], list[Array]]:
    """t_events and y_events."""
    hits: list[list[tuple[float, Array]]] = [[] for _ in range(count)]
    for piece, found in zip(pieces, founds, strict=True):
        if (log := piece.output.events) is not None:
            for i, more in enumerate(log.found):
                hits[i] += more + ([(found.x_star, found.y_star)] if found and i in log.at_x_star else [])
    return [np.array([x for x, _ in found]) for found in hits], [np.array([y for _, y in found]) for found in hits]
