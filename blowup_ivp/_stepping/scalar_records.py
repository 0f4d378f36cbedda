"""`Step` and `Report` for one problem, changed in place: to make tuples would take half of a step's time."""

from .._common.each import INF, new
from .kernel import Report, Step


class ScalarStep:
    """See `Step`."""

    def __init__(self) -> None:
        self.h, self.depth, self.s_end, self.stretch = 0.0, 0.0, INF, 1.0
        self.is_rising, self.exemption, self.lands = False, 0.0, False

    def take(self, step: Step) -> "ScalarStep":
        self.h, self.depth, self.s_end = float(step.h), float(step.depth), float(step.s_end)
        self.stretch, self.is_rising = float(step.stretch), bool(step.is_rising)
        self.exemption, self.lands = float(step.exemption), bool(step.lands)
        return self

    def frozen(self) -> Step:
        return new(Step, (self.h, self.depth, self.s_end, self.stretch, self.is_rising, self.exemption, self.lands))


class ScalarReport:
    """See `Report`."""

    def __init__(self) -> None:
        self.distance, self.moved, self.depth, self.dominant, self.power, self.exponent = 0.0, False, 0.0, 0, 0.0, 0.0
        self.dominant_slope, self.steepest, self.activity, self.sunk, self.rounded = 0.0, 0.0, 1.0, 0, False

    def take(self, report: Report) -> "ScalarReport":
        self.distance, self.moved, self.depth = float(report.distance), bool(report.moved), float(report.depth)
        self.dominant, self.power, self.exponent = int(report.dominant), float(report.power), float(report.exponent)
        self.dominant_slope, self.steepest = float(report.dominant_slope), float(report.steepest)
        self.activity, self.sunk, self.rounded = float(report.activity), int(report.sunk), bool(report.rounded)
        return self

    def frozen(self) -> Report:
        return new(
            Report,
            (
                self.distance,
                self.moved,
                self.depth,
                self.dominant,
                self.power,
                self.exponent,
                self.dominant_slope,
                self.steepest,
                self.activity,
                self.sunk,
                self.rounded,
            ),
        )
