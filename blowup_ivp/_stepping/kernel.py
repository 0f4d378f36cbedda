"""The interfaces through which a run of `_integrator` takes its steps, and the records that pass through them.

A *kernel* holds the state of each component and takes steps on it, and a *controller* chooses their sizes. Each exists
twice: on plain floats for one small system, and on arrays for a large system or a batch. Neither decides anything
about the solution. They report to the run in quantities that have one value for each problem.

In one step, the controller plans a `Step`, and the kernel attempts it and returns its error ratio. If that is at most
1, the kernel accepts the step and returns a `Report`. The controller is told the result either way.

Throughout, s is the distance to the fitted singular point, and u is the variable that runs from 0 to 1 over a step;
see `ChangeOfVariable`. An *approach* is a sequence of steps that are planned toward such a point. A component's
*step increment* is the larger of its |dy| over a step and its |dy/du| at the step's start.
"""

from typing import NamedTuple, Protocol

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.decades import DerivativePeak
from .._common.arrays import Array
from .._common.each import Count, Each, Mask
from .._problem.span import Position, Span

# The drift that is given to a power which the fit could not measure. No law would be accepted with so large a drift.
UNKNOWN_DRIFT = 1.0


class Step(NamedTuple):
    """A step that the controller has planned, for the kernel to attempt."""

    h: Each  # d(distance)/du at the step's start, which is the step's length if `log_step` is 0
    log_step: Each  # the planned fall of ln s over the step; 0 outside an approach
    s_end: Each  # the s that is expected at the step's end; infinite outside an approach
    stretch: Each  # at least 1: a very short step is allowed the error of one this many times longer
    is_rising: Mask  # whether the steepest slope has just doubled twice; see `weights.under_relative_control`
    exemption: Each  # added to the limit that the step increment puts on the error: 0, or infinity to lift that limit
    lands: Mask  # whether the step ends exactly where the run is to stop


class Components(NamedTuple):
    """The state of each real component after the last accepted step. Arrays have shape (n,), or (n, members)."""

    y: Array
    slope: Array  # dy/d(distance)
    power: Array  # the p of the fitted law ``slope ~ s ** -p``; 0 where none fits
    drift: Array  # how fast the power changed, per unit fall of ln s
    last_drift: Array  # the drift of the step before
    peak: Array  # the largest |y| so far
    largest_increment: Array  # the largest step increment so far
    top_speed: Array  # the largest |slope|, or mean slope over a step, so far
    from_rest: Array  # whether the component and its slope were both zero at the run's start
    least_atol: Array  # the lower bound of the adaptive absolute tolerance
    allowed: Array  # the error that the last step was allowed
    x_error: Array  # the sum of the local errors so far, each as the error in x that would have the same effect
    dominant: Count  # the index of the component that the singularity was fitted to


class Report(NamedTuple):
    """What an accepted step has shown, with one value for each problem."""

    distance: Each  # the length of the step in x
    moved: Mask  # whether any component's step increment exceeded its allowed error
    log_step: Each  # the fall of ln s over the step, according to its own fit; 0 if no singularity fits
    dominant: Count  # the index of the component that the singularity was fitted to
    power: Each  # the fitted power of that component's slope
    exponent: Each  # the exponent of the component that grows most slowly; see `fit.slowest_exponent`
    dominant_slope: Each  # |slope| of the dominant component
    steepest: Each  # the largest |slope| of any component
    # The largest share that any component's speed is of its top speed; 1 before any moves. In a system the mean
    # speed over the step is used, which noise at the tolerance does not inflate.
    activity: Each
    below_tolerance: Count  # how many components now move too little for their errors to be controlled
    rounded: Mask  # whether rounding may matter though no step has failed, as when it outweighs the tolerance


# The report that stands before the first step.
NO_REPORT = Report(
    distance=0.0,
    moved=False,
    log_step=0.0,
    dominant=0,
    power=0.0,
    exponent=0.0,
    dominant_slope=0.0,
    steepest=0.0,
    activity=1.0,
    below_tolerance=0,
    rounded=False,
)


class Controller(Protocol):
    """The part of a step-size controller that is the same for `StepSize` and `ScalarStepSize`."""

    @property
    def h(self) -> Each:
        """The size proposed for the next step, before any limit is applied."""

    @property
    def longest(self) -> Each:
        """The longest step since `forget_longest`, against which a collapse of the step size is noticed.

        Steps shrink by design in an approach, so there it is simply the current size.
        """

    @property
    def rejections(self) -> Count:
        """The number of attempts in a row that have been rejected."""

    @property
    def crossings(self) -> Count:
        """The number of jumps of `fun` that have been located since the last ordinary step."""

    @property
    def derivative_peak(self) -> DerivativePeak:
        """Where the steepest slope so far last doubled, and how quickly."""

    def cross(self, step: Step, distance: Each, width: Each) -> None:
        """Plan to step up to a jump of `fun`, then over it, and then on as before.

        The jump lies `distance` into the rejected `step`, to within `width`.
        """

    def limit_next(self, h: Each) -> None:
        """Keep the size of the next step to at most `h`."""

    def forget_longest(self) -> None:
        """Reset `longest` to the current step size."""

    def forget_trend(self) -> None:
        """Discard the trend of the step sizes, because the next step is of another kind."""


class System(Protocol):
    """The real right-hand side of one problem, or of a batch with its members along the last axis."""

    @property
    def span(self) -> Span:
        """The interval of integration, which turns a distance from x0 into a value of x."""

    def __call__(self, x: Each, y: Array, /) -> Array:
        """Return the slopes dy/d(distance) at x and y, in the shape of `y`."""


class Kernel(Protocol):
    """The state of the components, and the steps on it by DOP853 or, while the problem is stiff, by Radau.

    `ScalarKernel` implements this for one small system, and `ArrayKernel` for a large system or a batch.
    """

    @property
    def rhs(self) -> System:
        """The right-hand side that is being integrated."""

    @property
    def calls(self) -> Count:
        """The number of calls of `fun` that the last attempt made, apart from those for Jacobians."""

    @property
    def implicit(self) -> Mask:
        """Whether steps are now taken by Radau and not by DOP853."""

    @property
    def jacobian_calls(self) -> int:
        """The number of calls of `fun` that have been spent on Jacobians so far; 0 for a batch."""

    def switch(self, position: Position) -> None:
        """Change from DOP853 to Radau, or back. `position` is where the solution now is."""

    def attempt(self, position: Position, step: Step) -> Each:
        """Try a step from `position` without moving the state, and return its error ratio.

        The ratio is the estimated error as a share of the allowed error, so the step passes if it is at most 1. It
        scales as ``h ** 8`` for either stepper, and is NaN if the step met a value that is not finite.
        """

    def accept(self, step: Step, travelled: Each) -> Report:
        """Move the state to the end of the last attempt, fit a singularity to that step, and report on it.

        `travelled` is the distance from x0 at which the step began.
        """

    def curve(self) -> StepCurve:
        """Return the interpolant of the last accepted step. For DOP853 this costs three calls of `fun`."""

    def state(self) -> Array:
        """Return the current y, as an array that later steps do not change."""

    def components(self) -> Components:
        """Return the whole state of each component."""

    def dominant_component(self) -> tuple[Count, Each, Each]:
        """Return the index, value and slope of the component that the singularity was last fitted to."""

    def x_error(self) -> Each:
        """Return the dominant component's local errors so far, summed as an error in x."""

    def peak(self) -> Array:
        """Return the largest |y| that each component has had."""

    def top_speed(self) -> Array:
        """Return the largest |slope|, or mean slope over a step, that each component has had."""

    def fastest_rate(self) -> Each:
        """Return the largest |slope / y| of any component that is not zero."""

    def largest_value(self) -> Each:
        """Return the largest |y| or |slope| of any component, which shows how near overflow is."""

    def allow_for(self, noise: Array, h: Each, keeps: Array) -> Array:
        """Allow later steps the error that this `noise` in each slope causes, and return the noise that they feel.

        Where `noise` is zero and `keeps` is true, a component keeps its earlier noise. The result is as much of the
        noise as a step of length `h` does not damp, which for DOP853 is all of it.
        """

    def suits_other_stepper(self) -> Mask:
        """Return whether the last step suggests that the other stepper, implicit or explicit, would do better."""

    def unsettled(self, s: Each, log_step: Each, tolerance: float) -> Each:
        """Return how far the fitted laws are from having settled, as a ratio that passes if it is at most 1.

        The error that is left in each power is estimated from its drift over a step of this `log_step`. For a component
        that diverges, it is compared with `tolerance`. For one that has a finite limit, its effect on that limit, `s`
        ahead, is compared with the allowed error.
        """

    def probe(self, position: Position, s: Each, horizon: Each) -> Each:
        """Compare `fun` with the fitted laws at points beyond the last step, on the way to a singularity `s` ahead.

        The points reach a log distance of `horizon` below `s`. Return the error in x* that the mismatches would cause,
        or infinity if `fun` departs from the laws.
        """

    def attracts(self, position: Position, s: Each, log_distance: Each) -> Mask:
        """Return whether nearby solutions follow the fitted laws too, apart from a displacement of x*.

        The test is made where the distance to the singularity has shrunk from `s` to ``s * exp(-log_distance)``.
        """
