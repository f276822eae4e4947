"""The arguments of a model that name columns of its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Inputs:
    """Formulas and per-row inputs, as the user wrote them."""

    formula: str
    zero: str | None = None
    further: Mapping[str, str] = field(default_factory=dict)  # other one-sided formulas, by their keyword
    trials: str | int | None = None
    offset: str | None = None
    weights: str | None = None
    cluster: str | None = None

    @property
    def one_sided(self) -> dict[str, str]:
        """The formulas of the parts besides `main`."""
        return ({} if self.zero is None else {"zero": self.zero}) | dict(self.further)

    @property
    def arguments(self) -> dict[str, object]:
        """All of them, by their keyword."""
        columns = {
            "trials": self.trials,
            "offset": self.offset,
            "weights": self.weights,
            "cluster": self.cluster,
        }
        return {"formula": self.formula, "zero": self.zero, **self.further, **columns}
