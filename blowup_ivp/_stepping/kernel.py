"""What a kernel is: the state of each component, and the mechanics of a step on it.

There are two, one on plain floats for small systems and one on arrays. Neither decides anything: each
reports to the run in quantities that have one value per problem.
"""

from typing import NamedTuple, Protocol

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.decades import Spike
from .._common.arrays import Array
from .._common.each import Count, Each, Mask
from .._problem.span import Position, Span

# The drift of a power that the fit could not measure, which is far too large for any law.
UNKNOWN_DRIFT = 1.0


class Step(NamedTuple):
    """A step to be attempted."""

    h: Each  # d(distance)/du at its start; its length, if the depth is 0
    depth: Each  # factors of e by which it is to shrink s
    s_end: Each  # the s that is expected at its end, or inf
    stretch: Each  # at least 1: a very short step is allowed the error of one this many times longer
    is_rising: Mask  # whether the steepest slope has just doubled twice; see `weights.unaided`
    exemption: Each  # 0, or infinity where the error is not held to the motion
    lands: Mask  # whether it ends exactly where the run is to stop


class Components(NamedTuple):
    """The state of each real component."""

    y: Array
    slope: Array
    power: Array
    drift: Array
    last_drift: Array
    peak: Array  # the largest |y| so far
    largest_motion: Array  # in one step
    top_speed: Array  # the largest |slope| so far
    from_rest: Array  # whether the run began with it and its slope at zero
    lowest_floor: Array
    allowed: Array  # the error, in the last step
    shift: Array  # its errors so far, each as the shift in x that would have the same effect
    dominant: Count


class Report(NamedTuple):
    """What an accepted step has shown."""

    distance: Each
    moved: Mask  # whether any component did so by more than its allowed error
    depth: Each  # of its fit; 0 if no singularity fits
    dominant: Count  # the component
    power: Each  # its power
    exponent: Each  # see `slowest_exponent`
    dominant_slope: Each  # the size of its slope
    steepest: Each  # the largest |slope|
    # The largest share that any component's speed is of its top speed; 1 before any moves. In a system it is
    # the mean speed, which noise at the tolerance does not inflate.
    activity: Each
    sunk: Count  # how many components have sunk
    rounded: Mask  # whether rounding may matter though no step has failed, as when it outweighs the tolerance


NO_REPORT = Report(0.0, False, 0.0, 0, 0.0, 0.0, 0.0, 0.0, 1.0, 0, False)


class Controller(Protocol):
    """What a run reads of, and asks of, either controller of the step size; see `StepSize`."""

    @property
    def h(self) -> Each: ...

    @property
    def longest(self) -> Each: ...

    @property
    def rejections(self) -> Count: ...

    @property
    def crossings(self) -> Count: ...

    @property
    def spike(self) -> Spike: ...

    def cross(self, step: Step, distance: Each, width: Each) -> None: ...

    def forget_longest(self) -> None: ...

    def forget_trend(self) -> None: ...


class System(Protocol):
    """A right-hand side, of one problem or of many."""

    @property
    def span(self) -> Span: ...

    def __call__(self, x: Each, y: Array, /) -> Array: ...


class Kernel(Protocol):
    """Those of a batch and of large or stiff systems work on arrays; that of one small system on floats."""

    @property
    def rhs(self) -> System: ...

    @property
    def calls(self) -> Count:
        """Of `fun`, in the last attempt."""

    @property
    def implicit(self) -> Mask: ...

    def attempt(self, position: Position, step: Step) -> Each:
        """Try a step. Gives its error as a share of what is allowed, to scale as h ** 8; NaN if not finite."""

    def accept(self, step: Step, travelled: Each) -> Report:
        """Move to the end of the last attempt, which began `travelled` from x0, and fit it."""

    def curve(self) -> StepCurve:
        """The interior of the last step, which may cost calls of `fun`."""

    def state(self) -> Array:
        """y, which the caller may keep."""

    def components(self) -> Components: ...

    def dominant_component(self) -> tuple[Count, Each, Each]:
        """Its index, value and slope."""

    def shift(self) -> Each:
        """That of the dominant component."""

    def peak(self) -> Array: ...

    def top_speed(self) -> Array: ...

    def fastest_rate(self) -> Each:
        """See `step_size.fastest_rate`."""

    def largest_value(self) -> Each:
        """The largest |y| or |slope|."""

    def allow_for(self, noise: Array, h: Each, keeps: Array) -> Array:
        """Allow for this noise, or for the last if it `keeps` that where none was found.

        Gives as much of it as a step of length h does not damp.
        """

    def suits_other_stepper(self) -> Mask:
        """Whether the last step says that an implicit stepper would do better, or an explicit one."""

    def unsettled(self, s: Each, depth: Each, tolerance: float) -> Each:
        """How far the exponents, and the finite limits, are from settling; 1 is just enough."""

    def probe(self, position: Position, s: Each, horizon: Each) -> Each:
        """See `probes.probe`."""

    def attracts(self, position: Position, s: Each, depth: Each) -> Mask:
        """See `probes.attracts`."""
