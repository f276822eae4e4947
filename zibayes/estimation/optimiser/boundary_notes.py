"""What it means that an estimate lies on the boundary, where the family has a simpler model as its limit there."""

import numpy as np

from zibayes.families.base_distributions.truncated import TruncatedCounts
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

_LOG_RARE, _LOG_SMALL, _LOG_HUGE = np.log(1e-6), np.log(1e-3), 12.0


def boundary_note(family: Family, eta: Array) -> str | None:
    """Name the limit that these linear predictors have reached, if they have reached one."""
    if family.has_structural_zeros and family.zero_logs(eta)[0].max() < _LOG_RARE:
        if family.zeros.is_latent:
            return "The probability of a structural zero goes to 0: there are no excess zeros to explain."
        return "The data have no zeros, so use zero=None."
    if isinstance(family, InterceptFamily) and eta[-1].max() < _LOG_SMALL:
        return "sigma goes to 0: susceptible clusters differ by no more than chance, so set random_intercept=False."
    if not (limit := family.base.at_infinite_precision):
        return None
    if isinstance(family.base, TruncatedCounts) and eta[-1].min() <= _LOG_SMALL:
        return (
            "Theta goes to 0, and the mean before truncation with it: the non-zero counts follow a logarithmic "
            "series. The other coefficients, the likelihood and the predictions stand."
        )
    if eta[-1].min() > _LOG_HUGE:
        return f"The precision goes to infinity: there is no overdispersion, so fit the {limit} model."
    return None
