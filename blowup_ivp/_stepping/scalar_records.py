"""Mutable forms of `Step` and `Report` for one problem, which the scalar kernel and its controller pass to each other.

They are changed in place, since to make tuples would take half of a step's time.
"""

from .._common.each import INF, new
from .kernel import Report, Step


class ScalarStep:
    """The fields of a `Step`, as plain floats and booleans."""

    def __init__(self) -> None:
        self.h = 0.0
        self.log_step = 0.0
        self.s_end = INF
        self.stretch = 1.0
        self.is_rising = False
        self.exemption = 0.0
        self.lands = False

    def take(self, step: Step) -> "ScalarStep":
        """Copy the fields of `step` into this record, and return this record."""
        self.h = float(step.h)
        self.log_step = float(step.log_step)
        self.s_end = float(step.s_end)
        self.stretch = float(step.stretch)
        self.is_rising = bool(step.is_rising)
        self.exemption = float(step.exemption)
        self.lands = bool(step.lands)
        return self

    def frozen(self) -> Step:
        """Return a copy as a `Step`."""
        return new(Step, (self.h, self.log_step, self.s_end, self.stretch, self.is_rising, self.exemption, self.lands))


class ScalarReport:
    """The fields of a `Report`, as plain numbers and booleans."""

    def __init__(self) -> None:
        self.distance = 0.0
        self.moved = False
        self.log_step = 0.0
        self.dominant = 0
        self.power = 0.0
        self.exponent = 0.0
        self.dominant_slope = 0.0
        self.steepest = 0.0
        self.activity = 1.0
        self.below_tolerance = 0
        self.rounded = False

    def take(self, report: Report) -> "ScalarReport":
        """Copy the fields of `report` into this record, and return this record."""
        self.distance = float(report.distance)
        self.moved = bool(report.moved)
        self.log_step = float(report.log_step)
        self.dominant = int(report.dominant)
        self.power = float(report.power)
        self.exponent = float(report.exponent)
        self.dominant_slope = float(report.dominant_slope)
        self.steepest = float(report.steepest)
        self.activity = float(report.activity)
        self.below_tolerance = int(report.below_tolerance)
        self.rounded = bool(report.rounded)
        return self

    def frozen(self) -> Report:
        """Return a copy as a `Report`."""
        return new(
            Report,
            (
                self.distance,
                self.moved,
                self.log_step,
                self.dominant,
                self.power,
                self.exponent,
                self.dominant_slope,
                self.steepest,
                self.activity,
                self.below_tolerance,
                self.rounded,
            ),
        )
