"""Choose the limits of a maximum: adjust for its dispersions, and profile wherever the likelihood is not quadratic."""

from dataclasses import replace

import numpy as np

from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import MultipleOptimaWarning
from zibayes.inference.adjustment import Adjusted, adjusted
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.held_covariances import with_covariances_held
from zibayes.inference.intervals import normal_quantile
from zibayes.inference.likelihood import USUAL_LEVEL, Profile
from zibayes.inference.profile.region import Region
from zibayes.inference.steps import gentle_region
from zibayes.inference.wald import Wald
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

# The likelihood's shape is judged at one level, whatever is asked for, so that limits and p-values agree.
_MULTIPLE = normal_quantile(USUAL_LEVEL)
_TOLERANCE = 0.1  # of a limit's distance from the estimate; skewness within it costs under 0.5% of coverage
# Each search costs a few Hessians, so these keep the limits within a fixed multiple of the fit's cost.
_MOST_PROFILED, _MOST_PROBED = 40, 200  # coefficients
# Among more distinct rows, a step that cuts off a few zeros gains too little to be sought.
_MOST_ROWS = 8_000
_SHORT = 0.25  # a move on the link scale that needs no probe, since the departure is about a sixth of it
_LOOSE_VARIANCE = 0.4  # the SE of its log, above which the delta method fails for what depends on it


def _typical_moves(problem: Problem, paths: Array) -> Array:
    """Return how far each change of coefficients in `paths` moves a linear predictor, in the rows it moves most."""
    rows, largest = problem.likelihood.rows, np.zeros(len(paths))
    for members in rows.slices:
        for some in chunks(len(paths), len(rows)):
            squares = paths[some, members] @ rows.columns[members]
            squares *= squares
            typical = np.einsum("jn,jn->j", squares, squares) / squares.sum(axis=1)
            largest[some] = np.fmax(largest[some], typical)
    return np.sqrt(largest)


def _departures(region: Region) -> Array:
    """Return the relative error of each coefficient's Wald limits, as judged by the log-likelihood at those limits.

    It is inf for a coefficient with no finite estimate, and for a poorly determined dispersion.
    """
    problem, peak = region.maximum.problem, region.peak
    rows = problem.coordinates.data_from_internal
    found = np.where(peak.mapped(rows).unbounded, np.inf, 0.0)
    # On the internal scale an intercept is at the mean of the data, and so tells of other functions than on the data's scale.
    centred = np.flatnonzero(problem.coordinates.is_intercept & (found == 0))
    asked = np.append(np.flatnonzero(found == 0), centred)
    targets = np.vstack([rows[found == 0], np.eye(len(rows))[centred]])
    paths = targets @ peak.root @ peak.root.T
    paths *= _MULTIPLE / np.sqrt((paths * targets).sum(axis=1, keepdims=True))
    # Near a prior's bound, the objective is far from quadratic over however short a move.
    probes_all = problem.likelihood.has_costly_hessian or np.isfinite(region.maximum.support).any()
    if (is_long := probes_all | (_typical_moves(problem, paths) > _SHORT)).any():
        ends = peak.point + np.vstack([paths[is_long], -paths[is_long]])
        falls = region.surface().falls_and_gradients(ends)[0].reshape(2, -1)
        errors = np.abs(np.sqrt(2 * np.fmax(falls, 0.0)) / _MULTIPLE - 1).max(axis=0)
        np.maximum.at(found, asked[is_long], errors)
    dispersions = Dispersions.of(problem)
    found[dispersions.positions[dispersions.relative_errors(peak) > _LOOSE_VARIANCE]] = np.inf
    return found


def _chosen_for_profiling(departures: Array) -> Array:
    """Return which coefficients to profile: those with the worst Wald limits, up to a cap, and any with error inf."""
    ranks = np.argsort(np.argsort(-departures, kind="stable"))
    return (departures > _TOLERANCE) & ((ranks < _MOST_PROFILED) | np.isinf(departures))


def not_quadratic(region: Region) -> Array:
    """Return, for each coefficient, whether a probe near the maximum finds that it needs its profile."""
    size = len(region.peak.point)
    return _chosen_for_profiling(_departures(region) if size <= _MOST_PROBED else np.zeros(size))


def _may_have_peaks(maximum: Maximum, departures: Array) -> bool:
    """Return whether to search for other local maxima, which arise where structural zeros can move to other rows."""
    problem = maximum.specification.problem
    is_inflation = np.array([part.inflation for part in problem.parts]) & problem.family.zeros.is_latent
    is_loose = (departures[is_inflation] > _TOLERANCE).any() and is_inflation.sum() > 1
    has_rivals = any(text.startswith(MultipleOptimaWarning.__name__) for text in maximum.warnings)
    is_weak = problem.family.is_weakly_identified(problem.distinct) and departures.max() > _TOLERANCE
    is_loose &= len(problem.distinct) <= _MOST_ROWS
    return bool(is_loose or has_rivals or is_weak) and maximum.specification.random is None


def choose_profiled(profile: Profile) -> Profile:
    """Return these limits, but by profile for the coefficients whose Wald limits are not to be trusted."""
    region, problem = profile.region, profile.region.maximum.specification.problem
    if len(region.peak.point) > _MOST_PROBED:
        return profile
    departures = _departures(region)
    region = replace(region, thorough=_may_have_peaks(region.maximum, departures))
    is_weak = problem.family.is_weakly_identified(problem.distinct)
    if region.thorough and (is_weak or len(region.peaks(_MULTIPLE**2 / 2)) > 1):
        departures += 2 * _TOLERANCE
    region = region.from_highest_peak() if region.thorough else region
    gentle = gentle_region(region) if region.thorough else None
    profile = replace(
        profile, region=region, profiled=_chosen_for_profiling(departures), by_level={}, gentle=gentle
    )
    if (found := profile.searched(USUAL_LEVEL)) is None:
        return profile
    # A coefficient can be quadratic near the estimate, and yet leave its limits in a far part of the region.
    columns = profile.quadratic.summary(USUAL_LEVEL)
    lower, upper = columns["lower"], columns["upper"]
    is_inside = found.points.fall[:, None] < profile.drops(USUAL_LEVEL) + 0.01
    values = found.points.at @ profile.to_data.T
    beyond = np.where(is_inside, np.maximum(lower - values, values - upper), 0.0).max(axis=0)
    if gentle is not None:
        beyond = np.fmax(beyond, np.abs(profile.to_data @ gentle.peak.point - columns["estimate"]))
    profiled = _chosen_for_profiling(np.fmax(departures, 2 * beyond / (upper - lower)))
    if np.array_equal(profiled, profile.profiled):
        return profile
    return replace(profile, profiled=profiled, by_level={})


def adjusted_profile(maximum: Maximum, found: Adjusted) -> Profile:
    """Return the limits of the dispersions, from the profile of the adjusted likelihood."""
    peak = found.peak.to_data_scale(maximum.specification.problem)
    region = Region(maximum, found.penalty, found.peak, is_adjusted=True)
    profiled = np.isin(range(len(peak.point)), found.penalty.dispersions.positions)
    return Profile(peak, fitted=maximum.on_data_scale, region=region, profiled=profiled)


def profiled_names(specification: Specification, profiled: Array) -> str:
    """Name the parts that have profiled coefficients, and those coefficients unless they are all of their part."""
    named = []
    for part in dict.fromkeys(part for part, _ in specification.names):
        members = [j for j, (other, _) in enumerate(specification.names) if other == part]
        if terms := [specification.names[j][1] for j in members if profiled[j]]:
            named.append(part if len(terms) == len(members) else f"{part} ({', '.join(terms)})")
    return " and ".join(named)


def _description(profile: Profile) -> str:
    """Say how the limits were made, for the printed fit."""
    names = profiled_names(profile.region.maximum.specification, profile.in_summary)
    kind = "Wald limits" + f", or profile limits in {names}" * bool(names)
    kind = "profile limits" if profile.in_summary.all() else kind
    if profile.of_dispersions is None:
        return kind
    fewest = profile.degrees(profile.gaussian.scaled_axes.T)[: len(profile.in_summary)].min()
    least = f" on at least {fewest:.{int(fewest < 9.95)}f} df" * bool(fewest < 1000)
    return f"{kind}, with the Cox-Reid adjustment and Satterthwaite's t{least}"


@one_blas_thread()
@np.errstate(all="ignore")
def adjusted_limits(maximum: Maximum) -> Wald:
    """Return limits that allow for the dispersions, before any search for where the likelihood is not quadratic."""
    fitted, problem = maximum.on_data_scale, maximum.specification.problem
    if not maximum.converged:
        return Wald(fitted)
    # A saved fit keeps only the data's scale. Starting from that, it gets the same limits to the last digit.
    maximum = replace(maximum, internal=fitted.to_internal_scale(problem))
    region = Region(maximum, maximum.objective.prior, maximum.internal)
    plain = Profile(fitted, region=region, profiled=np.zeros(len(fitted.point), dtype=bool))
    if (found := adjusted(maximum)) is None:
        return plain
    widened, apart = found.widened.to_data_scale(problem), adjusted_profile(maximum, found)
    return replace(plain, gaussian=widened, degrees=found.degrees, fitted=fitted, of_dispersions=apart)


@one_blas_thread()
@np.errstate(all="ignore")
def with_profiles(limits: Wald) -> Wald:
    """Return the default limits and tests, from the `adjusted_limits`."""
    if not isinstance(limits, Profile):  # the fit did not converge
        return limits
    profile = choose_profiled(with_covariances_held(limits))
    return replace(profile, description=_description(profile))


def plain_profile(maximum: Maximum) -> Profile:
    """Return likelihood-ratio limits and tests for everything, against chi-square."""
    thorough, every = maximum.specification.random is None, np.ones(maximum.df, dtype=bool)
    region = Region(maximum, maximum.objective.prior, maximum.internal, thorough, tolerance=1e-5)
    description = "profile limits; z and p_value are by likelihood ratio"
    return Profile(maximum.on_data_scale, description=description, region=region, profiled=every, exact=True)
