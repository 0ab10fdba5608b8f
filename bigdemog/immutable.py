"""The base of objects that cannot be changed once made."""

from __future__ import annotations


class Immutable:
    """Each attribute can be set once. Models cache what they compute, so a change would go unseen."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and (name in self.__dict__ or hasattr(type(self), name)):
            raise AttributeError(f"{type(self).__name__}.{name} cannot be changed. Make a new object.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be deleted.")
