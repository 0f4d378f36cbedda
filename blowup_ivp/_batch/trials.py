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
TRIAL_OFFSET_SHARE = 1e-2
# `fun` mixes the columns if getting them singly changes its values by this share, which is more than rounding could.
MIXED_COLUMNS_RTOL = 1e-6
# An event or a reset is called on columns only if that changes its values by at most this share, which is rounding.
SAME_VALUES_RTOL = 1e-12


def trial_count(n: int) -> int:
    """Return how many states to try for n components. That is never n, so no wrong shape can pass for the right one."""
    return TRIAL_STATES + (n == TRIAL_STATES)


def scattered(y: Array) -> Array:
    """Return trial states: the first column of y as it is, and the others moved and scaled so that no two are alike."""
    spread = np.cos(np.arange(y.size).reshape(y.shape) ** 2.0)
    scales = 10.0 ** (np.arange(y.shape[1]) - 1.0).clip(0)
    moved = (y + (1 + abs(y)) * spread * 0.3) * scales
    return np.where(np.isfinite(y) & (np.arange(y.shape[1]) > 0), moved, y)


def reach(span: Span) -> float:
    """Return a signed step in x, of length at most 1, that stays within the span."""
    return span.direction * min(abs(span.end - span.start), 1.0)


def agree(on_columns: Callable[[], Array], on_each: Callable[[], Array]) -> bool:
    """Return whether both ways of calling a function work, and give the same values."""
    try:
        one, other = on_columns(), on_each()
    except Exception:
        return False
    return one.shape == other.shape and np.allclose(one, other, rtol=SAME_VALUES_RTOL, atol=0.0, equal_nan=True)


def classify_fun(family: Family, members: Array) -> Family:
    """Try a vectorized `fun` near the starts of these members.

    Return the family with `mixes_columns` and `takes_one_state` set as the trial has shown.
    """
    sample = family.subset(members)
    x = family.span.start + TRIAL_OFFSET_SHARE * reach(family.span)
    y = np.where(np.isfinite(sample.y0), sample.y0, 1.0)
    y *= 1 + TRIAL_OFFSET_SHARE * np.cos(np.arange(y.size) ** 2.0).reshape(y.shape)
    y += TRIAL_OFFSET_SHARE * (y == 0) * np.arange(1, len(members) + 1)
    on_all_columns = FamilySlopes(sample)(x, as_real(y))
    on_one_column = FamilySlopes(replace(sample, mixes_columns=True))(x, as_real(y))
    on_one_state = FamilySlopes(replace(sample, takes_columns=False))(x, as_real(y))

    rounding = MIXED_COLUMNS_RTOL * abs(on_one_column).max(axis=0, initial=0.0)
    is_known = np.isfinite(on_one_column).all(axis=0)
    takes_one_state = is_known.any() and (abs(on_one_state - on_one_column) <= rounding)[:, is_known].all()
    mixes_columns = (abs(on_all_columns - on_one_column) > rounding).any()
    return replace(family, takes_one_state=bool(takes_one_state), mixes_columns=bool(mixes_columns))
