"""Each kind of result, to a record and back. All numbers are on the data's scale."""

from dataclasses import asdict

from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution, set_up_equations
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.saving.archive import Record
from zibayes.specification.specification import Specification


def pack_result(result: Result) -> Record:
    """What a saved file holds of the estimate."""
    record: Record = {"method": result.method, "converged": result.converged, "warnings": result.warnings}
    match result:
        case Maximum():
            return record | {"law": asdict(result.on_data_scale), "loglik": result.loglik}
        case Solution():
            return record | {
                "law": asdict(result.on_data_scale),
                "options": result.options,
                "facts": result.facts,
            }
        case Posterior():
            return record | {"chains": asdict(result.chains), "facts": result.facts}
        case Bootstrap():
            original = pack_result(result.original)
            return record | {
                "replications": result.replications,
                "refits": result.refits,
                "original": original,
            }
    raise TypeError(f"The format has no place for a {type(result).__name__}.")


def _shared(record: Record) -> tuple[str, bool, tuple[str, ...]]:
    return record["method"], bool(record["converged"]), tuple(record["warnings"])


def _both_scales(specification: Specification, record: Record) -> tuple[Gaussian, Gaussian]:
    saved = Gaussian(**record["law"])
    return saved.mapped(specification.problem.coordinates.internal_from_data), saved


def _maximum(specification: Specification, record: Record) -> Maximum:
    return Maximum(
        specification, *_shared(record), *_both_scales(specification, record), float(record["loglik"])
    )


def _solution(specification: Specification, record: Record) -> Solution:
    estimated, equations = set_up_equations(specification, record["method"], record["options"])
    scales = _both_scales(estimated, record)
    return Solution(
        estimated, *_shared(record), *scales, equations, record["options"], tuple(record["facts"])
    )


_POINT_ESTIMATES = {"mle": _maximum, "map": _maximum, "ipw": _solution, "gee": _solution}


def unpack_result(specification: Specification, record: Record) -> Result:
    """The result that `pack_result` was given, for its model's specification."""
    if record["method"] == "posterior":
        facts = tuple(record.get("facts", ()))
        return Posterior(specification, *_shared(record), Chains(**record["chains"]), facts)
    if record["method"] == "bootstrap":
        original = _POINT_ESTIMATES[record["original"]["method"]](specification, record["original"])
        return Bootstrap(
            original.specification, *_shared(record), original, record["replications"], record["refits"]
        )
    return _POINT_ESTIMATES[record["method"]](specification, record)
