"""Bring the record of an earlier format up to the current one, a format at a time."""

from collections.abc import Callable

from zibayes.priors.assignment import NORMAL
from zibayes.saving.archive import Record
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


def migrated(record: Record, specify: Callable[[Record], Specification]) -> Record:
    """The record in the current format. `specify` builds the model from a record's own arguments.

    Formats 3 and 4 only add what random effects, hurdles, `zero_offset` and `robust` need, so a record of format 2
    is one of them as it stands.
    """
    return _from_format_1(record, specify(record)) if record["format"] == 1 else record
