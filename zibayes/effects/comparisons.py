"""Choose which changes of each covariate are compared."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import combinations

from zibayes import limits
from zibayes.arguments import Between, check_pairs
from zibayes.design.columns import require_column
from zibayes.effects.slopes import design_slopes
from zibayes.effects.steps import step_values
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

_MOST_PAIRED = 50
_CELLS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class Comparisons:
    """The comparisons of one covariate: pairs of its values or, if it has no values, its slope."""

    covariate: str
    values: tuple[object, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()  # places among the values: the first less the second


def _pairs_of_values(covariate: str, values: list, cells: int, pairwise: bool) -> Iterator[Comparisons]:
    """Compare each value with the first, or if `pairwise` with every earlier one.

    Each value needs a design matrix of so many `cells`, so comparisons with the first come in batches.
    """
    if pairwise:
        way_out = "Merge levels, or name a pair in between=."
        limits.check_limit(len(values), _MOST_PAIRED, f"levels of {covariate!r} to pair", way_out)
        limits.check_limit(
            len(values) * cells, limits.DESIGN_CELLS, "levels to pair times design matrix cells", way_out
        )
        yield Comparisons(
            covariate, tuple(values), tuple((b, a) for a, b in combinations(range(len(values)), 2))
        )
        return
    count = max(_CELLS_AT_ONCE // cells, 1)
    for start in range(1, len(values), count):
        batch = values[start : start + count]
        yield Comparisons(covariate, (values[0], *batch), tuple((k + 1, 0) for k in range(len(batch))))


def find_comparisons(
    specification: Specification, between: Between | None, held: Collection[str], pairwise: bool
) -> Iterator[Comparisons]:
    """Yield the comparisons of each covariate. One that is `held` keeps its slope, but gets no contrasts."""
    design, blocks = specification.design, specification.blocks
    if between is not None:
        check_pairs(between)
        if pairwise:
            raise ZibayesError(
                "between= names one pair, and pairwise=True takes them all. Use one or the other."
            )
        for name, (high, low) in between.items():
            require_column(name, design.covariates, "between", source="the model")
            if name in held:
                raise ZibayesError("A column may stand in between= or in at=, not in both.")
            yield Comparisons(name, (low, high), ((1, 0),))
        return
    cells = specification.sample.rows.stacked.size
    stepped = {
        name for expression in design.expressions for step in expression.steps for name in step.columns
    }
    for name in dict.fromkeys(name for matrix in design.all_matrices for name in matrix.terms.columns):
        levels = design.levels(name) or ([0, 1] if set(design.table[name].unique()) == {0, 1} else None)
        if not levels and name not in stepped and design_slopes(design, blocks, name) is not None:
            yield Comparisons(name)
        elif name not in held:
            yield from _pairs_of_values(name, levels or step_values(design, blocks, name), cells, pairwise)
