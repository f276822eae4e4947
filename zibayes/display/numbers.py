"""Write an estimate and its interval as the text of a table's cell."""

import math

from zibayes.display.markup import EXPONENT, INFINITY, MINUS

_TINY, _HUGE = 1e-4, 1e6  # beyond these, a reader would have to count zeros


def fixed(value: float, decimals: int) -> str:
    """Write a number with so many decimals."""
    return f"{value:z.{decimals}f}".replace("-", MINUS).replace("inf", INFINITY)


def _scientific(value: float, decimals: int) -> str:
    """Write a number in scientific notation, with so many decimals in the mantissa."""
    mantissa, power = f"{value:.{decimals}e}".split("e")
    return f"{mantissa.replace('-', MINUS)}{EXPONENT}{int(power)}"


def _exponent(value: float) -> int:
    """Return the power of ten of a number's leading digit."""
    return math.floor(math.log10(abs(value)))


def _decimals(reach: float, limits: tuple[float, ...], null: float) -> int:
    """Choose 2 or more decimals, to show `reach` to two significant digits and keep limits from rounding to null."""
    least = max(2, 1 - _exponent(reach))
    # A limit that is rounded onto the null would hide which side it is on.
    for decimals in range(least, least + 4):
        if not any(limit != mark == round(limit, decimals) for limit in limits for mark in (null, 0.0)):
            return decimals
    return least


def interval_text(estimate: float, lower: float, upper: float, digits: int | None, is_ratio: bool) -> str:
    """Write `estimate (lower, upper)`, precisely enough to show the estimate's distance from its nearer limit.

    Huge numbers are in scientific notation. So are tiny ones, if they are ratios or the whole interval is tiny.
    """
    values = estimate, lower, upper
    tiny = _TINY
    if digits is not None:  # a ratio is never rounded to 0
        tiny = 0.5 * 10.0**-digits if is_ratio else min(_TINY, 10.0**-digits)
    is_small = is_ratio or max(map(abs, values)) < tiny
    extreme = [x for x in values if _HUGE <= abs(x) < math.inf or (is_small and 0 < abs(x) <= tiny)]
    reach = min((x for x in (estimate - lower, upper - estimate) if 0 < x < math.inf), default=1.0)
    mantissa = 2
    if estimate in extreme:
        mantissa = max(2, 1 + _exponent(estimate) - _exponent(reach))
        reach = min((abs(x) for x in values if x not in extreme and 0 < abs(x) < math.inf), default=1.0)
    limits = tuple(x for x in (lower, upper) if x not in extreme)
    decimals = _decimals(reach, limits, float(is_ratio)) if digits is None else digits
    texts = (_scientific(x, mantissa) if x in extreme else fixed(x, decimals) for x in values)
    return "{} ({}, {})".format(*texts)
