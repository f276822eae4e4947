"""The fit that `sample()` gives."""

from functools import cached_property

from zibayes._compat import Trace
from zibayes.arguments import checked_seed
from zibayes.comparison.loo import Loo, leave_one_out
from zibayes.estimation.pymc.inference_data import to_inference_data
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.fits.draws import PosteriorDraws
from zibayes.fits.fit import Fit, ModelT


class PosteriorFit(Fit[ModelT]):
    """Draws from the posterior."""

    _result: Posterior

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

    def loo(self, by: str | None = None) -> Loo:
        """Estimate how well the model predicts a new row or, if it has clusters, a new cluster.

        Parameters
        ----------
        by : str, optional
            A column, such as ``"site"``: leave out each of its levels whole, to see how well a new group is
            predicted. The group's own random effects are integrated out. By default a row is predicted with
            what the other rows of its group say, and a cluster is left out with any effects that lie within it.

        Returns
        -------
        Loo

        Warns
        -----
        ApproximationWarning
            If some Pareto k is too high for the estimate to be trusted.
        """
        if not isinstance(by, str | None):
            raise ZibayesError(f"by must be the name of a column; got a {type(by).__name__}.")
        return leave_one_out(self._result, by)
