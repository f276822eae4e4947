"""Bring the record of an earlier format up to the current one, a format at a time."""

from collections.abc import Callable

from zibayes.design.design import Design
from zibayes.design.matrix import Matrix
from zibayes.estimation.equations.selection import selection_design
from zibayes.exceptions import ZibayesError, first_few
from zibayes.priors.assignment import NORMAL
from zibayes.saving.archive import Record
from zibayes.saving.earlier_formulas import read_as_before
from zibayes.saving.formulas import pack_formula, unpack_formula
from zibayes.saving.unbalanced_priors import unbalanced_priors
from zibayes.specification.specification import Specification

_Specify = Callable[[Record], Specification]
_FORMULAS = ("formula", "zero", "susceptibility", "precision", "hurst", "dependence", "selection")


def _from_format_1(record: Record, specification: Specification) -> Record:
    """Format 1 holds only the priors that were stated, and names the levels of dates by their days from 1970.

    The defaults that filled in the other priors are those that "normal" now stands for.
    """
    names, stated = specification.names, specification.stated_priors
    current = {
        (part, alias): [part, name] for (part, name), alias in zip(names, specification.aliases, strict=True)
    }
    return record | {
        "format": 2,
        "arguments": {name: value for name, value in record["arguments"].items() if name != "priors"},
        "priors": [[*name, prior or NORMAL] for name, prior in zip(names, stated, strict=True)],
        "coefficients": [current.get((part, term)) for part, term in record["coefficients"]],
    }


def _from_format_4(record: Record, specification: Specification) -> Record:
    """Formats 2 to 4 name each coefficient's prior, but not the combination of coefficients that it applies to."""
    choices = {(part, term): prior for part, term, prior in record["priors"]}
    return record | {"format": 5, "resolved_priors": unbalanced_priors(specification, choices)}


def _with_formulas(record: Record) -> Record:
    """Formats 1 to 4 hold only the text of each formula."""
    given = record["arguments"] | record["fit"].get("original", record["fit"]).get("options", {})
    columns = [own["name"] for own in record["data"]["columns"]]
    texts = {name: given[name] for name in _FORMULAS if given.get(name) is not None}
    return record | {
        "formulas": {name: pack_formula(read_as_before(own, columns)) for name, own in texts.items()}
    }


def _matrices(design: Design, selection: str | None) -> list[Matrix]:
    return design.all_matrices + (selection_design(design, selection).all_matrices if selection else [])


def _changes_of_reading(record: Record, saved: Specification, specify: _Specify) -> list[str]:
    """Say so if the formulas that the fit prints would now give another model."""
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
    specification = specify(record)
    notes = _changes_of_reading(record, specification, specify)
    if record["format"] == 1:
        record = _from_format_1(record, specification)
    return _from_format_4(record, specification), notes
