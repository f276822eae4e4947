"""Bring the record of an earlier format up to the current one, a format at a time."""

from collections.abc import Callable

from zibayes.priors.assignment import NORMAL
from zibayes.saving.archive import Record
from zibayes.saving.unbalanced_priors import unbalanced_priors
from zibayes.specification.specification import Specification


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


def migrated(record: Record, specify: Callable[[Record], Specification]) -> Record:
    """The record in the current format. `specify` builds the model from a record's own arguments.

    Formats 3 and 4 only add what random effects, hurdles, `zero_offset` and `robust` need, so a record of format 2
    is one of them as it stands.
    """
    if record["format"] >= 5:
        return record
    specification = specify(record)
    if record["format"] == 1:
        record = _from_format_1(record, specification)
    return _from_format_4(record, specification)
