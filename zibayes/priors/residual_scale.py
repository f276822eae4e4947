"""The scale of the default priors, on which neither a covariate's units and origin nor a factor's coding matter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.numerics.coordinates import Coordinates
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.assignment import Choice
from zibayes.priors.balanced_scale import BalancedScale, Kind
from zibayes.priors.horseshoe import is_two_valued
from zibayes.priors.prior import Prior, student_form

# For each linear predictor that has a formula: a function from whether it has a constant to that formula's scale.
ScaleOf = Mapping[int, Callable[[bool], BalancedScale]]


@dataclass(frozen=True, eq=False)
class Standardised:
    """The scale of priors per SD: prior j is for `from_data[j] @ coefficients + shift[j]`."""

    from_data: Array
    shift: Array
    kinds: list[Kind]
    groups: Array  # equal for the contrasts that share one spherical prior


def _implied_intercepts(columns: Array, constant_fit: Array) -> Array:
    """Mark the columns that add up to 1 in every row, given the coefficients of 1 regressed on all columns."""
    chosen = np.abs(constant_fit - 1) < 1e-5
    return chosen & np.allclose(columns[chosen].sum(axis=0), 1)


def _can_be_spherical(choice: Choice | None) -> bool:
    """Say whether contrasts can share one rotation-invariant prior: the default, or a per-SD normal/t at 0."""
    form = student_form(choice) if isinstance(choice, Prior) and choice.per_sd else None
    return choice is None or (form is not None and form[0] == 0)


def _separate_terms(
    scale: BalancedScale, stated: Sequence[Choice | None], intercepts: Array
) -> Iterator[tuple[Array, bool]]:
    """Yield (indices, are intercepts) for each term whose coefficients get separate priors and not a joint one."""
    is_one_factor = any(np.array_equal(members, intercepts) for members in scale.factor_terms)
    if len(intercepts) and not (is_one_factor and all(stated[j] is None for j in intercepts)):
        yield intercepts, True
    for members in scale.factor_terms:
        first, *others = {stated[j] for j in members}
        if not np.isin(members, intercepts).any() and (others or not _can_be_spherical(first)):
            yield members, False


class ResidualScale:
    """The scale of a model's default priors. It knows the intercepts at once, and computes the rest on demand."""

    def __init__(
        self, rows: Rows, internal: Rows, scales: Coordinates, scale_of: ScaleOf, shrunk: Array
    ) -> None:
        """Find the intercepts, given the same rows on the data's scale and on the internal one.

        A predictor with `shrunk` slopes has no balanced design, since they may be collinear. Its columns stand as coded.
        """
        self._columns, self._as_coded = rows.columns, set(rows.predictor[shrunk].tolist())
        self.coordinates, self.slices, self.scale_of = scales, rows.slices, scale_of
        self.is_intercept = scales.is_intercept.copy()  # in `0 + g + x`, each level of g is an intercept
        self.mean_offset = scales.mean_offset.copy()  # the part of the offset's mean that each takes up
        share = rows.row_shares
        for k in set(range(len(rows.slices))) - self._as_coded:
            slopes = np.flatnonzero((rows.predictor == k) & ~scales.is_intercept)
            means = internal.columns[slopes] @ share
            if means @ means > 0.99:  # the columns were not centred, and a constant lies among them
                fit = scales.data_from_internal[np.ix_(slopes, slopes)] @ means
                self.is_intercept[slopes] = _implied_intercepts(rows.columns[slopes], fit)
                self.mean_offset[slopes] = self.is_intercept[slopes] * (rows.offset(k) @ share)

    def standardised(self, stated: Sequence[Choice | None]) -> Standardised:
        """Return the combination of coefficients that each prior per SD applies to.

        A term with a factor gets a spherical prior, unless its stated priors differ between its levels.
        """
        from_data, groups = self.coordinates.standard_from_data.copy(), np.arange(len(stated))
        kinds: list[Kind] = ["intercept" if flag else "slope" for flag in self.is_intercept]
        for k, run in enumerate(self.slices):
            slopes = np.flatnonzero(~self.coordinates.is_intercept[run])
            if k in self._as_coded:
                for j in run.start + slopes[is_two_valued(self._columns[run][slopes])]:
                    kinds[j] = "contrast"
            if k in self._as_coded or not len(slopes):
                continue
            scale = self.scale_of[k](bool(self.is_intercept[run].any()))
            # An ordinal model's `main` lacks its formula's first column, the intercept.
            missing = len(scale.rows) - (run.stop - run.start)
            rows, component = scale.rows.copy(), scale.component.copy()
            column_kinds = np.array(scale.kinds, object)
            implied = missing + slopes[self.is_intercept[run][slopes]]
            for members, are_intercepts in _separate_terms(scale, [*[None] * missing, *stated[run]], implied):
                separate, sds = scale.separately(members)
                rows[members] = separate if are_intercepts else separate / sds[:, None]
                highest = "interaction" if "interaction" in column_kinds[members] else "contrast"
                column_kinds[members] = "intercept" if are_intercepts else highest
                component[members] = -1 - members
            places, columns = run.start + slopes, missing + slopes
            from_data[np.ix_(places, places)] = rows[np.ix_(columns, columns)]
            first: dict[int, int] = {}
            for j, column in zip(places.tolist(), columns, strict=True):
                kinds[j], groups[j] = column_kinds[column], first.setdefault(component[column], j)
        return Standardised(from_data, self.mean_offset * (np.array(kinds) == "intercept"), kinds, groups)
