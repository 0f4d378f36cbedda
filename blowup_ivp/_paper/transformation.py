"""Describe the paper's two transformations in one form, for `run` and for the public `transform`."""

from dataclasses import dataclass

from .._problem.jacobian import Jacobian
from .._problem.options import Options
from .._problem.rhs import RightHandSide
from .differential import Differential
from .g import Rate, rate_of


@dataclass(frozen=True)
class Transformation:
    """A new variable xi that advances at a known rate: the integral of g, or the differential method's t."""

    rate: Rate  # d(xi)/dx
    xi0: float = 0.0  # xi at the start
    sign: float = 1.0  # the sign that `rate` must keep: t may fall as well as rise, but g is positive
    differential: Differential | None = None  # the variable t, if the method is the differential one

    def breakdown(self, x: float) -> str:
        """Return a message that says which of the paper's conditions fails at x, and the way out."""
        if self.differential is not None:
            other = ", or another `component`" if self.differential.has_choice else ""
            return (
                "The differential transformation needs t = y' to be strictly monotone, but near "
                f'x = {x:.10g} it turns or stands still. Use method="nonlocal"{other}.'
            )
        return (
            "The non-local transformation needs g to stay positive, finite and smooth, but near "
            f"x = {x:.10g} it does not. Use g=None, which has no such condition."
        )


def make_transformation(rhs: RightHandSide, jacobian: Jacobian, options: Options) -> Transformation:
    """Return the transformation that the `options` ask for."""
    problem = rhs.problem
    if options.method == "nonlocal":
        return Transformation(rate_of(options.g, problem))
    t = Differential(rhs, jacobian, options.dfdx, options.component)
    sign = -1.0 if t.rate(problem.span.start, problem.y0, rhs.f0) < 0 else 1.0
    return Transformation(t.rate, xi0=t.value(problem.y0, rhs.f0), sign=sign, differential=t)
