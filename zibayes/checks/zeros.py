"""Check whether the data have more or fewer zeros than the model gives, or ones if they are proportions."""

from collections.abc import Collection
from functools import partial

import numpy as np

from zibayes.checks.advice import if_overdispersed, point_masses, ties_masses_to_mean, two_part_model
from zibayes.checks.p_values import Statistic, against_simulated
from zibayes.checks.replicates import Replicates
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

_ALL_IN_REFERENCE = "all in the reference"
_WHERE_RARE = {"zeros": "zeros at high means", "ones": "ones at low means"}


def count_zeros(data: Replicates) -> dict[str, Array]:
    """Count in each data set the zeros and, if a structural zero is more than one zero, the units that look like one."""
    family, counts = data.family, {"zeros": data.count(lambda response: response == 0)}
    if not family.support.is_integer:
        counts = {name: data.count(partial(np.equal, mass)) for name, mass in point_masses(family).items()}
    if family.is_clustered or family.support.columns > 1:
        name = "all-zero clusters" if family.is_clustered else _ALL_IN_REFERENCE
        units = (family.looks_structural(data.rows.with_response(response)) for response in data.responses)
        counts[name] = np.array([weights @ flags for weights, flags in zip(data.weights, units, strict=True)])
    # Whole numbers keep their ties with the observed count.
    return {name: np.rint(data.calibrated(values)).clip(0) for name, values in counts.items()}


def _count_where_rare(data: Replicates, mass: float) -> Array | None:
    """Count in each data set the rows at a point mass, in the half whose fitted means lie furthest from it.

    Return None if the fitted means are all the same. Real outcomes are not tabulated, so each row counts once.
    """
    counts, observed = np.zeros(1 + data.draws), np.zeros(len(data.points))
    for k, (point, sets) in enumerate(data.batches()):
        distance = (-1 if mass else 1) * data.family.base_predictors(data.rows.predictors(point))[0]
        if np.ptp(distance) < 1e-8:
            return None
        is_far = distance > min(np.median(distance) + 1e-9, distance.max() - 1e-9)
        found = ((data.responses[np.append(0, sets), :, 0] == mass) & is_far).sum(axis=1)
        observed[k], counts[sets] = found[0], found[1:]
    counts[0] = observed.mean()
    return np.rint(data.calibrated(counts, observed)).clip(0)


def zero_statistics(data: Replicates) -> dict[str, Statistic]:
    """Test those counts. Where the mean decides the point masses, the fit may get only their totals right, so test more."""
    statistics = {name: against_simulated(counts) for name, counts in count_zeros(data).items()}
    masses = point_masses(data.family) if ties_masses_to_mean(data.family) else {}
    has_slopes = any(part.ordered for part in data.family.parts)  # whose tests ask the same question
    for name, mass in masses.items():
        if (counts := _count_where_rare(data, mass)) is not None:
            statistics[_WHERE_RARE[name]] = against_simulated(counts, len(masses) * (1 + has_slopes))
    return statistics


def zero_notes(names: Collection[str]) -> list[str]:
    """Say what the rows of the table hold whose names do not."""
    rare = ", ".join(name for name in _WHERE_RARE.values() if name in names)
    return [f"{rare}: in the half of the rows where the fitted mean makes them rarest"] * bool(rare)


def zero_finding(family: Family, name: str, count: Statistic) -> str:
    """Explain a count of zeros that fails its check, and say what to try."""
    if ties_masses_to_mean(family):
        advice = f"The model ties them to the mean. Try {two_part_model(family)}, in which they have a formula of their own."
        if "ones" not in name and count.observed > count.expected and not family.has_structural_zeros:
            advice += " Or try structural zeros: zero='~ 1'."
    elif name == "ones":
        advice = "Try more covariates in ceiling=."
    elif count.observed < count.expected and family.support.is_integer:
        advice = "Structural zeros can only add to them: look for a missing covariate, or for zeros that were not recorded. zb.Hurdle allows for fewer."
    elif name == "zeros" and (family.is_clustered or family.support.columns > 1):
        advice = if_overdispersed(family)
    elif formula := next((part.formula for part in family.parts if part.inflation), None):
        advice = f"Try more covariates in {formula}=."
    elif not family.base.takes_point_masses:
        advice = "Try ZIBetaBinomial, which can have structural zeros."
    else:
        advice = "Try structural zeros: zero='~ 1'."
    subject = f"rows that are {name}" if name == _ALL_IN_REFERENCE else name
    return f"The data have {count.observed:,.0f} {subject}, where the model expects about {count.expected:,.0f}. {advice}"
