"""Name the simpler model that a family has become, where a whole part of it is on the boundary."""

from itertools import compress

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.families.base_distributions.com_poisson import LOG_LARGEST_NU, COMPoisson
from zibayes.families.base_distributions.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from zibayes.families.base_distributions.truncated import TruncatedCounts
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_LOG_RARE, _LOG_SMALL, _LOG_HUGE = np.log(1e-6), np.log(1e-3), 12.0

# By the part, whether the response is whole, and the side to which the part's predictor runs off.
_AT_LIMITS = {
    (
        "power",
        False,
        1,
    ): 'The power goes to 2, so fit a gamma: zb.Hurdle with family="gamma", and zero=None if there are no zeros.',
    ("power", False, -1): "The power goes to 1, as it does for whole numbers: use a model for counts.",
    ("ceiling", False, -1): "The data have no ones, so leave out ceiling=.",
    (
        "ceiling",
        True,
        -1,
    ): "No more rows are at their maximum than chance would put there, so leave out ceiling=.",
    (
        "ceiling",
        True,
        1,
    ): "Every row above zero is at its maximum, so model that yes-or-no outcome with zb.ZIB and zero=None.",
    ("cutpoints", False, -1): "The data have no zeros. The other coefficients stand.",
    ("cutpoints", False, 1): "The data have no ones. The other coefficients stand.",
}
_AT_ENDS = {
    ("rho", 1.0): "rho goes to 1: each series keeps one effect throughout, as under a random intercept.",
    ("rho", -1.0): "rho goes to -1: the effects alternate, so add a term for odd and even times.",
    (
        "rho",
        0.0,
    ): "rho goes to 0: even neighbouring times are independent, as under a random intercept for each.",
    (
        "range",
        0.0,
    ): "the range goes to 0: even the nearest sites are independent, as under a random intercept for each.",
    ("range", np.inf): "the range goes to infinity: all sites share one effect, which is the intercept's.",
    (
        "mixing",
        0.0,
    ): "the mixing goes to 0: neighbours are no more alike than other areas, as under a random intercept.",
    ("mixing", 1.0): "the mixing goes to 1: all variation between the areas is spatial.",
}
_NO_SD = 1e-3
_REST_STANDS = "The other coefficients, the likelihood and the predictions stand."
_LINEAR_LOG_SERIES = (
    "The mean before truncation goes to 0: the non-zero counts follow a logarithmic series. With a linear variance "
    'that depends on precision alone, so no covariate in main has any effect. Use variance="quadratic".'
)


def _limit_of_precision(family: Family, eta: Array) -> str:
    """Say what a count's distribution has become at its base predictors, or return "" if its precision is ordinary."""
    base = family.base.uncensored
    whole = base.whole if isinstance(base, TruncatedCounts) else base
    if isinstance(whole, COMPoisson) and eta[-1].max() < _LOG_SMALL:
        return "nu goes to 0, which is the geometric: the counts vary more than a COM-Poisson can. Use a negative binomial."
    if isinstance(whole, COMPoisson) and eta[-1].min() > 0:
        return (
            f"nu goes to its limit of {np.exp(LOG_LARGEST_NU):.0f}: given the covariates, the counts hardly vary. The "
            "means stand. If they take only two values, model that yes-or-no outcome with zb.ZIB."
        )
    if (
        whole is not base
        and isinstance(whole, NegativeBinomial)
        and whole.log_rates(list(eta))[1].min() <= _LOG_SMALL
    ):
        return f"Theta goes to 0, and the mean before truncation with it: the non-zero counts follow a logarithmic series. {_REST_STANDS}"
    if (limit := base.at_infinite_precision) and eta[-1].min() > _LOG_HUGE:
        fewer = " If check() finds that the counts vary less than that, use a COM-Poisson." * isinstance(
            whole, NegativeBinomial
        )
        return f"The precision goes to infinity: there is no overdispersion, so fit the {limit} model.{fewer}"
    return ""


def _is_linear_log_series(family: Family, eta: Array) -> bool:
    """Return whether a truncated NB1's theta has gone to 0 in every row. Its mean takes it there, and not its precision."""
    base = family.base.uncensored
    if not (isinstance(base, TruncatedCounts) and isinstance(base.whole, LinearNegativeBinomial)):
        return False
    return bool(base.whole.log_rates(list(family.base_predictors(eta)))[1].max() <= _LOG_SMALL)


def _limits_of_shapes(problem: Problem, gaussian: Gaussian) -> list[str]:
    """Say what each term with correlated levels has become, if its correlation is at an end of its range."""
    random, found = problem.random, []
    for j, block, correlation in random.covariances.shapes if random else ():
        place = problem.variance_parameters.start + j
        if random and gaussian.unbounded[place] and abs(gaussian.point[place - 1]) > _NO_SD:
            end = correlation.reported(np.copysign(np.inf, gaussian.point[place]))
            reason = _AT_ENDS[correlation.parameter, float(end)]
            found.append(f"In {random.factors[block.factor].name}, {reason} The other estimates stand.")
    return found


def simpler_limit(problem: Problem, gaussian: Gaussian) -> str:
    """Name each simpler model that the family has reached as its limit at an estimate, or return "" if there is none."""
    family, eta, found = (
        problem.family,
        problem.without_effects.likelihood.rows.predictors(gaussian.point),
        [],
    )
    if family.has_structural_zeros and family.zero_logs(eta)[0].max() < _LOG_RARE:
        found.append(
            "The probability of a structural zero goes to 0: there are no excess zeros to explain."
            if family.zeros.is_latent
            else "The data have no zeros, so use zero=None."
        )
    if isinstance(family, InterceptFamily) and eta[-1].max() < _LOG_SMALL:
        found.append(
            "sigma goes to 0: susceptible clusters differ by no more than chance, so set random_intercept=False."
        )
    for part, predictor in zip(family.predictor_parts, eta, strict=True):
        for side in (-1, 1):
            if (side * predictor).min() > -_LOG_RARE:
                found.append(_AT_LIMITS.get((part.name, family.support.is_integer, side), ""))
    found += _limits_of_shapes(problem, gaussian)
    if _is_linear_log_series(family, eta):
        found.append(_LINEAR_LOG_SERIES)
    elif any(part.name == "precision" for part in compress(problem.parts, gaussian.unbounded)):
        found.append(_limit_of_precision(family, family.base_predictors(eta)))
    return " ".join(dict.fromkeys(filter(None, found)))
