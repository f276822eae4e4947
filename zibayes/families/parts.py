"""The parts of a model: blocks of coefficients, each with its link and its default prior."""

from dataclasses import dataclass

from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import LOG, Link


@dataclass(frozen=True)
class Part:
    """One block of coefficients, with its link and its default prior."""

    name: str
    link: Link
    meaning: str
    intercept_prior: tuple[float, float] = (0.0, 1.5)
    slope_sd: float = 1.0
    formula: str | None = None  # the keyword whose formula it takes; None if it has only constants
    constants: tuple[str, ...] = ("Intercept",)  # without a formula: each is a linear predictor of its own
    ordered: bool = False  # its constants increase
    intercept_in: str | None = None  # the part whose constants stand in for this part's intercept
    inflation: bool = False  # it decides the share of structural zeros
    is_dispersion: bool = False  # it decides how far susceptible rows scatter
    has_null: bool = True  # whether it means something for its predictor to be 0
    variance_power: float = 0.0  # unless 0: the exponential of this times its predictor is a variance
    measure: str | None = (
        None  # what the exponential of its predictor is, unless its link says; empty for nothing
    )
    log_unit: float = 0.0  # the default prior of its intercept is for that plus this times 2 - `power`
    start: float = 0.0  # of a dispersion: the first guess at its predictor

    def untested(self, is_intercept: Array) -> Array:
        """Mark the intercepts that get no test against 0: a dispersion's, or another's if it has no slopes."""
        return is_intercept & (is_intercept.all() or self.is_dispersion)


def main_part(link: Link, meaning: str, name: str = "main", intercept_in: str | None = None) -> Part:
    """Return the part that the model's main formula and offset feed."""
    return Part(name, link, meaning, (0.0, 2.5), 1.5, formula="main", intercept_in=intercept_in)


def precision_part(meaning: str, start: float = 0.0) -> Part:
    """Return the part whose growth to infinity removes a count's overdispersion, or an amount's scatter."""
    return Part(
        "precision",
        LOG,
        meaning,
        (1.0, 2.0),
        formula="precision",
        is_dispersion=True,
        has_null=False,
        variance_power=-1.0,
        measure="precision",
        start=start,
    )
