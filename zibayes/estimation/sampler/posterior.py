"""The result of `sample()`."""

from dataclasses import dataclass
from functools import cached_property

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.identification import check_identified
from zibayes.estimation.intervals import central_interval
from zibayes.estimation.optimiser.maximum import Maximum, find_maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains, diagnose
from zibayes.estimation.sampler.nuts import Settings, run_chains
from zibayes.estimation.uncertainty import Draws, Function
from zibayes.exceptions import raise_warnings
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class Posterior(Result):
    """Draws from the posterior."""

    chains: Chains

    @cached_property
    def uncertainty(self) -> Draws:
        return Draws(self.chains.draws.reshape(-1, len(self.specification.names)))

    @cached_property
    def internal_draws(self) -> Array:
        """(draw, coefficient), on the internal scale."""
        return self.uncertainty.values @ self.specification.problem.coordinates.internal_from_data.T

    @cached_property
    def normal_approximation(self) -> Gaussian:
        objective = self.specification.problem.objective(with_prior=True)
        mode = maximise(objective, self.internal_draws.mean(axis=0))
        return laplace(objective, mode.point, objective.information(mode.point), mode.value)

    def summary(self, level: float, function: Function | None = None) -> dict[str, Array]:
        draws, diagnostics = self.uncertainty.values, self.chains.diagnostics
        if function is not None:
            draws = function(draws).natural()
            diagnostics = diagnose(draws.reshape(*self.chains.draws.shape[:2], -1))
        values = (
            draws.mean(axis=0),
            draws.std(axis=0, ddof=1),
            *central_interval(draws, level),
            *diagnostics.T,
        )
        return dict(
            zip(("estimate", "se", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"), values, strict=True)
        )

    def point_estimate(self) -> Maximum:
        return find_maximum(self.specification, "map")


def sample_posterior(specification: Specification, settings: Settings) -> Posterior:
    """Sample, and raise the warnings about the draws."""
    cells = (settings.draws + settings.tune) * settings.chains * len(specification.names)
    limits.check_limit(cells, limits.TABLE_CELLS, "draws × coefficients", "Take fewer draws.")
    objective = specification.problem.objective(with_prior=True)
    unidentified = check_identified(specification, has_prior=objective.prior is not None)
    chains, own = run_chains(specification.problem, objective, settings)
    return Posterior(
        specification, "posterior", not chains.faults, raise_warnings([*unidentified, *own]), chains
    )
