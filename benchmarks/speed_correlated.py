"""Time ar1 and gp against glmmTMB, in one run, and a large field against a small one. Needs R with glmmTMB."""

import resource

import numpy as np

import zibayes as zb
from common import run_timings
from designs import counts_in_space, counts_in_time
from speed import duration, faster, in_r, row, seconds, timed


def fit(term, data):
    found = zb.ZIP(f"y ~ x + {term}", data, zero=None).mle()
    return found.summary(method="wald") is not None and found.loglik


def against_glmmtmb():
    rng = np.random.default_rng(1)
    for name, term, theirs, data, gap, wanted in (
        (
            "`ar1`, 200 series of 50",
            "ar1(t | g)",
            "ar1(factor(t) + 0 | g)",
            counts_in_time(rng, 200, 50, 0.7),
            5e-3,
            10,
        ),
        (
            "`gp`, 500 sites",
            "gp(a, b)",
            "exp(glmmTMB::numFactor(a, b) + 0 | g)",
            counts_in_space(rng, 500, 0.15).assign(g=1),
            0.5,
            20,
        ),
    ):
        peer = in_r("mixed glmmTMB", data, f"y ~ x + {theirs}", "~ 0", "poisson")
        assert abs(peer["loglik"] - fit(term, data)) < gap, peer
        yield faster(name, seconds(lambda t=term, d=data: fit(t, d), 5), "glmmTMB", peer["seconds"], wanted)


def large_field():
    small, large = (counts_in_space(np.random.default_rng(1), count, 0.15) for count in (2_000, 20_000))
    base, (_, time) = seconds(lambda: fit("gp(a, b)", small), 3), timed(lambda: fit("gp(a, b)", large))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    ours = f"{duration(time)}, {peak:.2f} GB"
    yield row(
        "`gp`, 20,000 sites",
        ours,
        f"2,000 sites {duration(base)}",
        time / base,
        "≤ 30, in 2 GB",
        time <= 30 * base and peak < 2,
    )


if __name__ == "__main__":
    run_timings(__doc__, "correlated", (against_glmmtmb, large_field))
