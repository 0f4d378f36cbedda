"""Branches in code that serves one problem and a batch alike.

``when(condition, action, *values)`` is ``if condition: action(*values)``, member by member. For that,
the last axis of every array among the values runs over the members, also inside tuples and
`PerMember` objects, and an action changes an object only by rebinding its attributes.
"""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from .arrays import Array
from .each import Mask

T = TypeVar("T")


class PerMember:
    """An object whose arrays have a value for each member. It keeps shared arrays in other objects."""


def when(condition: Mask, action: Callable[..., object], *values: object) -> None:
    """Act on the members for which the condition holds."""
    if condition is False:
        return
    if condition is True or not isinstance(condition, np.ndarray):
        if condition:
            action(*values)
        return
    members = condition.nonzero()[0]
    if len(members) == len(condition):
        action(*values)
    elif len(members):
        parts = [_view(value, members) for value in values]
        action(*parts)
        for part in parts:
            if isinstance(part, _View):
                part.write_back(len(condition))


def unless(exception: Mask, action: Callable[..., object], target: PerMember, *values: object) -> None:
    """The opposite of `when`, and cheaper if exceptions are few.

    The action runs on every member and is undone for the exceptions, so it must change only `target`.
    """
    exception = np.atleast_1d(exception)
    members = exception.nonzero()[0]
    if len(members) in (0, len(exception)):
        if not len(members):
            action(target, *values)
        return
    before = [(owner, dict(vars(owner))) for owner in _owners(target)]
    action(target, *values)
    for owner, fields in before:
        for name, old in fields.items():
            if (new := getattr(owner, name)) is not old:
                setattr(owner, name, scatter(new, members, select(old, members), len(exception)))


def select(value: T, members: Array) -> T:
    """A copy that holds only the given members."""
    if not isinstance(value, PerMember):
        return cast(T, _map(select, value, members))
    part = copy.copy(value)
    vars(part).update({name: select(field, members) for name, field in vars(value).items()})
    return part


def scatter(whole: Any, members: Array, part: Any, count: int) -> Any:
    """`whole`, for `count` members, with the values of some replaced."""
    if type(whole) is type(part) is np.ndarray and whole.dtype is part.dtype and whole.ndim == part.ndim > 0:
        merged = whole.copy()
        merged[..., members] = part
        return merged
    if isinstance(part, tuple):
        olds = whole if isinstance(whole, tuple) else [None] * len(part)
        return _like(part, [scatter(a, members, b, count) for a, b in zip(olds, part, strict=True)])
    if isinstance(whole, tuple):
        return _like(whole, [scatter(field, members, None, count) for field in whole])
    if whole is None or part is None:  # members with no value yet may have any
        whole, part = (False, part) if whole is None else (whole, False)
    if part is whole or not (isinstance(whole, np.ndarray) or isinstance(part, np.ndarray) or part != whole):
        return whole
    merged = np.empty((*max(np.shape(whole), np.shape(part), key=len)[:-1], count), np.result_type(whole, part))
    merged[...] = whole
    merged[..., members] = part
    return merged


def gather(parts: list[tuple[Array, Any]], count: int) -> Any:
    """Arrays for `count` members, from values for the members that each part lists; NaN where that is None."""
    present = [(members, value) for members, value in parts if value is not None]
    if not present:
        return None
    values = [value for _, value in present]
    if isinstance(values[0], tuple):
        return _like(
            values[0],
            [gather([(members, value[i]) for members, value in present], count) for i in range(len(values[0]))],
        )
    dtype = np.result_type(*{np.asarray(value).dtype for value in values})
    whole = np.full((*max(map(np.shape, values), key=len)[:-1], count), np.nan if dtype.kind == "f" else 0, dtype)
    for members, value in present:
        whole[..., members] = value
    return whole


def _like(model: tuple[Any, ...], fields: list[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(model), fields)


def _map(function: Callable[[Any, Array], Any], value: Any, members: Array) -> Any:
    if isinstance(value, np.ndarray):
        return value.take(members, -1) if value.ndim else value
    if isinstance(value, tuple):
        return _like(value, [function(field, members) for field in value])
    return value


def _owners(target: PerMember) -> list[PerMember]:
    inner = [field for field in vars(target).values() if isinstance(field, PerMember)]
    return [target, *(owner for field in inner for owner in _owners(field))]


class _View:
    """Some members of an object. An attribute is cut out only when it is read, which most never are."""

    _source: tuple[Any, Array, dict[str, Any]]  # the whole object, the members, and what has been read

    def __getattr__(self, name: str) -> Any:
        whole, members, read = self._source
        read[name] = vars(self)[name] = _view(getattr(whole, name), members)
        return read[name]

    def write_back(self, count: int) -> None:
        whole, members, read = vars(self).pop("_source")
        for name, value in vars(self).items():
            if isinstance(value, _View):
                value.write_back(count)
            elif name not in read or value is not read[name]:
                setattr(whole, name, scatter(getattr(whole, name), members, value, count))


@cache
def _view_class(kind: type) -> type[_View]:
    return kind if issubclass(kind, _View) else type(kind.__name__, (kind, _View), {})


def _view(value: Any, members: Array) -> Any:
    if not isinstance(value, PerMember):
        return _map(_view, value, members)
    kind: type = type(value)
    view = object.__new__(_view_class(kind))
    view._source = (value, members, {})
    return view
