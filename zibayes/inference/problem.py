"""A family, its rows and its priors, made ready for the optimiser and the sampler."""

from collections.abc import Sequence

import numpy as np

from zibayes.exceptions import ZibayesError, plural
from zibayes.families.base import Family
from zibayes.inference.coordinates import Name, standardise
from zibayes.inference.log_prior import LogPrior
from zibayes.inference.newton import Objective
from zibayes.inference.priors import Prior
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread


class Problem:
    """Holds the likelihood on the internal scale, with identical units merged."""

    @one_blas_thread()
    def __init__(
        self, family: Family, rows: Rows, names: Sequence[Name], priors: Sequence[Prior | None]
    ) -> None:
        self.family, self.rows, self.names = family, rows, list(names)
        self.nobs = int(rows.per_row(rows.weights).sum())
        if len(names) > self.nobs * max(family.response_columns - 1, 1) or self.nobs < 2:
            raise ZibayesError(
                f"The model has {plural(len(names), 'coefficient')} but only {plural(self.nobs, 'row')} to "
                "estimate them from. Use fewer terms or more data; check that no id is used as a factor."
            )
        self.distinct, self.distinct_of_unit = rows.collapsed()
        internal, self.coordinates = standardise(self.distinct, family, names)
        self.likelihood = family.likelihood(internal)
        self.is_default = np.array([prior is None for prior in priors])
        self.priors = [prior or self._default_prior(j) for j, prior in enumerate(priors)]
        self.ordered = np.flatnonzero([family.predictor_parts[k].ordered for k in rows.predictor])

    def _default_prior(self, j: int) -> Prior:
        part = self.family.predictor_parts[self.rows.predictor[j]]
        mean, sd = part.intercept_prior if self.coordinates.is_intercept[j] else (0.0, part.slope_sd)
        return Prior("Normal", mu=mean - self.coordinates.mean_offset[j], sigma=sd)

    def objective(self, with_prior: bool) -> Objective:
        """The log-likelihood, or the log posterior density."""
        if not with_prior:
            return Objective(self.likelihood)
        scales = self.coordinates
        combinations = np.where(
            self.is_default[:, None], scales.standard_from_internal, scales.data_from_internal
        )
        prior = LogPrior.of(self.priors, combinations)
        return Objective(self.likelihood, None if prior.is_flat else prior)

    def first_guess(self) -> Array:
        """The family's starting values, on the internal scale."""
        guess = np.array(self.family.start(self.distinct))[self.rows.predictor]
        return np.where(self.coordinates.is_intercept, guess - self.coordinates.mean_offset, 0.0)
