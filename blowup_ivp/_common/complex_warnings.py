"""Turn NumPy's ComplexWarning into an exception, for one thread and a short while.

A detour round a pole (`_continuation.detour`) uses this to notice a `fun` that discards imaginary parts.
``warnings.catch_warnings`` would replace the filters of every thread, and make each warning that was to show once
show again. This module adds one filter that matches in no other thread, and takes it out again.
"""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import TypeAlias, cast

import numpy as np

ComplexWarning: type[Warning] = getattr(np, "exceptions", np).ComplexWarning  # moved in NumPy 1.25
Registry: TypeAlias = dict[object, object]


class _InThread:
    """A stand-in for the message pattern of a warning filter, which matches only in the thread that made it."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self._thread


def _records_of_shown_warnings(fun: object) -> list[tuple[Registry, object]]:
    """Return the registry and the key of each record that a ComplexWarning has already been shown.

    Where Python finds such a record, it does not consult the filters again.
    """
    # A subclass of ModuleType may be a lazy module, which a look at its attributes would load.
    modules = [module for module in sys.modules.copy().values() if type(module) is ModuleType]
    namespaces = [getattr(fun, "__globals__", {}), *map(vars, modules)]
    records = []
    for namespace in namespaces:
        registry = namespace.get("__warningregistry__")
        if registry:
            records += [(registry, key) for key in list(registry) if key[1:2] == (ComplexWarning,)]
    return records


@contextlib.contextmanager
def raising_complex_warnings(fun: object) -> Iterator[None]:
    """Make a ComplexWarning raise in this thread, even one that `fun` has given before."""
    # From Python 3.14 the filters in force may be those of a context.
    filters = cast(list[object], getattr(warnings, "_get_filters", lambda: warnings.filters)())
    error_filter = ("error", _InThread(), ComplexWarning, None, 0)
    filters.insert(0, error_filter)
    removed_records = []
    for registry, key in _records_of_shown_warnings(fun):
        if registry.pop(key, None):
            removed_records.append((registry, key))
    try:
        yield
    finally:
        for registry, key in removed_records:
            registry[key] = True
        with contextlib.suppress(ValueError):  # `fun` may have reset the filters
            filters.remove(error_filter)
