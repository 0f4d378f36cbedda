"""A decorator for the immutable records that every solve makes, such as `Problem` and `Options`."""

from dataclasses import dataclass, field
from typing import TypeVar

from typing_extensions import dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """Make a class a dataclass that is frozen for the type checker only.

    A dataclass that is frozen at run time takes four times as long to make.
    """
    return dataclass(cls)
