"""A posterior's predictions, means and effects, draw by draw."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from zibayes.arguments import Between, ChecksKeywords
from zibayes.effects.derived import Derivation
from zibayes.effects.means import Means
from zibayes.effects.subgroups import Averaging, Settings
from zibayes.effects.table import Effects
from zibayes.estimation.pooled import rows_to_predict
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.formulas.columns import Frame
from zibayes.numerics.rows import Array
from zibayes.prediction.population import Weights
from zibayes.prediction.table import prediction_draws


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorDraws(ChecksKeywords):
    """The draws behind a posterior's `predict`, `means` and `effects`, for decisions and for summaries of your own.

    Each method takes the arguments of the fit's method of that name, but for those of the limits. It returns an
    ``xarray.DataArray`` whose dimensions are ``chain``, ``draw``, and one for the rows of that method's table. A draw is
    the same in all of them and in ``idata``, so they can be combined.
    """

    _result: Posterior

    def __repr__(self) -> str:
        chains, draws = self._result.chains.draws.shape[:2]
        return f"<{chains} chains of {draws:,} draws: call .predict(), .means() or .effects()>"

    def _labelled(self, values: Array, name: str, dimensions: dict[str, pd.Index]) -> xr.DataArray:
        """Split the first axis of some values into chains and draws, and label the others."""
        shape = self._result.chains.draws.shape[:2]
        indexes = {"chain": pd.RangeIndex(shape[0]), "draw": pd.RangeIndex(shape[1])} | dimensions
        array = xr.DataArray(
            values.reshape(*shape, *map(len, dimensions.values())), dims=list(indexes), name=name
        )
        for dimension, index in indexes.items():
            if isinstance(index, pd.MultiIndex):
                names = [f"level_{k}" if level is None else str(level) for k, level in enumerate(index.names)]
                index = index.set_names([level + "_" * (level in indexes) for level in names])
                array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dimension))
            else:
                array = array.assign_coords({dimension: np.asarray(index)})
        return array

    def _from_table(self, table: pd.DataFrame, name: str) -> xr.DataArray:
        """Label a table that has a column for each draw. An index of one named level gives its dimension that name."""
        dimension = "row" if table.index.name in (None, "chain", "draw") else str(table.index.name)
        return self._labelled(table.to_numpy(copy=True).T, name, {dimension: table.index})

    def predict(
        self, newdata: Frame | None = None, quantity: str = "mean", *, groups: str = "own"
    ) -> xr.DataArray:
        """Return the draws of a quantity for each row. For draws of the response itself, use the fit's `simulate`.

        Parameters
        ----------
        newdata, quantity, groups
            As in the fit's `predict`. A group that was not fitted gets effects of its own in each draw.

        Returns
        -------
        xarray.DataArray
            By ``chain``, ``draw`` and ``row``, and by ``category`` if the quantity has any. Over 100 million values
            are refused.
        """
        quantity = self._result.specification.check_quantity(quantity)
        values, index = prediction_draws(
            self._result, rows_to_predict(self._result, newdata), quantity, groups
        )
        categories = self._result.specification.family.base.categories(quantity)
        return self._labelled(
            values, quantity, {"row": index} | ({"category": pd.Index(categories)} if categories else {})
        )

    def means(
        self,
        quantity: str = "mean",
        *,
        by: str | list[str] | None = None,
        at: Settings | None = None,
        newdata: Frame | None = None,
        weights: Weights | None = None,
        contrast: Derivation | None = None,
        groups: str = "average",
    ) -> xr.DataArray:
        """Return the draws of each average prediction, or of a contrast between them.

        Parameters
        ----------
        quantity, by, at, newdata, weights, contrast, groups
            As in the fit's `means`.

        Returns
        -------
        xarray.DataArray
            The columns of `by` and `at` are coordinates, as in ``.sel(treatment="b")``.
        """
        averaging = Averaging.of(self._result, quantity, groups, by, at, newdata, weights)
        return self._from_table(
            Means.of(self._result, averaging).draws(contrast), averaging.population.quantity
        )

    def effects(
        self,
        quantity: str = "mean",
        *,
        between: Between | None = None,
        by: str | list[str] | None = None,
        at: Settings | None = None,
        newdata: Frame | None = None,
        weights: Weights | None = None,
        ratio: bool = False,
        pairwise: bool = False,
        groups: str = "average",
    ) -> xr.DataArray:
        """Return the draws of each average marginal effect.

        Parameters
        ----------
        quantity, between, by, at, newdata, weights, ratio, pairwise, groups
            As in the fit's `effects`.

        Returns
        -------
        xarray.DataArray
            The levels of the table's index are coordinates, as in ``.sel(covariate="dose")``.
        """
        averaging = Averaging.of(self._result, quantity, groups, by, at, newdata, weights, between)
        table = Effects(self._result, averaging, between, ratio, pairwise).draws()
        return self._from_table(table, averaging.population.quantity)
