"""Turn NumPy's ComplexWarning into an exception, for one thread and a short while.

``warnings.catch_warnings`` would replace the filters of every thread, and make each warning that was to
show once show again. This adds one filter that matches in no other thread, and takes it out again.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

ComplexWarning: Any = getattr(np, "exceptions", np).ComplexWarning  # moved in NumPy 1.25


class _InThread:
    """Stands for the pattern of a filter's message."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self._thread


@contextlib.contextmanager
def raising_complex_warnings() -> Iterator[None]:
    # From Python 3.14 the filters in force may be those of a context.
    filters: Any = getattr(warnings, "_get_filters", lambda: warnings.filters)()
    entry = ("error", _InThread(), ComplexWarning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # `fun` may have reset the filters
            filters.remove(entry)
