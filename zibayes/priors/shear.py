"""The change of variables that takes the response's units out of a Tweedie's precision.

Dividing the response by its mean m turns log(1 / phi) into log(1 / phi) + (2 - p) log m. Default priors and the
adjustment of limits are for that sum, which is not linear in logit(p - 1). The map to it is a shear, so its Jacobian is 1.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class Shear:
    """Adds `direction` times `share` to some values. By default it has no vectors, and does nothing."""

    vectors: Array = field(default_factory=lambda: np.empty((2, 0)))  # `direction`, and `loadings`

    def __bool__(self) -> bool:
        return bool(self.vectors.size)

    @property
    def direction(self) -> Array:
        return self.vectors[0]

    @property
    def loadings(self) -> Array:
        """The combination of the values that is logit(p - 1). It does not change along `direction`."""
        return self.vectors[1]

    def share(self, values: Array) -> Array:
        """Return 2 - p, (..., 1), for values (..., value)."""
        return special.expit(-values @ self.loadings)[..., None]

    def applied(self, values: Array) -> Array:
        """Return the sheared values (..., value)."""
        return values + self.share(values) * self.direction if self else values

    def jacobian(self, values: Array) -> Array:
        """Return the derivatives of the sheared values (sheared, value)."""
        if not self:
            return np.eye(len(values))
        share = self.share(values)
        return np.eye(len(values)) + share * (share - 1) * np.outer(self.direction, self.loadings)

    def undone(self, sheared: Array) -> Array:
        """Return the values (..., value) that it takes to these."""
        return sheared - self.share(sheared) * self.direction if self else sheared

    def mapped(self, to_other: Array, from_other: Array) -> "Shear":
        """Return the same shear of other values, which are linear in these."""
        return Shear(np.array([to_other @ self.direction, self.loadings @ from_other])) if self else self

    def hessian(self, values: Array, gradient: Array, hessian: Array) -> Array:
        """Return a function's Hessian in the values, from its gradient and its Hessian in the sheared ones."""
        if not self:
            return hessian
        share, jacobian = self.share(values), self.jacobian(values)
        bend = share * (share - 1) * (2 * share - 1) * (gradient @ self.direction)
        return jacobian.T @ hessian @ jacobian + bend * np.outer(self.loadings, self.loadings)
