"""Objects that refuse to change once built."""

from typing import NoReturn


class Immutable:
    """For a frozen dataclass, whose subclasses would otherwise take new attributes."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed; build a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed; build a new one.")
