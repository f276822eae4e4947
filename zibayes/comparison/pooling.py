"""Check that fits to data that were imputed elsewhere can be pooled."""

from collections.abc import Sequence

import numpy as np

from zibayes.context import quietly
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.pooled import Imputation, missing_cells
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.specification.specification import Call, Specification

_METHODS = ("mle", "map", "robust", "posterior")


def _settings(call: Call, result: Result) -> dict[str, object]:
    """Return all that must be the same in each fit, by the words for it."""
    options = result.options if isinstance(result, Solution) else {}
    given = {
        f"{name}=": "".join(value.split()) if isinstance(value, str) else value
        for name, value in {**call.arguments, **options}.items()
    }
    given |= {"chains=": len(result.chains.draws)} if isinstance(result, Posterior) else {}
    return (
        {"model": call.model, "method": result.method}
        | given
        | {"priors=": call.specification.priors or None}
    )


def _check_design(first: Specification, other: Specification, which: str) -> None:
    """Refuse a data set whose rows, groups or columns do not mean what those of the first do."""
    if not np.array_equal(first.sample.positions, other.sample.positions) or len(first.design.source) != len(
        other.design.source
    ):
        raise ZibayesError(
            f"pool needs the same rows in the same order, but {which} differ: {first.design.rows_report()}; and "
            f"{other.design.rows_report()}."
        )
    if first.names != other.names:
        odd = [f"{part}: {term}" for part, term in sorted(set(first.names) ^ set(other.names))]
        raise ZibayesError(
            f"pool needs the same coefficients, but {which} differ in {first_few(odd) or 'their order'}. Give each factor "
            "the same levels in every data set."
        )
    if any(
        not np.array_equal(a.codes, b.codes)
        for a, b in zip(first.sample.rows.groupings, other.sample.rows.groupings, strict=True)
    ):
        raise ZibayesError(f"pool needs the same groups, but {which} put some rows in different ones.")
    with quietly():
        own, shared = (
            other.sample.rows.stacked,
            first.design.with_data(other.design.source).sample(first.blocks).rows.stacked,
        )
    if own.shape != shared.shape or not np.allclose(own, shared, rtol=1e-8, atol=1e-10):
        raise ZibayesError(
            f"The coefficients of {which} mean different things: a term such as s(), bs(), poly() or scale() takes its knots "
            "or its centre from an imputed column. Compute it as a column, alike in every data set; or use model.impute()."
        )


def imputation_of(calls: Sequence[Call], results: Sequence[Result]) -> Imputation:
    """Refuse fits that are not of one model and method, on the same rows. Return what was imputed in their data."""
    for result in results:
        if result.method not in _METHODS or len(result.members) > 1 or getattr(result, "extended", False):
            got = "a pooled fit" if len(result.members) > 1 else f"one with method {result.method!r}"
            got = (
                "the draws of a model that was changed in PyMC" if getattr(result, "extended", False) else got
            )
            raise ZibayesError(f"pool takes fits from mle(), map(), robust() or sample(); got {got}.")
    first = _settings(calls[0], results[0])
    for k, (call, result) in enumerate(zip(calls[1:], results[1:], strict=True), 2):
        for name, value in _settings(call, result).items():
            if value != first.get(name):
                raise ZibayesError(
                    f"pool needs fits of one model by one method, but fits 1 and {k} differ in their {name.rstrip('=')}: "
                    f"{first.get(name)!r:.80} and {value!r:.80}."
                )
        _check_design(results[0].specification, result.specification, f"fits 1 and {k}")
    designs = [result.specification.design for result in results]
    if not (missing := missing_cells([design.source for design in designs], designs[0].columns)):
        raise ZibayesError(
            "All these fits have the same data, so there is nothing to pool. Fit each imputed data set."
        )
    counts = ", ".join(f"{name} in {plural(int(cells.sum()), 'row')}" for name, cells in missing.items())
    return Imputation(missing, (f"imputed elsewhere; the data sets differ in {counts}",))
