"""A cached property that threads can compute side by side."""

from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    unlocked_property = cached_property
else:

    class unlocked_property(cached_property):
        """In Python 3.11, `cached_property` has one lock for all instances, so threads would wait for each other."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value
