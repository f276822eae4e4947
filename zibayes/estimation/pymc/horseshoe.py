"""The PyMC variables of a part with a horseshoe, in the usual non-centred form, and their values at zibayes's own draws.

The free ones are the part's name with `_tau`, `_slab_variance`, `_lambda`, `_z` and `_other`. The last holds the
coefficients outside the horseshoe, with any intercept at the means of the horseshoe's columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.estimation.pymc.names import Variables
from zibayes.estimation.pymc.priors import part_priors
from zibayes.numerics.rows import Array
from zibayes.priors.defaults import CoefficientPriors
from zibayes.priors.log_prior import LinearPriors


@dataclass(frozen=True, eq=False)
class ShrunkPart:
    """One part with a horseshoe."""

    priors: CoefficientPriors
    number: int  # among the horseshoes
    name: str  # of its variable
    members: list[int]

    @classmethod
    def by_name(cls, priors: CoefficientPriors, variables: Variables) -> dict[str, Self]:
        """Return all such parts of a model."""
        names = map(variables.of_part, priors.horseshoes.parts)
        return {name: cls(priors, k, name, variables.parts[name]) for k, name in enumerate(names)}

    @cached_property
    def slopes(self) -> Array:
        """The positions of the coefficients under the horseshoe."""
        return self.priors.horseshoes.members[self.priors.horseshoes.part_of == self.number]

    @cached_property
    def others(self) -> Array:
        """The positions of the part's other coefficients."""
        return np.setdiff1d(self.members, self.slopes)

    @property
    def sds(self) -> Array:
        """What takes each slope from the data's units to the horseshoe's."""
        return np.diag(self.priors.from_data)[self.slopes]

    @property
    def means(self) -> Array:
        """What `_other` adds to those coefficients (other, slope), for each unit of each slope."""
        return self.priors.scales.standard_from_data[np.ix_(self.others, self.slopes)]

    @cached_property
    def _whole(self) -> tuple[LinearPriors, Array, Array]:
        """Return the part's priors, the places of the others among them, and their priors' loadings on the slopes."""
        own, from_data = self.others - self.members[0], self.priors.from_data[self.others]
        loadings = from_data[:, self.slopes] - from_data[:, self.others] @ self.means
        return part_priors(self.priors, self.members), own, loadings

    @property
    def is_given_slopes(self) -> bool:
        """Whether the prior of `_other` depends on the slopes, as that of an intercept in the data's units does."""
        return bool(self._whole[2].any())

    @property
    def other_priors(self) -> LinearPriors:
        """The prior of `_other`, given any shear's share, and then the slopes if it `is_given_slopes`."""
        whole, own, loadings = self._whole
        leading, of_part = np.hsplit(whole.combinations[own], [-len(self.members)])
        combinations = np.hstack([leading, *[loadings] * self.is_given_slopes, of_part[:, own]])
        return LinearPriors([whole.distributions[j] for j in own], combinations, whole.shift[own])

    def values(self, draws: Array, scales: Array) -> dict[str, Array]:
        """Return the free variables, for draws (..., coefficient) and their scales."""
        horseshoes, slopes = self.priors.horseshoes, draws[..., self.slopes]
        (log_tau, log_c, log_lambda), own = horseshoes.split(scales), horseshoes.part_of == self.number
        found = {
            "tau": np.exp(log_tau[..., self.number]),
            "slab_variance": np.exp(2 * log_c[..., self.number]),
            "lambda": np.exp(log_lambda[..., own]),
            "z": slopes * self.sds * np.sqrt(horseshoes.precisions(scales)[..., own]),
        }
        if len(self.others):
            found["other"] = draws[..., self.others] + slopes @ self.means.T
        return {f"{self.name}_{suffix}": values for suffix, values in found.items()}
