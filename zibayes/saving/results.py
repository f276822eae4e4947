"""Each kind of result, to a record and back. All numbers are on the data's scale."""

from dataclasses import asdict, fields
from typing import cast

from zibayes.context import quietly
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution, set_up_equations
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.sampler.prior_draws import PriorDraws
from zibayes.saving.archive import Record
from zibayes.specification.specification import Specification


def pack_result(result: Result) -> Record:
    """Convert a result to the record that a saved file holds."""
    record: Record = {"method": result.method, "converged": result.converged, "warnings": result.warnings}
    match result:
        case Maximum():
            record |= {"law": asdict(result.on_data_scale), "loglik": result.loglik}
            if isinstance(result, MixedMaximum):
                record |= {"nodes": result.nodes, "modes": result.modes}
            return record
        case Solution():
            record |= {"law": asdict(result.on_data_scale), "options": result.options, "facts": result.facts}
            return record | ({"by_model": pack_result(result.by_model)} if result.by_model else {})
        case Posterior():
            chains = {field.name: getattr(result.chains, field.name) for field in fields(Chains)}  # no copies
            return record | {"chains": chains, "facts": result.facts, "extended": result.extended}
        case Bootstrap():
            record |= {
                "replications": result.replications,
                "refits": result.refits,
                "lacking": result.lacking,
            }
            return record | {"original": pack_result(result.original)}
    raise TypeError(f"The format has no place for a {type(result).__name__}.")


def _shared(record: Record) -> tuple[str, bool, tuple[str, ...]]:
    """Read the fields that every result has: its method, whether it converged, and its warnings."""
    return record["method"], bool(record["converged"]), tuple(record["warnings"])


def _both_scales(specification: Specification, record: Record) -> tuple[Gaussian, Gaussian]:
    """Read a normal approximation, and return it on the internal scale and on the data's."""
    saved = Gaussian(**record["law"])
    return saved.to_internal_scale(specification.problem), saved


def _maximum(specification: Specification, record: Record) -> Maximum:
    """Rebuild the result of `mle()` or `map()`."""
    shared = specification, *_shared(record), *_both_scales(specification, record), float(record["loglik"])
    if specification.random is None:
        return Maximum(*shared)
    return MixedMaximum(*shared, int(record["nodes"]), record["modes"].reshape(specification.random.size))


def _solution(specification: Specification, record: Record) -> Solution:
    """Rebuild a saved fit by estimating equations, such as that of `robust()`, and set up its equations again."""
    with quietly():
        estimated, equations = set_up_equations(specification, record["method"], record["options"])
    scales = _both_scales(estimated, record)
    by_model = cast(MixedMaximum, _maximum(estimated, record["by_model"])) if estimated.random else None
    return Solution(
        estimated, *_shared(record), *scales, equations, record["options"], tuple(record["facts"]), by_model
    )


_DRAWS = {"posterior": Posterior, "prior": PriorDraws}
_POINT_ESTIMATES = {"mle": _maximum, "map": _maximum, "ipw": _solution, "gee": _solution, "robust": _solution}


def unpack_result(specification: Specification, record: Record) -> Result:
    """Rebuild the result that `pack_result` was given, for its model's specification."""
    if kind := _DRAWS.get(record["method"]):
        facts = tuple(record.get("facts", ()))
        chains, random = Chains(**record["chains"]), specification.random
        if random and chains.effects.shape != (*chains.draws.shape[:2], random.size):
            raise ValueError("the draws of the random effects have the wrong shape")
        if chains.all_scales.shape[1] != specification.problem.priors.horseshoes.size:
            raise ValueError("the draws of the horseshoe's scales have the wrong shape")
        return kind(specification, *_shared(record), chains, facts, extended=bool(record.get("extended")))
    if record["method"] == "bootstrap":
        original = _POINT_ESTIMATES[record["original"]["method"]](specification, record["original"])
        resamples = record["replications"], record["refits"], int(record.get("lacking", 0))
        return Bootstrap(original.specification, *_shared(record), original, *resamples)
    return _POINT_ESTIMATES[record["method"]](specification, record)
