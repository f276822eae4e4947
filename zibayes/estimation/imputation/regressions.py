"""The regression of one column on the others: normal on the scale of its scores, or a multinomial logit for a factor.

Designs are (feature, unit). A linear predictor is (line, ..., unit), with one line, or one for each level but the first.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, special

from zibayes.estimation.imputation.columns import Column
from zibayes.numerics.rows import Array

_RIDGE = 1 / 2.5**2  # the prior precision of a coefficient; it keeps collinear or separating features usable
_MOST_COPIES = 50_000  # of units with frequency weights, beyond which a normal variable stands for several
_MOST_STEPS, _LONGEST_STEP, _SMALL_GAIN = 30, 2.0, 1.0


def _folded(edges: Array, codes: Array, means: Array, sd: float) -> tuple[Array, Array, Array]:
    """Return the normal distribution function at each code's ends, and the signs that put these in its lower tail."""
    low, high = (edges[codes] - means) / sd, (edges[codes + 1] - means) / sd
    signs = np.where(low > 0, -1.0, 1.0)
    return special.ndtr(signs * low), special.ndtr(signs * high), signs


@dataclass(frozen=True, eq=False)
class OfScores:
    """A number's code is the interval in which a normal variable falls, as in a Gaussian copula."""

    edges: Array
    coefficients: Array  # (1, feature)
    sd: float

    def redrawn(self, design: Array, codes: Array, weights: Array, rng: np.random.Generator) -> Self:
        """Draw each unit's normal variable within its interval, and then the parameters from their posterior."""
        total, roots = weights.sum(), np.ones(len(codes))
        if total > len(codes):
            copies = np.ceil(weights / max(total / _MOST_COPIES, 1)).astype(int)
            design, codes, roots = (
                it.repeat(copies, axis=-1) for it in (design, codes, np.sqrt(weights / copies))
            )
        means = self.coefficients[0] @ design
        low, high, signs = _folded(self.edges, codes, means, self.sd)
        shares = np.clip(low + (high - low) * rng.random(len(codes)), 1e-300, 1 - 1e-16)
        latent = np.clip(
            means + signs * self.sd * special.ndtri(shares), self.edges[codes], self.edges[codes + 1]
        )
        design, latent = design * roots, latent * roots
        root = linalg.cholesky(design @ design.T + _RIDGE * np.eye(len(design)), lower=True)
        half = linalg.solve_triangular(root, design @ latent, lower=True)
        sd = float(np.sqrt((latent @ latent - half @ half) / rng.chisquare(total)))
        drawn = linalg.solve_triangular(root.T, half + sd * rng.standard_normal(len(half)))
        return type(self)(self.edges, drawn[None], sd)

    def log_density(self, codes: Array, predictor: Array) -> Array:
        low, high, _ = _folded(self.edges, codes, predictor[0], self.sd)
        return np.log(np.abs(high - low) + 1e-300)

    def draw(self, predictor: Array, count: int, rng: np.random.Generator) -> Array:
        """Return codes (draw, unit)."""
        return (
            self.edges.searchsorted(predictor[0] + self.sd * rng.standard_normal((count, predictor.shape[1])))
            - 1
        )


def _log_shares(predictor: Array) -> Array:
    """Return the log probability (level, ...) of each level."""
    return special.log_softmax(np.concatenate([0 * predictor[:1], predictor]), axis=0)


@dataclass(frozen=True, eq=False)
class OfLevels:
    """A multinomial logit, whose posterior is taken as normal."""

    mode: Array  # (level but the first, feature)
    coefficients: Array

    def redrawn(self, design: Array, codes: Array, weights: Array, rng: np.random.Generator) -> Self:
        """Find the posterior mode by Newton's method, from the last one, and draw about it."""
        mode, lines, roots = self.mode, len(self.mode), np.sqrt(weights)
        scaled = design * roots
        for _ in range(_MOST_STEPS):
            shares = np.exp(_log_shares(mode @ design)[1:])
            gradient = ((codes == 1 + np.arange(lines)[:, None]) - shares) * roots @ scaled.T - _RIDGE * mode
            weighted = shares[:, None] * scaled
            flat = weighted.reshape(mode.size, -1)
            information = (
                linalg.block_diag(*(weighted @ scaled.T)) - flat @ flat.T + _RIDGE * np.eye(mode.size)
            )
            root = linalg.cholesky(information, lower=True)
            step = linalg.cho_solve((root, True), gradient.ravel())
            mode = mode + step.reshape(mode.shape) / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
            if step @ gradient.ravel() < _SMALL_GAIN:
                break
        noise = linalg.solve_triangular(root.T, rng.standard_normal(mode.size))
        return type(self)(mode, mode + noise.reshape(mode.shape))

    def log_density(self, codes: Array, predictor: Array) -> Array:
        logs = _log_shares(predictor)
        logs = logs[:, None] if logs.ndim == codes.ndim else logs
        return np.take_along_axis(logs, codes[None], axis=0)[0]

    def draw(self, predictor: Array, count: int, rng: np.random.Generator) -> Array:
        """Return codes (draw, unit)."""
        below = np.exp(_log_shares(predictor)).cumsum(axis=0)[:-1, None]
        return (below < rng.random((count, predictor.shape[1]))).sum(axis=0)


Regression = OfScores | OfLevels


def without_slopes(column: Column, features: int) -> Regression:
    """Return the regression of a column from which a chain starts."""
    if column.is_factor:
        return OfLevels(*np.zeros((2, len(column.donors) - 1, features)))
    return OfScores(column.edges, np.zeros((1, features)), 1.0)
