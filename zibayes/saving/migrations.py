"""Bring the record of an earlier format up to the current one."""

import re
from collections.abc import Callable

from zibayes.design.design import Design
from zibayes.estimation.equations.selection import selection_design
from zibayes.exceptions import ZibayesError, first_few
from zibayes.priors.assignment import NORMAL
from zibayes.saving.archive import Record
from zibayes.saving.earlier_formulas import read_as_before
from zibayes.saving.formulas import pack_formula, unpack_formula
from zibayes.saving.unbalanced_priors import unbalanced_priors
from zibayes.specification.specification import Specification
from zibayes.terms.fixed.matrix import Matrix

_Specify = Callable[[Record], Specification]
_DAY = re.compile(r"-?\d[\d.e: -]*\]")  # the end of a level that is a date, or a number of days
_FORMULAS = ("formula", "zero", "susceptibility", "precision", "hurst", "dependence", "selection")


def _with_dates_named(record: Record, specify: _Specify) -> Record:
    """Rename the levels of C(date), which format 1 names by their days from 1970, in the coefficients and the priors."""
    arguments = record["arguments"]
    names = specify(record | {"arguments": arguments | {"priors": None}}).names
    before, now = ([term for _, term in each if "C(" in term] for each in (record["coefficients"], names))
    pairs = zip(before, now, strict=False)
    renamed = {old: new for old, new in pairs if _DAY.sub("", old) == _DAY.sub("", new)}

    def rename(priors: object) -> object:
        if not isinstance(priors, dict):
            return priors
        return {renamed.get(key, key): rename(value) for key, value in priors.items()}

    return record | {
        "arguments": arguments | {"priors": rename(arguments.get("priors"))},
        "coefficients": [[part, renamed.get(term, term)] for part, term in record["coefficients"]],
    }


def _with_priors(record: Record, specification: Specification) -> Record:
    """Add the combination of coefficients that each prior applies to, which formats 1 to 4 do not hold."""
    if record["format"] == 1:  # it holds only the stated priors, and its defaults are now called "normal"
        stated = zip(specification.names, specification.stated_priors, strict=True)
        priors = [(*name, prior or NORMAL) for name, prior in stated]
    else:
        priors = record["priors"]
    choices = {(part, term): prior for part, term, prior in priors}
    return record | {"priors": priors, "resolved_priors": unbalanced_priors(specification, choices)}


def _with_formulas(record: Record) -> Record:
    """Add the terms of each formula, of which formats 1 to 4 hold only the text."""
    given = record["arguments"] | record["fit"].get("original", record["fit"]).get("options", {})
    columns = [column["name"] for column in record["data"]["columns"]]
    texts = {name: given[name] for name in _FORMULAS if given.get(name) is not None}
    return record | {
        "formulas": {name: pack_formula(read_as_before(text, columns)) for name, text in texts.items()}
    }


def _matrices(design: Design, selection: str | None) -> list[Matrix]:
    """Return the matrices of a design's terms, and those of any formula for selection."""
    return design.all_matrices + (selection_design(design, selection).all_matrices if selection else [])


def _changes_of_reading(record: Record, saved: Specification, specify: _Specify) -> list[str]:
    """Return a warning for each saved formula that today's parser would refuse, or would expand to other columns."""
    kept = "This fit keeps the model that it was saved with, but"
    selection = record["formulas"].get("selection")
    before = _matrices(saved.design, selection and unpack_formula(selection, saved.design.source.columns))
    try:
        today = _matrices(specify(record | {"formulas": {}}).design, selection and selection["written"])
    except ZibayesError as error:
        return [f"{kept} zibayes now reads formulas as R does, and would refuse to build it again. {error}"]
    return [
        f"{kept} zibayes now reads '~ {old.terms.text}' as R does, which gives other columns than the fit's "
        f"{first_few(old.names, 8)}. Build the model again if you meant R's."
        for old, new in zip(before, today, strict=True)
        if old.names != new.names
    ]


def migrated(record: Record, specify: _Specify) -> tuple[Record, list[str]]:
    """Return the record in the current format, and any notes for the user. `specify` builds a record's model.

    Formats 3 and 4 only add what random effects, hurdles, `zero_offset` and `robust` need, so a record of format 2
    is one of them as it stands.
    """
    if record["format"] >= 5:
        return record, []
    record = _with_formulas(record)
    if record["format"] == 1:
        record = _with_dates_named(record, specify)
    specification = specify(record)
    return _with_priors(record, specification), _changes_of_reading(record, specification, specify)
