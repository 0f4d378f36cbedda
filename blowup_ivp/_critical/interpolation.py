"""Estimate the parameter at which a singularity or an event reaches the end of the span."""

from collections.abc import Sequence

from .._common.outcome import Outcome
from .._problem.span import Span
from .fate import Trial

# A cubic: higher degrees magnify the solves' errors by more than they gain.
POINTS = 4


def estimate(one: Trial, other: Trial, trials: Sequence[Trial], span: Span) -> tuple[float, float] | None:
    """That parameter, between two trials of which one completed, and its likely error toward the one that did not.

    p is interpolated in 1 / |x* - x0|. It is linear in that where p scales the rate, and quadratic at a fold, and
    an infinite span ends at 0.
    """
    ended, completed = (one, other) if other.fate.outcome is Outcome.COMPLETED else (other, one)
    if completed.fate.outcome is not Outcome.COMPLETED:
        return None
    side = 1.0 if ended.p > completed.p else -1.0
    # Of several solves at one p, the last is the tightest.
    ends = {t.p: t.x_end for t in trials if t.fate == ended.fate and side * (t.p - ended.p) >= 0}
    nodes = {1 / abs(x - span.start): p for p, x in ends.items() if x is not None and x != span.start}
    us = sorted(nodes, key=lambda u: side * nodes[u])[:POINTS]
    if len(us) < 3:
        return None
    # Neville's scheme, whose last correction is the estimate of the error.
    ps, target, previous = [nodes[u] for u in us], 1 / abs(span.end - span.start), 0.0
    for degree in range(1, len(us)):
        previous = ps[0]
        ps = [p + (target - us[i]) * (ps[i + 1] - p) / (us[i + degree] - us[i]) for i, p in enumerate(ps[:-1])]
    return ps[0], side * abs(ps[0] - previous)
