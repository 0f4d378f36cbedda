"""Many bracketed roots at once."""

from collections.abc import Callable

import numpy as np

from .._common.arrays import EPS, Array

# Bisection alone would need 52 rounds, and Chandrupatla's method is never much slower.
MAX_ROOT_ROUNDS = 80


def find_roots(along: Callable[[Array, Array], Array], a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """The zeros that a and b bracket, by Chandrupatla's method. ``along(u, members)`` gives some members' values.

    SciPy has it from version 1.15 on only.
    """
    roots, members = np.where(abs(at_a) <= abs(at_b), a, b), np.arange(len(a))
    tolerance, share, going = 4 * EPS * np.maximum(abs(a), abs(b)), np.full(len(a), 0.5), (at_a != 0) & (at_b != 0)
    for _ in range(MAX_ROOT_ROUNDS):
        members, a, b, at_a, at_b, tolerance, share = (v[going] for v in (members, a, b, at_a, at_b, tolerance, share))
        if not len(members):
            break
        u = a + share * (b - a)
        value = along(u, members)
        same = np.sign(value) == np.sign(at_a)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        b, at_b, a, at_a = np.where(same, b, a), np.where(same, at_b, at_a), u, value
        roots[members] = np.where(abs(at_a) <= abs(at_b), a, b)
        least = tolerance / abs(b - a)
        going = (value != 0) & (least < 0.5)
        place, level = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c) + (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (
            at_c - at_b
        )
        share = np.clip(np.where((level**2 < place) & ((1 - level) ** 2 < 1 - place), quadratic, 0.5), least, 1 - least)
    return roots
