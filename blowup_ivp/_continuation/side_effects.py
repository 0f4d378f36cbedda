"""A summary of what a function can change, to tell whether a call of it has changed anything.

A `reset` that logs each spike or counts them must be called just once at each.
"""

import gc
import types
import zlib
from collections import deque

import numpy as np

# The search is breadth first, and a log or a counter is only a few references away.
MAX_OBJECTS = 2000


def reachable_state(*roots: object) -> list[object]:
    """Equal before and after a call, unless that changed an object which these refer to."""
    state: list[object] = []
    waiting, seen = deque(roots), set[int]()
    while waiting and len(seen) < MAX_OBJECTS:
        item = waiting.popleft()
        if isinstance(item, int | float | complex | str | bytes | np.generic):
            state.append(hash(item) if item == item else None)
        elif not (id(item) in seen or isinstance(item, type | types.ModuleType)):
            seen.add(id(item))
            parts = _parts(item)
            is_numeric = isinstance(item, np.ndarray) and item.dtype.kind != "O"
            state.append(zlib.crc32(np.asarray(item).tobytes()) if is_numeric else len(parts))
            waiting.extend(parts[:MAX_OBJECTS])
    return state


def _parts(item: object) -> list[object]:
    if isinstance(item, types.FunctionType):  # of its module, only what it names
        named = [item.__globals__.get(name) for name in _names(item.__code__)]
        return [*named, *(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, vars(item)]
    if isinstance(item, dict):
        return list(item.values())
    # An instance's attributes may move into a dictionary when they are first read as one, so that is done here.
    attributes = getattr(item, "__dict__", None)
    return [attributes, *gc.get_referents(item)]


def _names(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return [*code.co_names, *inner]
