"""Records that the type checker keeps from being changed."""

from dataclasses import dataclass, field
from typing import TypeVar

from typing_extensions import dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """For those that every solve makes: a dataclass that is frozen at run time takes four times as long to make."""
    return dataclass(cls)
