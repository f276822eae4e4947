"""The designs of coverage_study.py for effects that are correlated in time or in space."""

from functools import partial

import zibayes as zb
from coverage_designs import Design, model_of, terms
from designs import counts_in_space, counts_in_time

TRUTH, SD = terms(Intercept=1.2, x=0.3, idle=0.0), 0.7


def design(title, generate, term, parameter, value):
    components = {("main", term, "sd"): SD, ("main", term, parameter): value}
    model = model_of(zb.ZIP, f"y ~ x + idle + {term}", zero=None)
    return Design(title, generate, model, TRUTH, components=components, posteriors=6)


def in_time(title, count, length, rho):
    generate = partial(counts_in_time, count=count, length=length, rho=rho)
    return design(
        f"Poisson, a trend under `ar1`, rho = {rho}, {title}",
        generate,
        "ar1(t | g)" if count > 1 else "ar1(t)",
        "rho",
        rho,
    )


DESIGNS = {
    "ar1": in_time("10 series of 15", 10, 15, 0.7),
    "ar1_single": in_time("one series of 40", 1, 40, 0.6),
    "gp": design(
        "Poisson, `gp` on 100 sites, with a range of 0.2 in both the field and `x`",
        partial(counts_in_space, count=100, reach=0.2, x_reach=0.2),
        "gp(a, b)",
        "range",
        0.2,
    ),
}
