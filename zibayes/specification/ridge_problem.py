"""A model with smooths, recast with their basis columns as ordinary coefficients under a ridge penalty."""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.numerics.rows import Array, Rows
from zibayes.specification.mixed_problem import MixedProblem, with_coefficients
from zibayes.specification.objective import Penalty
from zibayes.specification.problem import Problem


class _WithBases(Problem):
    """The fixed effects and the basis columns. Each basis column has a mean square of 1 on the internal scale."""

    def __init__(self, fixed: Problem) -> None:
        internal = fixed.likelihood.rows
        bases = np.vstack([smooth.columns for smooth in internal.smooths])
        scales = np.sqrt(bases**2 @ internal.row_shares)
        predictor = np.concatenate(
            [internal.predictor, *([smooth.predictor] * len(smooth.columns) for smooth in internal.smooths)]
        )
        # The coefficients of a linear predictor must stand together.
        self.order = order = np.argsort(predictor, kind="stable")

        def joined(rows: Rows, divisor: Array | float = 1.0) -> Rows:
            further = (np.vstack([smooth.columns for smooth in rows.smooths]).T / divisor).T
            columns = np.vstack([rows.columns, further])[order]
            return replace(rows, columns=columns, predictor=predictor[order], smooths=())

        self.family, self.nobs = fixed.family, fixed.nobs
        self.rows, self.distinct = joined(fixed.rows), joined(fixed.distinct)
        self.distinct_of_unit = fixed.distinct_of_unit
        self.likelihood = self.family.likelihood(joined(internal, scales))
        self.coordinates = with_coefficients(fixed.coordinates, scales, order)
        self.parts = [self.family.predictor_parts[k] for k in self.rows.predictor]
        self.ordered = np.flatnonzero([part.ordered for part in self.parts])
        self.names = [
            fixed.names[j] if j < len(fixed.names) else (part.name, "smooth")
            for j, part in zip(order, self.parts, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class RidgeProblem:
    """The recast problem, in which any groups' effects are still integrated out."""

    problem: Problem
    shared: Array  # where the original's fixed effects and the groups' covariance parameters stand in it
    bases: Array  # where the smooths' coefficients stand
    smooth_of: Array  # the smooth that each of those belongs to

    @classmethod
    def of(cls, original: MixedProblem) -> "RidgeProblem":
        fixed, random = _WithBases(original.fixed), original.random
        places, count = np.argsort(fixed.order), len(original.fixed.names)
        problem = MixedProblem(fixed, random.without_smooths()) if random.factors else fixed
        shared = np.append(places[:count], np.arange(len(places), len(problem.names)))
        smooth_of = np.repeat(np.arange(len(random.smooths)), original.likelihood.structure.smooths)
        return cls(problem, shared, places[count:], smooth_of)

    def in_original_order(self, values: Array) -> Array:
        """Rearrange the first axis as the original's coefficients, any further values, and the smooths' coefficients.

        The smooths' SDs are no coefficients here, so they get 0.
        """
        sds = np.zeros((self.smooth_of[-1] + 1, *values.shape[1:]), dtype=values.dtype)
        return np.concatenate(
            [values[self.shared], sds, values[len(self.problem.names) :], values[self.bases]]
        )

    def penalty(self, sds: Array, prior: Penalty | None) -> "Ridge":
        """Return the penalty for these SDs of the smooths, added to any prior of the original."""
        precisions, scales = np.zeros(len(self.problem.names)), self.problem.coordinates.data_from_internal
        precisions[self.bases] = (scales[self.bases, self.bases] / sds[self.smooth_of]) ** 2
        return Ridge(precisions, prior, self.shared, sds)


@dataclass(frozen=True, eq=False)
class Ridge:
    """The log density of the smooths' coefficients given their SDs, and any prior of the other coefficients."""

    precisions: Array  # of every coefficient, on the internal scale; 0 for those that are not penalised
    prior: Penalty | None  # takes the `shared` coefficients, and then the `sds`
    shared: Array
    sds: Array

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        gradient = -self.precisions * point
        value = float(gradient @ point) / 2
        if self.prior is not None:
            more, slopes = self.prior.value_and_gradient(np.append(point[self.shared], self.sds))
            value, gradient[self.shared] = value + more, slopes[: len(self.shared)]
        return value, gradient

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        found, count = np.diag(-self.precisions), len(self.shared)
        if self.prior is not None:
            of_prior = self.prior.hessian(np.append(point[self.shared], self.sds), round_corners)
            found[np.ix_(self.shared, self.shared)] = of_prior[:count, :count]
        return found
