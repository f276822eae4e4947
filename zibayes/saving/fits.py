"""Write a whole fit to a file, and read it back."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from zibayes.context import excusing, quietly
from zibayes.display.estimates import summary_table
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, excuse_warnings, raise_warnings
from zibayes.files import FileName, read_bytes
from zibayes.numerics.rows import Rows
from zibayes.saving.archive import Record, pack, unpack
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
    """Two moments of each design column, which show whether levels and knots were rebuilt as they were."""
    random = [x for own in rows.groupings for x in (own.codes, *own.columns)]
    random += [
        np.maximum(x, 0.0) for own in rows.smooths for x in own.columns
    ]  # so that a change of sign shows
    columns = np.vstack([rows.columns, *random]) if random else rows.columns
    return np.stack([np.abs(columns).mean(axis=1), np.sqrt((columns**2).mean(axis=1))])


def pack_fit(call: Call, result: Result) -> bytes:
    """A file of the model's arguments, the priors that it really had, its data and the result."""
    specification = result.specification
    estimate = result.before_resampling
    further = estimate.further_columns if isinstance(estimate, Solution) else []
    record = {
        "model": call.model,
        "arguments": {name: value for name, value in call.arguments.items() if name != "priors"},
        **pack_priors(call.specification),  # a GEE's own specification has no sigma
        "data": pack_frame(
            specification.design.source, list(dict.fromkeys([*specification.design.columns, *further]))
        ),
        "coefficients": specification.names,
        "design": _fingerprint(specification.sample.rows),
        "fit": pack_result(result),
    }
    return pack(record)


def _rebuild(record: Record, build: Build[ModelT]) -> tuple[ModelT, Result]:
    model_from = partial(build, record["model"], unpack_frame(record["data"]))
    with quietly():
        record = migrated(record, lambda earlier: model_from(earlier["arguments"])[1])
        try:
            model, specification = model_from(record["arguments"] | {"priors": unpack_priors(record)})
        except ZibayesError:
            model_from(record["arguments"])  # raises, unless the fault is that the priors' terms are gone
            raise ZibayesError(_OTHER_DESIGN) from None
    result = unpack_result(specification, record["fit"])
    names, rows = result.specification.names, result.specification.sample.rows
    if list(map(list, names)) != record["coefficients"] or not np.allclose(
        _fingerprint(rows), record["design"], rtol=1e-8, atol=0
    ):
        raise ZibayesError(_OTHER_DESIGN)
    summary_table(result)  # any array of the wrong shape fails here, and not later
    return model, result


def _with_warnings(result: ResultT, texts: Sequence[str]) -> ResultT:
    """A bootstrap's estimate gets them too, as a further bootstrap starts from that."""
    if isinstance(result, Bootstrap):
        result = replace(result, original=_with_warnings(result.original, texts))
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *texts])))


def read_fit(path: FileName, build: Build[ModelT]) -> tuple[ModelT, Result]:
    """The model and the result in a file of any format. No code in the file is run."""
    content = read_bytes(path)
    try:
        with excusing() as reasons:
            model, result = _rebuild(unpack(content), build)
    except ZibayesError as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. It is damaged ({error!r}).") from None
    texts = raise_warnings(excuse_warnings(reasons))  # faults that the release which fitted it let through
    return model, _with_warnings(result, texts) if texts else result
