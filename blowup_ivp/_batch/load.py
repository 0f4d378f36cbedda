"""Whether an array pays. A step of one costs about as much for a few members as for a hundred."""

from .family import Family

# Values of the state in an array: enough to hide Python's cost, few enough to stay in cache.
CHUNK_VALUES = 10_000
# A step of the array costs as much as one of the single solver for about half this many members. The other half
# allows for members that end early.
LEAST_MEMBERS = 100
# With a `fun` that is called for one member at a time, the array saves less on each.
LEAST_PLAIN_MEMBERS = 300
# For more real components than this the single solver works on arrays too, and so few are enough.
LARGE_SYSTEM, LEAST_LARGE_MEMBERS = 64, 8
# A member is a straggler once it has taken this many times as many steps as the rest, however many they are.
STRAGGLING = 10.0


def least_members(family: Family) -> int:
    if len(family.y0) * (1 + family.is_complex) > LARGE_SYSTEM:
        return LEAST_LARGE_MEMBERS
    return LEAST_MEMBERS if family.takes_columns and not family.mixes_columns else LEAST_PLAIN_MEMBERS


class Load:
    """Keeps the account of all the steps of a chunk, in units of one step of the array.

    A chunk counts as one of the `usual` size, so that cutting it up does not change who solves its members.
    """

    def __init__(self, family: Family, usual: int) -> None:
        self._share = 2 * max(usual / len(family), 1.0) / least_members(family)
        self._saved = 0.0

    def allows_step(self, members: int) -> bool:
        """False if the array has cost more than single solves would have, and costs twice as much from here on."""
        worth = members * self._share
        self._saved += min(worth, STRAGGLING) - 1
        return self._saved >= 0 or 2 * worth >= 1
