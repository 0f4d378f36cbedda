"""Why a pass stopped, and the words for it: what happened, then what to do."""

import math
from dataclasses import dataclass

import numpy as np

from .._asymptotics.law import Singularity
from .._common.outcome import Outcome
from .._common.scipy_private import MESSAGES

# A message lists this many diverging components, and counts the rest.
LISTED_COMPONENTS = 4


@dataclass
class Ending:
    outcome: Outcome
    message: str = ""
    singularity: Singularity | None = None
    left: float = math.inf  # from the last point to a singularity that was in sight but not reached
    shift: float = 0.0  # the steps' errors and rounding, summed as a shift in x; 0 if unknown


def completed(left: float = math.inf) -> Ending:
    return Ending(Outcome.COMPLETED, MESSAGES[0], left=left)


def stopped_by_event(left: float = math.inf) -> Ending:
    return Ending(Outcome.EVENT, MESSAGES[1], left=left)


def failed(message: str) -> Ending:
    return Ending(Outcome.FAILED, message)


def out_of_floats() -> Ending:
    return Ending(Outcome.COMPLETED, "x reached the end of the range of floats without a singularity.")


def overflowed(x: float) -> Ending:
    return Ending(
        Outcome.OVERFLOW,
        f"The solution or its slope left the range of floats near x = {x:.10g}, with no finite x* in the "
        "span: it grows fast but shows no blow-up. Shorten `x_span`, or solve for log(y).",
    )


def budget_spent(x: float, max_nfev: int | None) -> Ending:
    return Ending(
        Outcome.BUDGET,
        f"All max_nfev={max_nfev} calls of `fun` were used before a verdict; the solution is known up to "
        f"x = {x:.10g}. Raise `max_nfev`, or loosen `rtol`.",
    )


def endless(x: float, calls: int) -> Ending:
    return Ending(
        Outcome.BUDGET,
        f"No singularity up to x = {x:.10g}, where the default budget of {calls:,} calls of `fun` ran out "
        "with the end of the span out of reach. Give `max_nfev`, a nearer end or a terminal event.",
    )


def not_finite(x: float) -> Ending:
    return failed(
        f"`fun` is not finite (NaN, infinite or outside its domain) at or just past x = {x:.10g}, and the "
        "solution shows no blow-up there. Check the domain of `fun`, or stop before it with an event."
    )


def no_step(x: float) -> Ending:
    return failed(
        f"No step past x = {x:.10g} meets the tolerance, and the solution shows no blow-up there. `fun` "
        "may jump or be noisy: restart past that point, or loosen `rtol` and `atol`."
    )


def stalled(x: float, rising: bool) -> Ending:
    cause = (
        "The slope is still growing, so a singularity may lie ahead, but it is too costly to confirm. If "
        "the solution oscillates ever faster, solve for amplitude and phase"
        if rising
        else "The solution varies too fast, or `fun` is too noisy, to reach the end. Shorten `x_span`"
    )
    return failed(f"The steps have stalled near x = {x:.10g}. {cause}, or give `max_nfev` to go on.")


def chatters(x: float) -> Ending:
    return failed(
        f"The steps have stalled near x = {x:.10g}, where the solution chatters along a discontinuity of "
        "`fun`, or oscillates below `atol`. Smooth it, stop there with an event, or give `max_nfev` to go on."
    )


def stiffness_advice(can_switch: bool) -> str:
    if can_switch:
        return 'The problem is stiff: use solver="Radau", or name no stepper and let it be chosen.'
    return (
        "The problem is stiff, and too large for a dense Jacobian: give a sparse `jac` or `jac_sparsity` "
        "so that an implicit stepper can be used."
    )


def too_stiff(x: float) -> Ending:
    return failed(f"The explicit stepper has stalled near x = {x:.10g}.")


def undecided(x_star: float) -> Ending:
    return failed(
        f"The verdict changes with the tolerance: one pass met a singularity near x = {x_star:.6g}, and "
        "another did not meet it there. The start lies on or near a separatrix, or the solution is chaotic. "
        "Move `y0` slightly to see each side, shorten `x_span`, or shorten a fixed `step`."
    )


def changed_verdict(x_star: float, rtol: float) -> str:
    return (
        f"The verdict changes with the tolerance: at rtol={rtol:.0e} there was a singularity near "
        f"x = {x_star:.6g}, which tighter passes did not meet. The start may lie near a separatrix."
    )


def handed_over(x: float) -> str:
    return f"The transformation's own steps, and `t`, end at x = {x:.10g}; the default method did the rest."


def grazed(left: float) -> str:
    return f"A singularity seems to lie about {left:.1e} beyond it; extend `x_span` to locate it."


AT_THE_END = "It is the end of the span to within that error, so it may lie just outside."


def raised(error: Exception) -> str:
    return f"Solving this member raised {error!r}. Pass it alone to solve_blowup_ivp for the traceback."


# Shared by the members of a batch, whose figures are in its arrays.
IN_BRIEF = {
    Outcome.COMPLETED: MESSAGES[0],
    Outcome.BLOWUP: "Blow-up at x*: the state diverges. The solution ends there.",
    Outcome.QUENCH: "Quench at x*: y stays bounded, but its slope diverges. The solution ends there.",
}


def singular(outcome: Outcome, x_star: float, error: float, components: list[int]) -> str:
    """`components` are those that diverge or, in a quench, the one whose slope does."""
    names = ", ".join(f"y[{i}]" for i in components[:LISTED_COMPONENTS])
    if len(components) > LISTED_COMPONENTS:
        names += f" and {len(components) - LISTED_COMPONENTS} more"
    digits = int(np.clip(np.log10(abs(x_star) / error) + 1, 3, 16)) if error > 0 and x_star else 16
    where = f"at x* = {x_star:.{digits}g} (error about {error:.0e})"
    if outcome is Outcome.QUENCH:
        return f"Quench {where}: y stays bounded, but the slope of {names} diverges. The solution ends there."
    return f"Blow-up {where}: {names} diverge{'s' * (len(components) == 1)}. The solution ends there."
