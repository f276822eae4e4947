"""The integrals of `intercept_integral.py`, for clusters that are made of a few kinds of row.

Items of a questionnaire, or visits with only factors for covariates, recur in every cluster. With the same
nodes for all clusters, each kind of row is evaluated once, and a cluster only adds up its rows.
"""

import math

import numpy as np

from zibayes.numerics.integration.clusters.intercept_integral import (
    LARGEST_LOG_SIGMA,
    LOG_NORMAL_PEAK,
    USUAL_NODES,
    goes_on,
    node_step,
)
from zibayes.numerics.kernels.kernel import LANES, compiled, evaluate
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp

_REACH = 8.5  # of the nodes, in SDs of the random intercept
_ADDITION = 1 / 12  # the cost of adding a row up, as a share of that of evaluating it


@compiled
def integrate_on_shared_nodes(
    address: int,
    information: float,
    eta: Array,
    data: Array,
    starts: Array,
    kinds: Array,
    examples: Array,
    out: Array,
) -> bool:
    """Write the log integrals to `out`, and the slopes in both predictors if it has further lines for them.

    No cluster has more `information`, and `examples` has a row of each kind. False means that it would not pay, or
    that some cluster's integrand reaches beyond the nodes.
    """
    sigma, count, with_gradient = math.exp(min(eta[1, 0], LARGEST_LOG_SIGMA)), len(kinds), len(out) > 1
    step = node_step(sigma, information)
    if not 2 * _REACH / step * (len(examples) + _ADDITION * count) < USUAL_NODES * count:
        return False
    nodes = LANES // 2 * math.ceil(4 * _REACH / step / LANES)
    shifts, prior, log_f = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for q in range(nodes):
        node = (q - 0.5 * (nodes - 1)) * step
        shifts[q], prior[q] = sigma * node, -0.5 * node * node
    cells = len(examples) * nodes
    shifted, repeated = np.empty((1, 1, cells)), np.empty((2, cells))
    for kind in range(len(examples)):
        row, lanes = examples[kind], slice(kind * nodes, (kind + 1) * nodes)
        at_nodes, successes, trials = shifted[0, 0, lanes], repeated[0, lanes], repeated[1, lanes]
        for q in range(nodes):
            at_nodes[q], successes[q], trials[q] = eta[0, row] + shifts[q], data[0, row], data[1, row]
    found = np.empty((2 if with_gradient else 1, 1, cells))
    evaluate(address, shifted, repeated, -1, found)
    table = found.reshape(len(found), len(examples), nodes)

    for c in range(len(starts) - 1):
        for q in range(nodes):
            log_f[q] = prior[q]
        for row in range(starts[c], starts[c + 1]):
            kind = kinds[row]
            for q in range(nodes):
                log_f[q] += table[0, kind, q]
        peak = -np.inf
        for q in range(nodes):
            peak = max(peak, log_f[q])
        if not peak > -np.inf or goes_on(log_f[0], log_f[1], peak) or goes_on(log_f[-1], log_f[-2], peak):
            return False
        total = 0.0
        for q in range(nodes):
            log_f[q] = exp(log_f[q] - peak)
            total += log_f[q]
        out[0, c] = peak + math.log(total * step) + LOG_NORMAL_PEAK
        if with_gradient:
            moment = 0.0
            for row in range(starts[c], starts[c + 1]):
                kind, slope = kinds[row], 0.0
                for q in range(nodes):
                    slope += log_f[q] * table[1, kind, q]
                    moment += log_f[q] * table[1, kind, q] * shifts[q]
                out[1, row] = slope / total
            out[2, starts[c]] = moment / total
    return True
