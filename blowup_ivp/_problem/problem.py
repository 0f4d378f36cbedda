"""The initial value problem, which `_api` builds from the user's arguments and every run reads."""

from collections.abc import Callable

from .._common.arrays import Array, as_complex
from .._common.records import record
from .span import Span


@record
class Problem:
    """An initial value problem as the user stated it, after validation."""

    fun: Callable[..., object]
    span: Span
    y0: Array  # float or complex
    order: int = 1  # y0 holds the unknowns and then their derivatives below this order
    args: tuple[object, ...] = ()  # passed to `fun` after x and y
    vectorized: bool = False  # whether `fun` takes states as columns, as in solve_ivp

    @property
    def is_complex(self) -> bool:
        return self.y0.dtype.kind == "c"

    @property
    def parts(self) -> int:
        """The number of real components in each of the user's components."""
        return 2 if self.is_complex else 1

    @property
    def is_trivial(self) -> bool:
        """Whether there is nothing to integrate, because the span or the state is empty."""
        return self.span.start == self.span.end or not len(self.y0)

    def native(self, y: Array) -> Array:
        """Return a real state in the form that the user's functions take, which is complex if y0 is."""
        return as_complex(y) if self.is_complex else y
