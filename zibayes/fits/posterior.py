"""The fit that `sample()` gives."""

from functools import cached_property

from zibayes._compat import Trace
from zibayes.arguments import check_count, check_flag, checked_seed
from zibayes.comparison.kfold import KFold, cross_validate
from zibayes.comparison.loo import Loo, leave_one_out
from zibayes.estimation.pymc.inference_data import to_inference_data
from zibayes.estimation.replicates import check_jobs
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.fits.draws import PosteriorDraws
from zibayes.fits.fit import Fit, ModelT


class PosteriorFit(Fit[ModelT]):
    """Draws from the posterior."""

    _result: Posterior
    _made_by = "sample()"

    @property
    def draws(self) -> PosteriorDraws:
        """`predict`, `means` and `effects` for each draw, as in ``fit.draws.predict(newdata)``."""
        return PosteriorDraws(self._result)

    @cached_property
    def idata(self) -> Trace:
        """The draws for ArviZ, named as in ``model.pymc_model()``.

        It has the groups ``posterior``, ``sample_stats`` and ``observed_data``. It has ``log_likelihood``
        too if that takes at most 25 million numbers; `loo` works at any size. A term there is multiplied
        by its weight, so with weights ``arviz.loo`` leaves out all copies of a row at once, and `loo` one.
        """
        return to_inference_data(self._result)

    def to_idata(
        self, posterior_predictive: bool = False, prior: bool = False, seed: int | None = None
    ) -> Trace:
        """Return a new copy of `idata`, with the groups that ArviZ's predictive and prior plots need.

        Parameters
        ----------
        posterior_predictive : bool
            Add ``posterior_predictive``: a simulated response for each draw. A row is simulated once,
            whatever its weight.
        prior : bool
            Add ``prior`` and ``prior_predictive``, with as many draws as the posterior has.
        seed : int, optional
            For the same result each time.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.
        """
        return to_inference_data(self._result, posterior_predictive, prior, checked_seed(seed))

    def loo(self, by: str | None = None, refit: bool = True, n_jobs: int | None = None) -> Loo:
        """Estimate how well the model predicts a new row or, if it has clusters, a new cluster.

        Parameters
        ----------
        by : str, optional
            A column, such as ``"site"``: leave out each of its levels whole, to see how well a new group is
            predicted. The group's own random effects are integrated out. By default a row is predicted with
            what the other rows of its group say, and a cluster is left out with any effects that lie within it.
        refit : bool
            Sample the posterior again without each unit whose Pareto k is too high for importance sampling.
            That takes at most 25 folds, and gives the same result each time.
        n_jobs : int, optional
            joblib workers for the refits; -1 for all cores. The result does not depend on it.

        Returns
        -------
        Loo

        Warns
        -----
        ApproximationWarning
            If some Pareto k is too high, and its unit was not refitted alone.
        """
        check_flag("refit", refit)
        check_jobs(n_jobs)
        return leave_one_out(self._result, by, refit, n_jobs)

    def kfold(
        self,
        folds: int = 10,
        by: str | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        *,
        progressbar: bool = True,
    ) -> KFold:
        """Deal the rows or clusters into random folds, and predict each fold from a refit to the others.

        A refit keeps the fit's priors, columns and knots, and takes as many draws.

        Parameters
        ----------
        folds : int
            How many folds, and so how many refits.
        by : str, optional
            A column, such as ``"site"``, whose levels are dealt whole and predicted as new groups.
        seed : int, optional
            For the same result each time. Models of the same rows get the same folds from one seed.
        n_jobs : int, optional
            joblib workers; -1 for all cores. The result for a seed does not depend on it.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        KFold
            ``zb.compare`` ranks a dict of these.
        """
        check_count("folds", folds, least=2)
        check_jobs(n_jobs)
        return cross_validate(self._result, folds, by, checked_seed(seed), n_jobs, progressbar)
