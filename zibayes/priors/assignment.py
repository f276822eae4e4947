"""Assign the argument `priors` to the coefficients and to the SDs of random effects."""

from collections.abc import Mapping, Sequence
from typing import Final, Literal, NamedTuple

from zibayes.exceptions import ZibayesError, first_few
from zibayes.priors.prior import Prior

FLAT = Prior("Flat")
NORMAL: Final = "normal"  # normal priors at the defaults' locations and scales, on columns as they stand

Choice = Prior | Literal["normal"]
Priors = Mapping[str, Prior | str | Mapping[str, Prior | str]] | str | None

_BY_WORD: dict[str, Choice] = {"flat": FLAT, NORMAL: NORMAL}


class Target(NamedTuple):
    """A coefficient or an SD, with the two names under which its part's priors can address it."""

    part: str
    name: str
    wider_name: str  # of a coefficient's term, or of all SDs of a grouping factor or a smooth


def is_for_an_sd(key: object) -> bool:
    """Say whether a key among a part's priors names the SDs of random effects, as "sd(site)" does."""
    return isinstance(key, str) and key.startswith("sd(") and key.endswith(")")


def names_part(key: object, part: str) -> bool:
    """Say whether a key of `priors` covers a part, as "main" covers "main[a]"."""
    return key in (part, part.partition("[")[0])


def _as_choice(value: object, where: str) -> Choice:
    """Return a stated prior, given as a `Prior`, "normal" or "flat", as a `Choice`. Refuse anything else."""
    if isinstance(value, str) and value in _BY_WORD:
        return _BY_WORD[value]
    if not isinstance(value, Prior):
        raise ZibayesError(f"{where} must be a zb.Prior(...), 'normal' or 'flat'; got {value!r}.")
    return value


def assign_priors(
    stated: Priors, coefficients: Sequence[Target], sds: Sequence[Target]
) -> list[Choice | None]:
    """Return the stated prior of each coefficient and then of each SD, or None for the default.

    A narrower name wins over a wider one. A prior for a whole part applies only to its coefficients.
    """
    targets = [*coefficients, *sds]
    if not isinstance(stated, Mapping):
        if stated is not None and not (isinstance(stated, str) and stated in _BY_WORD):
            raise ZibayesError(
                f"priors must be None, 'normal', 'flat' or a dict by part, as in {{'main': ...}}; got {stated!r}."
            )
        return [None if stated is None else _BY_WORD[stated]] * len(targets)
    assigned: list[Choice | None] = [None] * len(targets)
    for part in sorted(stated, key=lambda key: "[" in str(key)):  # "main" before "main[a]"
        members = {j: target for j, target in enumerate(targets) if names_part(part, target.part)}
        if not members:
            parts = first_few(dict.fromkeys(target.part for target in targets), 20)
            raise ZibayesError(f"priors names the part {part!r}, but this model's parts are {parts}.")
        fixed = [j for j in members if j < len(coefficients)]
        by_name: Mapping = given if isinstance(given := stated[part], Mapping) else {None: given}
        wider = {target.wider_name for target in members.values()}
        for key in sorted(by_name, key=lambda key: key not in wider):
            chosen = [j for j, target in members.items() if key in (target.name, target.wider_name)]
            chosen = fixed if key is None else chosen
            if not chosen and is_for_an_sd(key) and len(fixed) < len(members):
                known = first_few(dict.fromkeys(members[j].wider_name for j in members if j not in fixed), 20)
                raise ZibayesError(f"priors names {key!r} in {part!r}, but its SDs are {known}.")
            if not chosen:
                known = first_few(dict.fromkeys(members[j].name for j in fixed), 20)
                raise ZibayesError(f"priors names the term {key!r} of {part!r}, but its terms are {known}.")
            for j in chosen:
                assigned[j] = _as_choice(by_name[key], f"The prior for {part if j in fixed else key!r}")
    return assigned
