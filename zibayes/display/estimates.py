"""A fit's coefficients as tables, and the fit in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes.context import quietly
from zibayes.display.model import model_facts, part_caption, title
from zibayes.display.overview import Overview
from zibayes.display.priors import prior_facts
from zibayes.display.random_effects import component_table, rho_note
from zibayes.display.ratios import exponentiated
from zibayes.display.smooths import smooth_table
from zibayes.display.statistic import with_statistic
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.pooled import PooledEstimate, PooledPosterior
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.sampler.prior_draws import PriorDraws
from zibayes.exceptions import plural
from zibayes.families.base_distributions.continuous import Amount
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.inference.draws import Draws
from zibayes.inference.rubin import Rubin, missing_information
from zibayes.numerics.special.links import IDENTITY, Link
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.specification import Specification

_MODELS = {"binomial": "the ZIB", "Poisson": "the ZIP"}  # by their base distribution
_OF_ONE_DATA_SET = "log-likelihood", "AIC", "the log-likelihood"  # how such facts begin
_EQUATIONS = {
    "gee": "by generalised estimating equations",
    "ipw": "by inverse-probability weighting",
    "robust": "by maximum likelihood, with robust SEs",
}


def _of_imputation(result: Result, method: str | None) -> dict[str, np.ndarray]:
    """Return the columns that a pooled fit's summary has besides."""
    if isinstance(limits := uncertainty_of(result, method), Rubin):
        loadings, lost = limits.gaussian.scaled_axes.T, np.where(limits.gaussian.unbounded, np.nan, 1.0)
        df = limits.degrees(loadings)
        return {
            "df": df * lost,
            "missing_information": missing_information(limits.degrees.share(loadings), df) * lost,
        }
    between = (1 + 1 / len(result.members)) * np.var([each.point for each in result.members], axis=0, ddof=1)
    within = np.mean([np.diag(each.covariance) for each in result.members], axis=0)
    return {"missing_information": between / (within + between)}


@one_blas_thread()  # once, since each change of the threads costs as much as a step of a small fit's limits
def summary_table(result: Result, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
    """Tabulate the coefficients, with no test where 0 is no null."""
    fixed = len(result.specification.names)
    columns = {name: values[:fixed] for name, values in uncertainty_of(result, method).summary(level).items()}
    if method == "profile":  # a bootstrap keeps its own SEs
        columns["se"] = np.sqrt(np.diag(result.covariance))[:fixed]
    for name in {"z", "p_value"} & set(columns):
        columns[name] = np.where(result.specification.untested | result.has_known_sign, np.nan, columns[name])
    for name in ("lower", "upper"):  # a normal approximation knows of no bound
        columns[name] = np.clip(columns[name], *result.support)
    if isinstance(result, PriorDraws):  # they are independent, so there is nothing to diagnose
        columns = {name: columns[name] for name in ("estimate", "se", "lower", "upper")}
    if len(result.members) > 1:
        columns |= {name: values[:fixed] for name, values in _of_imputation(result, method).items()}
    return pd.DataFrame(columns, result.specification.index.copy(), copy=True)


def _better_test(family: Family, part: Part) -> str:
    """Say how to test whether a model needs its inflation, or one of its dispersions."""
    if part.inflation:
        return "To test for structural zeros, use fit.zero_inflation_test()."
    if not part.is_dispersion:
        return f"To test for it, use zb.lr_test against the model without {part.formula}=."
    if isinstance(family, InterceptFamily):
        return "To test the random intercept, use zb.lr_test against random_intercept=False."
    if limit := family.base.at_infinite_precision:
        simpler = _MODELS.get(limit) or f'family="{limit.split()[-1].lower()}"'
        return f"To test for overdispersion, use zb.lr_test against {simpler}."
    return "To see whether trials depend on each other, use zb.compare with a ZIB that has zero=None."


def _test_note(result: Result, part: Part, summary: pd.DataFrame) -> str:
    """Say, for a part's caption, why its intercept or a slope has no p-value, if the other coefficients have one."""
    in_part = [name == part.name for name, _ in result.specification.names]
    if "p_value" not in summary:
        return ""
    of_signs = ".\nA coefficient whose prior rules out 0 has no p-value" * bool(
        result.has_known_sign[in_part].any()
    )
    if not result.specification.untested[in_part].any():
        return of_signs
    # The tests of dispersion compare likelihoods, and estimating equations have none.
    # An amount or a proportion has no simpler model without its dispersion.
    family = result.specification.family
    has_test = family.support.is_integer and not isinstance(result.before_resampling, Solution)
    is_offered = (has_test or part.inflation) and len(result.members) == 1
    advice = _better_test(family, part) if is_offered else "Judge it by its interval."
    return f"{of_signs}.\nIts intercept has no p-value, as 0 means nothing there. {advice}"


def _natural_limits(result: Result, summary: pd.DataFrame, position: int, link: Link) -> np.ndarray:
    """Return one coefficient's estimate and limits under the inverse of a link, and whether that estimate is a median."""
    if isinstance(result, Posterior):
        interval = Draws(result.plug_ins).interval(lambda draws: Curve(draws[:, position], link), 0.95)
        return interval[[0, 2, 3, 4]]
    return np.append(link.inverse(summary.iloc[position][["estimate", "lower", "upper"]].to_numpy()), 0.0)


def _constant_parts(result: Result, summary: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the parts that have only an intercept, on their natural scale, with the limits of a summary."""
    specification, rows, table = result.specification, result.specification.sample.rows, {}
    for k, (part, members) in enumerate(zip(specification.family.predictor_parts, rows.slices, strict=True)):
        constant = [term for _, term in specification.names[members]] == ["Intercept"]
        varies = any(k in np.ravel(term.predictor) for term in rows.random_terms)
        if constant and not varies and part.link != IDENTITY and not rows.offset(k).any():
            table[part.name] = _natural_limits(result, summary, members.start, part.link)
    columns = ["estimate", "lower", "upper", "statistic"]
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


def _smooth_note(specification: Specification, part: Part) -> str:
    """Return a caption note on how to read a part's coefficients that go with smooths, such as their linear parts."""
    design, note = specification.design, ""
    if part.formula and (lines := ", ".join(design.matrices[part.formula].terms.slopes_of_smooths)):
        note = f".\nFor {lines} this is only the straight line within the smooth; band() shows the curve"
    for (formula, term), (x, _) in design.smooths.stretches.items():
        if formula == part.formula and term.by:
            if term.cyclic or term.covariate.evaluate(design.table).dtype.kind == "M":
                stretch = f"the stretch of {term.covariate.text} that its curves share"
            else:
                stretch = f"{term.covariate.text} from {x.min():.6g} to {x.max():.6g}"
            note += f".\nAny coefficients of {term.by.text} alone are means over {stretch}"
    return note


def _resampled(result: Bootstrap) -> str:
    """Name the units that a bootstrap resamples."""
    design, random = result.specification.design, result.specification.random
    if result.estimated_by == "robust":
        return "clusters"
    if random and random.factors:
        return f"levels of {random.smallest.name}"
    return "rows" if design.cluster is None else "clusters"


def _method_and_facts(result: Result) -> tuple[str, list[str]]:
    """Return the method of estimation for the title, and the lines that describe the run."""
    specification = result.specification
    match result:
        case PooledEstimate() | PooledPosterior():
            method, facts = _method_and_facts(result.members[0])
            facts = [
                fact
                for fact in facts
                if not fact.startswith(_OF_ONE_DATA_SET)
                and fact not in getattr(result.members[0], "facts", ())
            ]
            if isinstance(result, Posterior):
                chains, kept = len(result.chains.draws), len(result.plug_ins)
                divergences = plural(sum(each.chains.divergences for each in result.members), "divergence")
                facts[-1] = (
                    f"{kept:,} draws kept from {chains} chains, {divergences}; r_hat is the largest within a data set"
                )
            return f"{method}, pooled over {len(result.members)} imputations", [
                *facts,
                *result.imputation.facts,
            ]
        case Maximum():
            criteria = f"log-likelihood {result.loglik:.4f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}"
            facts = [*_integration(result), criteria]
            if result.method == "mle":
                return "by maximum likelihood", facts
            return "at the posterior mode (MAP)", [*prior_facts(specification), *facts]
        case PriorDraws():
            run = f"{plural(len(result.plug_ins), 'independent draw')}; the response was not used"
            run += ", but default priors are centred by its mean" * isinstance(
                specification.family.base.uncensored, Amount
            )
            return "drawn from its priors", [*prior_facts(specification), run]
        case Posterior():
            chains, draws, _ = result.chains.draws.shape
            divergences = plural(result.chains.divergences, "divergence")
            run = f"{plural(chains, 'chain')} of {plural(draws, 'draw')}, {divergences}"
            return "posterior", [*prior_facts(specification), run, *result.facts]
        case Solution():
            columns = {} if result.method == "gee" else result.named
            named = [f"{key.replace('_', ' ')}: {value}" for key, value in columns.items()]
            return _EQUATIONS[result.method], [*named, *result.facts]
        case Bootstrap():
            method, facts = _method_and_facts(result.original)
            run = f"{result.replications:,} resamples of the {_resampled(result)}, {result.failed:,} failed"
            if isinstance(result.original, Solution) and result.estimated_by == "robust":
                facts = [fact for fact in facts if fact not in result.original.facts]
            else:
                run += f"; percentile limits and p-values, which cannot fall below {2 / (len(result.refits) + 1):.2g}"
            return f"{method}, bootstrapped", [*facts, run]
    raise TypeError(f"There are no words for a {type(result).__name__}.")


@dataclass(frozen=True, eq=False)
class Shown:
    """How a fit's estimates are shown, if not as it prints them itself."""

    method: str | None = None  # of the limits
    exponentiate: bool = False
    more: Sequence[tuple[str, pd.DataFrame]] = ()  # further tables, with their captions

    def summary(self, result: Result) -> pd.DataFrame:
        """Tabulate the coefficients in this way."""
        table = summary_table(result, method=self.method)
        return exponentiated(result.specification, table) if self.exponentiate else table


def fit_overview(result: Result, shown: Shown | None = None) -> Overview:
    """Return what a fit prints."""
    specification, shown = result.specification, shown or Shown()
    plain = summary_table(result, method=shown.method)
    summary = exponentiated(specification, plain) if shown.exponentiate else plain
    method, facts = _method_and_facts(result)
    tables = []
    for part in specification.family.parts:
        if part.name in summary.index.levels[0]:
            caption = (
                part_caption(part) + _smooth_note(specification, part) + _test_note(result, part, summary)
            )
            tables.append((caption, summary.loc[part.name].rename_axis(None)))
    if (curves := specification.design.smooths.curves) and not isinstance(result, PriorDraws):
        cyclic = "; if cyclic, 0 is level" * any(curve.spline.cyclic for curve in curves)
        plane = "; 2 is a plane" * any(curve.lines == 2 for curve in curves)
        caption = f"Smooths: effective degrees of freedom (1 is a straight line{cyclic}{plane}), and knots"
        tables.append((caption, smooth_table(result)))
    with quietly():  # these tables show a missing limit or a median, which needs no warning at each printing
        if specification.sample.rows.groupings:
            components = component_table(result, 0.95, shown.method, with_sigma=False)
            tables.append(
                (
                    f"Variance components: the random effects' SDs and correlations{rho_note(result)}",
                    components,
                )
            )
        if not (constants := _constant_parts(result, plain)).empty:
            tables.append(("Constant parts on their natural scale", constants))
    limits = uncertainty_of(result, shown.method).description
    facts = [*model_facts(specification), *facts, f"lower and upper are 95% {limits}"]
    return Overview(f"{title(specification)}, {method}", facts, [*tables, *shown.more], result.warnings)
