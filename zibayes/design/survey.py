"""How the rows were sampled: in which clusters and strata, and with what weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from zibayes.design.design import Design
from zibayes.design.sample import Sample
from zibayes.exceptions import ZibayesError, first_few
from zibayes.formulas import columns as cols
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array
from zibayes.terms.text_columns import check_ids


@dataclass(frozen=True, eq=False)
class Survey:
    """A *cluster* is drawn independently within its stratum. It has any number of the model's units, or none."""

    cluster_of_unit: Array
    stratum_of_cluster: Array
    copies: Array  # (cluster,): how many identical ones it stands for
    unit_weights: Array  # how much each unit counts in one copy of its cluster
    sampling_weights: Array  # (unit,)

    @classmethod
    def simple(cls, copies: Array, cluster_of_unit: Array, weights: Array) -> "Survey":
        """Return a survey of one stratum, in which a cluster has at most one unit."""
        return cls(cluster_of_unit, np.zeros(len(copies), dtype=np.int64), copies, weights, weights)

    @property
    def sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum_of_cluster, self.copies)

    @property
    def sizes_with_rows(self) -> Array:
        """The number of clusters in each stratum that hold some of the model's rows."""
        has_units = np.bincount(self.cluster_of_unit, minlength=len(self.copies)) > 0
        return np.bincount(self.stratum_of_cluster, self.copies * has_units)

    @property
    def is_lonely(self) -> Array:
        """For each cluster, whether it is the only one in its stratum."""
        return (self.sizes < 2)[self.stratum_of_cluster]

    @cached_property
    def peers(self) -> Array:
        """For each cluster, the size of the set that it is compared with: its stratum or, if it is lonely, all strata."""
        return np.where(self.is_lonely, len(self.sizes), self.sizes[self.stratum_of_cluster])

    @cached_property
    def cluster_weights(self) -> Array:
        """Each cluster's sampling weight: the factor by which its score's variance exceeds its information."""
        totals, squares = (
            np.bincount(self.cluster_of_unit, self.unit_weights * factor, len(self.copies))
            for factor in (1.0, self.sampling_weights)
        )
        return safe_divide(squares, totals)

    def deviations(self, scores: Array) -> Array:
        """Centre scores (cluster, coefficient) in their strata, and scale them so that their squares add up to a variance.

        A lonely cluster is centred at the overall mean, which is 0, and is not scaled, as under
        `lonely.psu="adjust"` in R's survey.
        """
        stratum, paired = self.stratum_of_cluster, ~self.is_lonely
        mean = sparse.csr_array((self.copies * paired / self.peers, (stratum, np.arange(len(stratum)))))
        return (scores - (mean @ scores)[stratum]) * np.sqrt(self.peers / (self.peers - paired))[:, None]

    @cached_property
    def df(self) -> float:
        """The clusters less the strata. Empty clusters all have a score of 0, so a stratum's count as one."""
        used = self.sizes_with_rows
        return float(min(np.minimum(used, self.sizes - 1).sum(), used.sum() - 1))


def _column(design: Design, name: str, role: str) -> pd.Series:
    """Return a column of the data, which must have a value in every row that the model uses."""
    cols.require_column(name, design.source.columns.to_list(), role)
    column = cols.plain_column(design.source, name)
    used = column.iloc[design.positions]
    rule = f"The {role} column {name!r} must be known in every row that the model uses"
    way_out = "Fill those in, or drop them from the data."
    cols.refuse_rows(used.isna().to_numpy(), design.index, used, rule, way_out)
    return column


def _codes(design: Design, name: str | None, role: str) -> Array:
    """Number a column's values in every row of the data, with -1 where it is missing. Without a name, all are 0."""
    if name is None:
        return np.zeros(len(design.source), dtype=np.int64)
    column = _column(design, name, role)
    check_ids(column.dropna())
    return pd.factorize(column)[0]


def _default_clusters(design: Design) -> Array:
    """Return each data row's code in the model's coarsest grouping (-1 if missing), or else its row number."""
    choices = [factor.independent_by for factor in design.random.factors]
    if () in choices:
        name = design.random.factors[choices.index(())].name
        raise ZibayesError(
            f"robust() needs independent clusters, and {name} correlates all rows. Use mle() or sample()."
        )
    choices += [(design.cluster,)] if design.cluster else []
    codes = []
    for names in choices:
        table = pd.DataFrame({name: cols.plain_column(design.source, name) for name in names})
        codes.append(table.groupby(list(table), sort=False, observed=True).ngroup().fillna(-1).to_numpy(int))
    every_row = np.arange(len(design.source))
    return min(codes, key=lambda each: len(np.unique(each[design.positions])), default=every_row)


def _sampling_weights(design: Design, name: str | None) -> Array:
    """Return the weight of every row of the data, scaled to a largest of 1, and 0 for rows that the model drops."""
    weights, index = np.zeros(len(design.source)), design.index
    if name is None:
        weights[design.positions] = 1.0
        return weights
    role, column = f"The sampling weights {name!r}", _column(design, name, "sampling_weights")
    weights[design.positions] = used = cols.numbers_from(column.iloc[design.positions], index, role)
    rule, way_out = f"{role} must be finite, and 0 or more", "Correct them; a weight of 0 leaves a row out."
    cols.refuse_rows(~np.isfinite(used) | (used < 0), index, used, rule, way_out)
    if not used.any():
        raise ZibayesError(f"{role} are all 0.")
    return weights / used.max()


def sampled_rows(design: Design, sampling_weights: str | None) -> Design:
    """Drop the rows of weight 0, so that levels, knots and the checks of the columns are those of the rest."""
    sampled = _sampling_weights(design, sampling_weights) > 0
    if sampled[design.positions].all():
        return design
    sampled |= ~np.isin(np.arange(len(sampled)), design.positions)  # those keep their own reason
    found = Design(design.inputs, design.learnt_from, design.reader, len(design.responses) > 1, sampled)
    found = found if design.learnt_from is design.source else found.with_data(design.source)
    if lost := [level for level in design.response.labels if level not in found.response.labels]:
        raise ZibayesError(
            f"No row with a sampling weight above 0 has the response {first_few(lost)}. Merge that level with the next."
        )
    return found


def _frequencies(design: Design) -> Array:
    """Return the frequency weight of every row of the data, and 0 where it is not a positive number."""
    if design.weights is None:
        return np.ones(len(design.source))
    column = cols.plain_column(design.source, design.weights)
    found = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=0.0)
    return np.where(np.isfinite(found) & (found > 0), np.rint(found), 0.0)


def _of_units(sample: Sample, values: Array, name: str | None, cluster: str | None) -> Array:
    """Reduce a value per data row to one per unit (a row, or a model's cluster). Refuse one that varies in a unit."""
    if not sample.rows.is_of_units(values[sample.positions]):
        raise ZibayesError(
            f"{name!r} must be the same throughout each level of {cluster!r}, whose rows the model takes together."
        )
    return values[sample.positions[sample.rows.bounds[:-1]]]


def _check_whole_groups(groups: Array, values: Array, role: str, name: str | None) -> None:
    """Refuse fully crossed random effects, and clusters, strata or weights that vary among units linked by a group."""
    if groups.max() == 0:
        raise ZibayesError(
            "robust() needs independent clusters, and these groups are crossed, so all rows depend on each other. "
            "Use mle() or sample(), or take out a random term."
        )
    if is_nested(groups, values):
        return
    if role == "weight":
        raise ZibayesError(
            f"A sampling weight applies to a whole group, and {name!r} varies within groups. Take out the random "
            "terms, and name the groups in cluster=."
        )
    what = "the model's largest groups" if name is None else f"the levels of {name!r}"
    raise ZibayesError(
        f"A group's rows depend on each other, so each {role} must hold whole groups, and {what} do not. "
        f"Name a column that does, or take out the random terms that cross it."
    )


def _check_sizes(survey: Survey, labels: pd.Series | None, unit: str, keep_lonely: bool) -> None:
    """Refuse a survey with too few clusters in all, or in a stratum. `labels` name the strata."""
    if survey.sizes_with_rows.sum() < 2:
        raise ZibayesError(f"A sandwich covariance needs two or more clusters, and the model has one {unit}.")
    if labels is None or not (lonely := survey.sizes < 2).any():
        return
    if lonely.all():
        raise ZibayesError(
            f"Every stratum in {labels.name!r} has only one {unit}, which leaves no degrees of freedom. "
            "Merge similar strata, or leave out strata=."
        )
    if not keep_lonely:
        names = first_few(map(cols.label, labels[lonely]))
        raise ZibayesError(
            f"A stratum needs two or more {unit}s to show how they vary, and there is only one in {labels.name} = {names}. "
            "If you took a subset of a survey, keep all its rows, and give the others a sampling weight of 0. "
            'Otherwise merge it with a similar stratum, or pass lonely_psu="adjust" to measure it against the overall mean.'
        )


def read_survey(
    design: Design,
    sample: Sample,
    cluster: str | None,
    strata: str | None,
    sampling_weights: str | None,
    keep_lonely: bool,
    groups: Array | None = None,
) -> Survey:
    """Read how the rows of a design from `sampled_rows` were drawn. `groups` labels units that random effects join.

    With strata or weights, the rows that the model drops still show which clusters were drawn.
    """
    stratum, weights = _codes(design, strata, "strata"), _sampling_weights(design, sampling_weights)
    label = _codes(design, cluster, "cluster") if cluster else _default_clusters(design)
    of_unit, frequencies = {}, _frequencies(design)
    for role, values, name in (
        ("stratum", stratum, strata),
        ("cluster", label, cluster),
        ("weight", weights, sampling_weights),
    ):
        of_unit[role] = _of_units(sample, values, name, design.cluster)
        if groups is not None:
            _check_whole_groups(groups, of_unit[role], role, name)
    drawn = weights > 0
    if strata is not None or sampling_weights is not None:
        drawn = (label >= 0) & (frequencies > 0) & np.isin(stratum, stratum[drawn])
    rows = np.flatnonzero(drawn)
    keys, first = np.unique(stratum[rows] * len(label) + label[rows], return_index=True)
    stratum_of_cluster = np.unique(stratum[rows[first]], return_inverse=True)[1]
    places = np.searchsorted(keys, of_unit["stratum"] * len(label) + of_unit["cluster"])
    relative = of_unit["weight"] / np.average(of_unit["weight"], weights=sample.rows.weights)
    copies = np.ones(len(keys))
    if cluster in (None, design.cluster) and groups is None:  # the copies of a unit are then independent
        copies = frequencies[rows[first]]
        copies[places] = sample.rows.weights
    unit_weights = relative * sample.rows.weights / copies[places]
    survey = Survey(places, stratum_of_cluster, copies, unit_weights, relative)
    examples = rows[first][np.unique(stratum_of_cluster, return_index=True)[1]]
    labels = None if strata is None else cols.plain_column(design.source, strata).iloc[examples]
    unit = "cluster" if cluster or design.cluster or groups is not None else "row"
    _check_sizes(survey, labels, unit, keep_lonely)
    return survey
