"""Which changes of a covariate are compared."""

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
    """Those of one covariate: pairs of its values or, with no values, its slope."""

    covariate: str
    values: tuple[object, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()  # places among the values: the first less the second


def _of_values(covariate: str, values: list, cells: int, pairwise: bool) -> Iterator[Comparisons]:
    """Each against the first, a few at a time; or against every earlier one. Each value takes a design of so many `cells`."""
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
        own = values[start : start + count]
        yield Comparisons(covariate, (values[0], *own), tuple((k + 1, 0) for k in range(len(own))))


def find_comparisons(
    specification: Specification, between: Between | None, held: Collection[str], pairwise: bool
) -> Iterator[Comparisons]:
    """A covariate that is `held` keeps its slope, and has no contrasts."""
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
    stepped = {name for own in design.expressions for step in own.steps for name in step.columns}
    for name in dict.fromkeys(name for matrix in design.all_matrices for name in matrix.terms.columns):
        levels = design.levels(name) or ([0, 1] if set(design.table[name].unique()) == {0, 1} else None)
        if not levels and name not in stepped and design_slopes(design, blocks, name) is not None:
            yield Comparisons(name)
        elif name not in held:
            yield from _of_values(name, levels or step_values(design, blocks, name), cells, pairwise)
