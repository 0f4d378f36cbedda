"""When a member is given up because `fun` raises for it. The rule is the same in an array and alone.

An exception counts as NaN, so a trial step that has gone astray is tried again shorter.
"""

from .._common.each import Count, Each, where
from .._problem.user_functions import OUT_OF_RANGE

# These may mark the edge of the domain of `fun`, which is located as in a single solve: an event may lie on it.
AT_AN_EDGE = (*OUT_OF_RANGE, AssertionError)
# Any other ends the member when it has been raised this often without getting past the first place.
MAX_RAISES = 3


def count_raise(count: Count, barrier: Each, place: Each) -> tuple[Count, Each]:
    """The new count, and the place where it began. Places rise along the direction of travel."""
    is_new = (count == 0) | (place > barrier)
    return where(is_new, 1, count + 1), where(is_new, place, barrier)


def message(error: object) -> str:
    return f"Solving this member raised {error!r}. Pass it alone to solve_blowup_ivp for the traceback."
