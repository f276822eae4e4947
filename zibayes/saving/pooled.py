"""A pooled result, to a record and back. Each data set holds only the columns in which it differs from the model's."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from zibayes.estimation.pooled import Imputation, Pooled, missing_cells, pooled
from zibayes.estimation.result import Result
from zibayes.saving.archive import Record
from zibayes.saving.frames import pack_frame, unpack_frame
from zibayes.saving.priors import pack_priors, unpack_priors
from zibayes.saving.results import pack_result, unpack_result
from zibayes.specification.specification import Specification


def pack_pooled(specification: Specification, result: Pooled, columns: Sequence[str]) -> Record:
    """Convert a pooled result to a record, given the model whose knots and levels all its data sets have."""

    def of_member(member: Result) -> Record:
        source = member.specification.design.source
        changed = list(missing_cells([specification.design.source, source], columns))
        changes = pack_frame(source.reset_index(drop=True), changed)
        return {"changes": changes, **pack_priors(member.specification), "fit": pack_result(member)}

    record = {"method": result.method, "warnings": result.warnings, "imputation": asdict(result.imputation)}
    return record | {"members": list(map(of_member, result.members))}


def unpack_pooled(specification: Specification, record: Record) -> Pooled:
    """Rebuild the result that `pack_pooled` was given."""

    def member(saved: Record) -> Result:
        changes = unpack_frame(saved["changes"]) if saved["changes"]["columns"] else {}
        source = specification.design.source.assign(
            **{name: column.array for name, column in changes.items()}
        )
        own = Specification(
            specification.family, specification.design.with_data(source), unpack_priors(saved)
        )
        return unpack_result(own, saved["fit"])

    saved = record["imputation"]
    imputation = Imputation(**saved | {"facts": tuple(saved["facts"]), "warnings": tuple(saved["warnings"])})
    return replace(
        pooled(list(map(member, record["members"])), imputation), warnings=tuple(record["warnings"])
    )
