"""The times, sites and areas that some rows are at, and that were not fitted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.result import Result
from zibayes.numerics.integration.correlated.kriging import Kriging
from zibayes.numerics.integration.structure import Field
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.terms.grouped.correlated import CorrelatedFactor


@dataclass(frozen=True, eq=False)
class Unfitted:
    """The new places of one correlated factor, among several sets of rows. They are numbered after the fitted ones."""

    result: Result
    factor: CorrelatedFactor
    fields: Sequence[Field]
    kriging: Kriging

    @classmethod
    def among(cls, result: Result, given: Sequence[Rows], skipped: Collection[int]) -> dict[int, Self]:
        """Find them for each factor that has any, and is not `skipped`."""
        found = {}
        for f, factor in enumerate(result.specification.design.random.factors):
            terms = (rows.groupings[f] for rows in given)
            new = [term.places[:, term.codes >= len(factor)] for term in terms if term.places is not None]
            if (
                isinstance(factor, CorrelatedFactor)
                and f not in skipped
                and any(places.size for places in new)
            ):
                fields = mixed_problem(result.specification).likelihood.structure.fields_of(f)
                found[f] = cls(
                    result, factor, fields, Kriging(fields[0].conditionals, np.unique(np.hstack(new), axis=1))
                )
        return found

    def recoded(self, grouping: Grouping) -> Grouping:
        """Return any of those rows' groupings with these numbers, in place of those that it had by itself."""
        assert grouping.places is not None
        codes = self.factor.codes_at(np.hstack([self.kriging.new, grouping.places]))
        return replace(grouping, codes=codes[self.kriging.new.shape[1] :])

    @property
    def _parameters(self) -> Array:
        """The covariance parameters of a point estimate."""
        return self.result.plug_ins[0, len(self.result.specification.names) :]

    @cached_property
    def _left(self) -> Array:
        """(effect, level): the share of each effect's SD that the fitted places leave open."""
        sds = np.array([self.kriging.weights(self._parameters[field.parameter])[1] for field in self.fields])
        return np.pad(sds, [(0, 0), (len(self.factor), 0)])

    def split_sds(self, grouping: Grouping, shares: Array) -> tuple[Array, Array]:
        """Split what is left open of the effects (effect, row) of rows that are averaged with these `shares`.

        Return the share of the SD that averages out among the rows, and in the data's units what the rest adds to it.
        """
        weights = np.bincount(grouping.codes, shares, self._left.shape[1])[len(self.factor) :]
        shared = np.array(
            [self.kriging.covariances_with(self._parameters[it.parameter], weights) for it in self.fields]
        )
        apart = np.sqrt(
            np.maximum(self._left**2 - np.pad(np.maximum(shared, 0.0), [(0, 0), (len(self.factor), 0)]), 0.0)
        )
        sds = self._parameters[[field.parameter - 1 for field in self.fields], None]
        return apart[:, grouping.codes], (sds * (self._left - apart))[:, grouping.codes]

    def draw(self, parameters: Array, fitted: Array, noise: Array) -> Array:
        """Return the effects (draw, new place, effect), from covariance parameters, the `fitted` effects and noise.

        The noise is independent, and has each effect's own SD.
        """
        found = [
            self.kriging.draw(
                parameters[:, field.parameter], fitted[..., field.member], noise[..., field.member]
            )
            for field in self.fields
        ]
        return np.stack(found, axis=-1)
