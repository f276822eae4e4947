"""Assign the argument `priors` to the coefficients and to the SDs and correlations of random effects."""

from collections.abc import Mapping, Sequence
from typing import Final, Literal, NamedTuple, NoReturn

from zibayes.exceptions import ZibayesError, first_few
from zibayes.priors.prior import Prior, is_horseshoe

FLAT = Prior("Flat")
NORMAL: Final = "normal"  # normal priors at the defaults' locations and scales, on columns as they stand
SLOPES = "slopes"  # the key for all of a part's coefficients but its intercept

Choice = Prior | Literal["normal"]
Priors = Mapping[str, Prior | str | Mapping[str, Prior | str]] | str | None

_OF_RANDOM = {
    "sd(": "SDs",
    "cor(": "correlations",
    "rho(": "autocorrelations",
    "range(": "ranges",
    "mixing(": "mixing shares",
}
_BY_WORD: dict[str, Choice] = {"flat": FLAT, NORMAL: NORMAL}


class Target(NamedTuple):
    """A coefficient, an SD or some correlations, with the two names under which its part's priors can address it."""

    part: str
    name: str
    wider_name: str  # of a coefficient's term, or of all SDs of a grouping factor or a smooth
    is_slope: bool = False


def is_for_random_effects(key: object) -> bool:
    """Say whether a key among a part's priors names SDs or correlations, as "sd(site)" and "cor(site)" do."""
    return isinstance(key, str) and key.startswith(tuple(_OF_RANDOM)) and key.endswith(")")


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


def _refuse_key(key: object, part: str, members: Sequence[Target], fixed: int) -> NoReturn:
    """Refuse a key that names nothing among a part's `members`, of which the first `fixed` are coefficients."""
    if not is_for_random_effects(key):
        known = first_few(dict.fromkeys(target.name for target in members[:fixed]), 20)
        of_slopes = f" The key {SLOPES!r} stands for all but the intercept." * (fixed > 1)
        raise ZibayesError(
            f"priors names the term {key!r} of {part!r}, but its terms are {known}.{of_slopes}"
        )
    what = _OF_RANDOM[start := str(key).partition("(")[0] + "("]
    names = dict.fromkeys(it.wider_name for it in members[fixed:] if it.wider_name.startswith(start))
    has = f"its {what} are {first_few(names, 20)}" if names else f"it has no {what} of random effects"
    raise ZibayesError(f"priors names {key!r} in {part!r}, but {has}.")


def _refuse_horseshoe(key: object, part: str) -> NoReturn:
    """Refuse a horseshoe that is not for a part's slopes as a whole."""
    got = (
        "for the whole part"
        if key is None
        else f"under {key!r}" + ", which is a column's name" * (key == SLOPES)
    )
    raise ZibayesError(
        f"A horseshoe shares one scale among a part's slopes, so it goes under the key {SLOPES!r}, as in "
        f"priors={{{part!r}: {{{SLOPES!r}: zb.Prior('Horseshoe')}}}}; got it {got}. To keep a slope out of it, "
        "give that slope a prior of its own."
    )


def assign_priors(
    stated: Priors, coefficients: Sequence[Target], random: Sequence[Target]
) -> list[Choice | None]:
    """Return the stated prior of each coefficient and then of each `random` target, or None for the default.

    A narrower name wins over a wider one. A prior for a whole part applies only to its coefficients.
    """
    targets = [*coefficients, *random]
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
            is_key = part == SLOPES or is_for_random_effects(part)
            hint = f" That key goes within a part, as in {{'main': {{{part!r}: ...}}}}." * is_key
            raise ZibayesError(f"priors names the part {part!r}, but this model's parts are {parts}.{hint}")
        fixed = [j for j in members if j < len(coefficients)]
        by_name: Mapping = given if isinstance(given := stated[part], Mapping) else {None: given}
        wider = {target.wider_name for target in members.values()}
        for key in sorted(by_name, key=lambda key: (key != SLOPES, key not in wider)):
            chosen = [j for j, target in members.items() if key in (target.name, target.wider_name)]
            if is_horseshoe(by_name[key]) and (key != SLOPES or chosen):
                _refuse_horseshoe(key, part)
            if key is None:
                chosen = fixed
            elif key == SLOPES and not chosen:  # a column of that name keeps it
                chosen = [j for j in fixed if members[j].is_slope]
                if not chosen and is_horseshoe(by_name[key]):
                    raise ZibayesError(
                        f"A horseshoe is for slopes, and {part!r} has no slopes. Give that part covariates."
                    )
            elif not chosen:
                _refuse_key(key, part, list(members.values()), len(fixed))
            for j in chosen:
                assigned[j] = _as_choice(by_name[key], f"The prior for {part if j in fixed else key!r}")
    return assigned
