"""What a user asked for, from which the same model can be built again."""

from collections.abc import Mapping
from dataclasses import dataclass

from zibayes.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a public constructor, and the specification that it gave."""

    model: str  # the class's name
    arguments: Mapping[str, object]  # all but the data
    specification: Specification
