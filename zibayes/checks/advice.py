"""The words in which the checks describe a family's data, and what they advise when it does not fit.

A base distribution that is not named here gets advice that follows from its parts.
"""

from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.marginal import MarginalInflation

_UNEQUAL_SLOPES = (
    "A covariate may act unequally on the cutpoints, against the model's assumption of parallel slopes, and then "
    "its probabilities are wrong too. Compare binary fits of being above each level."
)
# These tables are by the name of the base distribution.
_IF_OVERDISPERSED = {
    "binomial": "Try ZIBetaBinomial or, for up to 500 trials a row, FractionalBinomial.",
    "Poisson": "Try ZINB.",
    "zero-truncated binomial": 'Try family="beta_binomial".',
    "zero-truncated Poisson": 'Try family="negative_binomial".',
    "fractional binomial": "Or try ZIBetaBinomial.",
    "multinomial": "Try more covariates, or let the shares vary from row to row: number the rows, and add (1 | row).",
    "ordinal": f"{_UNEQUAL_SLOPES} Or try another link, and look for miscoded rows in plot_qq().",
}
IF_UNDERDISPERSED = {"ordinal": _UNEQUAL_SLOPES}
_NONZERO_ROWS = {
    "multinomial": "rows that are not all in the reference",
    "ordinal": "rows above the lowest level",
}


def nonzero_rows(family: Family) -> str:
    """Name the rows that do not look like structural zeros."""
    return _NONZERO_ROWS.get(family.base.name, "non-zero rows")


def if_overdispersed(family: Family) -> str:
    """Say what to try when the non-zero rows vary too much."""
    if isinstance(family, InterceptFamily):
        return "Try more covariates that differ within a cluster."
    if isinstance(family.zeros, MarginalInflation):
        return "Try ZIBetaBinomial, whose effects() are for the whole population too."
    if family.is_clustered and family.base.name == "binomial":
        return "Try ZIBetaBinomial with zero_by=, or more covariates that differ within a cluster."
    keywords = " and ".join(f"{part.formula}=" for part in family.base.dispersion_parts)
    general = f"Try more covariates, in {keywords} too, and look for outliers in plot_qq()." * bool(keywords)
    return f"{general} {_IF_OVERDISPERSED.get(family.base.name, '')}".strip()
