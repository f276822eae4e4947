"""The options with which a user settles what is ambiguous in a file."""

import codecs
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

from zibayes.arguments import check_choice, check_count
from zibayes.exceptions import ZibayesError, first_few

Code = str | float
Codes = Code | Collection[Code]
Missing = Codes | Mapping[str, Codes]


@dataclass(frozen=True)
class Options:
    """The checked keywords of `read_table`."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Missing | None = None
    skip_rows: int | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        given = self.separator
        if given is not None and (not isinstance(given, str) or len(given) != 1 or given in '"\r\n\0'):
            raise ZibayesError(f"separator must be one character, and no quote or line end; got {given!r}.")
        if self.encoding is not None:
            try:
                b"x".decode(codecs.lookup(self.encoding).name, errors="ignore")
            except (LookupError, TypeError, ValueError):
                raise ZibayesError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252'; got {self.encoding!r}."
                ) from None
        if self.skip_rows is not None:
            check_count("skip_rows", self.skip_rows, least=0)
        if not isinstance(self.day_first, bool | None):
            raise ZibayesError(f"day_first must be True or False; got {self.day_first!r}.")
        for name in self.missing if isinstance(self.missing, Mapping) else [""]:
            self.codes_for(name)

    def codes_for(self, column: str) -> list[Code]:
        """Return the user's codes for missing in a column, and refuse any that is not text or a number."""
        if self.missing is None:
            return []
        codes = self.missing.get(column, ()) if isinstance(self.missing, Mapping) else self.missing
        listed = list(codes) if isinstance(codes, Collection) and not isinstance(codes, str) else [codes]
        if not all(isinstance(code, str | Real) for code in listed):
            raise ZibayesError(
                f"missing must be codes such as [-999, 'refused'], or a dict of them by column; got {codes!r}."
            )
        return listed

    def check_columns(self, names: Collection[str]) -> None:
        """Refuse codes for a column that the table lacks."""
        named = self.missing if isinstance(self.missing, Mapping) else {}
        if unknown := [name for name in named if name not in names]:
            raise ZibayesError(
                f"missing names {first_few(unknown)}, but the columns are {first_few(names, 12)}."
            )
