"""Assign the argument `priors` to the coefficients."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Final, Literal

from zibayes.exceptions import ZibayesError, first_few
from zibayes.numerics.coordinates import Name
from zibayes.priors.prior import Prior

FLAT = Prior("Flat")
NORMAL: Final = "normal"  # normal priors at the defaults' locations and scales, on columns as they stand

Choice = Prior | Literal["normal"]
Priors = Mapping[str, Prior | str | Mapping[str, Prior | str]] | str | None

_BY_WORD: dict[str, Choice] = {"flat": FLAT, NORMAL: NORMAL}


def is_for_an_sd(key: object) -> bool:
    """Say whether a key among a part's priors names the SDs of random effects, as "sd(site)" does."""
    return isinstance(key, str) and key.startswith("sd(") and key.endswith(")")


def names_part(key: object, part: str) -> bool:
    """Say whether a key of `priors` covers a part, as "main" covers "main[a]"."""
    return key in (part, part.partition("[")[0])


def widest_first(keys: Iterable[str]) -> list[str]:
    """Sort the keys of `priors`, so that one for a single category comes after one for all categories."""
    return sorted(keys, key=lambda key: "[" in str(key))


def as_choice(value: object, where: str) -> Choice:
    """Check a stated prior, and turn the word "flat" into a `Prior`."""
    if isinstance(value, str) and value in _BY_WORD:
        return _BY_WORD[value]
    if not isinstance(value, Prior):
        raise ZibayesError(f"{where} must be a zb.Prior(...), 'normal' or 'flat'; got {value!r}.")
    return value


def assign_priors(
    stated: Priors,
    names: Sequence[Name],
    term_of: Sequence[str],
    with_sds: Collection[str] = (),
) -> list[Choice | None]:
    """Return each coefficient's stated prior, or None for the default. A narrower name wins over a wider one.

    In the parts `with_sds`, keys that name the SDs of random effects are skipped.
    """
    if not isinstance(stated, Mapping):
        if stated is not None and not (isinstance(stated, str) and stated in _BY_WORD):
            raise ZibayesError(
                f"priors must be None, 'normal', 'flat' or a dict by part, as in {{'main': ...}}; got {stated!r}."
            )
        return [None if stated is None else _BY_WORD[stated]] * len(names)
    assigned: list[Choice | None] = [None] * len(names)
    for part in widest_first(stated):
        members = [j for j, (name, _) in enumerate(names) if names_part(part, name)]
        has_sds = any(names_part(part, name) for name in with_sds)
        if not members and not has_sds:
            parts = first_few(dict.fromkeys(name for name, _ in names), 20)
            raise ZibayesError(f"priors names the part {part!r}, but this model's parts are {parts}.")
        given = stated[part]
        by_term: dict[str | None, object] = (
            dict(given.items()) if isinstance(given, Mapping) else {None: given}
        )
        for term in sorted(by_term, key=lambda key: key not in term_of):
            chosen = [j for j in members if term in (None, names[j][1], term_of[j])]
            if not chosen and not (has_sds and is_for_an_sd(term)):
                terms = first_few(dict.fromkeys(names[j][1] for j in members), 20)
                raise ZibayesError(f"priors names the term {term!r} of {part!r}, but its terms are {terms}.")
            for j in chosen:
                assigned[j] = as_choice(by_term[term], f"The prior for {part!r}")
    return assigned
