"""Find single outcomes that are far more common than the model and their neighbours allow.

Rounding heaps counts on some values, a cap heaps them on the highest, and some units succeed in every trial. A wrong
spread also makes outcomes too common, but smoothly, so a heap must stand out from the outcomes beside it.
All real values are rounded, and round numbers are always favoured, so of their heaps only a cap is a fault.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.advice import if_capped, if_heaped_at_the_top
from zibayes.checks.frequencies import FREQUENCY_TESTS
from zibayes.checks.p_values import ALARM
from zibayes.checks.replicates import Replicates
from zibayes.checks.rounding import Recorded
from zibayes.numerics.rows import Array

_LEAST_RISE = 1.2  # of a heap's ratio of observed to expected, over each neighbour's
_NEIGHBOUR_LEVEL = 0.05
_MOST_NAMED = 8
_REAL_NEIGHBOURS = 8  # the distinct values below a cap, which show how common ties are there


class Heap(NamedTuple):
    """An outcome that is too common."""

    outcome: Hashable
    observed: int
    expected: float
    p_value: float
    finding: str = ""  # of a heap at the top; the others share one
    is_cap: bool = False


def _excess_p(counts: Array) -> Array:
    """Return p-values that observed frequencies, `counts[0]`, exceed the simulated `counts[1:]`, given they are > 0.

    The counts are taken as Poisson, or as more variable if the simulated ones are, as they are in clusters.
    """
    draws, mean = len(counts) - 1, counts[1:].mean(axis=0)
    spread = np.maximum(counts[1:].var(axis=0, ddof=1) / np.maximum(mean, 1e-9), 1.0)
    simulated = draws * mean / spread + 1
    tail, seen = (special.betainc(count / spread, simulated, 1 / (1 + draws)) for count in (counts[0], 1))
    return np.minimum(tail / seen, 1.0)


def _rise_p(counts: Array, beside: Array, overdispersed: bool) -> Array:
    """Return p-values that outcomes' observed-to-simulated frequency ratios exceed those of the outcomes `beside`."""
    odds = (counts[1:].mean(axis=0) + 0.5) / (beside[1:].mean(axis=0) + 0.5)
    # Overdispersion alone makes the excess climb steeply in both tails.
    odds = _LEAST_RISE * (np.maximum(odds, 1.0) if overdispersed else odds)
    return special.betainc(counts[0], beside[0] + 1, odds / (1 + odds))


def _cap_p(counts: Array, below: Array, above: Array) -> float:
    """Return a p-value for top-coding, where higher counts are recorded as the maximum; NaN if nothing suggests it."""
    observed, expected, missing = counts[0], counts[1:].mean(), above[1:].mean()
    rises = observed * (below[1:].mean() + 0.5) > below[0] * (expected + 0.5)
    if above[0] or not missing or not rises or observed < expected + missing / 2:
        return np.nan
    spread = max(above[1:].var(ddof=1) / missing, 1.0)
    return (1 + 1 / (len(above) - 1)) ** (-above[1:].sum() / spread)


def _below_the_ceiling(data: Replicates, largest: Array, overdispersed: bool, at_ceiling: bool) -> list[Heap]:
    """Return the over-frequent outcomes (heaps) between 0 and each row's `largest` possible, including any top-coding.

    `at_ceiling` says whether a heap was found at the largest possible outcome.
    """

    def is_inner(response: Array) -> Array:
        return (response > 0) & (response < largest)

    observed, occurs = data.responses[0], data.rows.row_weights[:, None] > 0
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
    labels, expected = data.family.base.outcomes(seen[-1] + 1), counts[1:].mean(axis=0)

    caps, structural = [], data.family.base.structural_response(data.rows.trials)
    higher = data.count(lambda y: (y > seen[-1]) & (y != structural))
    p_value = FREQUENCY_TESTS * _cap_p(counts[:, -1], below[:, -1], higher)
    if p_value <= ALARM or (is_heap[-1] and np.isfinite(p_value)):
        top, count, is_heap[-1] = labels[seen[-1]], int(counts[0, -1]), False
        finding = (
            f"The counts are heaped at their maximum, {top}: it occurs {count:,} times, where the model "
            f"expects about {expected[-1]:,.0f}, and no count is higher, where it expects about {higher[1:].mean():,.0f}. "
            f"If higher counts were recorded as {top}, the coefficients are biased, usually towards zero. "
            f"{if_capped(data.family, str(top))} If {top} is the number of trials, use zb.ZIBetaBinomial with trials={top}."
        )
        caps.append(Heap(top, count, expected[-1], min(p_value, p_values[-1]), finding, is_cap=True))
    if caps or at_ceiling:  # that pulls the fit away from 1, which has no lower neighbour to show it
        is_heap &= seen > 1
    inner = np.flatnonzero(is_heap)
    return [Heap(labels[seen[k]], int(counts[0, k]), expected[k], p_values[k]) for k in inner] + caps


def _at_the_ceiling(data: Replicates, largest: Array, overdispersed: bool) -> list[Heap]:
    """Return a list of one `Heap` if the `largest` possible outcome is significantly too frequent; else []."""
    base = data.family.base
    # With one trial the maximum is the only outcome besides zero, which has its own check.
    counted = np.isfinite(largest) & (largest > 1) & (largest != base.structural_response(data.rows.trials))
    if not counted.any() or not (top := data.count(lambda y: counted & (y == largest)))[0]:
        return []
    if (p_value := FREQUENCY_TESTS * float(_excess_p(top))) > ALARM:
        return []
    if _rise_p(top, data.count(lambda y: counted & (y == largest - 1)), overdispersed) > _NEIGHBOUR_LEVEL:
        return []
    most = int(np.where(counted, largest, 0).max())
    outcome = where = base.outcomes(most + 1)[most]
    if (largest != most).any():
        outcome, where = (
            "maximum",
            "where every trial is a success" if base.uses_trials("mean") else "each row's cap",
        )
    finding = (
        f"The outcomes are heaped at the maximum, {where}: it occurs {top[0]:,.0f} times, where the model expects "
        f"about {top[1:].mean():,.0f}. {if_heaped_at_the_top(data.family)}"
    )
    return [Heap(outcome, int(top[0]), top[1:].mean(), p_value, finding)]


def find_real_cap(data: Replicates, recorded: Recorded) -> list[Heap]:
    """Return a list of one `Heap` if the highest real value seems to stand for all above it; else []."""
    if len(recorded) < 3:
        return []
    top, count, is_inside = recorded.values[-1], recorded.counts[-1], data.family.support.is_inside
    before = recorded.counts[:-1][-_REAL_NEIGHBOURS:]
    reach = top - recorded.borders[-2]
    at_top = data.count(lambda y: is_inside(y) & (np.abs(y - top) < reach))
    higher = data.count(lambda y: is_inside(y) & (y >= top + reach))
    expected, missing = at_top[1:].mean(), higher[1:].mean()
    p_value = FREQUENCY_TESTS * float(_excess_p(at_top))
    stands_out = special.betainc(count, before.sum() + 1, 1 / (1 + len(before))) <= ALARM
    # Some rows must be missing above it, or it is just a round number.
    if p_value > ALARM or higher[0] or not stands_out or missing < max(count - expected, 4) / 4:
        return []
    cap = repr(float(top)).removesuffix(".0")  # if it were rounded up, no row would reach it
    finding = (
        f"The values are heaped at their maximum, {top:g}: it occurs {count:,.0f} times, and none is higher, where the "
        f"model expects about {missing:,.0f}. If higher values were recorded as {top:g}, the mean is too low and the "
        f"coefficients are biased, usually towards zero. {if_capped(data.family, cap)} If it is a code for a "
        "missing value, set it to NaN."
    )
    return [Heap(top, int(count), expected, p_value, finding, is_cap=True)]


def find_heaps(data: Replicates, overdispersed: bool) -> list[Heap]:
    """Return the heaps, in the order of their outcomes."""
    largest = np.broadcast_to(data.family.base.largest(data.rows.trials), len(data.rows))[:, None]
    ceiling = _at_the_ceiling(data, largest, overdispersed)
    return _below_the_ceiling(data, largest, overdispersed, bool(ceiling)) + ceiling


def heap_table(heaps: list[Heap]) -> pd.DataFrame:
    """Tabulate the heaps by their outcome."""
    index = pd.Index([heap.outcome for heap in heaps], name="outcome", dtype=object)
    columns = {"observed": int, "expected": float, "p_value": float}
    return pd.DataFrame(heaps, index, Heap._fields)[list(columns)].astype(columns)


def heap_findings(heaps: list[Heap]) -> list[str]:
    """Say what the heaps other than a cap mean, and what to try."""
    findings = [heap.finding for heap in heaps if heap.finding and not heap.is_cap]
    if inner := [heap for heap in heaps if not heap.finding]:
        largest = sorted(inner, key=lambda heap: heap.expected - heap.observed)[:_MOST_NAMED]
        values = ", ".join(
            f"{heap.outcome} ({heap.observed:,} against {heap.expected:,.0f} expected)"
            for heap in inner
            if heap in largest
        )
        rest = f", and at {len(inner) - _MOST_NAMED} more in the table of heaps" * (len(inner) > _MOST_NAMED)
        findings.append(
            f"The outcomes are heaped at {values}{rest}. Rounding does this, and so does a code for a missing value. "
            "pmf() and simulate() will not show the heaps. Correct any such code; for rounded answers, try "
            "zb.ZIOrdinal on ranges that each hold one heap."
        )
    return findings
