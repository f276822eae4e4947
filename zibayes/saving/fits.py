"""Write a whole fit to a file, and read it back."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from zibayes.context import excusing, quietly
from zibayes.design.formula import ResolvedFormula
from zibayes.display.estimates import summary_table
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.result import Result
from zibayes.exceptions import DataWarning, ZibayesError, excuse_warnings, raise_warnings
from zibayes.files import FileName, read_bytes
from zibayes.numerics.rows import Rows
from zibayes.saving.archive import Record, pack, unpack
from zibayes.saving.formulas import pack_formula, unpack_formula
from zibayes.saving.frames import pack_frame, unpack_frame
from zibayes.saving.migrations import migrated
from zibayes.saving.priors import pack_priors, unpack_priors
from zibayes.saving.results import pack_result, unpack_result
from zibayes.specification.call import Call
from zibayes.specification.specification import Specification

_OTHER_DESIGN = "Its formulas no longer give the design matrix that it was fitted to."

ModelT = TypeVar("ModelT")
ResultT = TypeVar("ResultT", bound=Result)
# From a class's name, data and the other arguments to the model and its specification.
Build = Callable[[str, pd.DataFrame, Record], tuple[ModelT, Specification]]


def _fingerprint(rows: Rows) -> np.ndarray:
    """Return two moments of each design column, which show whether levels and knots were rebuilt as they were."""
    random = [x for grouping in rows.groupings for x in (grouping.codes, *grouping.columns)]
    random += [
        np.maximum(x, 0.0) for smooth in rows.smooths for x in smooth.columns
    ]  # so that a change of sign shows
    columns = np.vstack([rows.columns, *random]) if random else rows.columns
    return np.stack([np.abs(columns).mean(axis=1), np.sqrt((columns**2).mean(axis=1))])


def pack_fit(call: Call, result: Result) -> bytes:
    """Write the bytes of a file with the model's arguments, the terms and priors that it really had, its data and the result."""
    specification, estimate = result.specification, result.before_resampling
    formulas, columns = call.specification.design.resolved, specification.design.columns
    if isinstance(estimate, Solution):
        columns = list(dict.fromkeys([*columns, *estimate.further_columns]))
        if estimate.selection is not None:
            formulas["selection"] = estimate.selection
    record = {
        "model": call.model,
        "arguments": {
            name: value for name, value in call.arguments.items() if name not in (*formulas, "priors")
        },
        "formulas": {name: pack_formula(formula) for name, formula in formulas.items()},
        **pack_priors(call.specification),  # a GEE's own specification has no sigma
        "data": pack_frame(specification.design.source, columns),
        "coefficients": specification.names,
        "design": _fingerprint(specification.sample.rows),
        "fit": pack_result(result),
    }
    return pack(record)


def _rebuild(record: Record, build: Build[ModelT]) -> tuple[ModelT, Result, list[str]]:
    """Return the model, the result, and what the user should know of the file."""
    data = unpack_frame(record["data"])

    def formulas_of(source: Record) -> dict[str, ResolvedFormula]:
        return {name: unpack_formula(formula, data.columns) for name, formula in source["formulas"].items()}

    def model_from(source: Record, **more: object) -> tuple[ModelT, Specification]:
        arguments = source["arguments"] | formulas_of(source) | more
        arguments.pop("selection", None)  # the method's formula, and not the model's
        return build(source["model"], data, arguments)

    with quietly():
        record, notes = migrated(record, lambda earlier: model_from(earlier)[1])
        try:
            model, specification = model_from(record, priors=unpack_priors(record))
        except ZibayesError:
            model_from(record)  # raises, unless the fault is that the priors' terms are gone
            raise ZibayesError(_OTHER_DESIGN) from None
    if "selection" in record["formulas"]:
        record["fit"].get("original", record["fit"])["options"]["selection"] = formulas_of(record)[
            "selection"
        ]
    result = unpack_result(specification, record["fit"])
    names, rows = result.specification.names, result.specification.sample.rows
    if list(map(list, names)) != record["coefficients"] or not np.allclose(
        _fingerprint(rows), record["design"], rtol=1e-8, atol=0
    ):
        raise ZibayesError(_OTHER_DESIGN)
    summary_table(
        result, method=None if result.method == "posterior" else "wald"
    )  # any array of the wrong shape fails here, and not later
    return model, result, notes


def _with_warnings(result: ResultT, texts: Sequence[str]) -> ResultT:
    """Add warnings to a result.

    A bootstrap's original estimate gets them too, as a further bootstrap starts from that.
    """
    if isinstance(result, Bootstrap):
        result = replace(result, original=_with_warnings(result.original, texts))
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *texts])))


def read_fit(path: FileName, build: Build[ModelT]) -> tuple[ModelT, Result]:
    """Read the model and the result from a file of any format. No code in the file is run."""
    content = read_bytes(path)
    try:
        with excusing() as reasons:
            model, result, notes = _rebuild(unpack(content), build)
    except ZibayesError as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. It is damaged ({error!r}).") from None
    # The reasons are faults that the release which fitted it let through.
    texts = raise_warnings([*excuse_warnings(reasons), *map(DataWarning, notes)])
    return model, _with_warnings(result, texts) if texts else result
