"""Decide when a run changes between its explicit stepper, DOP853, and its implicit one, Radau.

`Run._look_at_pace` asks the kernel whether the last step would have suited the other stepper, and casts that as a vote.
"""

from .._common.arrays import SMALL_SYSTEM
from .._common.each import Count, Each, Mask, no, where
from .._common.members import PerMember
from .._problem.jacobian import Jacobian
from .._stepping import dop853

# No stiffness is looked for in the first calls, which see many blow-ups through.
FIRST_STIFFNESS_TEST_CALLS = 200
# After that it is looked for only this often, until a step suggests it.
CALLS_BETWEEN_STIFFNESS_TESTS = 48
# The other stepper takes over when it would have suited this many steps more than not.
VOTES_TO_CHANGE_STEPPER = 3
# A change back to the explicit stepper was premature if that lasts for fewer calls than this. The next one then needs
# twice the votes, so that a problem on the border does not keep changing, while a relaxation oscillator may.
PREMATURE_CHANGE_CALLS = 120
# An implicit stepper pays only if this many explicit steps remain. A dense Jacobian costs n * n calls more.
STEPS_WORTH_SWITCHING = 100


class StepperChoice(PerMember):
    """Counts the votes for a change of stepper. The next `vote` is wanted when the run's calls reach `due`."""

    def __init__(self, n: int, jacobian: Jacobian | None) -> None:
        self._can_afford_implicit = n <= SMALL_SYSTEM or (jacobian is not None and jacobian.affordable)
        jacobian_cost = n * n if jacobian is None or not jacobian.is_sparse else 0
        self._steps_worth_switching = STEPS_WORTH_SWITCHING + jacobian_cost / dop853.CALLS_PER_STEP
        self._premature_change_calls = PREMATURE_CHANGE_CALLS + jacobian_cost
        self.due: Count = FIRST_STIFFNESS_TEST_CALLS
        self.is_stiff: Mask = False  # whether the problem has been stiff at any time so far
        self.has_changed: Mask = False  # whether the implicit stepper has ever been used
        self._votes: Count = 0
        self._votes_to_change_back: Count = VOTES_TO_CHANGE_STEPPER
        self._calls_at_change: Count = 0

    @property
    def is_stuck(self) -> Mask:
        """Whether the problem is stiff, and too large for the implicit stepper."""
        return self.is_stiff & (not self._can_afford_implicit)

    @property
    def is_voting(self) -> Mask:
        """Whether a change is under consideration, so that every step has a vote."""
        return self._votes > 0

    def start_implicit(self) -> None:
        """Note that the run starts with the implicit stepper, as the user asked, who also made its Jacobian cheap."""
        self.is_stiff = True
        self.has_changed = True
        self.due = 0

    def vote(self, suits_other: Mask, implicit: Mask, calls: Count, steps_to_go: Each) -> Mask:
        """Count a step for a change if it `suits_other`, or else against, and return whether to change now.

        `implicit` says which stepper took the step.
        """
        is_against = no(suits_other) & (self._votes > 0)
        votes = self._votes + 1 * suits_other - 1 * is_against
        is_decided = votes >= where(implicit, self._votes_to_change_back, VOTES_TO_CHANGE_STEPPER)
        self._votes = votes * no(is_decided)
        self.due = calls + CALLS_BETWEEN_STIFFNESS_TESTS * (votes == 0)
        self.is_stiff = self.is_stiff | is_decided
        if not self._can_afford_implicit:
            return False

        changes = is_decided & (implicit | (steps_to_go > self._steps_worth_switching))
        was_premature = self.has_changed & (calls - self._calls_at_change < self._premature_change_calls)
        next_votes = where(was_premature, 2 * self._votes_to_change_back, VOTES_TO_CHANGE_STEPPER)
        self._votes_to_change_back = where(changes & no(implicit), next_votes, self._votes_to_change_back)
        self.has_changed = self.has_changed | changes
        self._calls_at_change = where(changes, calls, self._calls_at_change)
        return changes
