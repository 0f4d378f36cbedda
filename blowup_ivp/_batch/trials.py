"""Find out how the user's functions can be called, by trying them on columns and on one state at a time.

One written for a single state may still run on columns and give nonsense, as a norm does. So the two ways must agree.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common.arrays import Array, as_real
from .._problem.span import Span
from .family import Family
from .slopes import FamilySlopes

# An event or a reset is tried on this many different states.
TRIAL_STATES = 7
# `fun` is tried this share away from its starts, where it may be singular.
TRIAL_SPREAD = 1e-2
# It mixes the columns if its values change by this share, which is more than rounding could.
MIXED_SHARE = 1e-6


def trial_count(n: int) -> int:
    """Never n, so that no wrong shape can pass for the right one."""
    return TRIAL_STATES + (n == TRIAL_STATES)


def scattered(y: Array) -> Array:
    """The first column as it is, and the others moved and scaled so that no two are alike."""
    spread = np.cos(np.arange(y.size).reshape(y.shape) ** 2.0)
    moved = (y + (1 + abs(y)) * spread * 0.3) * 10.0 ** (np.arange(y.shape[1]) - 1.0).clip(0)
    return np.where(np.isfinite(y) & (np.arange(y.shape[1]) > 0), moved, y)


def reach(span: Span) -> float:
    """A step in x that stays within the span."""
    return span.direction * min(abs(span.end - span.start), 1.0)


def agree(together: Callable[[], Array], apart: Callable[[], Array]) -> bool:
    try:
        one, other = together(), apart()
    except Exception:
        return False
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 0.0, equal_nan=True)


def classify_fun(family: Family, members: Array) -> Family:
    """For a `fun` that is said to take columns: whether it mixes them, and whether it takes one state too."""
    sample, x = family.subset(members), family.span.start + TRIAL_SPREAD * reach(family.span)
    y = np.where(np.isfinite(sample.y0), sample.y0, 1.0)
    y *= 1 + TRIAL_SPREAD * np.cos(np.arange(y.size) ** 2.0).reshape(y.shape)
    y += TRIAL_SPREAD * (y == 0) * np.arange(1, len(members) + 1)
    together, alone, plain = (
        FamilySlopes(way)(x, as_real(y))
        for way in (sample, replace(sample, mixes_columns=True), replace(sample, takes_columns=False))
    )
    rounding, is_known = MIXED_SHARE * abs(alone).max(axis=0, initial=0.0), np.isfinite(alone).all(axis=0)
    takes_one_state = is_known.any() and (abs(plain - alone) <= rounding)[:, is_known].all()
    mixes_columns = (abs(together - alone) > rounding).any()
    return replace(family, takes_one_state=bool(takes_one_state), mixes_columns=bool(mixes_columns))
