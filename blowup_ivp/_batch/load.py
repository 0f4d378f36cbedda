"""Decide whether members are solved faster in one array than singly, before a chunk begins and at each of its steps.

A step of the array costs about as much for a few members as for a hundred. So small batches go to the fallback solver,
and so do stragglers: the last few members of an array, which need far more steps than the rest.
"""

from .family import Family

# Values of the state in an array: enough to hide Python's cost, few enough to stay in cache.
CHUNK_VALUES = 10_000
# A step of the array costs as much as one of the single solver for about half this many members. The other half
# allows for members that end early.
LEAST_MEMBERS = 100
# With a `fun` that is called for one member at a time, the array saves less on each.
LEAST_PLAIN_MEMBERS = 300
# For more real components than this, the single solver works on arrays too,
LARGE_SYSTEM_COMPONENTS = 64
# and so few members are enough.
LEAST_LARGE_MEMBERS = 8
# A member is a straggler once it has taken this many times as many steps as the rest, however many they are.
STRAGGLER_STEP_RATIO = 10.0


def least_members(family: Family) -> int:
    """Return how many members of this kind it takes for the vectorized solver to be the faster."""
    if len(family.y0) * (1 + family.is_complex) > LARGE_SYSTEM_COMPONENTS:
        return LEAST_LARGE_MEMBERS
    return LEAST_MEMBERS if family.takes_columns and not family.mixes_columns else LEAST_PLAIN_MEMBERS


class Load:
    """The account of what the array has saved over single solves in a chunk, in units of one step of the array.

    A chunk counts as one of the `usual_size`, so that cutting it up does not change which solver takes its members.
    """

    def __init__(self, family: Family, usual_size: int) -> None:
        # The cost of one step of one member in the single solver.
        self._member_cost = 2 * max(usual_size / len(family), 1.0) / least_members(family)
        self._steps_saved = 0.0

    def allows_step(self, member_count: int) -> bool:
        """Enter a step of this many members in the account, and return whether they should stay in the array.

        They should not if the array has cost more than single solves would have, and costs twice as much from here on.
        """
        cost_singly = member_count * self._member_cost
        self._steps_saved += min(cost_singly, STRAGGLER_STEP_RATIO) - 1
        return self._steps_saved >= 0 or 2 * cost_singly >= 1
