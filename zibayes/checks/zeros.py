"""Are there more or fewer zeros than the model gives?"""

from zibayes.families.family import ZeroCount


def zero_finding(zeros: ZeroCount, observed: float, expected: float) -> str:
    """What a count that alarms means, and what to try."""
    fact = f"The data have {observed:,.0f} {zeros.subject}, where the model expects about {expected:,.0f}."
    if observed < expected:
        return f"{fact} Structural zeros can only add to them: look for a missing covariate, or for zeros that were not recorded. zb.Hurdle allows for fewer."
    return f"{fact} {zeros.advice}"
