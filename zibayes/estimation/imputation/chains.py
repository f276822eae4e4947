"""Run a chain for each imputation, until the chains have forgotten their starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from zibayes.estimation.imputation.columns import Column, normal_scores
from zibayes.estimation.imputation.outcome import Outcome
from zibayes.estimation.imputation.regressions import Regression, without_slopes
from zibayes.estimation.imputation.updates import Batch, candidates, choose
from zibayes.estimation.replicates import Plan, run_tasks
from zibayes.numerics.rows import Array

FIRST_SWEEPS, MOST_SWEEPS = 10, 160
# Only a chain's last state is kept, so it need only forget its start. At this R-hat about 3% of that is left.
LARGEST_R_HAT = 1.4
_DRIFT_IN_SES, _DRIFT_IN_SDS = 4.0, 0.3  # a drift counts if it is above both
_SELDOM = 0.5  # a share of the values that move in a step, under which a local step follows


@dataclass(eq=False)
class Chain:
    """The state of one imputation."""

    codes: dict[str, Array]  # of each column's units
    mode: Array  # of the outcome's model
    regressions: dict[str, Regression] = field(default_factory=dict)
    trace: list[Array] = field(
        default_factory=list
    )  # after each sweep: that mode, and the imputed values' means


def _by_unit(of_rows: Array, units: Array) -> Array:
    """Add up values (value, row) within each unit."""
    return np.array([np.bincount(units, line) for line in of_rows]).reshape(len(of_rows), units.max() + 1)


@dataclass(frozen=True, eq=False)
class Imputer:
    """Draws covariates in proportion to p(covariate | the others) p(response | covariates) p(auxiliary | both).

    An auxiliary column thus counts as a further outcome, which is right whether or not it predicts the response too.
    """

    outcome: Outcome
    covariates: Sequence[Column]
    auxiliary: Sequence[Column]
    groupings: Sequence[Array]  # each row's group, for each grouping factor and any clusters

    @cached_property
    def _batches(self) -> dict[Column, list[Batch]]:
        return {
            it: list(Batch.all_of(self.outcome, it))
            for it in (*self.covariates, *self.auxiliary)
            if len(it.missing)
        }

    @cached_property
    def _of_response(self) -> Array:
        """The features (feature, row) of the response."""
        rows = self.outcome.specification.sample.rows
        is_share = (
            self.outcome.specification.family.support.highest is None
            and not self.outcome.specification.family.is_capped
        )
        return np.vstack(
            [*map(normal_scores, rows.response / (rows.trials if is_share else 1)), rows.response == 0]
        )

    def _parents(self, column: Column) -> list[Column]:
        """Return the columns that a column is regressed on."""
        if column in self.covariates:
            return [other for other in self.covariates if other is not column]
        return [*self.covariates, *self.auxiliary[: self.auxiliary.index(column)]]

    def _design(self, chain: Chain, column: Column) -> Array:
        """Return the features (feature, unit) of a column's regression, those of its parents first."""

        def features(other: Column) -> Array:
            return other.features.take(chain.codes[other.name][other.unit_of_row], axis=1)

        pieces = [*map(features, self._parents(column)), np.ones((1, len(column.unit_of_row)))]
        pieces += [self._of_response] * (column in self.auxiliary)
        if column.grouping is not None:
            return _by_unit(np.vstack(pieces), column.unit_of_row) / np.bincount(column.unit_of_row)
        # The mean of a group's other rows, shrunk as if by one more, stands in for a random intercept.
        for groups in self.groupings:
            own = features(column)
            own -= own.mean(axis=1, keepdims=True)
            pieces.append((_by_unit(own, groups)[:, groups] - own) / np.bincount(groups)[groups])
        return np.vstack(pieces)

    def _refit(self, chain: Chain, column: Column, rng: np.random.Generator) -> None:
        design = self._design(chain, column)
        last = chain.regressions.get(column.name) or without_slopes(column, len(design))
        chain.regressions[column.name] = last.redrawn(design, chain.codes[column.name], column.weights, rng)

    def _of_auxiliary(self, chain: Chain, batch: Batch, tried: Array) -> Array:
        """Return the log density (candidate, unit) of the auxiliary columns that are regressed on the batch's."""
        column, found = batch.column, np.zeros(tried.shape)
        changes = column.features[:, tried] - column.features[:, tried[:1]]
        for child in self.auxiliary:
            # One row changes little in the regression of a whole group.
            if column not in (parents := self._parents(child)) or child.grouping not in (
                None,
                column.grouping,
            ):
                continue
            is_own, regression = batch.owner_of_row >= 0, chain.regressions[child.name]
            units = np.flatnonzero(is_own) if child.grouping is None else batch.units
            owners = batch.owner_of_row[is_own] if child.grouping is None else np.arange(len(units))
            first = sum(len(other.features) for other in parents[: parents.index(column)])
            moves = np.tensordot(
                regression.coefficients[:, first : first + len(changes)], changes[..., owners], 1
            )
            predictor = (regression.coefficients @ self._design(chain, child)[:, units])[:, None] + moves
            logs = regression.log_density(np.tile(chain.codes[child.name][units], (len(tried), 1)), predictor)
            found += batch.totals(logs) if child.grouping is None else logs
        return found

    def _step(
        self,
        chain: Chain,
        batch: Batch,
        point: Array,
        rng: np.random.Generator,
        is_local: bool,
        compensates: bool,
    ) -> float:
        """Update a batch of values, and any effects in `point` that move with them. Return the share that changed."""
        column, units = batch.column, np.arange(len(batch.units))
        regression, codes = chain.regressions[column.name], chain.codes[column.name]
        predictor = regression.coefficients @ self._design(chain, column)[:, batch.units]
        tried, logs = candidates(column, codes[batch.units], regression, predictor, is_local, rng)
        logs += self._of_auxiliary(chain, batch, tried)
        if column in self.covariates:
            eta = batch.predictors(self._of_rows(chain), tried, point)
            if compensates:
                places, effects, of_effects = batch.compensate(eta, point)
                logs += of_effects
            logs += batch.log_likelihoods(eta)
        codes[batch.units] = tried[chosen := choose(logs, rng), units]
        if compensates:
            point[places] = effects[chosen, units]
        return float((chosen > 0).mean())

    def _of_rows(self, chain: Chain) -> dict[str, Array]:
        """Return each row's code, for the incomplete covariates."""
        return {it.name: chain.codes[it.name][it.unit_of_row] for it in self.outcome.incomplete}

    @np.errstate(all="ignore")
    def advance(self, chain: Chain, sweeps: int, rng: np.random.Generator) -> Chain:
        """Return a chain after further sweeps, in each of which all parameters and missing values are drawn once."""
        codes = {name: it.copy() for name, it in chain.codes.items()}
        chain = replace(chain, codes=codes, regressions=dict(chain.regressions), trace=list(chain.trace))
        for _ in range(sweeps):
            chain.mode, point = self.outcome.draw(self._of_rows(chain), chain.mode, rng)
            for column in self.auxiliary:
                self._refit(chain, column, rng)
            for column, batches in self._batches.items():
                if column in self.covariates:
                    self._refit(chain, column, rng)
                for batch in batches:
                    if self._step(chain, batch, point, rng, False, False) < _SELDOM and not column.is_factor:
                        self._step(chain, batch, point, rng, True, False)
                    if len(batch.intercepts) and column in self.covariates:
                        self._step(chain, batch, point, rng, False, True)
            means = (
                it.features[:, codes[it.name][it.missing]].mean(axis=1) for it in self.outcome.incomplete
            )
            chain.trace.append(np.concatenate([chain.mode, *means]))
        return chain


def convergence(traces: Array) -> tuple[float, bool]:
    """Return the largest R-hat in the second half of some traces (chain, sweep, value), and whether any still drifts.

    All chains start from the same distribution, so R-hat alone would miss a drift that they share.
    """
    late = traces[:, traces.shape[1] // 2 :]
    late = late[..., np.ptp(late, axis=(0, 1)) > 1e-9 * np.abs(late).max(axis=(0, 1))]
    count, within = late.shape[1], np.maximum(late.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    r_hats = np.sqrt((count - 1) / count + late.mean(axis=1).var(axis=0, ddof=1) / within)
    changes = late[:, -(count // 2) :].mean(axis=1) - late[:, : count // 2].mean(axis=1)
    least = np.maximum(
        _DRIFT_IN_SES * changes.std(axis=0, ddof=1) / np.sqrt(len(late)), _DRIFT_IN_SDS * np.sqrt(within)
    )
    return float(r_hats.max(initial=1.0)), bool((np.abs(changes.mean(axis=0)) > least).any())


@dataclass(frozen=True, eq=False)
class Run:
    """The chains at their end, with their diagnostics."""

    chains: Sequence[Chain]
    r_hat: float
    drifts: bool

    @property
    def sweeps(self) -> int:
        return len(self.chains[0].trace)

    @property
    def converged(self) -> bool:
        return self.r_hat <= LARGEST_R_HAT and not self.drifts


def run_chains(imputer: Imputer, plan: Plan, rng: np.random.Generator) -> Run:
    """Run a chain for each replication of the plan, and lengthen them until they have converged."""
    columns, mode = (*imputer.covariates, *imputer.auxiliary), imputer.outcome.first_mode()
    chains = [Chain({it.name: it.filled(rng) for it in columns}, mode) for _ in range(plan.replications)]
    while True:
        done = len(chains[0].trace)
        more = min(done // 2, MOST_SWEEPS - done) or FIRST_SWEEPS
        tasks = [partial(imputer.advance, chain, more) for chain in chains]
        words = "Imputing further" if done else "Imputing"
        chains = list(run_tasks(tasks, int(rng.integers(2**63)), plan.n_jobs, plan.progressbar, words))
        run = Run(chains, *convergence(np.array([chain.trace for chain in chains])))
        if run.converged or run.sweeps >= MOST_SWEEPS:
            return run
