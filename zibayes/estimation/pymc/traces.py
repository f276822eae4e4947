"""Read PyMC's draws of `pymc_model()` back as a posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zibayes._compat import Trace, trace_groups
from zibayes.estimation.pymc.inference_data import recoloured
from zibayes.estimation.pymc.inputs import CHECKSUM, Inputs
from zibayes.estimation.pymc.model import build_model
from zibayes.estimation.pymc.names import Variables
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.moves import STATISTICS
from zibayes.estimation.sampler.posterior import Posterior, posterior_of_draws
from zibayes.estimation.sampler.settings import LEAST_COUNTS
from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.numerics.rows import Array
from zibayes.priors.horseshoe import Horseshoes
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification

if TYPE_CHECKING:
    from xarray import Dataset

_NUTPIE_NAMES = {"logp": "lp", "depth": "tree_depth"}
_COMPARED_DRAWS = 8


def _refuse_other(reason: str) -> NoReturn:
    """Refuse a trace of another model."""
    raise ZibayesError(f"This trace is from another model: {reason}. Sample this model's pymc_model().")


def _read(posterior: "Dataset", variables: Variables, name: str) -> Array:
    """Return a variable's draws (chain, draw, ...). Refuse them unless they have this model's shape and labels."""
    if name not in posterior:
        _refuse_other(f"it has no variable {name!r}, but only {first_few(posterior.data_vars, 10)}")
    draws, dims = posterior[name].transpose("chain", "draw", ...), variables.dims[name]
    for dim in set(dims) & set(draws.indexes):
        wanted, found = pd.Index(variables.coords[dim]), draws.indexes[dim]
        if list(map(str, wanted)) != list(map(str, found)) and not wanted.equals(found):  # nutpie writes text
            _refuse_other(
                f"its {dim} are {first_few(found, 10)}, and this model's are {first_few(wanted, 10)}"
            )
    if draws.shape[2:] != (shape := tuple(len(variables.coords[dim]) for dim in dims)):
        _refuse_other(f"its {name!r} has the shape {draws.shape[2:]}, and this model's has {shape}")
    if not np.isfinite(values := draws.to_numpy().astype(float)).all():
        raise ZibayesError(
            f"The trace has missing or infinite draws of {name!r}, as after an interrupted run."
        )
    return values


def _check_inputs(groups: Mapping[str, "Dataset"], inputs: Inputs) -> None:
    """Refuse a trace that records other data, or another family or other priors."""
    recorded = {**groups.get("constant_data", {}), **groups.get("observed_data", {})}
    for name, values in {inputs.variables.response: inputs.variables.observed, **inputs.by_variable}.items():
        found = np.ravel(recorded.get(name, values))
        if name == CHECKSUM and found[0] != values:
            _refuse_other("its family, links, offsets, random terms or priors differ")
        if found.size != values.size or not np.allclose(found, values.ravel(), rtol=1e-9, atol=1e-9):
            _refuse_other(f"it was fitted to other data, as its {name!r} differs")


def _random_terms(problem: MixedProblem, posterior: "Dataset", variables: Variables) -> tuple[Array, Array]:
    """Return the draws (chain, draw, ...) of the covariance parameters, and those of the effects."""
    random, shape = problem.random, (posterior.sizes["chain"], posterior.sizes["draw"])
    free = np.empty((*shape, len(random.covariances)))
    for names in variables.blocks:
        free[..., names.sds] = _read(posterior, variables, f"{names.name}_log_scale")
        if len(names.shapes):
            free[..., names.shapes] = _read(posterior, variables, f"{names.name}_shape")
        if len(names.correlations):
            free[..., names.correlations] = np.arctanh(
                _read(posterior, variables, f"{names.name}_partial_cor")
            )
    parameters = random.priors.parameters(free)
    roots, by_factor = random.covariances.roots(parameters), [list[Array]() for _ in random.terms]
    for names in variables.blocks:
        f, members = names.block.factor, names.block.members
        if names.name in posterior:  # the user may have changed how they follow from the standard normal ones
            by_factor[f].append(_read(posterior, variables, names.name))
        else:
            standard = recoloured(problem, names, parameters, _read(posterior, variables, f"{names.name}_z"))
            by_factor[f].append(standard @ roots[f][..., members, members].mT)
    return parameters, np.dstack(
        [np.concatenate(blocks, axis=-1).reshape(*shape, -1) for blocks in by_factor]
    )


def _scales(horseshoes: Horseshoes, posterior: "Dataset", variables: Variables) -> Array:
    """Return the draws (chain, draw, scale) of the horseshoes' scales."""
    logs = [
        power * np.log(_read(posterior, variables, f"{variables.of_part(part)}_{suffix}"))
        for suffix, power in (("tau", 1.0), ("slab_variance", 0.5), ("lambda", 1.0))
        for part in horseshoes.parts
    ]
    return np.dstack(logs)


def _has_this_density(specification: Specification, posterior: "Dataset", log_densities: Array) -> bool:
    """Say whether the log densities (chain, draw) that the sampler recorded are those of the unchanged model."""
    with pm.Model(model=None):  # or it would become part of any model whose `with` block the user is in
        model = build_model(specification)
    if not {variable.name for variable in model.free_RVs} <= set(posterior.data_vars):
        return False
    chosen, points = np.linspace(0, log_densities.size - 1, _COMPARED_DRAWS).astype(int), {}
    for variable in model.free_RVs:
        draws = np.concatenate(posterior[variable.name].transpose("chain", "draw", ...).to_numpy())[chosen]
        if transform := model.rvs_to_transforms[variable]:
            draws = transform.forward(pt.as_tensor(draws)).eval(mode="FAST_COMPILE")
        points[model.rvs_to_values[variable].name] = draws
    logp = model.compile_logp(mode="FAST_COMPILE")
    ours = [logp({name: draws[k] for name, draws in points.items()}) for k in range(len(chosen))]
    return bool(np.allclose(ours, log_densities.ravel()[chosen], rtol=1e-9, atol=1e-5))


def _check_extension(specification: Specification, posterior: "Dataset", variables: Variables) -> None:
    """Refuse draws with another log density, unless further variables explain it. A trace of nutpie's shows no more."""
    known = {*variables.dims, *map(variables.unused, specification.family.base.quantities)}
    further = [
        name for name in map(str, posterior.data_vars) if name not in known and not name.endswith("__")
    ]
    if parts := [name for name in further if f"{name}_term" in posterior[name].dims]:
        _refuse_other(f"it has {first_few(parts)}, which this model lacks")
    if not further:
        raise ZibayesError(
            "This trace seems to be from another model: its log densities are missing or are not this model's, and it "
            "has no further variables. If you only added a potential or observations, pass the whole result of "
            'pm.sample, whose constant_data show the model. It can run nutpie too, with nuts_sampler="nutpie".'
        )


def _statistics(groups: Mapping[str, "Dataset"]) -> dict[str, Array]:
    """Return the sampler's statistics (chain, draw) under ArviZ's names, for the draws that the posterior has."""
    posterior, found = groups["posterior"], {}
    for name, values in groups.get("sample_stats", {}).items():
        name = _NUTPIE_NAMES.get(str(name), str(name))
        if name in STATISTICS and values.dims == ("chain", "draw"):
            found[name] = values.sel(chain=posterior["chain"], draw=posterior["draw"]).to_numpy()
    return {"diverging": np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), dtype=bool)} | found


def read_trace(specification: Specification, trace: Trace) -> Posterior:
    """Return the posterior in a trace of the PyMC model, which the user may have extended."""
    groups = trace_groups(trace)
    if (posterior := groups.get("posterior")) is None or not {"chain", "draw"} <= set(posterior.dims):
        got = f"one with the groups {first_few(groups, 10)}" if groups else f"a {type(trace).__name__}"
        raise ZibayesError(
            f"from_idata takes what pm.sample or nutpie returns, with a posterior by chain and draw; got {got}."
        )
    if "prior" in groups and groups["prior"].equals(posterior):
        raise ZibayesError("This trace holds draws from the priors alone, and from_idata needs a posterior.")
    if (count := posterior.sizes["draw"]) < LEAST_COUNTS["draws"]:
        raise ZibayesError(
            f"Each chain needs at least {LEAST_COUNTS['draws']} draws; got {plural(count, 'draw')}."
        )
    inputs, problem = Inputs.of(specification), specification.problem
    draws = np.dstack([_read(posterior, inputs.variables, name) for name in inputs.variables.parts])
    effects, statistics = np.empty((*draws.shape[:2], 0)), _statistics(groups)
    if isinstance(problem, MixedProblem):
        parameters, effects = _random_terms(problem, posterior, inputs.variables)
        draws = np.dstack([draws, parameters])
    _check_inputs(groups, inputs)
    is_unchanged = posterior.attrs.get("inference_library") == "zibayes" or (
        "lp" in statistics and _has_this_density(specification, posterior, statistics["lp"])
    )
    if not is_unchanged and CHECKSUM not in groups.get("constant_data", {}):
        _check_extension(specification, posterior, inputs.variables)
    chains = Chains.diagnosed(draws, statistics, specification.random, effects)
    if horseshoes := problem.priors.horseshoes:
        chains = chains.with_scales(_scales(horseshoes, posterior, inputs.variables), horseshoes.shared)
    return posterior_of_draws(specification, chains, extended=not is_unchanged)
