"""Solve a `Case` in a real array, and compare the answer with that of a single solve.

A small batch is normally solved one member at a time, and so tests none of the code for arrays. Here the least size
of an array is lowered instead. The case shares its array with slower copies of itself, so that the members take
different branches and leave the array at different steps.
"""

from types import SimpleNamespace
from unittest import mock

import numpy as np

from blowup_ivp import solve_blowup_batch
from blowup_ivp._batch import load

# Each member runs through the case's solution at its own rate. The case itself is the one at the rate 1.
RATES = [0.83, 1.0, 0.41]
CASE = RATES.index(1.0)
# Two occurrences of an event are the same one if they are this share of their distance from x0 apart, or less.
SAME_OCCURRENCE = 1e-2


def arrays_of_any_size():
    """Return a context in which even a batch of one member advances in arrays."""
    return mock.patch.multiple(load, LEAST_MEMBERS=1, LEAST_PLAIN_MEMBERS=1, LEAST_LARGE_MEMBERS=1)


def crossings(case):
    """Return two events that suit any case: its first component passes a level above its start, or one below."""
    start = np.real(case.y0[0])
    offset = 0.37 * (abs(start) or 1.0)
    return [lambda x, y, *_, level=level: y[0].real - level for level in (start + offset, start - offset)]


def member_of(batch, index):
    """Return one member of a batch's result, with the names and shapes of a single solve's result."""
    per_member = ("outcome", "message", "x_star", "x_star_error", "y_star", "exponent", "amplitude", "nfev", "x", "y")
    member = SimpleNamespace(**{name: getattr(batch, name).T[index] for name in per_member})
    member.t_events = [x[index][~np.isnan(x[index])] for x in batch.t_events or ()]
    return member


def solve_in_array(case, **options):
    """Return the result for the case. Its `stayed_in_array` says whether no member needed the single solver."""
    start = case.span[0]

    def at_rate(x, y, rate):
        if rate == 1:
            return case.fun(x, y)
        return float(rate) * np.asarray(case.fun(start + rate * (x - start), y))

    with arrays_of_any_size():
        batch = solve_blowup_batch(at_rate, case.span, case.y0, params=(RATES,), **options)
    result = member_of(batch, CASE)
    result.stayed_in_array = batch.single_solves == 0
    return result


def difference(member, single, start, tolerance=SAME_OCCURRENCE):
    """Return in words how a member of a batch differs from its single solve in outcome or events, or else None."""
    if member.outcome != single.outcome:
        return f"the outcome is {member.outcome} in an array and {single.outcome} singly"
    for number, (ours, theirs) in enumerate(zip(member.t_events, single.t_events or (), strict=True)):
        if len(ours) != len(theirs) or not np.allclose(ours - start, theirs - start, rtol=tolerance, atol=0):
            return f"event {number} occurs at {ours} in an array and at {theirs} singly"
    return None
