"""Backward elimination of terms."""

from contextlib import suppress
from typing import TypeVar

import numpy as np

from zibayes.arguments import check_level, checks_keywords
from zibayes.comparison.likelihood_ratio import chi_square_p
from zibayes.context import quietly
from zibayes.exceptions import ZibayesError
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.inference.default import wald_of
from zibayes.models.model import Model
from zibayes.priors.assignment import SLOPES, Priors, is_for_random_effects, names_part

ModelT = TypeVar("ModelT", bound=Model)


def _without(model: ModelT, key: str, term: str) -> ModelT:
    """Return the model without one term of one of its formulas."""
    design = model._specification.design
    right = design.matrices[key].terms.without(term)
    return model._replace(
        **{"formula": f"{design.response_text} ~ {right}"} if key == "main" else {key: f"~ {right}"}
    )


def _p_value(fit: LikelihoodFit, key: str, term: str) -> float:
    """Return the p-value of a term's joint test: 1 if it has no coefficients, 0 if it can't be tested or dropped."""
    specification = fit._specification
    parts = {part.name for part in specification.family.parts if part.formula == key}
    in_parts = np.array([part in parts for part, _ in specification.names])
    chosen = in_parts & (np.array(specification.term_of) == term)
    if not chosen.any():  # its cells are empty
        return 1.0
    if not np.isnan(p_value := wald_of(fit._result).joint_test(chosen, np.zeros_like(chosen)).p_value):
        return p_value
    try:  # the fit did not converge, or had too many coefficients on the boundary to profile
        return chi_square_p(2 * (fit.loglik - _without(fit.model, key, term).mle().loglik), int(chosen.sum()))
    except ZibayesError:  # there is no model without it, so it stays
        return 0.0


def _one_term_fewer(fit: LikelihoodFit, level: float) -> LikelihoodFit | None:
    """Refit without the least significant term that can go, or return None if there is none."""
    matrices = fit._specification.design.matrices
    tests = {
        (key, term): _p_value(fit, key, term) for key in matrices for term in matrices[key].terms.removable
    }
    for candidate in sorted((c for c in tests if tests[c] > level), key=lambda c: -tests[c]):
        with suppress(ZibayesError):  # nothing would be left, or nothing would identify the model
            return _without(fit.model, *candidate).mle()
    return None


def _priors_left(model: Model, priors: Priors) -> Priors:
    """Return the priors without those of terms that the model no longer has."""
    if not isinstance(priors, dict):
        return priors
    columns = list(zip(model._specification.names, model._specification.term_of, strict=True))
    left = dict(priors)
    for part, stated in priors.items():
        if isinstance(stated, dict):
            known = {
                word for (name, column), term in columns if names_part(part, name) for word in (column, term)
            }
            left[part] = {
                term: prior
                for term, prior in stated.items()
                if term in {*known, SLOPES} or is_for_random_effects(term)
            }
    return left


@checks_keywords
def backward_select(model: ModelT, level: float = 0.05) -> ModelT:
    """Drop the least significant term, in any part, until all that are left are significant.

    Each step fits by maximum likelihood and tests whole terms as `Fit.anova` does: all levels of a factor together,
    and in `ZIM` all categories together. Intercepts,
    random terms and smooths stay, as does a term inside an interaction that is still there, or one that identifies the model.

    The p-values and intervals of the selected model do not allow for the selection.

    Parameters
    ----------
    model
        The largest model.
    level : float
        A term stays if its p-value is at most this.

    Returns
    -------
    model
        The selected model, on the rows that the largest one used.
    """
    if not isinstance(model, Model):
        raise ZibayesError(
            f"backward_select takes a model, such as zb.ZIB(...); got a {type(model).__name__}."
        )
    check_level(level)
    model._specification.problem.refuse_horseshoe("backward_select(), which compares maxima,")
    design, priors = model._specification.design, model._specification.priors
    largest = model._replace(design.source.iloc[design.positions], priors=None)
    with quietly():
        fit = largest.mle()
        while smaller := _one_term_fewer(fit, level):
            fit = smaller
    return fit.model._replace(priors=_priors_left(fit.model, priors))
