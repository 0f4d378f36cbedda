"""Turn NumPy's ComplexWarning into an exception, for one thread and a short while.

``warnings.catch_warnings`` would replace the filters of every thread, and make each warning that was to
show once show again. This adds one filter that matches in no other thread, and takes it out again.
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
    """Stands for the pattern of a filter's message."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self._thread


def _shown(fun: object) -> list[tuple[Registry, object]]:
    """Where Python has noted that it has shown this warning, and so would not consult the filters again."""
    modules = (module for module in sys.modules.copy().values() if type(module) is ModuleType)  # none that is lazy
    namespaces = (getattr(fun, "__globals__", {}), *map(vars, modules))
    registries = filter(None, (namespace.get("__warningregistry__") for namespace in namespaces))
    return [(registry, key) for registry in registries for key in list(registry) if key[1:2] == (ComplexWarning,)]


@contextlib.contextmanager
def raising_complex_warnings(fun: object) -> Iterator[None]:
    # From Python 3.14 the filters in force may be those of a context.
    filters = cast(list[object], getattr(warnings, "_get_filters", lambda: warnings.filters)())
    entry = ("error", _InThread(), ComplexWarning, None, 0)
    filters.insert(0, entry)
    shown = [(registry, key) for registry, key in _shown(fun) if registry.pop(key, None)]
    try:
        yield
    finally:
        for registry, key in shown:
            registry[key] = True
        with contextlib.suppress(ValueError):  # `fun` may have reset the filters
            filters.remove(entry)
