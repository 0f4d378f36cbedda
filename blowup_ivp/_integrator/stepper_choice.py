"""When a run changes between its explicit and its implicit stepper."""

from .._common.arrays import SMALL_SYSTEM
from .._common.each import Count, Each, Mask, no, where
from .._common.members import PerMember
from .._problem.jacobian import Jacobian
from .._stepping import dop853

# No stiffness is looked for in the first calls, which see many blow-ups through,
FIRST_LOOK = 200
# and then only this often, until a step suggests it.
CALLS_BETWEEN_LOOKS = 48
# The other stepper takes over when it would have suited this many steps more than not; twice as many
# after each change back, so that a problem on the border does not keep changing.
VOTES = 5
# An implicit stepper pays only if this many explicit steps remain; or the next number for one small system,
# whose explicit steps cost a twentieth as much. A dense Jacobian costs n * n calls more.
STEPS_WORTH_SWITCHING = 100
SCALAR_STEPS_WORTH_SWITCHING = 700


class StepperChoice(PerMember):
    """Is to be asked when the run's calls reach `due`."""

    def __init__(self, n: int, jacobian: Jacobian | None) -> None:
        self._is_affordable = n <= SMALL_SYSTEM or (jacobian is not None and jacobian.affordable)
        steps = SCALAR_STEPS_WORTH_SWITCHING if n <= SMALL_SYSTEM and jacobian is not None else STEPS_WORTH_SWITCHING
        self._least_steps = steps + (jacobian is None or not jacobian.is_sparse) * n * n / dop853.CALLS
        self.due: Count = FIRST_LOOK
        self.is_stiff: Mask = False  # at any time so far
        self.has_changed: Mask = False
        self._votes: Count = 0
        self._votes_needed: Count = VOTES

    @property
    def is_stuck(self) -> Mask:
        """Stiff, with no implicit stepper to go to."""
        return self.is_stiff & (not self._is_affordable)

    @property
    def is_voting(self) -> Mask:
        return self._votes > 0

    def start_implicit(self) -> None:
        """The user has said that the problem is stiff, and how to have its Jacobian cheaply."""
        self.is_stiff, self.has_changed, self.due = True, True, 0

    def vote(self, suits_other: Mask, implicit: Mask, calls: Count, steps_to_go: Each) -> Mask:
        """Says whether to change now."""
        votes = self._votes + 1 * suits_other - 1 * (no(suits_other) & (self._votes > 0))
        decided = votes >= self._votes_needed
        self._votes, self.due = votes * no(decided), calls + CALLS_BETWEEN_LOOKS * (votes == 0)
        self.is_stiff = self.is_stiff | decided
        if not self._is_affordable:
            return False
        changes = decided & (implicit | (steps_to_go > self._least_steps))
        self.has_changed = self.has_changed | changes
        self._votes_needed = where(changes & implicit, 2 * self._votes_needed, self._votes_needed)
        return changes
