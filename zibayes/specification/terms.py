"""A part is a list of terms, and a term is a run of coefficients."""

from dataclasses import dataclass
from itertools import groupby

from zibayes.design.design import Design
from zibayes.design.sample import Block
from zibayes.families.parts import Part
from zibayes.priors.residual_scale import Order


@dataclass(frozen=True)
class Coefficient:
    """One column of the design."""

    name: str
    alias: str  # priors and format 1 files may name the level of a date by its days from 1970
    order: Order = (frozenset(), 0.0)


@dataclass(frozen=True)
class Term:
    """Coefficients that enter and leave a part together, such as the levels of a factor."""

    label: str
    coefficients: tuple[Coefficient, ...]


def blocks_of(part: Part) -> list[Block]:
    """Where each of a part's linear predictors gets its columns."""
    return [Block(part.formula, without_intercept=part.intercept_in is not None)] * len(part.constants)


def terms_of(part: Part, design: Design) -> tuple[Term, ...]:
    """The terms of a part's formula, or else its constants."""
    if part.formula is None:
        return tuple(Term(name, (Coefficient(name, name),)) for name in part.constants)
    matrix = design.matrices[part.formula]
    columns = range(len(matrix.names))[design.kept_columns(blocks_of(part)[0])]
    return tuple(
        Term(label, tuple(Coefficient(matrix.names[j], matrix.aliases[j], matrix.orders[j]) for j in own))
        for label, own in groupby(columns, matrix.term_of.__getitem__)
    )
