"""The Conway-Maxwell-Poisson with a given mean (Huang 2017), for a block of rows at once.

Its log pmf is j L - nu log j! - log Z, where L is solved for so that the mean is mu. Counts are measured from the whole
number c nearest to mu, so that nothing large cancels:

    log P(j) = (j - c) tilt - nu G(j) - log Z,    G(j) = log(j! / c!) - (j - c) log(c + 1).

All derivatives in mu and nu follow from the moments of x = j - mu and of r, the residual of G after its regression on x.
"""

import numpy as np
from scipy import special

from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp, inlined, log, log1p
from zibayes.numerics.special.gauss_sums import NODES, ORDER, WEIGHTS
from zibayes.numerics.special.stirling import stirling_error

_loop = cached_njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})

_DEPTH = 40.0  # terms this far below the peak, in logs, are left out
_MOST_NODES, _MOST_STEPS = 64 * ORDER, 50
_SOLVED = 1e-7  # the step of Newton's method that follows leaves about the square of this
_LOG_FACTORIALS = special.gammaln(np.arange(1.0, 257.0))

# The lines of a block: log mu, log nu and the count; and then the results.
_S, _B, _COUNT, LOG_PMF, RESIDUAL, TILT, _FIRST_MOMENT = range(7)
MOMENTS = {
    powers: _FIRST_MOMENT + k
    for k, powers in enumerate(
        [(2, 0), (3, 0), (2, 1), (1, 2), (0, 2), (4, 0), (3, 1), (2, 2), (1, 3), (0, 3)]
    )
}  # the line of the mean of x**a r**b, by (a, b)
LINES = _FIRST_MOMENT + len(MOMENTS)
_GAP, _BEND, _WEIGHT, _TERM = range(4)  # the lines of a table: j - c, G(j), the node's weight, and its term


@inlined
def _stirling_bend(gap: float, centre: float, log_next: float) -> float:
    """Return G at any real distance from c, by Stirling's formula. `log_next` is log(c + 1)."""
    ratio = log1p(gap / (centre + 1.0))
    return (centre + gap + 0.5) * ratio - gap + stirling_error(log_next + ratio) - stirling_error(log_next)


@_loop
def bend(gap: float, centre: float, log_next: float) -> float:
    """Return G at a whole distance from c."""
    j = centre + gap
    if 0.0 <= j < len(_LOG_FACTORIALS) and 0.0 <= centre < len(_LOG_FACTORIALS) and j == np.floor(j):
        return _LOG_FACTORIALS[int(j)] - _LOG_FACTORIALS[int(centre)] - gap * log_next
    return _stirling_bend(gap, centre, log_next)


@_loop
def _tabulate(table: Array, mean: float, nu: float, centre: float, log_next: float) -> int:
    """Write the nodes of a sum over all counts that matter, and return how many there are.

    The range follows from Bernstein's inequality, and from that no tail is longer than the geometric's.
    """
    depth, count = _DEPTH / nu, 0
    start = max(np.floor(mean - np.sqrt(2.0 * depth * (mean + 0.5))) - 1.0, 0.0)
    end = mean + 2.0 + depth / 3.0 + np.sqrt(depth * (depth / 9.0 + 2.0 * (mean + 1.0)))
    end = min(end, 3.0 + 1.125 * _DEPTH / log1p(1.0 / mean))
    widest = (end - start) / 4.0
    while start <= end and count < _MOST_NODES:
        level, width = 0, float(ORDER)
        while 2.0 * width <= min(start, widest):
            level, width = level + 1, 2.0 * width
        gaps, bends = table[_GAP, count:], table[_BEND, count:]
        for i in range(ORDER):
            gaps[i], table[_WEIGHT, count + i] = start - centre + NODES[level, i], WEIGHTS[level, i]
        if level == 0 and max(start + ORDER, centre) < len(_LOG_FACTORIALS):
            logs, middle = _LOG_FACTORIALS[int(start) :], _LOG_FACTORIALS[int(centre)]
            for i in range(ORDER):
                bends[i] = logs[i] - middle - gaps[i] * log_next
        else:
            for i in range(ORDER):
                bends[i] = _stirling_bend(gaps[i], centre, log_next)
        start, count = start + width, count + ORDER
    return count


@_loop
def _fill_terms(table: Array, count: int, tilt: float, nu: float) -> None:
    """Write each node's weight times its unnormalised probability."""
    gaps, bends, weights, terms = table[_GAP], table[_BEND], table[_WEIGHT], table[_TERM]
    for i in range(count):
        terms[i] = weights[i] * exp(gaps[i] * tilt - nu * bends[i])


@_loop
def _solve(table: Array, count: int, mean: float, nu: float, centre: float, log_next: float) -> float:
    """Return the tilt that gives the mean, and leave its terms in the table.

    Newton's method balances the pulls of the counts above and below the mean. The log of their ratio is nearly linear
    in the tilt, even where nu is so large that the mean itself climbs in steps.
    """
    tilt = nu * (log(max(mean + 0.5, 1.0)) - log_next) - log1p(1.0 / mean) * (0.5 + 0.5 / (1.0 + nu * mean))
    gaps, terms, shift = table[_GAP], table[_TERM], mean - centre
    for _ in range(_MOST_STEPS):
        _fill_terms(table, count, tilt, nu)
        above = below = far_above = far_below = 0.0
        for i in range(count):
            up, down = max(gaps[i] - shift, 0.0), max(shift - gaps[i], 0.0)
            above, far_above = above + terms[i] * up, far_above + terms[i] * up * up
            below, far_below = below + terms[i] * down, far_below + terms[i] * down * down
        error = log(above / below)
        tilt -= error / (far_above / above + far_below / below)
        if not abs(error) > _SOLVED:
            break
    _fill_terms(table, count, tilt, nu)
    return tilt


@_loop
def _moments(table: Array, count: int, shift: float, order: int, out: Array) -> tuple[float, float, float]:
    """Write the `MOMENTS` that derivatives up to an order need. Return log Z, the mean of G, and its slope on x."""
    gaps, bends, terms = table[_GAP], table[_BEND], table[_TERM]
    rest = square = level = product = 0.0
    first, terms[0] = terms[0], 0.0
    for i in range(count):
        rest += terms[i]
    terms[0], scale = first, 1.0 / (first + rest)
    for i in range(count):
        x = gaps[i] - shift
        square, level, product = (
            square + terms[i] * x * x,
            level + terms[i] * bends[i],
            product + terms[i] * x * bends[i],
        )
    level, slope = level * scale, product / square
    m30 = m21 = m12 = m02 = m40 = m31 = m22 = m13 = m03 = 0.0
    for i in range(count if order > 1 else 0):
        x, p = gaps[i] - shift, terms[i]
        r = bends[i] - level - slope * x
        xx, rr = p * x * x, p * r * r
        m30, m21, m12, m02 = m30 + xx * x, m21 + xx * r, m12 + rr * x, m02 + rr
        m40, m31, m22, m13, m03 = (
            m40 + xx * x * x,
            m31 + xx * x * r,
            m22 + xx * r * r,
            m13 + rr * r * x,
            m03 + rr * r,
        )
    for k, total in enumerate((square, m30, m21, m12, m02, m40, m31, m22, m13, m03)):
        out[k] = total * scale
    # A hurdle divides by 1 - P(0), which must keep its digits where the mean is tiny.
    return (log1p(rest) if first == 1.0 else log(first + rest)), level, slope


@_loop
def log_pmf(block: Array, count: int, order: int) -> None:
    """Work out the results that derivatives up to `order` need, for the first `count` rows of a block (line, row)."""
    table, moments = np.empty((4, _MOST_NODES)), np.empty(LINES - _FIRST_MOMENT)
    mean = nu = centre = log_next = tilt = log_total = level = slope = 0.0
    for i in range(count):
        if i == 0 or block[_S, i] != block[_S, i - 1] or block[_B, i] != block[_B, i - 1]:
            mean, nu = exp(block[_S, i]), exp(block[_B, i])
            centre = np.floor(mean + 0.5)
            log_next = log1p(centre)
            nodes = _tabulate(table, mean, nu, centre, log_next)
            tilt = _solve(table, nodes, mean, nu, centre, log_next)
            log_total, level, slope = _moments(table, nodes, mean - centre, order, moments)
        gap = block[_COUNT, i] - centre
        own = bend(gap, centre, log_next)
        block[LOG_PMF, i], block[TILT, i] = gap * tilt - nu * own - log_total, tilt
        block[RESIDUAL, i] = own - level - slope * (block[_COUNT, i] - mean)
        for k in range(len(moments)):
            block[_FIRST_MOMENT + k, i] = moments[k]


def results(log_mean: Array, log_nu: Array) -> Array:
    """Return the block (line, ...) of some parameters, for the count c."""
    block = np.empty((LINES, log_mean.size))
    block[:LOG_PMF] = log_mean.ravel(), log_nu.ravel(), np.floor(np.exp(log_mean.ravel()) + 0.5)
    log_pmf(block, log_mean.size, 0)
    return block.reshape(LINES, *log_mean.shape)


@_loop
def _draw(block: Array, uniforms: Array, out: Array, done: int) -> int:
    """Draw a count for each row of a block from the row `done` on, and return how far the uniform numbers reached.

    The pmf is log-concave, so Devroye's (1987) rejection takes under five tries on average, whatever the mean.
    """
    for k in range(uniforms.shape[1]):
        if done == len(out):
            break
        centre, nu, tilt = block[_COUNT, done], exp(block[_B, done]), block[TILT, done]
        log_next = log1p(centre)
        mode = np.floor((centre + 1.0) * exp(tilt / nu)) - centre
        log_peak = mode * tilt - nu * bend(mode, centre, log_next)
        peak = exp(log_peak + block[LOG_PMF, done])
        # The envelope is level for a width, and then falls exponentially. The first number's sign gives the side.
        width, side = 1.0 + 0.5 * peak, 2.0 * uniforms[0, k] - 1.0
        reach = abs(side) * (1.0 + width)
        fall = max(-log(1.0 + width - reach), 0.0)
        gap = mode + np.sign(side) * np.floor((min(reach, width) + fall) / peak + 0.5)
        if centre + gap < 0.0:
            continue
        if not log(uniforms[1, k]) - fall > gap * tilt - nu * bend(gap, centre, log_next) - log_peak:
            out[done], done = centre + gap, done + 1
    return done


def draw(log_mean: Array, log_nu: Array, rng: np.random.Generator) -> Array:
    """Draw counts. Neighbours along the last axis that have the same parameters share their cost."""
    block, out, done = results(log_mean.ravel(), log_nu.ravel()), np.empty(log_mean.size), 0
    while done < len(out):
        done = _draw(block, rng.random((2, min(5 * (len(out) - done) + 20, 2**20))), out, done)
    return out.reshape(log_mean.shape)
