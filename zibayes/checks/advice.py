"""The words in which the checks describe a family's data, and what they advise when it does not fit.

A base distribution that is not named here gets advice that follows from its parts and its support.
"""

import numpy as np

from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.support import PointMass
from zibayes.families.zero_mechanisms.marginal import MarginalInflation

_UNEQUAL_SLOPES = (
    "A covariate may act unequally on the cutpoints, against the model's assumption of parallel slopes, and then "
    "its probabilities are wrong too. Compare binary fits of being above each level."
)
_ROBUST_GAMMA = (
    "A gamma's estimate of the mean holds whatever the shape, and so do its intervals from robust()."
)
_UNSEEN_TAIL = (
    "Under a cap, every family's mean rests on its shape, and robust() does not mend that. So see how far the "
    "results differ between families."
)
_NEGATIVE_BINOMIALS = ("negative binomial", "linear negative binomial")
# These tables are by the name of the base distribution.
_IF_OVERDISPERSED = {
    "binomial": "Try ZIBetaBinomial or, for up to 500 trials a row, FractionalBinomial.",
    "Poisson": "Try ZINB.",
    "COM-Poisson": "Or try ZINB, which has a longer tail.",
    "ceiling-inflated binomial": "Try ZIBetaBinomial, with the same ceiling=.",
    "ceiling-inflated zero-truncated binomial": 'Try family="beta_binomial".',
    "zero-truncated COM-Poisson": 'Or try family="negative_binomial", which has a longer tail.',
    "zero-truncated binomial": 'Try family="beta_binomial".',
    "zero-truncated Poisson": 'Try family="negative_binomial".',
    "fractional binomial": "Or try ZIBetaBinomial.",
    "multinomial": "Try more covariates, or let the shares vary from row to row: number the rows, and add (1 | row).",
    "ordinal": f"{_UNEQUAL_SLOPES} Or try another link, and look for miscoded rows in plot_qq().",
}
_IF_OVERDISPERSED_IN_CLUSTERS = {
    "binomial": "Try ZIBetaBinomial with zero_by=, or more covariates that differ within a cluster."
}
_IF_SKEWED = {  # and by whether the data are skewed further to the right
    (
        "gamma",
        True,
    ): f'Try family="lognormal", and check again. If neither fits, keep the gamma. {_ROBUST_GAMMA}',
    ("gamma", False): f"Try zb.Tweedie, and look for tiny values that stand for zeros. {_ROBUST_GAMMA}",
    (
        "lognormal",
        True,
    ): f'No family has a longer tail, but for the mean, use family="gamma". {_ROBUST_GAMMA}',
    (
        "lognormal",
        False,
    ): f'A lognormal of the wrong shape biases the mean. Try family="gamma". {_ROBUST_GAMMA}',
}
IF_UNDERDISPERSED = {
    "ordinal": _UNEQUAL_SLOPES,
    "Poisson": "Try ZICOMPoisson.",
    "zero-truncated Poisson": 'Try family="com_poisson".',
    **dict.fromkeys(
        _NEGATIVE_BINOMIALS,
        "If the precision is huge, try ZICOMPoisson; otherwise the other variance=, or a hurdle.",
    ),
    **{
        f"zero-truncated {name}": 'If the precision is huge, try family="com_poisson"; otherwise the other variance=.'
        for name in _NEGATIVE_BINOMIALS
    },
}
_NONZERO_ROWS = {
    "multinomial": "rows that are not all in the reference",
    "ordinal": "rows above the lowest level",
}


def point_masses(family: Family) -> dict[str, float]:
    """Name the values of a real response that are counted apart from the rest: 0, and 1 if it can occur."""
    return {"zeros": 0.0} | ({"ones": 1.0} if PointMass(1.0) in family.support.point_masses else {})


def ties_masses_to_mean(family: Family) -> bool:
    """Return whether the response is real, and `main` decides how often it is at a point mass."""
    return not (family.support.is_integer or family.base.support.excludes_zero)


def two_part_model(family: Family) -> str:
    """Name the hurdle models that suit a real response."""
    if np.isinf(family.support.top):
        return 'zb.Hurdle with family="gamma" or "lognormal"'
    return 'zb.Hurdle with family="beta"' + " and ceiling=" * (len(point_masses(family)) > 1)


def nonzero_rows(family: Family, inside: bool = False) -> str:
    """Name the rows that do not look like structural zeros or, for `inside`, that are at no point mass."""
    if inside and len(point_masses(family)) > 1:
        return "rows between 0 and 1"
    return _NONZERO_ROWS.get(family.base.name, "non-zero rows")


def if_overdispersed(family: Family) -> str:
    """Say what to try when the non-zero rows vary too much."""
    if isinstance(family, InterceptFamily):
        return "Try more covariates that differ within a cluster."
    if isinstance(family.zeros, MarginalInflation):
        return "Try ZIBetaBinomial, whose effects() are for the whole population too."
    if family.is_clustered and family.base.name in _IF_OVERDISPERSED_IN_CLUSTERS:
        return _IF_OVERDISPERSED_IN_CLUSTERS[family.base.name]
    if not family.support.is_integer:
        return "Try more covariates, in precision= too, and look for outliers in plot_qq()."
    keywords = " and ".join(f"{part.formula}=" for part in family.base.dispersion_parts)
    general = f"Try more covariates, in {keywords} too, and look for outliers in plot_qq()." * bool(keywords)
    return f"{general} {_IF_OVERDISPERSED.get(family.base.name, '')}".strip()


def if_heaped_at_the_top(family: Family) -> str:
    """Say what to try when too many rows have the largest response that they can."""
    if family.is_capped:
        return "The tail beyond the cap is longer than the model's. Try a family that lets the response vary more."
    biased = "If some units are always at the maximum, the coefficients are biased for the rest."
    if "ceiling" in (part.name for part in family.parts):
        return f"{biased} Try more covariates in ceiling=."
    if (
        isinstance(family, InterceptFamily)
        or isinstance(family.zeros, MarginalInflation)
        or not family.base.takes_point_masses
    ):
        return f"{biased} Try zb.ZIB or zb.ZIBetaBinomial, with ceiling='~ 1'."
    if family.support.counts_successes:
        return f"{biased} Add ceiling='~ 1'."
    return f"{biased} Try modelling being at the maximum as a yes/no outcome."


def if_capped(family: Family, top: str) -> str:
    """Say what to try when the highest response seems to stand for all above it."""
    if np.isinf(family.uncensored.support.highest or 0):
        return f"Use the values without the cap if you have them, or else add censor_at={top}."
    return f"Use the values without the cap if you have them, or else zb.ZIOrdinal, whose top level can stand for '{top} or more'."


def if_skewed(family: Family, to_the_right: bool) -> str:
    """Say what to try when a real response is skewed otherwise than the model has it."""
    if named := _IF_SKEWED.get((family.base.name, to_the_right)):
        return named.replace(_ROBUST_GAMMA, _UNSEEN_TAIL) if family.is_capped else named
    models = [f"{two_part_model(family)}, whose shape owes nothing to the zeros"] * ties_masses_to_mean(
        family
    )
    if to_the_right and np.isfinite(family.support.top):
        models.append('zb.Hurdle with family="lognormal", if the proportions stay far below 1')
    return f"Try {'; or '.join([*models, 'covariates in precision='])}."


def if_spread_follows(family: Family, rises: bool) -> str:
    """Say what to try when the spread of a real response rises or falls with its mean, beyond what the model has."""
    other = ""
    if ties_masses_to_mean(family):
        other = f", or {two_part_model(family)}"
    elif np.isinf(family.support.top) and not rises:
        other = ", or zb.Tweedie, whose variance grows more slowly than the square of the mean"
    return f"Try the formula's terms in precision= too{other}."
