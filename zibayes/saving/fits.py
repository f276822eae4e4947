"""Write a whole fit to a file, and read it back."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from zibayes.context import excusing, quietly
from zibayes.display.estimates import summary_table
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.pooled import Pooled
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import DataWarning, ZibayesError, excuse_warnings, raise_warnings
from zibayes.files import FileName, read_bytes, refusing_damaged
from zibayes.numerics.rows import Rows
from zibayes.saving.archive import Record, pack, unpack
from zibayes.saving.formulas import pack_formula, unpack_formula
from zibayes.saving.frames import pack_frame, unpack_frame
from zibayes.saving.migrations import migrated
from zibayes.saving.pooled import pack_pooled, unpack_pooled
from zibayes.saving.priors import pack_priors, unpack_priors
from zibayes.saving.results import pack_result, unpack_result
from zibayes.specification.specification import Call, Specification

_OTHER_DESIGN = "Its formulas no longer give the design matrix that it was fitted to."


class _Model(Protocol):
    """What loading needs of a public model, whose package lies above this one."""

    @property
    def _specification(self) -> Specification:
        """Return the model's family, design and priors."""


ModelT = TypeVar("ModelT", bound=_Model)
ResultT = TypeVar("ResultT", bound=Result)


def _fingerprint(rows: Rows) -> np.ndarray:
    """Return each design column's mean absolute value and root mean square, to check rebuilt levels and knots."""
    random = [x for grouping in rows.groupings for x in (grouping.codes, *grouping.columns)]
    # Only the positive part of a smooth's columns counts, so that a change of sign shows.
    random += [np.maximum(x, 0.0) for smooth in rows.smooths for x in smooth.columns]
    columns = np.vstack([rows.columns, *random]) if random else rows.columns
    return np.stack([np.abs(columns).mean(axis=1), np.sqrt((columns**2).mean(axis=1))])


def pack_fit(call: Call, result: Result) -> bytes:
    """Write the bytes of a file with the model's arguments, the terms and priors that it really had, its data and the result."""
    specification, estimate = result.specification, result.members[0].before_resampling
    formulas, columns = call.specification.design.resolved, specification.design.columns
    if isinstance(estimate, Solution):
        columns = list(dict.fromkeys([*columns, *estimate.further_columns]))
        if estimate.selection is not None:
            formulas["selection"] = estimate.selection
    arguments = {name: value for name, value in call.arguments.items() if name not in (*formulas, "priors")}
    record = {
        "model": call.model,
        "arguments": arguments,
        "formulas": {name: pack_formula(formula) for name, formula in formulas.items()},
        **pack_priors(call.specification),  # a GEE's own specification has no sigma
        "data": pack_frame(call.specification.design.source, columns),
        "coefficients": specification.names,
        "design": _fingerprint(specification.sample.rows),
        "fit": pack_pooled(call.specification, result, columns)
        if isinstance(result, Pooled)
        else pack_result(result),
    }
    return pack(record)


def _rebuild(record: Record, models: Mapping[str, Callable[..., ModelT]]) -> tuple[ModelT, Result, list[str]]:
    """Rebuild a saved model and its result, with notes for the user. Refuse them if the design matrix has changed."""
    data = unpack_frame(record["data"])

    def model_from(source: Record, **more: object) -> ModelT:
        formulas = {name: unpack_formula(each, data.columns) for name, each in source["formulas"].items()}
        formulas.pop("selection", None)  # the method's formula, and not the model's
        return models[source["model"]](data=data, **source["arguments"] | formulas | more)

    with quietly():
        record, notes = migrated(record, lambda earlier: model_from(earlier)._specification)
        try:
            model = model_from(record, priors=unpack_priors(record))
        except ZibayesError:
            model_from(record)  # raises, unless the fault is that the priors' terms are gone
            raise ZibayesError(_OTHER_DESIGN) from None
    if selection := record["formulas"].get("selection"):
        estimate = record["fit"].get("original", record["fit"])
        estimate["options"]["selection"] = unpack_formula(selection, data.columns)
    result = (unpack_pooled if "members" in record["fit"] else unpack_result)(
        model._specification, record["fit"]
    )
    names, rows = result.specification.names, result.specification.sample.rows
    if list(map(list, names)) != record["coefficients"] or not np.allclose(
        _fingerprint(rows), record["design"], rtol=1e-8, atol=0
    ):
        raise ZibayesError(_OTHER_DESIGN)
    # Any array of the wrong shape fails here, and not later.
    summary_table(result, method=None if isinstance(result, Posterior) else "wald")
    return model, result, notes


def _with_warnings(result: ResultT, texts: Sequence[str]) -> ResultT:
    """Add warnings to a result.

    A bootstrap's original estimate gets them too, as a further bootstrap starts from that.
    """
    if isinstance(result, Bootstrap):
        result = replace(result, original=_with_warnings(result.original, texts))
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *texts])))


def read_fit(path: FileName, models: Mapping[str, Callable[..., ModelT]]) -> tuple[ModelT, Result]:
    """Read the model and the result from a file of any format, given the public constructors by name."""
    content = read_bytes(path)
    try:
        with excusing() as reasons, refusing_damaged("saved fit"):
            model, result, notes = _rebuild(unpack(content), models)
    except ZibayesError as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. {error}") from None
    # The reasons are faults that the release which fitted it let through.
    texts = raise_warnings([*excuse_warnings(reasons), *map(DataWarning, notes)])
    return model, _with_warnings(result, texts) if texts else result
