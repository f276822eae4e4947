"""The arguments of a model that name columns of its data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral

from zibayes.arguments import check_count
from zibayes.design.caps import CensorAt
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import require_column
from zibayes.formulas.expressions import Expression, parse_expression
from zibayes.terms.grouped.neighbours import Neighbours

OFFSETS = {"main": "offset", "zero": "zero_offset"}  # the keyword of each formula's offset


@dataclass(frozen=True)
class Inputs:
    """Formulas and per-row inputs, as the user wrote them."""

    formula: str
    zero: str | None = None
    further: Mapping[str, str] = field(default_factory=dict)  # other one-sided formulas, by their keyword
    trials: str | int | None = None
    offset: str | None = None
    weights: str | None = None
    cluster: str | None = None  # as a ClusteredZIB names `zero_by`
    zero_offset: str | None = None
    zero_by: str | None = None
    censor_at: CensorAt = None
    neighbours: Neighbours | None = None

    @property
    def one_sided(self) -> dict[str, str]:
        """The formulas of the parts besides `main`."""
        return ({} if self.zero is None else {"zero": self.zero}) | dict(self.further)

    def read_offsets(self, columns: Collection[str]) -> dict[str, Expression]:
        """Parse the offsets that are given, and return them by the formula that each is added to."""
        if self.zero is None and self.zero_offset is not None:
            raise ZibayesError("zero_offset= is added to the part 'zero', and with zero=None there is none.")
        texts = {"main": self.offset, "zero": self.zero_offset}
        given = {key: text for key, text in texts.items() if text is not None}
        return {key: parse_expression(text, columns, OFFSETS[key]) for key, text in given.items()}

    def read_cluster(self, columns: Collection[str]) -> str | None:
        """Return the column of the clusters that are structural zeros as a whole, if there is one."""
        if self.zero is None and self.zero_by is not None:
            raise ZibayesError(
                "zero_by= says which rows are structural zeros together, and with zero=None there are none. Remove it. "
                f"For rows that are merely alike within {self.zero_by!r}, use a random term."
            )
        keyword, name = ("cluster", self.cluster) if self.zero_by is None else ("zero_by", self.zero_by)
        if name is not None:
            require_column(name, columns, keyword)
        return name

    def read_trials(self, columns: Collection[str]) -> Expression | int | None:
        """Return the trials: one number for all rows, an expression that gives each row's, or None."""
        if isinstance(self.trials, Integral | float):
            whole = isinstance(self.trials, float) and self.trials.is_integer()
            check_count("trials", int(self.trials) if whole else self.trials)
            return int(self.trials)
        if self.trials is None:
            return None
        if not isinstance(self.trials, str) or not set(self.trials) & set("+-*/(`"):
            require_column(self.trials, columns, "trials")
        return parse_expression(str(self.trials), columns, "trials")
