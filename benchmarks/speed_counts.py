"""Time NB1 and the COM-Poisson against glmmTMB, in one run, and check that they agree. Needs R with glmmTMB."""

from functools import partial

import numpy as np
import pandas as pd

import zibayes as zb
from common import run_timings
from designs import com_poisson_counts
from speed import faster, in_r, seconds

FORMULA, ROWS, GROUPS = "y ~ x + (1 | g)", 5000, 100
# The model, glmmTMB's family, how to draw counts with a mean, and the ratio that is wanted.
MODELS = {
    "NB1": (
        partial(zb.ZINB, FORMULA, variance="linear"),
        "nbinom1",
        lambda rng, mean: rng.negative_binomial(mean / 2, 1 / 3),
        10,
    ),
    "COM-Poisson": (partial(zb.ZICOMPoisson, FORMULA), "compois", partial(com_poisson_counts, nu=2.0), 30),
}


def estimates():
    for name, (model, family, draw, wanted) in MODELS.items():
        rng = np.random.default_rng(1)
        x, g = rng.normal(size=ROWS), rng.integers(GROUPS, size=ROWS)
        counts = draw(rng, np.exp(1.2 + 0.4 * x + rng.normal(0, 0.4, GROUPS)[g]))
        data = pd.DataFrame({"y": counts * (rng.random(ROWS) > 0.25), "x": x, "g": g})
        theirs, loglik = (
            in_r("mixed glmmTMB", data, FORMULA, "~ 1", family),
            model(data).mle("laplace").loglik,
        )
        assert abs(theirs["loglik"] - loglik) < 2e-3, (theirs, loglik)
        ours = seconds(lambda m=model, d=data: m(d).mle().summary(method="wald"), 5)
        yield faster(f"{name}, {ROWS:,} rows in {GROUPS} groups", ours, "glmmTMB", theirs["seconds"], wanted)


if __name__ == "__main__":
    run_timings(__doc__, "counts", (estimates,))
