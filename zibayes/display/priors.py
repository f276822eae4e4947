"""A model's priors in words, and as a table of what they mean in the data's units."""

from collections import Counter

import numpy as np
import pandas as pd

from zibayes.display.ratios import measures
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY, LOG, ProbabilityLink
from zibayes.numerics.threads import one_blas_thread
from zibayes.priors.assignment import NORMAL
from zibayes.priors.covariance import LKJ_SHAPE, SD_FREEDOM
from zibayes.priors.prior import Linked, is_flat, is_horseshoe, quantiles
from zibayes.specification.prior_limits import coefficient_limits, component_limits
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects
from zibayes.specification.specification import Specification, ordered_index

_SCALES = {"intercept": "at the covariates' means", "slope": "per SD"}  # the other kinds are of factors
_UNITLESS = ", for the response divided by its mean"


def _prior_words(problem: Problem, j: int) -> str:
    """Describe the prior of coefficient j, with the scale that it applies on."""
    choice, prior = problem.priors.choices[j], problem.priors.distributions[j]
    if is_flat(prior):
        return "flat"
    units = _UNITLESS * bool(problem.priors.shear_weights[j])
    if choice == NORMAL:
        scale = "at the covariates' means" if problem.coordinates.is_intercept[j] else "per SD of the column"
        return "Normal({mu:g}, {sigma:g}) ".format(**prior.parameters) + scale + units
    if isinstance(prior, Linked) and prior.link != IDENTITY:
        return f"{prior!r} on the {_natural_name(problem, j)} itself"
    if not prior.per_sd:
        return repr(prior)
    scale = _SCALES.get(problem.priors.kinds[j], "per balanced SD")
    return f"{repr(prior).replace(', per_sd=True', '')} {scale}{units}"


def _random_prior_words(random: RandomEffects, j: int) -> str:
    """Describe the prior of covariance parameter j."""
    priors, prior = random.priors, random.priors.stated[j]
    if priors.is_flat[j]:
        return "flat"
    if random.covariances.is_shape[j]:
        prior = priors.on_free_scale.distributions[j]
        if not isinstance(prior, Linked):
            return f"{prior!r} on the {'log' if random.labels[j][2] == 'range' else 'logit'}"
        return "uniform" if prior.name == "Beta" and not priors.stated[j] else repr(prior)
    if not random.covariances.on_diagonal[j]:
        return repr(prior) if prior else f"LKJ({LKJ_SHAPE:g})"
    if prior:
        return repr(prior) if isinstance(prior, Linked) else f"{prior!r} on the log"
    words = f"HalfStudentT(nu={SD_FREEDOM:g}, sigma={priors.sigmas[j]:g})"
    if random.pairs[j][0].term != "Intercept" and j < len(random.of_groups):
        words += " per SD" if priors.units[j] == 1 else " per balanced SD"
    return words


def _random_prior_facts(random: RandomEffects) -> list[str]:
    """Describe the priors of the SDs and correlations, in a line for each part."""
    by_part = dict[str, dict[str, list[str]]]()
    for j, (part, name) in enumerate(random.names):
        by_part.setdefault(part, {}).setdefault(_random_prior_words(random, j), []).append(name)
    return [
        f"prior of the {'SDs' if random.smooths else 'random effects'} in {part}: "
        + "; ".join(f"{', '.join(names)} {words}" for words, names in groups.items())
        for part, groups in by_part.items()
    ]


def prior_facts(specification: Specification) -> list[str]:
    """Describe each part's priors. The coefficients that have the part's usual prior are not listed one by one."""
    problem, facts = specification.problem, []
    priors, term_of = problem.priors, specification.term_of
    for part in specification.family.parts:
        members = [j for j, (name, _) in enumerate(specification.names) if name == part.name]
        if not members:
            continue
        # The coefficients that have the usual prior, each with whether it is an intercept.
        usual = {j: priors.kinds[j] == "intercept" for j in members if problem.has_default_prior(j)} or {
            j: problem.coordinates.is_intercept[j] for j in members if priors.choices[j] == NORMAL
        }
        of_terms = {(term_of[j], j in usual or priors.choices[j]) for j in members}
        choices_in = Counter(term for term, _ in of_terms)
        groups: dict[str, dict[str, None]] = {}
        for j in members:
            label = specification.names[j][1]
            if is_horseshoe(priors.distributions[j]):  # one prior, though a factor's SD is its balanced one
                groups[f"{priors.distributions[j]!r} per SD".replace(", per_sd=True", "")] = {"slopes": None}
                continue
            if priors.distributions[j].per_sd and priors.kinds[j] not in _SCALES:
                label = term_of[j] if choices_in[term_of[j]] == 1 else label
            elif j in usual:
                label = ("each" if part.ordered else "intercept") if usual[j] else "slopes"
            groups.setdefault(_prior_words(problem, j), {})[label] = None
        facts.append(f"prior of {part.name}: " + "; ".join(f"{', '.join(t)} {p}" for p, t in groups.items()))
    return [*facts, *(_random_prior_facts(specification.random) if specification.random else ())]


def _natural_name(problem: Problem, j: int) -> str | None:
    """Name the inverse link of coefficient j's linear predictor, unless the link is the identity."""
    part = problem.parts[j]
    if part.link == LOG or (part.formula == "main" and not problem.family.support.is_integer):
        return part.measure or "mean"
    if isinstance(part.link, ProbabilityLink) and (part.inflation or part.formula in ("main", "ceiling")):
        return "probability"
    return None if part.link == IDENTITY else part.name


def _range(name: str, limits: Array) -> str:
    """Write the limits of a named quantity."""
    return "{} {:.3g} to {:.3g}".format(name, *limits)


def _coefficient_lines(specification: Specification) -> list[tuple[str | float, ...]]:
    """Return each fixed effect's line of the table."""
    problem, lines = specification.problem.without_effects, []
    each = zip(problem.parts, measures(specification), coefficient_limits(problem).T, strict=True)
    for j, (part, measure, limits) in enumerate(each):
        prior, of, meaning = problem.priors.distributions[j], "coefficient", ""
        if problem.priors.kinds[j] == "intercept" and (name := _natural_name(problem, j)):
            is_centred = np.count_nonzero(problem.priors.from_data[j]) > 1 or problem.priors.shift[j]
            if is_centred and (own := quantiles(prior, np.array([0.025, 0.975]))) is not None:
                scaled = _UNITLESS * bool(problem.priors.shear_weights[j])
                meaning = f"{_range(name, part.link.inverse(own))} {_SCALES['intercept']}{scaled}"
            elif isinstance(prior, Linked):
                of, limits = name, part.link.inverse(limits)
            else:
                meaning = _range(measure if measure == "rate" else name, part.link.inverse(limits))
        elif measure.endswith("ratio"):
            meaning = _range(measure, LOG.inverse(limits))
        lines.append((_prior_words(problem, j), of, *limits, meaning))
    return lines


@one_blas_thread()
def prior_table(specification: Specification) -> pd.DataFrame:
    """Tabulate each parameter's prior, with its central 95% in the data's units."""
    lines = _coefficient_lines(specification)
    if random := specification.random:
        for j, limits in enumerate(component_limits(random).T):
            of = "SD" if random.covariances.on_diagonal[j] else "correlation"
            of = random.labels[j][2] if random.covariances.is_shape[j] else of
            lines.append((_random_prior_words(random, j), of, *limits, ""))
    index = ordered_index(specification.problem.names, ["part", "term"])
    table = pd.DataFrame(lines, index, ["prior", "of", "lower", "upper", "meaning"])
    return table.iloc[np.argsort(index.codes[0], kind="stable")]


def printed_priors(specification: Specification) -> tuple[str, pd.DataFrame]:
    """Return the caption and the table of what the priors mean, for a printed model."""
    table = prior_table(specification).drop(columns="prior").rename_axis([None, None])
    table[["lower", "upper"]] = table[["lower", "upper"]].map("{:.3g}".format)
    return (
        "The central 95% of each prior, in the data's units. An intercept is where every covariate is 0",
        table,
    )
