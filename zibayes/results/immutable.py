"""Objects that refuse to change once built."""

from typing import Any, NoReturn


class Immutable:
    """Constructors set their attributes through `vars(self)`."""

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed; build a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed; build a new one.")
