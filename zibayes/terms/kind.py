"""What a kind of term with random effects must give: its columns, its covariance and its names.

A `Kind` learns all of a model's terms of one kind from the fitted rows. Once a family has said which formula feeds
which linear predictor, it gives `PlacedTerm`s, and `design` and `specification` loop over those.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from zibayes.numerics.integration import covariances
from zibayes.numerics.rows import Array, Basis, Grouping, Rows
from zibayes.terms.model_frame import ModelFrame

Learnt = TypeVar("Learnt")


@dataclass(frozen=True)
class Block:
    """Where one linear predictor gets its columns."""

    part: str
    formula: str | None  # None for a constant
    without_intercept: bool


@dataclass(frozen=True)
class Effect:
    """One of the random effects that each level of a term has."""

    predictor: int
    part: str
    group: str  # the name of what has the levels
    term: str

    @property
    def sd(self) -> str:
        """The name of its SD among the priors."""
        return f"sd({self.term} | {self.group})"

    @property
    def all_sds(self) -> str:
        """The wider name, under which a prior applies to the SDs of the effects beside it too."""
        return f"sd({self.group})"


class PlacedTerm(ABC):
    """Independent levels, each with the same `effects` on some linear predictors."""

    effects: Sequence[Effect]
    size: int  # the number of levels

    @property
    def levels(self) -> Sequence[Hashable] | None:
        """The levels' labels, or None if the levels are only the columns of a basis."""
        return None

    @abstractmethod
    def columns(self, frame: ModelFrame) -> Grouping | Basis:
        """Return what the effects multiply in each row."""

    @abstractmethod
    def covariance(
        self, position: int, rows: Rows, in_data_units: Collection[Effect]
    ) -> Iterator[tuple[covariances.Block, Array]]:
        """Yield each block of correlated effects, with the standardised SD of each that counts as 1 in its prior.

        The term's columns are `rows.random_terms[position]`. Some effects have a prior `in_data_units`.
        """


class Kind(ABC, Generic[Learnt]):
    """All of a model's terms of one kind, with what was learnt of each from the fitted rows."""

    by_formula: dict[str | None, list[Learnt]]

    def for_formulas(self, formulas: Collection[str | None]) -> Self:
        """Return a copy with the terms of only some formulas."""
        other = copy.copy(self)
        other.by_formula = {key: terms for key, terms in self.by_formula.items() if key in formulas}
        return other

    def placed(self, blocks: Sequence[Block]) -> list[tuple[int, Learnt]]:
        """Pair each linear predictor with each term of its formula."""
        return [
            (k, term) for k, block in enumerate(blocks) for term in self.by_formula.get(block.formula, ())
        ]

    @abstractmethod
    def placed_terms(self, blocks: Sequence[Block]) -> Sequence[PlacedTerm]:
        """Place the terms on the linear predictors, in the order in which their effects are integrated out."""
