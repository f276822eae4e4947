"""Hurdle models, and the zero-truncated ones."""

from typing import ClassVar

from zibayes.arguments import check_choice, check_flag
from zibayes.design.design import Design
from zibayes.design.response import amounts, proportions, successes, unbounded_counts
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.base_distributions.beta import Beta
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.com_poisson import COMPoisson
from zibayes.families.base_distributions.gamma import Gamma
from zibayes.families.base_distributions.lognormal import Lognormal
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.families.base_distributions.truncated import TruncatedCounts, TruncatedSuccesses
from zibayes.families.zero_mechanisms.hurdle import ZeroHurdle
from zibayes.families.zero_mechanisms.marginal_mean import MarginalHurdle
from zibayes.formulas.columns import Frame, refuse_rows
from zibayes.models.counts import negative_binomial
from zibayes.models.keywords import design_for, family_for, probability_link
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours

_COUNTS = {"poisson": Poisson, "negative_binomial": NegativeBinomial, "com_poisson": COMPoisson}
_SUCCESSES = {"binomial": Binomial, "beta_binomial": BetaBinomial}
_AMOUNTS = {"gamma": Gamma, "lognormal": Lognormal}
_READERS = {
    **dict.fromkeys(_COUNTS, unbounded_counts),
    **dict.fromkeys(_SUCCESSES, successes(None)),
    **dict.fromkeys(_AMOUNTS, amounts),
    "beta": proportions,
}
FAMILIES = tuple(_READERS)
_OVERDISPERSED = ("negative_binomial", "beta_binomial")
_WITH_PRECISION = (*_OVERDISPERSED, "com_poisson", *_AMOUNTS, "beta")


def _check_keywords(family: str, trials: str | int | None, precision: str, link: str | None) -> None:
    """Refuse keywords that the chosen family lacks, and the absence of those that it needs."""
    if str(family).lower() == "tweedie":
        raise ZibayesError("A Tweedie has zeros of its own, so it needs no hurdle. Use zb.Tweedie.")
    check_choice("family", family, FAMILIES)
    if family in _SUCCESSES and trials is None:
        raise ZibayesError(
            f'family="{family}" needs trials=. For a binary response use zb.ZIB with zero=None.'
        )
    if family not in _SUCCESSES and trials is not None:
        way_out = 'Use family="binomial", or give an exposure as offset="log(n)".'
        if family == "beta":
            way_out = 'For successes in trials, give their number, with family="beta_binomial".'
        raise ZibayesError(f'family="{family}" has no trials=. {way_out}')
    if family in (*_COUNTS, *_AMOUNTS) and link not in (None, "log"):
        raise ZibayesError(f'family="{family}" has the log link; got link={link!r}.')
    if family not in _WITH_PRECISION and str(precision).replace(" ", "") not in ("~1", "1"):
        raise ZibayesError(
            f'family="{family}" has no precision=. Use family="{_OVERDISPERSED[family in _SUCCESSES]}".'
        )


def _check_mechanisms(
    family: str, variance: str, ceiling: str | None, censor_at: object, marginal: bool
) -> None:
    """Refuse a choice of variance, a ceiling, a cap or a marginal mean for a family that has none."""
    check_flag("marginal", marginal)
    if variance != "quadratic" and family != "negative_binomial":
        raise ZibayesError(f'variance= is for family="negative_binomial"; got family="{family}".')
    is_bounded = family in (*_SUCCESSES, "beta")
    if ceiling is not None and not is_bounded:
        raise ZibayesError(
            f'ceiling= is the chance of being at the maximum, and family="{family}" has none. If responses above some '
            "value were recorded as that value, use censor_at=."
        )
    if censor_at is not None and is_bounded:
        raise ZibayesError(
            f'censor_at= is for counts and amounts without an upper limit; got family="{family}". For a heap at the '
            "maximum, use ceiling=."
        )
    if marginal and family not in _AMOUNTS:
        raise ZibayesError(
            f'marginal=True is for family="gamma" and "lognormal"; got family="{family}". For effects on the whole '
            "population, use fit.effects()."
        )


def _base(family: str, design: Design, link: str | None, variance: str, marginal: bool) -> BaseDistribution:
    """Return the distribution of the rows above zero."""
    event = design.response.event
    if family in _COUNTS:
        whole = negative_binomial(variance) if family == "negative_binomial" else _COUNTS[family]
        return TruncatedCounts(whole(event=event), event=event)
    if family in _AMOUNTS:
        return _AMOUNTS[family](event=event, log_unit=design.log_mean_response(of_nonzero=not marginal))
    chosen = probability_link(link or "logit")
    if family in _SUCCESSES:
        return TruncatedSuccesses(_SUCCESSES[family](chosen, event=event), event=event)
    return Beta(chosen, event=event)


def _check_response(design: Design, family: str) -> None:
    """Refuse zeros in a zero-truncated model, a beta's ones without a ceiling, and rows that all have one trial."""
    counts = design.response.counts[0]
    if family == "beta" and "ceiling" not in design.matrices:
        rule = f"A beta has no exact ones, so without ceiling= the response {design.response_text!r} must be below 1"
        refuse_rows(
            counts == 1, design.index, counts, rule, "Model them with ceiling='~ 1', or use zb.OrderedBeta."
        )
    if design.inputs.zero is None:
        rule = f"With zero=None the model is zero-truncated, so the response {design.response_text!r} must be above 0"
        way_out = "Drop those rows, or model them with zero='~ 1'."
        refuse_rows(counts == 0, design.index, counts, rule, way_out)
    if design.trials is not None and design.response.trials.max() == 1:
        raise ZibayesError(
            "With one trial a row, a response above 0 is always 1, which says nothing of 'main'. Use zb.ZIB with zero=None."
        )


class Hurdle(Model):
    """Hurdle regression: one part says whether the response is zero, and another how large it is if not.

    ``zero`` is the probability of a zero, so its signs are the opposite of those of R's pscl. ``main`` describes the
    counts before their zeros are cut off, or the mean of the non-zero amounts or proportions. *Conditional* quantities
    are given that the response is above zero.

    Parameters
    ----------
    %(formula)s
    family : {"poisson", "negative_binomial", "com_poisson", "binomial", "beta_binomial", "gamma", "lognormal", "beta"}
        The distribution above zero. The binomial and the beta-binomial need `trials`. The gamma and the lognormal are
        for amounts, and the beta is for proportions.
    %(trials)s
    zero : str or None
        Formula for the probability of a zero. None gives the zero-truncated model, for data without zeros.
    precision : str
        Formula for the log of the precision, as in `ZINB`, `ZICOMPoisson` and `ZIBetaBinomial`; or for that of the gamma's
        shape, of the lognormal's 1 / sigma², or of the sum of the beta's shapes.
    variance : {"quadratic", "linear"}
        For the negative binomial, as in `ZINB`.
    ceiling : str, optional
        For trials: a formula for the probability that a non-zero row is structurally at its maximum. For the beta: one
        for the probability that it is exactly 1.
    %(censor_at)s
    marginal : bool
        For the gamma and the lognormal: whether ``main`` is the log of the mean of all rows, zeros included.
    link : {"logit", "probit", "cloglog"}, optional
        The link of ``main`` for trials and proportions; by default the logit. Counts and amounts have the log link.
    %(of_zero)s
    %(rest)s
    """

    _refused: ClassVar = {
        "zero_by": "In a hurdle every zero is structural, so no cluster could have both zeros and other rows. Use an "
        'inflated model with zero_by=, or let the clusters differ in their zeros with zero="~ (1 | site)".'
    }

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "poisson",
        trials: str | int | None = None,
        zero: str | None = "~ 1",
        precision: str = "~ 1",
        variance: str = "quadratic",
        ceiling: str | None = None,
        censor_at: float | str | None = None,
        marginal: bool = False,
        link: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        _check_keywords(family, trials, precision, link)
        _check_mechanisms(family, variance, ceiling, censor_at, marginal)
        further = {"precision": precision} if family in _WITH_PRECISION else {}
        design = design_for(locals(), _READERS[family], ceiling=ceiling, **further)
        _check_response(design, family)
        base, kind = (
            _base(family, design, link, variance, marginal),
            MarginalHurdle if marginal else ZeroHurdle,
        )
        super().__init__(family_for(design, base, zero_link, kind), design, locals())
