"""Match a stated prior's support to its parameter, and refuse one that does not suit it.

A prior on the whole line is for the link scale. One with bounded support is for the parameter itself.
"""

from zibayes.exceptions import ZibayesError
from zibayes.families.parts import Part
from zibayes.numerics.coordinates import Name
from zibayes.numerics.special.bounded_density import LINKS
from zibayes.numerics.special.links import IDENTITY, LOG, Link, ProbabilityLink
from zibayes.priors.prior import Linked, Prior, bounded_law, is_bounded


def _refusal(prior: Prior, name: Name, reason: str) -> ZibayesError:
    """Return the error for a prior that does not suit a parameter."""
    return ZibayesError(f"The support of the prior {prior} does not suit [{name[0]}: {name[1]}]. {reason}")


def on_link(prior: Prior, name: Name, link: Link) -> Prior:
    """Return the prior of a parameter that is estimated as `link(parameter)`."""
    if prior.name == "LKJ":
        raise _refusal(
            prior, name, "LKJ is for the correlations of a random term, under a key such as 'cor(site)'."
        )
    if not is_bounded(prior):
        return prior
    if link.name not in LINKS:
        raise _refusal(
            prior, name, f"Give it a prior on the whole real line, such as a Normal, for {link.name}."
        )
    law, is_probability = bounded_law(prior), isinstance(link, ProbabilityLink)
    support = f"this prior runs from {law.lower:g} to {law.upper:g}"
    if is_probability and (law.lower < 0 or law.upper > 1):
        way_out = "Use Beta, or TruncatedNormal with lower=0 and upper=1."
        raise _refusal(prior, name, f"That is a probability, from 0 to 1, and {support}. {way_out}")
    if prior.name == "Beta" and not is_probability:
        way_out = "Use HalfNormal, Exponential, Gamma or TruncatedNormal."
        raise _refusal(
            prior, name, f"Beta is for a constant probability, and this parameter is none. {way_out}"
        )
    if link == LOG and law.lower < 0:
        way_out = "Use HalfNormal, Exponential or Gamma, or set lower=0."
        raise _refusal(prior, name, f"That parameter is positive, and {support}. {way_out}")
    return Linked(prior, link)


def for_coefficient(prior: Prior, name: Name, part: Part, is_intercept: bool, is_alone: bool) -> Prior:
    """Return the prior of a coefficient, which `is_alone` if its part has no other."""
    if is_intercept and is_bounded(prior):
        way_out = 'Give it a prior on the whole real line, such as zb.Prior("Normal", mu=0, sigma=2).'
        if part.link == IDENTITY:
            raise _refusal(prior, name, f"That parameter can take any value. {way_out}")
        if not is_alone:
            reason = (
                f"A bounded prior is for an SD, a constant part or a slope of known sign. {part.name!r} has "
                f"covariates, so this is an intercept on the {part.link.name} scale. {way_out}"
            )
            reason += " To bound only the slopes, use the key 'slopes'." * (name[1] == "Intercept")
            raise _refusal(prior, name, reason)
    return on_link(prior, name, part.link if is_intercept else IDENTITY)
