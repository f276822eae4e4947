"""A fit's coefficients as tables, and the fit in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from zibayes.context import quietly
from zibayes.design.smooth_terms import SmoothTerm
from zibayes.display.model import model_facts, part_caption, prior_facts, title
from zibayes.display.overview import Overview
from zibayes.display.random_effects import component_table
from zibayes.display.ratios import exponentiated
from zibayes.display.smooths import smooth_table
from zibayes.display.statistic import with_statistic
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import plural
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.inference.draws import Draws
from zibayes.numerics.links import IDENTITY
from zibayes.specification.specification import Specification

_MODELS = {"binomial": "the ZIB", "Poisson": "the ZIP"}  # by their base distribution
_EQUATIONS = {
    "gee": "by generalised estimating equations",
    "ipw": "by inverse-probability weighting",
    "robust": "by maximum likelihood, with robust SEs",
}


def summary_table(result: Result, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
    """Tabulate the coefficients, with no test where 0 is no null."""
    fixed = len(result.specification.names)
    columns = {name: values[:fixed] for name, values in uncertainty_of(result, method).summary(level).items()}
    if method == "profile":  # a bootstrap keeps its own SEs
        columns["se"] = np.sqrt(np.diag(result.covariance))[:fixed]
    for name in {"z", "p_value"} & set(columns):
        columns[name] = np.where(result.specification.untested, np.nan, columns[name])
    return pd.DataFrame(columns, result.specification.index.copy(), copy=True)


def _better_test(family: Family, part: Part) -> str:
    """Say how to test whether a model needs its inflation, or one of its dispersions."""
    if part.inflation:
        return "To test for structural zeros, use fit.zero_inflation_test()."
    if isinstance(family, InterceptFamily):
        return "To test the random intercept, use zb.lr_test against random_intercept=False."
    if limit := family.base.at_infinite_precision:
        simpler = _MODELS.get(limit) or f'family="{limit.split()[-1].lower()}"'
        return f"To test for overdispersion, use zb.lr_test against {simpler}."
    return "To see whether trials depend on each other, use zb.compare with a ZIB that has zero=None."


def _test_note(result: Result, part: Part, summary: pd.DataFrame) -> str:
    """Say, for a part's caption, why its intercept has no p-value, if the other coefficients have one."""
    in_part = [name == part.name for name, _ in result.specification.names]
    if "p_value" not in summary or not result.specification.untested[in_part].any():
        return ""
    # The tests of dispersion compare likelihoods, and estimating equations have none.
    by_interval = isinstance(result.before_resampling, Solution) and not part.inflation
    advice = "Judge it by its interval." if by_interval else _better_test(result.specification.family, part)
    return f".\nIts intercept has no p-value, as 0 means nothing there. {advice}"


def _constant(position: int, part: Part, coefficients: np.ndarray) -> Curve:
    """Return one coefficient as a curve under its part's link."""
    return Curve(coefficients[:, position], part.link)


def _constant_parts(result: Result, summary: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the parts that have only an intercept, on their natural scale, with the limits of a summary."""
    specification, table = result.specification, {}
    rows = specification.sample.rows
    for k, part in enumerate(specification.family.predictor_parts):
        members = rows.slices[k]
        constant = [term for _, term in specification.names[members]] == ["Intercept"]
        varies = any(k in np.ravel(term.predictor) for term in rows.random_terms)
        if constant and not varies and part.link != IDENTITY and not rows.offset(k).any():
            table[part.name] = np.append(
                part.link.inverse(summary.iloc[members.start][["estimate", "lower", "upper"]].to_numpy()), 0.0
            )
            if isinstance(result, Posterior):
                table[part.name] = Draws(result.plug_ins).interval(
                    partial(_constant, members.start, part), 0.95
                )[[0, 2, 3, 4]]
    columns = ["estimate", "lower", "upper", "statistic"]
    with quietly():  # the column says enough, without a warning at each printing
        return with_statistic(pd.DataFrame.from_dict(table, orient="index", columns=columns, dtype=float))


def _integration(result: Maximum) -> list[str]:
    """Say how any random effects and smooths were integrated out, and what the AIC then counts."""
    if not isinstance(result, MixedMaximum):
        return []
    random, facts = result.problem.random, []
    what = " and ".join(["random effects"] * bool(random.factors) + ["smooths"] * bool(random.smooths))
    if random.smooths:
        facts += [
            f"AIC is at the fitted curves, on {result.aic_df:.2f} df: the coefficients, the smooths' edf and the SDs",
            f"the log-likelihood and BIC have the smooths' penalised coefficients integrated out, on {result.df} df: the coefficients and the SDs",
        ]
    return [f"{what} integrated out by {result.integration}", *facts]


def _stretch(specification: Specification, term: SmoothTerm, x: np.ndarray) -> str:
    """Describe the range of a smooth's covariate that its curves share."""
    if term.cyclic or term.covariate.evaluate(specification.design.table).dtype.kind == "M":
        return f"the stretch of {term.covariate.text} that its curves share"
    return f"{term.covariate.text} from {x.min():.6g} to {x.max():.6g}"


def _line_note(specification: Specification, part: Part) -> str:
    """Say, for a part's caption, which of its coefficients belong to smooths."""
    lines = specification.design.matrices[part.formula].terms.slopes_of_smooths if part.formula else []
    note = (
        f".\nFor {', '.join(lines)} this is only the straight line within the smooth; band() shows the curve"
    )
    stretches = [
        f".\nAny coefficients of {term.by.text} alone are means over {_stretch(specification, term, x)}"
        for (formula, term), (x, _) in specification.design.smooths.stretches.items()
        if formula == part.formula and term.by
    ]
    return note * bool(lines) + "".join(stretches)


def _method_and_facts(result: Result) -> tuple[str, list[str]]:
    """Return the method of estimation for the title, and the lines that describe the run."""
    specification = result.specification
    match result:
        case Maximum():
            criteria = f"log-likelihood {result.loglik:.4f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}"
            if result.method == "mle":
                return "by maximum likelihood", [*_integration(result), criteria]
            return "at the posterior mode (MAP)", [
                *prior_facts(specification),
                *_integration(result),
                criteria,
            ]
        case Posterior():
            chains, draws, _ = result.chains.draws.shape
            divergences = plural(result.chains.divergences, "divergence")
            run = f"{plural(chains, 'chain')} of {plural(draws, 'draw')}, {divergences}"
            return "posterior", [*prior_facts(specification), run, *result.facts]
        case Solution():
            named = [
                f"{key.replace('_', ' ')}: {value}"
                for key, value in result.named.items()
                if result.method != "gee"
            ]
            return _EQUATIONS[result.method], [*named, *result.facts]
        case Bootstrap():
            method, facts = _method_and_facts(result.original)
            unit = (
                "rows"
                if specification.design.cluster is None and result.estimated_by != "robust"
                else "clusters"
            )
            if specification.random and specification.random.factors and result.estimated_by != "robust":
                unit = f"levels of {specification.random.smallest.name}"
            run = f"{result.replications:,} resamples of the {unit}, {result.failed:,} failed"
            if result.estimated_by == "robust":
                replaced = result.original.facts if isinstance(result.original, Solution) else ()
                return f"{method}, bootstrapped", [*(fact for fact in facts if fact not in replaced), run]
            floor = (
                f"percentile limits and p-values, which cannot fall below {2 / (len(result.refits) + 1):.2g}"
            )
            return f"{method}, bootstrapped", [*facts, f"{run}; {floor}"]
    raise TypeError(f"There are no words for a {type(result).__name__}.")


@dataclass(frozen=True, eq=False)
class Shown:
    """How a fit's estimates are shown, if not as it prints them itself."""

    method: str | None = None  # of the limits
    exponentiate: bool = False
    more: Sequence[tuple[str, pd.DataFrame]] = ()  # further tables, with their captions

    def summary(self, result: Result) -> pd.DataFrame:
        table = summary_table(result, method=self.method)
        return exponentiated(result.specification, table) if self.exponentiate else table


def fit_overview(result: Result, shown: Shown | None = None) -> Overview:
    """Return what a fit prints."""
    specification, shown = result.specification, shown or Shown()
    plain = summary_table(result, method=shown.method)
    summary = exponentiated(specification, plain) if shown.exponentiate else plain
    method, facts = _method_and_facts(result)
    tables = [
        (
            part_caption(part) + _line_note(specification, part) + _test_note(result, part, summary),
            summary.loc[part.name].rename_axis(None),
        )
        for part in specification.family.parts
        if part.name in summary.index.levels[0]
    ]
    if curves := specification.design.smooths.curves:
        cyclic = any(curve.spline.cyclic for curve in curves)
        tables.append(
            (
                f"Smooths: effective degrees of freedom (1 is a straight line{'; if cyclic, 0 is level' * cyclic}), and knots",
                smooth_table(result),
            )
        )
    if specification.sample.rows.groupings:
        with quietly():  # a limit that is missing shows as such
            tables.append(
                (
                    "Variance components: the random effects' SDs and correlations",
                    component_table(result, 0.95, shown.method, with_sigma=False),
                )
            )
    if not (constants := _constant_parts(result, plain)).empty:
        tables.append(("Constant parts on their natural scale", constants))
    limits = uncertainty_of(result, shown.method).description
    facts = [*model_facts(specification), *facts, f"lower and upper are 95% {limits}"]
    return Overview(f"{title(specification)}, {method}", facts, [*tables, *shown.more], result.warnings)
