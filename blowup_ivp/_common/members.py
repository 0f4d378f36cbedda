"""Branch, member by member, in code that serves one problem and a batch alike.

The integrator is written once for both (see `each`). For one problem it could say ``if failed: control.halve()``.
In a batch `failed` is an array, and only some members are to take the branch. So it says
``when(failed, Control.halve, control)``:

>>> import numpy as np
>>> class Control(PerMember):
...     def __init__(self, h):
...         self.h = h
...     def halve(self):
...         self.h = self.h / 2
>>> single = Control(8.0)
>>> when(True, Control.halve, single)
>>> single.h
4.0
>>> batch = Control(np.array([8.0, 6.0, 2.0]))
>>> when(np.array([True, False, True]), Control.halve, batch)
>>> batch.h.tolist()
[4.0, 6.0, 1.0]

In the second call, `halve` is not given `batch` itself, but a *proxy* for its members 0 and 2. The proxy has the
methods of `Control`. Reading its `h` gives the copy ``[8.0, 2.0]``, and `halve` binds `h` to ``[4.0, 1.0]``. Once
the action has returned, each attribute that it has bound anew is merged into `batch`. Two rules follow.

1. The last axis of every array that is handed to an action runs over the members. This holds inside tuples and
   `PerMember` objects too. Any other object is passed as it is, and so is the place for data that members share.
2. An action changes an object only by binding attributes: ``self.h = self.h / 2``, never ``self.h /= 2`` or
   ``self.h[0] = 1``. A change in place would reach only the copy, and be lost. Every test therefore runs with
   `READ_ONLY_COPIES` set, under which such a change raises "ValueError: output array is read-only".

`select`, `scatter` and `gather` take members out of such values and put them back, as `_batch` does when members end
at different times. Their `members` are arrays of indices.
"""

import copy
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from .arrays import Array
from .each import Mask

T = TypeVar("T")

# Whether the copies that an action gets are read-only. The tests set this. It is off otherwise because some copies,
# such as those of `params`, go on to the user's functions, which may write to them or ask for a writable buffer.
READ_ONLY_COPIES = False


class PerMember:
    """The base of classes whose array attributes all have the members along their last axis.

    Such an object keeps any array that the members share inside an object of another kind.
    """


def when(condition: Mask, action: Callable[..., object], *values: object) -> None:
    """Call ``action(*values)`` for the members in which the condition holds, and leave the others as they are."""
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
        parts = [_restrict(value, members) for value in values]
        action(*parts)
        for part in parts:
            if isinstance(part, _Proxy):
                part.write_back(len(condition))


def unless(exception: Mask, action: Callable[..., object], target: PerMember, *values: object) -> None:
    """Call ``action(target, *values)`` for all members but the exceptions. If those are few, this beats `when`.

    The action runs on every member, and the attributes that it has bound are then restored for the exceptions.
    So it must change only `target`, and that not in place. No proxy is involved here to enforce this.
    """
    exception = np.atleast_1d(exception)
    excepted = exception.nonzero()[0]
    if len(excepted) == 0:
        action(target, *values)
        return
    if len(excepted) == len(exception):
        return
    saved = [(owner, dict(vars(owner))) for owner in _nested_objects(target)]
    action(target, *values)
    for owner, old_attributes in saved:
        for name, old in old_attributes.items():
            new = getattr(owner, name)
            if new is not old:
                setattr(owner, name, scatter(new, excepted, select(old, excepted), len(exception)))


def select(value: T, members: Array) -> T:
    """Return a copy of an array, tuple or `PerMember` that holds only these members. Other values are shared."""
    if isinstance(value, np.ndarray):
        return cast(T, value.take(members, -1) if value.ndim else value)
    if isinstance(value, tuple):
        return cast(T, _tuple_like(value, [select(field, members) for field in value]))
    if isinstance(value, PerMember):
        part = copy.copy(value)
        vars(part).update({name: select(field, members) for name, field in vars(value).items()})
        return part
    return value


def scatter(whole: Any, members: Array, part: Any, count: int) -> Any:
    """Return `whole`, a value for `count` members, with the values of these `members` taken from `part`.

    Each of the two is an array, a scalar that stands for all of its members, None, or a tuple of such values. Neither
    is changed. The type of the result depends on both, which annotations cannot express.
    """
    if type(whole) is type(part) is np.ndarray and whole.dtype is part.dtype and whole.ndim == part.ndim > 0:
        merged = whole.copy()
        merged[..., members] = part
        return merged
    if isinstance(part, tuple):
        old_fields = whole if isinstance(whole, tuple) else [None] * len(part)
        pairs = zip(old_fields, part, strict=True)
        return _tuple_like(part, [scatter(old, members, new, count) for old, new in pairs])
    if isinstance(whole, tuple):
        return _tuple_like(whole, [scatter(field, members, None, count) for field in whole])

    # Members that have no value yet may be given any. False does not widen the type of the others.
    if whole is None:
        whole = False
    elif part is None:
        part = False
    are_scalars = not (isinstance(whole, np.ndarray) or isinstance(part, np.ndarray))
    if part is whole or (are_scalars and part == whole):
        return whole
    merged = np.empty(_batch_shape((whole, part), count), np.result_type(whole, part))
    merged[...] = whole
    merged[..., members] = part
    return merged


def gather(parts: list[tuple[Array, Any]], count: int) -> Any:
    """Return one value for `count` members, from pairs of some members and their value, as `scatter` takes it.

    A member whose value is None or missing gets NaN, or zero in an array that is not of floats. If no member has
    a value, the result is None.
    """
    present = [(members, value) for members, value in parts if value is not None]
    if not present:
        return None
    values = [value for _, value in present]
    if isinstance(values[0], tuple):
        fields = []
        for i in range(len(values[0])):
            fields.append(gather([(members, value[i]) for members, value in present], count))
        return _tuple_like(values[0], fields)
    dtype = np.result_type(*{np.asarray(value).dtype for value in values})
    whole = np.full(_batch_shape(values, count), np.nan if dtype.kind == "f" else 0, dtype)
    for members, value in present:
        whole[..., members] = value
    return whole


def _batch_shape(values: Iterable[Array | float], count: int) -> tuple[int, ...]:
    """Return the shape of an array that can hold any of these values for `count` members."""
    longest_shape = max((np.shape(value) for value in values), key=len)
    return (*longest_shape[:-1], count)


def _tuple_like(model: tuple[object, ...], fields: list[object]) -> tuple[object, ...]:
    """Return the fields as a tuple of the same class, named or plain, as `model`."""
    return tuple.__new__(type(model), fields)


def _nested_objects(target: PerMember) -> list[PerMember]:
    """Return the target and every `PerMember` among its attributes, at any depth."""
    found = [target]
    for attribute in vars(target).values():
        if isinstance(attribute, PerMember):
            found += _nested_objects(attribute)
    return found


class _Proxy:
    """A stand-in for some members of a `PerMember`, which `when` hands to an action.

    A proxy starts with no attributes. Each is copied from the whole object when it is first read, which most never are.
    """

    # The whole object, the indices of the members, and the attributes as they were when first read.
    _source: tuple[PerMember, Array, dict[str, object]]

    def __getattr__(self, name: str) -> object:
        whole, members, as_read = self._source
        value = _restrict(getattr(whole, name), members)
        as_read[name] = value
        vars(self)[name] = value  # so that the next read does not come here
        return value

    def write_back(self, count: int) -> None:
        """Merge each attribute that the action has bound into the whole object, which has `count` members."""
        whole, members, as_read = vars(self).pop("_source")
        for name, value in vars(self).items():
            if isinstance(value, _Proxy):
                value.write_back(count)
            elif name not in as_read or value is not as_read[name]:
                setattr(whole, name, scatter(getattr(whole, name), members, value, count))


@cache
def _proxy_class(kind: type) -> type[_Proxy]:
    """Return a subclass of `kind` and `_Proxy`, so that a proxy has the methods and properties of its object."""
    if issubclass(kind, _Proxy):  # one `when` inside another
        return kind
    return type(kind.__name__, (kind, _Proxy), {})


def _restrict(value: object, members: Array) -> object:
    """Return a value as an action on these members sees it: an array as a copy, a `PerMember` as a proxy."""
    if isinstance(value, np.ndarray):
        if not value.ndim:
            return value
        part = value.take(members, -1)
        if READ_ONLY_COPIES:
            part.setflags(write=False)
        return part
    if isinstance(value, tuple):
        return _tuple_like(value, [_restrict(field, members) for field in value])
    if isinstance(value, PerMember):
        kind: type = type(value)
        proxy = object.__new__(_proxy_class(kind))
        proxy._source = (value, members, {})
        return proxy
    return value
