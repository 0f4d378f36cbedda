"""The sentences of a result's message, which say what happened and then what to do.

A message begins with the sentence of the ending's cause (`of`, or `singular` at a singularity). The rest are *notes*,
which the driver adds to a `Solution`. `assembly.describe` joins them.
"""

import math

from .._common.each import Count
from .._common.outcome import Outcome
from .._common.scipy_private import MESSAGES
from .._problem.options import Options
from .ending import Cause

# A message lists this many diverging components, and counts the rest.
LISTED_COMPONENTS = 4

_STALLED = "The steps have stalled near x = {x:.10g}"
# Every cause but RUNNING and SINGULAR needs an entry. It may use {x}, the place where the run ended.
_BY_CAUSE = {
    Cause.ARRIVED: MESSAGES[0],
    Cause.EVENT: MESSAGES[1],
    Cause.OUT_OF_FLOATS: "x reached the end of the range of floats without a singularity.",
    Cause.OVERFLOW: "The solution or its slope left the range of floats near x = {x:.10g}: it grows fast, but shows "
    "no blow-up so far. Shorten `x_span`, or solve for log(y).",
    Cause.BUDGET: "All calls of `fun` that `max_nfev` allows were used before a verdict; the solution is known up to "
    "x = {x:.10g}. Raise `max_nfev`, or loosen `rtol`.",
    Cause.ENDLESS: "The default budget of calls of `fun` ran out at x = {x:.10g}, with no singularity in sight "
    "ahead and the end of the span out of reach. Give `max_nfev`, a nearer end or a terminal event.",
    Cause.NOT_FINITE: "The solution ends at x = {x:.10g} without a blow-up: just past it `fun` is not finite (NaN, "
    "infinite or outside its domain). If a quantity runs out there, give a terminal event that tends to zero "
    "with it; otherwise check the domain of `fun`.",
    Cause.NO_STEP: "No step past x = {x:.10g} meets the tolerance, and the solution shows no blow-up there. `fun` "
    "may jump or be noisy: restart past that point, or loosen `rtol` and `atol`.",
    Cause.CHATTERS: _STALLED + ", where the solution chatters along a discontinuity of `fun`, as at a capture, or "
    "oscillates below `atol`. Stop there with a terminal event, smooth `fun`, or give `max_nfev` to go on.",
    Cause.STALLED: _STALLED + ". The solution varies too fast, or `fun` is too noisy, to reach the end. Shorten "
    "`x_span`, or give `max_nfev` to go on.",
    Cause.STALLED_RISING: _STALLED + ". The slope is still growing, so a singularity may lie ahead, but it is too "
    "costly to confirm. If the solution oscillates ever faster, solve for amplitude and phase, or give "
    "`max_nfev` to go on.",
    Cause.TOO_STIFF: "The explicit stepper has stalled near x = {x:.10g}.",
    Cause.UNDECIDED: "The verdict changes with the tolerance: one run met a singularity near x = {x:.6g}, and another "
    "did not meet the same one. Errors far below the tolerance decide it, and the output ends where the runs part. "
    "Move `y0` slightly to see each side, or shorten `x_span`.",
    Cause.LOST_DIGITS: "The outcome cannot be decided in floating point: the solution comes within rounding of a "
    "state that is unstable, and depending on its last digits it may be singular near x = {x:.6g}. Solve for "
    "its distance from that state, or for the logarithm of that distance.",
    Cause.ONLY_NOISE: "Near x = {x:.6g} the slope is only the rounding of large terms in `fun` that cancel, as at a "
    "0/0. Stop just short of that point.",
    Cause.UNCONFIRMED: "The steps could not go past x = {x:.10g}, where the solution may be singular.",
    Cause.EXPLAINED: "",
    Cause.ZERO_OVER_ZERO: "The solution ends at x = {x:.10g} without a blow-up: y and its slope stay bounded, but "
    "reach a point where `fun` has no value, as at a 0/0. To stop there, give a terminal event that tends to zero; to "
    "go on, solve for variables in which the ratio is regular.",
}

# Notes that add a likely reason or a remedy to the sentence of a cause.
NOT_FINITE_AT_END = "That is the end of `x_span`: if `fun` is 0/0 there, end the span just before it."
AT_THE_END = "It is the end of the span to within that error, so it may lie just outside."
STIFF = 'The problem is stiff: use solver="Radau", or name no stepper and let it be chosen.'
STIFF_AND_LARGE = (
    "The problem is stiff, and too large for a dense Jacobian: give a sparse `jac` or `jac_sparsity` so that "
    "an implicit stepper can be used."
)
EXPENSIVE_JACOBIANS = (
    "Most of them went into Jacobians, which `jac`, `jac_sparsity` or `lband` and `uband` would spare."
)
SPOILT = (
    "At the tolerance given, the stepper's errors carried it far from the solution, which was therefore solved "
    "again more tightly. Give a tighter `rtol`."
)
TRY_TIGHTER = "If that is unexpected, the stepper's errors may be the cause: give a tighter `rtol`."
OTHER_EQUATION = (
    "With its own options the stepper solves another equation than y' = fun(x, y), so no other could look for "
    "a singularity. To have one found, fold those options, such as a mass matrix, into `fun`."
)

# Notes on a `fun` or `jac` that is not what it should be, and on a budget that cut the work short.
_UNCHECKED = "so no second run could look for a singularity: the answer is unchecked."
WRITES = f"`fun` writes into its argument y, {_UNCHECKED} To have it checked, let `fun` work on y.copy()."
HAS_MEMORY = (
    f"`fun` gave another value for the same x and y, as it does with memory or random numbers, {_UNCHECKED} To have it "
    "checked, make `fun` depend on its arguments alone, and switch modes at events."
)
SOLVED_ON_COPIES = (
    "`fun` writes into its argument y, so this was solved on copies of y, and the output does not show what `fun` "
    "wrote. The stepper, which keeps that, stops at the same point."
)
WRONG_JAC = "`jac` is not the Jacobian of `fun`, so differences were used in its place. Check its entries and signs."
CUT_SHORT = "`max_nfev` ran out before x* could be refined; raise it for a smaller error."
NOT_TRANSFORMED = (
    "`max_nfev` ran out before the transformation that you chose had got there, so this is the default method's "
    "solution, and `xi` is NaN. Raise `max_nfev`."
)
DISTURBED = "It may also differ from solve_ivp's, since `fun` got other calls too."

# Messages with no figures, which the members of a batch can share. Their figures are in the batch's arrays.
IN_BRIEF = {
    Outcome.COMPLETED: MESSAGES[0],
    Outcome.EVENT: MESSAGES[1],
    Outcome.BLOWUP: "Blow-up at x*: the state diverges. The solution ends there.",
    Outcome.QUENCH: "Quench at x*: y stays bounded, but its slope diverges. The solution ends there.",
}


def of(cause: Count, x: float) -> str:
    """Return the sentence for a run that ended at x with this cause, which is not a singularity."""
    return _BY_CAUSE[Cause(int(cause))].format(x=x)


def singular(outcome: Outcome, x_star: float, error: float, components: list[int]) -> str:
    """Return the sentences for a singularity. `components` are those that diverge or, in a quench, whose slopes do."""
    names = ", ".join(f"y[{i}]" for i in components[:LISTED_COMPONENTS])
    if len(components) > LISTED_COMPONENTS:
        names += f" and {len(components) - LISTED_COMPONENTS} more"
    digits = 16
    if error > 0 and x_star:  # show no more digits than the error bar supports
        known_digits = math.log10(abs(x_star)) - math.log10(error) + 1
        digits = int(min(max(known_digits, 3), 16))
    where = f"at x* = {x_star:.{digits}g} (error about {error:.0e})"
    if outcome is Outcome.QUENCH:
        slopes = f"slope of {names} diverges" if len(components) == 1 else f"slopes of {names} diverge"
        return f"Quench {where}: y stays bounded, but the {slopes}. The solution ends there."
    verb = "diverges" if len(components) == 1 else "diverge"
    return f"Blow-up {where}: {names} {verb}. The solution ends there."


def changed_verdict(x_star: float, rtol: float) -> str:
    """Return the note for a singularity that a run at this `rtol` met, and tighter runs did not."""
    return (
        f"The verdict changes with the tolerance: at rtol={rtol:.0e} there was a singularity near "
        f"x = {x_star:.6g}, which tighter runs did not meet. The start may lie near a separatrix."
    )


def grazed(ahead: float) -> str:
    """Return the note for a solution that ends this far short of a likely singularity."""
    return f"A singularity seems to lie about {ahead:.1e} beyond it; extend `x_span` to locate it."


def near_miss(x: float, width: float) -> str:
    """Return the note for a derivative peak of this width, at which the solution was almost singular."""
    return (
        f"Near x = {x:.6g} the time scale shrank to {width:.0e} and recovered. A small change of the problem, or an "
        "error of that size, may decide whether it is singular there."
    )


def check_ended(cause: Count, x: float, options: Options) -> str:
    """Return the note for a check that did not get as far as the stepper."""
    if cause == Cause.RUNNING:
        reason, remedy = "grew too dear", f"To check it all, {_ask_for_our_integrator(options)}."
    elif cause == Cause.BUDGET:
        reason, remedy = "had used all of `max_nfev`", "Raise that to check it all."
    elif cause == Cause.NOT_FINITE:
        reason, remedy = "found no value of `fun`", "The stepper may have passed the edge of its domain."
    else:
        reason, remedy = "stalled", "If `fun` is smooth there, give a tighter `rtol`."
    return f"It is checked for singularities only up to x = {x:.10g}, where the check {reason}. {remedy}"


def _ask_for_our_integrator(options: Options) -> str:
    """Return the advice that would make a transformed run give the answer itself, so that it needs no check."""
    if options.stepper is not None:
        return "give rtol=1e-6 and name no stepper" if options.tolerance.rtol > 1e-6 else "name no stepper"
    # With a tight rtol and no stepper named, RK45 only stood in for a transformed run that crawled.
    return "give rtol=1e-6" if options.tolerance.rtol > 1e-6 else "smooth `fun`, or shorten `x_span`"


def stiff(options: Options) -> str:
    """Return the note for an explicit stepper that stiffness has held back."""
    if options.stepper is not None:
        return STIFF
    return 'The problem is stiff: use solver="Radau", or give rtol=1e-6, with which a stiff stepper is chosen early.'


def far_off(component: int, error: float, x: float, options: Options) -> str:
    """Return the note for a stepper's answer that its check shows to be far off."""
    remedy = "a shorter `step`" if options.fixed_step else "a tighter `rtol`"
    return (
        f"At x = {x:.10g}, y[{component}] differs by {error:.1e} from that of the more accurate check "
        f"(see `y_error`). For an accurate y, give {remedy}."
    )
