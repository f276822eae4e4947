"""A model with its imputed data sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, cast

import numpy as np
import pandas as pd

from zibayes.arguments import ChecksKeywords, check_choice, check_flag, checked_seed
from zibayes.context import is_quiet
from zibayes.display.model import model_facts, title
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.equations.solution import robust_options, solve
from zibayes.estimation.fitting import INTEGRATIONS, maximum_of, posterior_of
from zibayes.estimation.imputation.imputations import Imputations
from zibayes.estimation.pooled import pooled
from zibayes.estimation.replicates import check_jobs, run_tasks
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.settings import Settings
from zibayes.exceptions import raise_again
from zibayes.fits.fit import Fit, ModelT
from zibayes.fits.pooled import PooledFit, pooled_fit
from zibayes.fits.posterior import PosteriorFit
from zibayes.immutable import Immutable
from zibayes.specification.specification import Call, Specification

_Estimator = Callable[[Specification, np.random.Generator], Result]


@dataclass(frozen=True, eq=False, repr=False)
class Imputed(Immutable, Printable, ChecksKeywords, Generic[ModelT]):
    """Completed data sets from a model's ``impute``. Each way of fitting fits them all, and returns one pooled fit.

    Attributes
    ----------
    model
        The model, with its incomplete data.
    """

    model: ModelT
    _call: Call  # of the first filling, whose knots, levels and priors every data set has
    _imputations: Imputations

    @property
    def datasets(self) -> list[pd.DataFrame]:
        """Copies of the data, with the missing covariates and auxiliary columns of the rows used filled in."""
        return [each.design.source.copy() for each in self._imputations.specifications]

    @property
    def converged(self) -> bool:
        """Whether the chains that made the imputations agree, and have stopped drifting."""
        return self._imputations.record.converged

    def _overview(self) -> Overview:
        """Return the text that it prints."""
        specifications, record = self._imputations.specifications, self._imputations.record
        heading = f"{title(specifications[0])}, with {len(specifications)} imputed data sets"
        return Overview(heading, [*model_facts(specifications[0]), *record.facts], (), record.warnings)

    def _pooled(
        self, estimate: _Estimator, n_jobs: int | None, progressbar: bool, seed: int | None = 0
    ) -> Fit[ModelT]:
        """Fit each data set, pool the results, and raise each kind of warning once."""
        check_jobs(n_jobs)
        check_flag("progressbar", progressbar)
        tasks = [partial(estimate, each) for each in self._imputations.specifications]
        results = list(
            run_tasks(tasks, seed, n_jobs, progressbar and not is_quiet(), "Fitting the imputed data")
        )
        raise_again((result := pooled(results, self._imputations.record)).warnings)
        return pooled_fit(self.model, self._call, result)

    def mle(
        self, integration: str = "auto", *, n_jobs: int | None = None, progressbar: bool = True
    ) -> PooledFit[ModelT]:
        """Fit each data set by maximum likelihood, and pool by Rubin's rules.

        Parameters
        ----------
        integration : str
            As in the model's ``mle``.
        n_jobs : int, optional
            joblib workers; -1 for all cores. The result does not depend on it.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        PooledFit
        """
        check_choice("integration", integration, INTEGRATIONS)
        return cast(
            PooledFit, self._pooled(lambda each, _: maximum_of(each, "mle", integration), n_jobs, progressbar)
        )

    def map(
        self, integration: str = "auto", *, n_jobs: int | None = None, progressbar: bool = True
    ) -> PooledFit[ModelT]:
        """Find each data set's posterior mode, and pool by Rubin's rules.

        Parameters
        ----------
        integration, n_jobs, progressbar
            As in `mle`.

        Returns
        -------
        PooledFit
        """
        check_choice("integration", integration, INTEGRATIONS)
        return cast(
            PooledFit, self._pooled(lambda each, _: maximum_of(each, "map", integration), n_jobs, progressbar)
        )

    def robust(
        self,
        cluster: str | None = None,
        strata: str | None = None,
        sampling_weights: str | None = None,
        *,
        jackknife: bool | None = None,
        lonely_psu: str = "fail",
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> PooledFit[ModelT]:
        """Fit each data set with a sandwich covariance, and pool by Rubin's rules.

        The imputation knows nothing of a survey's design, so name its weights and strata among the ``auxiliary`` columns.

        Parameters
        ----------
        cluster, strata, sampling_weights, jackknife, lonely_psu
            As in the model's ``robust``.
        n_jobs, progressbar
            As in `mle`.

        Returns
        -------
        PooledFit
        """
        options = robust_options(cluster, strata, sampling_weights, jackknife, lonely_psu)
        return cast(
            PooledFit, self._pooled(lambda each, _: solve(each, "robust", options), n_jobs, progressbar)
        )

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progressbar: bool = True,
        *,
        tune: int = 400,
        target_accept: float | None = None,
        cores: int | None = None,
        n_jobs: int | None = None,
    ) -> PosteriorFit[ModelT]:
        """Draw from each data set's posterior, check each by itself, and join the draws, thinned to at most 16,000.

        Parameters
        ----------
        draws, chains, seed, progressbar, tune, target_accept, cores
            As in the model's ``sample``, for each data set.
        n_jobs
            As in `mle`.

        Returns
        -------
        PosteriorFit
        """
        Settings(
            draws, tune, chains, cores, checked_seed(seed), target_accept, False
        )  # refuses bad ones at once

        def posterior(each: Specification, rng: np.random.Generator) -> Result:
            return posterior_of(
                each, Settings(draws, tune, chains, cores, int(rng.integers(2**63)), target_accept, False)
            )

        return cast(PosteriorFit, self._pooled(posterior, n_jobs, progressbar, seed))
