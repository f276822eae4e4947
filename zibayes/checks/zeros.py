"""Check whether the data have more or fewer zeros than the model gives."""

import numpy as np

from zibayes.checks.advice import ZeroCount, zero_counts
from zibayes.checks.replicates import Replicates
from zibayes.families.family import Family
from zibayes.numerics.rows import Array


def count_zeros(family: Family, data: Replicates) -> list[tuple[ZeroCount, Array]]:
    """Count in each data set the zeros and, if a structural zero is more than one zero, the units that look like one."""
    kinds, counts = zero_counts(family), [data.count(lambda response: response == 0)]
    if len(kinds) > 1:
        units = (family.looks_structural(data.rows.with_response(response)) for response in data.responses)
        counts.append(np.array([weights @ flags for weights, flags in zip(data.weights, units, strict=True)]))
    # Whole numbers keep their ties with the observed count.
    return [
        (kind, np.rint(data.calibrated(values)).clip(0)) for kind, values in zip(kinds, counts, strict=True)
    ]


def zero_finding(zeros: ZeroCount, observed: float, expected: float) -> str:
    """Explain a count of zeros that fails its check, and say what to try."""
    fact = f"The data have {observed:,.0f} {zeros.subject}, where the model expects about {expected:,.0f}."
    if observed < expected:
        return f"{fact} Structural zeros can only add to them: look for a missing covariate, or for zeros that were not recorded. zb.Hurdle allows for fewer."
    return f"{fact} {zeros.advice}"
