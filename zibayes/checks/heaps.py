"""Find single outcomes that are far more common than the model and their neighbours allow.

Rounding heaps counts on some values, a cap heaps them on the highest, and some units succeed in every trial. A wrong
spread also makes outcomes too common, but smoothly, so a heap must stand out from the outcomes beside it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.frequencies import FREQUENCY_TESTS
from zibayes.checks.p_values import ALARM
from zibayes.checks.replicates import Replicates
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

_LEAST_RISE = 1.2  # of a heap's ratio of observed to expected, over each neighbour's
_NEIGHBOUR_LEVEL = 0.05
_MOST_NAMED = 8


@dataclass(frozen=True)
class Heap:
    """An outcome that is too common."""

    outcome: int | None  # None for the maximum, where that differs between rows
    observed: int
    expected: float
    p_value: float
    is_ceiling: bool = False  # whether it is the highest outcome that the model allows
    expected_above: float | None = None  # for a cap: how many higher outcomes the model expects

    @classmethod
    def of(cls, outcome: int | None, counts: Array, p_value: float) -> Self:
        """Summarise the outcome's count in the observed data set and in the simulated ones."""
        return cls(outcome, int(counts[0]), counts[1:].mean(), p_value)

    @property
    def is_cap(self) -> bool:
        return self.expected_above is not None


def _excess_p(counts: Array) -> Array:
    """Test whether the observed counts exceed the simulated ones, given that they are above 0.

    The counts are taken as Poisson, or as more variable if the simulated ones are, as they are in clusters.
    """
    draws, mean = len(counts) - 1, counts[1:].mean(axis=0)
    spread = np.maximum(counts[1:].var(axis=0, ddof=1) / np.maximum(mean, 1e-9), 1.0)
    simulated = draws * mean / spread + 1
    tail, seen = (special.betainc(count / spread, simulated, 1 / (1 + draws)) for count in (counts[0], 1))
    return np.minimum(tail / seen, 1.0)


def _rise_p(counts: Array, beside: Array, overdispersed: bool) -> Array:
    """Test whether outcomes are more in excess than their neighbours are."""
    odds = (counts[1:].mean(axis=0) + 0.5) / (beside[1:].mean(axis=0) + 0.5)
    # Overdispersion alone makes the excess climb steeply in both tails.
    odds = _LEAST_RISE * (np.maximum(odds, 1.0) if overdispersed else odds)
    return special.betainc(counts[0], beside[0] + 1, odds / (1 + odds))


def _cap_p(counts: Array, below: Array, above: Array) -> float:
    """Test whether the outcomes stop short at one value, which holds those expected above it; NaN if they do not."""
    observed, expected, missing = counts[0], counts[1:].mean(), above[1:].mean()
    rises = observed * (below[1:].mean() + 0.5) > below[0] * (expected + 0.5)
    if above[0] or not missing or not rises or observed < expected + missing / 2:
        return np.nan
    spread = max(above[1:].var(ddof=1) / missing, 1.0)
    return (1 + 1 / (len(above) - 1)) ** (-above[1:].sum() / spread)


def _below_the_ceiling(
    data: Replicates, largest: Array, structural: Array, overdispersed: bool
) -> list[Heap]:
    """Return the heaps among the outcomes above zero and under the `largest` that each row allows."""

    def is_inner(response: Array) -> Array:
        return (response > 0) & (response < largest)

    observed, occurs = data.responses[0], data.rows.per_row(data.rows.weights)[:, None] > 0
    seen = np.unique(observed[occurs & is_inner(observed)])
    if not len(seen) or largest.max() <= 2:  # a single outcome has no neighbours
        return []
    starts = np.unique(seen[:, None] + np.arange(-1, 3))
    table = data.tally(starts, is_inner)
    below, counts, above = (table[:, 1 + np.searchsorted(starts, seen + k)] for k in (-1, 0, 1))
    p_values = np.minimum(FREQUENCY_TESTS * len(seen) * _excess_p(counts), 1.0)
    # Under overdispersion nearly every outcome in the tails is in excess, so only its neighbours can judge it.
    level = ALARM / len(seen) if overdispersed else _NEIGHBOUR_LEVEL
    rises = np.where(seen > 1, _rise_p(counts, below, overdispersed) <= level, not overdispersed)
    rises &= (_rise_p(counts, above, overdispersed) <= level) | (seen + 1 >= largest.max())
    is_heap = rises & (p_values <= ALARM)
    heaps = [Heap.of(int(seen[k]), counts[:, k], p_values[k]) for k in np.flatnonzero(is_heap)]

    higher = data.count(lambda y: (y > seen[-1]) & (y != structural))
    p_value = FREQUENCY_TESTS * _cap_p(counts[:, -1], below[:, -1], higher)
    if p_value <= ALARM or (is_heap[-1] and np.isfinite(p_value)):
        cap = Heap.of(int(seen[-1]), counts[:, -1], min(p_value, p_values[-1]))
        heaps = [
            *(heap for heap in heaps if heap.outcome != cap.outcome),
            replace(cap, expected_above=higher[1:].mean()),
        ]
    return heaps


def _at_the_ceiling(data: Replicates, largest: Array, structural: Array, overdispersed: bool) -> list[Heap]:
    """Return the heap at the `largest` outcome that each row allows, if there is one."""
    # With one trial the maximum is the only outcome besides zero, which has its own check.
    counted = np.isfinite(largest) & (largest > 1) & (largest != structural)
    if not counted.any() or not (top := data.count(lambda y: counted & (y == largest)))[0]:
        return []
    p_value = FREQUENCY_TESTS * float(_excess_p(top))
    if p_value > ALARM:
        return []
    rises = _rise_p(top, data.count(lambda y: counted & (y == largest - 1)), overdispersed)
    heap = Heap.of(None if np.ptp(largest) else int(largest[0, 0]), top, p_value)
    return [replace(heap, is_ceiling=True)] if rises <= _NEIGHBOUR_LEVEL else []


def find_heaps(family: Family, data: Replicates, overdispersed: bool) -> list[Heap]:
    """Return the heaps, in the order of their outcomes."""
    trials = data.rows.trials
    ends = (
        np.broadcast_to(family.base.largest(trials), len(trials))[:, None],
        family.base.structural_response(trials),
    )
    heaps = [*_below_the_ceiling(data, *ends, overdispersed), *_at_the_ceiling(data, *ends, overdispersed)]
    # A heap at the top pulls the fit away from 1, which has no lower neighbour to show that.
    at_the_top = any(heap.is_ceiling or heap.is_cap for heap in heaps)
    return [heap for heap in heaps if heap.outcome != 1 or heap.is_cap or not at_the_top]


def _name(family: Family, heap: Heap) -> object:
    """Return the label of the outcome at which a heap lies."""
    return "maximum" if heap.outcome is None else family.base.outcomes(heap.outcome + 1)[heap.outcome]


def heap_table(family: Family, heaps: list[Heap]) -> pd.DataFrame:
    """Tabulate the heaps by their outcome."""
    index = pd.Index([_name(family, heap) for heap in heaps], name="outcome", dtype=object)
    rows = [(heap.observed, heap.expected, heap.p_value) for heap in heaps]
    table = pd.DataFrame(rows, index, ["observed", "expected", "p_value"])
    return table.astype({"observed": int, "expected": float, "p_value": float})


def cap_findings(heaps: list[Heap]) -> list[str]:
    """Say what a heap at the highest observed count means, if there is one."""
    return [
        f"The counts are heaped at their maximum, {heap.outcome}: it occurs {heap.observed:,} times, where the model "
        f"expects about {heap.expected:,.0f}, and no count is higher, where it expects about {heap.expected_above:,.0f}. "
        f"If higher counts were recorded as {heap.outcome}, the coefficients are biased, usually towards zero. Use the "
        f"counts without the cap if you have them, or else zb.ZIOrdinal, whose top level can stand for "
        f"'{heap.outcome} or more'. If {heap.outcome} is the number of trials, use zb.ZIBetaBinomial with trials={heap.outcome}."
        for heap in heaps
        if heap.is_cap
    ]


def heap_findings(family: Family, heaps: list[Heap]) -> list[str]:
    """Say what the other heaps mean, and what to try."""
    findings = []
    for ceiling in (heap for heap in heaps if heap.is_ceiling):
        where = "where every trial is a success" if ceiling.outcome is None else _name(family, ceiling)
        findings.append(
            f"The outcomes are heaped at the maximum, {where}: it occurs {ceiling.observed:,} times, where the model expects "
            f"about {ceiling.expected:,.0f}. If some units are always at the maximum, the coefficients are biased for the "
            "rest. Try zb.ZIOrdinal, with the maximum as a level of its own, or model being at the maximum as a yes/no outcome."
        )
    if inner := [heap for heap in heaps if not heap.is_ceiling and not heap.is_cap]:
        named = sorted(
            sorted(inner, key=lambda heap: heap.expected - heap.observed)[:_MOST_NAMED], key=inner.index
        )
        values = ", ".join(
            f"{_name(family, heap)} ({heap.observed:,} against {heap.expected:,.0f} expected)"
            for heap in named
        )
        rest = f", and at {len(inner) - len(named)} more in the table of heaps" * (len(inner) > len(named))
        findings.append(
            f"The outcomes are heaped at {values}{rest}. Rounding does this, and so does a code for a missing value. "
            "pmf() and simulate() will not show the heaps. Correct any such code; for rounded answers, try "
            "zb.ZIOrdinal on ranges that each hold one heap."
        )
    return findings
