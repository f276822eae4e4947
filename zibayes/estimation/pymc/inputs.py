"""The arrays that the PyMC model holds in `pm.Data`."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from zibayes.design.newdata import new_response, new_weights, with_new_response
from zibayes.estimation.pymc.names import Variables, name_variables
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import Frame
from zibayes.numerics.rows import Array, Basis, Rows
from zibayes.specification.specification import Specification

CHECKSUM = "zibayes_checksum"
CLUSTER_ROWS = {1: "cluster_first_row", 2: "cluster_rows"}  # by their number of dimensions

_Input = tuple[str, Array, list[str]]  # with its name and its dims


def _checksum(specification: Specification, inputs: list[str]) -> int:
    """Return a number for the family, the links, the priors and the list of inputs, which a trace would not show."""
    family, random = specification.family, specification.random
    priors = [
        *specification.problem.priors.distributions,
        *(random.priors.on_free_scale.distributions if random else ()),
    ]
    facts: list[object] = [family.name, *inputs, *((part.name, part.link.name) for part in family.parts)]
    facts += [(prior.name, prior.per_sd, *sorted(prior.parameters.items())) for prior in priors]
    return zlib.crc32(repr(facts).encode()) // 2


def _design(specification: Specification, rows: Rows, variables: Variables) -> Iterator[_Input]:
    """Yield the columns and offsets of each part that has a formula, and the columns and groups of each random term."""
    for k, part in enumerate(specification.family.predictor_parts):
        name = variables.of_part(part.name)
        if part.formula and name in variables.parts:
            yield f"{name}_design", rows.columns[rows.slices[k]].T, ["row", *variables.dims[name]]
        if rows.offset_of[k] >= 0:
            yield f"{name}_offset", rows.offset(k), ["row"]
    for names in variables.blocks:
        term, (level_dim, term_dim) = rows.random_terms[names.block.factor], names.dims[names.name]
        if isinstance(term, Basis):
            yield f"{names.name}_design", term.columns.T, ["row", level_dim]
        else:
            yield f"{names.name}_design", term.columns[names.block.members].T, ["row", term_dim]
            yield f"{names.name}_index", term.codes, ["row"]


def _by_unit(specification: Specification, rows: Rows) -> Iterator[_Input]:
    """Yield the trials or the caps and, where there are clusters, the rows of each."""
    family = specification.family
    places, trials = family.by_unit(rows, [np.arange(len(rows))] * len(family.predictor_parts))
    yield "trials", trials, list(family.unit_dims[: trials.ndim])
    for place in places if family.is_clustered else ():
        yield CLUSTER_ROWS[place.ndim], place, list(family.unit_dims[: place.ndim])


@dataclass(frozen=True, eq=False)
class Inputs:
    """Arrays and their dims, by a name that `variables.unused` makes safe."""

    variables: Variables
    values: dict[str, Array]
    dims: dict[str, list[str]]

    @classmethod
    def of(cls, specification: Specification, newdata: Frame | None = None) -> Self:
        """Encode the fitted rows, or new ones."""
        sample = specification.rows_of(newdata, trials=True, clusters=True, levels=None)
        weights, has_likelihood = sample.rows.weights, True
        if newdata is not None:
            if not len(sample.rows):
                raise ZibayesError("newdata has no row with a value in every column that the model needs.")
            weights = new_weights(specification.design, newdata, sample)
            response = new_response(specification.design, newdata, sample)
            groups = list(zip(sample.rows.groupings, specification.design.random.factors, strict=True))
            for factor in (
                factor for it, factor in groups if factor.correlation and it.codes.max() >= len(factor)
            ):
                raise ZibayesError(
                    f"The PyMC model has effects only where {factor.name} was fitted, and newdata has other places. "
                    "Predict those with model.from_idata(trace).predict(newdata)."
                )
            has_likelihood = response is not None and all(
                it.codes.max() < len(factor) for it, factor in groups
            )
            if response is None:  # PyMC predicts only what is observed
                response = specification.family.base.structural_response(sample.rows.trials)
            sample = replace(sample, rows=with_new_response(specification.design, newdata, sample, response))
        variables = name_variables(specification, sample, specification.unit_labels(sample, newdata))
        unit_dims = variables.dims[variables.response]
        found = [
            *_design(specification, sample.rows, variables),
            *_by_unit(specification, sample.rows),
            ("weights", weights, unit_dims[:1]),
            (f"{variables.response}_data", variables.observed, unit_dims),
            ("has_likelihood", np.array(int(has_likelihood)), []),
        ]
        if specification.family.is_capped:
            found.append(("has_unknown_caps", np.array(int(specification.has_unknown_caps(sample.rows))), []))
        found.append((CHECKSUM, np.array(_checksum(specification, [name for name, *_ in found])), []))
        return cls(
            variables,
            # pm.Data holds whole numbers in 32 bits, and PyMC puts a trace's copy back without converting it.
            {name: it.astype(np.int32 if it.dtype.kind == "i" else float) for name, it, _ in found},
            {name: dims for name, _, dims in found},
        )

    @property
    def by_variable(self) -> dict[str, Array]:
        """The arrays by their names in the PyMC model."""
        return {self.variables.unused(name): values for name, values in self.values.items()}

    @property
    def dims_by_variable(self) -> dict[str, list[str]]:
        """The dims of these arrays and of all the other variables, by their names in the PyMC model."""
        return self.variables.dims | {self.variables.unused(name): dims for name, dims in self.dims.items()}

    def for_set_data(self) -> dict[str, Any]:
        """Return the arguments of `pm.set_data`."""
        coords = self.variables.coords
        return {
            "new_data": self.by_variable,
            "coords": {dim: coords[dim] for dim in ("row", "cluster", "member") if dim in coords},
        }
