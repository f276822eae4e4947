"""Hurdle models, and the zero-truncated ones."""

from typing import ClassVar

from zibayes.arguments import check_choice
from zibayes.design.design import Design
from zibayes.design.response import successes, unbounded_counts
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.families.base_distributions.truncated import Truncated, TruncatedCounts, TruncatedSuccesses
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.hurdle import ZeroHurdle
from zibayes.formulas.columns import Frame, refuse_rows
from zibayes.models.keywords import design_for, probability_link, zero_mechanism
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors

_COUNTS = {"poisson": Poisson, "negative_binomial": NegativeBinomial}
_SUCCESSES = {"binomial": Binomial, "beta_binomial": BetaBinomial}
FAMILIES = (*_COUNTS, *_SUCCESSES)
_OVERDISPERSED = ("negative_binomial", "beta_binomial")


def _check_keywords(family: str, trials: str | int | None, precision: str, link: str | None) -> None:
    """Refuse keywords that the chosen family lacks, and the absence of those that it needs."""
    check_choice("family", family, FAMILIES)
    if family in _SUCCESSES and trials is None:
        raise ZibayesError(
            f'family="{family}" needs trials=. For a binary response use zb.ZIB with zero=None.'
        )
    if family in _COUNTS and trials is not None:
        raise ZibayesError(
            f'family="{family}" has no trials=. Use family="binomial", or give an exposure as offset="log(n)".'
        )
    if family in _COUNTS and link not in (None, "log"):
        raise ZibayesError(f'family="{family}" has the log link; got link={link!r}.')
    if family not in _OVERDISPERSED and str(precision).replace(" ", "") not in ("~1", "1"):
        raise ZibayesError(
            f'family="{family}" has no precision=. Use family="{_OVERDISPERSED[family in _SUCCESSES]}".'
        )


def _check_response(design: Design) -> None:
    """Refuse zeros in a zero-truncated model, and rows that all have one trial."""
    counts = design.response.counts[0]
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
    distribution before its zeros are cut off. *Conditional* quantities are given that the response is above zero.

    Parameters
    ----------
    %(formula)s
    family : {"poisson", "negative_binomial", "binomial", "beta_binomial"}
        The distribution that is truncated. The last two need `trials`.
    %(trials)s
    zero : str or None
        Formula for the probability of a zero. None gives the zero-truncated model, for data without zeros.
    precision : str
        Formula for log theta or log phi, as in `ZINB` and `ZIBetaBinomial`.
    link : {"logit", "probit", "cloglog"}, optional
        The link of ``main`` where there are trials; by default the logit. Counts have the log link.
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
        link: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        priors: Priors = None,
    ) -> None:
        _check_keywords(family, trials, precision, link)
        zeros = zero_mechanism(zero, zero_link, ZeroHurdle)
        further = {"precision": precision} if family in _OVERDISPERSED else {}
        design = design_for(locals(), unbounded_counts if family in _COUNTS else successes(None), **further)
        _check_response(design)
        event = design.response.event
        base: Truncated
        if family in _COUNTS:
            base = TruncatedCounts(_COUNTS[family](event=event), event=event)
        else:
            whole = _SUCCESSES[family](probability_link(link or "logit"), event=event)
            base = TruncatedSuccesses(whole, event=event)
        super().__init__(Family(base, zeros), design, locals())
