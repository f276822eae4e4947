"""Convert a model's resolved priors to a saved record, and back."""

from functools import partial

import numpy as np

from zibayes.priors.assignment import SLOPES, Choice
from zibayes.priors.covariance import CovariancePriors
from zibayes.priors.defaults import CoefficientPriors, ResolvedPriors
from zibayes.priors.prior import is_horseshoe
from zibayes.priors.shear import Shear
from zibayes.saving.archive import Record
from zibayes.specification.specification import Specification


def pack_resolved(fixed: CoefficientPriors, random: CovariancePriors | None) -> Record:
    """Record each prior, with the combination of the coefficients that it applies to."""
    return {
        "choices": fixed.choices,
        "distributions": fixed.distributions,
        "kinds": fixed.kinds,
        "combinations": fixed.from_data,
        "shifts": fixed.shift,
        "shear": fixed.shear.vectors,
        "sd_scales": random.sigmas if random else np.empty(0),
        "sd_units": random.units if random else np.empty(0),
    }


def pack_priors(specification: Specification) -> Record:
    """Return the keys of a saved fit that hold its priors."""
    random, each = specification.random, zip(specification.names, specification.stated_priors, strict=True)
    by_key = {(part, SLOPES if is_horseshoe(prior) else term): prior for (part, term), prior in each if prior}
    stated = [[*key, prior] for key, prior in by_key.items()]
    return {
        "priors": [*stated, *(random.stated_priors if random else ())],
        "resolved_priors": pack_resolved(specification.problem.priors, random.priors if random else None),
    }


def unpack_priors(record: Record) -> ResolvedPriors:
    """Return the argument `priors` that rebuilds a saved fit's model with the priors that it had."""
    saved = record["resolved_priors"]
    fields = [saved[key] for key in ("choices", "distributions", "kinds", "combinations", "shifts")]
    fields.append(Shear(saved["shear"]) if "shear" in saved else Shear())
    stated: dict[str, dict[str, Choice]] = {}
    for part, term, prior in record["priors"]:
        stated.setdefault(part, {})[term] = prior
    of_sds = saved["sd_scales"], saved["sd_units"]
    return ResolvedPriors(stated, partial(CoefficientPriors, *fields), *of_sds, saved["choices"])
