"""An initial value problem, as the user stated it."""

from collections.abc import Callable

from .._common.arrays import Array, as_complex
from .._common.records import record
from .span import Span


@record
class Problem:
    fun: Callable[..., object]
    span: Span
    y0: Array  # float or complex
    order: int = 1
    args: tuple[object, ...] = ()
    vectorized: bool = False

    @property
    def is_complex(self) -> bool:
        return self.y0.dtype.kind == "c"

    @property
    def parts(self) -> int:
        """Real components in each of the user's."""
        return 2 if self.is_complex else 1

    @property
    def is_trivial(self) -> bool:
        """Whether there is nothing to integrate."""
        return self.span.start == self.span.end or not len(self.y0)

    def native(self, y: Array) -> Array:
        """A real state as the user's."""
        return as_complex(y) if self.is_complex else y
