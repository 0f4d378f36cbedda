"""Make a copy of a function that cannot change anything outside itself.

A user's `reset` may log each spike, count, print or draw random numbers, so it is called exactly once at each
occurrence that is returned. Yet the error bars need a second solution through the resets, and a batch tries a reset on
columns and may solve a member several times. All those calls go to a `PrivateCopy`.

The copy has the function's own code. What that code can reach, by its globals, closure, defaults and arguments, is
replaced as follows. So a kind of side effect that we have not foreseen stops the copy, and is never repeated.

========================================  ====================================================================
numbers, strings, and pure mathematics    are shared
containers, arrays and functions          are copied in turn
large arrays                              become read-only
long lists and the like                   can only be appended to, with no effect
other objects, classes and modules        get a `_StandIn`, which reads their attributes and keeps any new ones
printing and logging                      do nothing
every other call                          raises `NotPrivateError`
========================================  ====================================================================

This guards against accidents. It is no barrier to code that sets out to get round it.
"""

import builtins
import copy
import enum
import logging
import numbers
import operator
import types
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._common.arrays import Array

# A copy of an array with more entries than this could cost more than the solve, in time or in memory.
LARGEST_COPIED_ARRAY = 100_000
# The same holds for a container, such as a log that has grown over many solves, with more entries than this.
LARGEST_COPIED_CONTAINER = 5000

_CONTAINERS = (list, set, deque, dict)
_LOGGING_FUNCTIONS = (logging.debug, logging.info, logging.warning, logging.error, logging.critical, logging.log)
_IMMUTABLE = (float, int, numbers.Number, np.generic, np.dtype, str, bytes, slice, range, enum.Enum, types.NoneType)
_PURE_BUILTINS = {
    *("abs", "all", "any", "bool", "complex", "dict", "divmod", "enumerate", "filter", "float", "hasattr", "int"),
    *("isinstance", "len", "list", "map", "max", "min", "pow", "range", "reversed", "round", "set", "slice"),
    *("sorted", "str", "sum", "tuple", "zip", "getattr"),
}
# The functions and objects of these modules only compute,
_PURE_MODULES = (
    *("math", "cmath", "copy", "_operator", "numpy"),
    *("scipy.interpolate", "scipy.linalg", "scipy.optimize", "scipy.sparse", "scipy.special"),
)
# but for NumPy's random numbers, files and settings.
_IMPURE_NUMPY = ("numpy.random", "numpy.save", "numpy.load", "numpy.memmap", "numpy.set_", "numpy.seterr")


class NotPrivateError(BaseException):
    """The copy has tried a call that may have an effect outside it. No ``except Exception`` in a reset hides this."""


class Wrapper:
    """A callable of ours around the user's function `wrapped`. A private copy of it wraps a copy of that function."""

    wrapped: Callable[..., object]


class PrivateCopy:
    """Is called as the function is, and gives the same values unless it raises. `args` are the user's own arguments."""

    def __init__(self, function: Callable[..., object], args: tuple[object, ...]) -> None:
        # By the id of each original: that original, so that its id is not used again, and its copy.
        self._copies: dict[int, tuple[object, Any]] = {}
        # For each private object that a call could change, a test of whether it is still as it was.
        self._is_unchanged: list[Callable[[], bool]] = []
        self._has_written = False
        try:
            self._function, _ = self.copy((function, args))
        except Exception:  # as when the objects are nested too deeply, or one of them raises on being looked at
            self._function = _refuse

    def __call__(self, x: object, y: object, *args: object) -> object:
        """`x`, `y` and any arrays of a batch's parameters are made for this call, so they need no copies."""
        try:
            return self._function(x, y, *map(self._argument, args))
        except NotPrivateError:
            self._has_written = True
            raise

    def has_side_effects(self) -> bool:
        """Return whether the function itself would have changed anything in the calls so far, or might have."""
        return self._has_written or not all(test() for test in self._is_unchanged)

    def note_write(self, *_args: object, **_keywords: object) -> None:
        self._has_written = True

    def copy(self, value: Any) -> Any:
        """Return what the private function sees in place of this object."""
        if isinstance(value, _IMMUTABLE):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, _StandIn(value, self)  # for a container that holds itself
            self._copies[id(value)] = value, self._new_copy(value)
        return self._copies[id(value)][1]

    def _argument(self, value: object) -> object:
        return value if _is_numeric_array(value) and id(value) not in self._copies else self.copy(value)

    def _new_copy(self, value: Any) -> object:
        kind = type(value)
        if _only_reports(value):
            return self.note_write
        if _is_pure(value):
            return value
        if _is_numeric_array(value):
            return self._copy_array(value)
        if kind in (tuple, frozenset):
            return kind(map(self.copy, value))
        if _is_named_tuple(kind):
            return kind._make(map(self.copy, value))
        if kind in _CONTAINERS and len(value) > LARGEST_COPIED_CONTAINER:
            return _StandIn(value, self)
        if kind in (list, set, deque):
            items = kind(map(self.copy, value))
            self._watch(partial(list, items))
            return items
        if kind is dict:
            return self._watched_dict({key: self.copy(item) for key, item in value.items()})
        if kind is types.FunctionType:
            return self._copy_function(value)
        if kind is types.MethodType:
            return partial(self.copy(value.__func__), self.copy(value.__self__))
        if kind is types.BuiltinMethodType and type(value.__self__) in _CONTAINERS:
            if len(value.__self__) > LARGEST_COPIED_CONTAINER:
                return self.note_write if value.__name__ in ("append", "extend") else _refuse
            return getattr(self.copy(value.__self__), value.__name__)
        if isinstance(value, Wrapper):
            wrapper = copy.copy(value)
            wrapper.wrapped = self.copy(value.wrapped)
            return wrapper
        if kind is partial:
            return partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        return _StandIn(value, self)

    def _copy_array(self, array: Array) -> Array:
        if array.size > LARGEST_COPIED_ARRAY:
            view = array.view()
            view.flags.writeable = False
            return view
        copied, first = array.copy(), array.tobytes()
        self._is_unchanged.append(lambda: copied.tobytes() == first)
        return copied

    def _copy_function(self, function: types.FunctionType) -> types.FunctionType:
        names = set(_names_in(function.__code__))
        own_builtins = {name: self.copy(value) for name, value in vars(builtins).items() if name in names}
        own_globals: dict[str, object] = {
            "__builtins__": {**own_builtins, "__import__": _import_pure},
            "__name__": function.__module__,
            "__warningregistry__": {},  # or else the first warning would add it, which is no side effect
        }
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copied = types.FunctionType(function.__code__, own_globals, function.__name__, None, cells)
        self._copies[id(function)] = function, copied  # now, since it may refer to itself

        own_globals.update(
            {name: self.copy(function.__globals__[name]) for name in names & function.__globals__.keys()}
        )
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            for value in _contents(original):
                cell.cell_contents = self.copy(value)
            self._watch(partial(_contents, cell))
        copied.__defaults__, copied.__kwdefaults__ = self.copy((function.__defaults__, function.__kwdefaults__))
        vars(copied).update(self.copy(vars(function)))
        self._watched_dict(own_globals)
        self._watched_dict(vars(copied))
        return copied

    def _watched_dict(self, items: dict[Any, Any]) -> dict[Any, Any]:
        self._watch(lambda: [*items, *items.values()])
        return items

    def _watch(self, contents: Callable[[], list[object]]) -> None:
        first = contents()
        self._is_unchanged.append(lambda: _are_same(contents(), first))


class _StandIn:
    """Takes the place of an object, a class or a module. Attributes are read from that, and set only on this."""

    __slots__ = ("__dict__", "_original_", "_owner_")
    _original_: Any
    _owner_: PrivateCopy

    def __init__(self, original: object, owner: PrivateCopy) -> None:
        object.__setattr__(self, "_original_", original)
        object.__setattr__(self, "_owner_", owner)

    def __getattr__(self, name: str) -> Any:
        member = getattr(type(self._original_), name, None)
        if isinstance(member, property):  # its code too must be private
            return self._owner_.copy(member.fget)(self)
        return self._owner_.copy(getattr(self._original_, name))

    def __setattr__(self, name: str, value: object) -> None:
        self._owner_.note_write()
        vars(self)[name] = value

    def __call__(self, *args: object, **keywords: object) -> object:
        return self._method_("__call__")(*args, **keywords)

    def __getitem__(self, key: object) -> object:
        return self._method_("__getitem__")(key)

    # These two must not fall back on the defaults, which would give an answer that is not the original's.

    def __bool__(self) -> bool:
        return bool(self._original_)

    def __eq__(self, other: object) -> bool:
        raise NotPrivateError

    def _method_(self, name: str) -> Callable[..., object]:
        method = getattr(type(self._original_), name, None)
        if not isinstance(method, types.FunctionType):
            raise NotPrivateError
        return partial(self._owner_.copy(method), self)


def _refuse(*_args: object, **_keywords: object) -> object:
    raise NotPrivateError


def _only_reports(value: object) -> bool:
    """Return whether this is a function that prints or logs."""
    is_method_of_logger = isinstance(getattr(value, "__self__", None), logging.Logger)
    return is_method_of_logger or any(value is function for function in (print, *_LOGGING_FUNCTIONS))


def _is_pure(value: object) -> bool:
    """Return whether this is a function, class or object that only computes, so that it can be shared."""
    if isinstance(value, np.ndarray | np.vectorize | types.ModuleType):
        return False
    if isinstance(value, np.ufunc) or value is Ellipsis:
        return True
    if isinstance(value, type) and (issubclass(value, BaseException) or _is_named_tuple(value)):
        return True
    owner = getattr(value, "__self__", None)
    if not (owner is None or isinstance(owner, types.ModuleType)):  # a method, such as one of a random generator
        return False
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
    if module == "builtins":
        return name in _PURE_BUILTINS
    return _is_pure_module(str(module)) and not f"{module}.{name}".startswith(_IMPURE_NUMPY)


def _is_pure_module(name: str) -> bool:
    return any(f"{name}.".startswith(f"{pure}.") for pure in _PURE_MODULES)


def _import_pure(name: str, *args: Any, **keywords: Any) -> object:
    """Take the place of ``__import__``, which NumPy's compiled code also looks up in its caller's builtins."""
    if not _is_pure_module(name):
        raise NotPrivateError
    return __import__(name, *args, **keywords)


def _is_numeric_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind != "O"


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_make")


def _are_same(now: list[object], first: list[object]) -> bool:
    return len(now) == len(first) and all(map(operator.is_, now, first))


def _contents(cell: types.CellType) -> list[object]:
    """Return a list of the value in a closure's cell. It is empty if the variable has not been assigned."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the global and attribute names that this code uses, also in the functions that it defines."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
