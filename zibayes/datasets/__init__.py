"""Data that come with zibayes."""

from importlib import resources

import pandas as pd

from zibayes.arguments import check_choice, checks_keywords

__all__ = ["load"]

_SERVICES = ["visits", "nvisits", "ovisits", "novisits", "emergency", "hospital"]


def _read(name: str) -> pd.DataFrame:
    """Read a CSV file that is installed with the package."""
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def _nmes() -> pd.DataFrame:
    """Return the National Medical Expenditure Survey data with a row for each person."""
    return _read("nmes.csv").assign(office_visits=lambda people: people["visits"] + people["nvisits"])


def _nmes_services() -> pd.DataFrame:
    """Return the National Medical Expenditure Survey data with a row for each person and service."""
    people = _read("nmes.csv")
    table = people.drop(columns=_SERVICES).loc[people.index.repeat(len(_SERVICES))]
    table.insert(0, "person", table.index + 1)
    table.insert(1, "service", pd.Categorical(_SERVICES * len(people), categories=_SERVICES))
    table.insert(2, "used", (people[_SERVICES] > 0).to_numpy("int64").ravel())
    return table.reset_index(drop=True)


def _salamanders() -> pd.DataFrame:
    """Return the salamander counts, with the reference levels that published fits use."""
    counts = _read("salamanders.csv")
    return counts.astype({name: pd.CategoricalDtype(counts[name].unique()) for name in ("mined", "spp")})


_LOADERS = {"nmes": _nmes, "nmes_services": _nmes_services, "salamanders": _salamanders}


@checks_keywords
def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Two come from the US National Medical Expenditure Survey of 1987-88: 4,406 people aged 66 and over,
    as prepared by Deb and Trivedi (1997) and distributed in the R package AER (Kleiber and Zeileis). The
    salamanders were counted by Price, Muncy, Bonner, Drayer and Barton (2016), who deposited them in Dryad
    under CC0; this is the table of the R package glmmTMB.

    Parameters
    ----------
    name : {"nmes", "nmes_services", "salamanders"}
        ``"nmes"`` has a row for each person, with AER's columns and ``office_visits = visits + nvisits``.
        ``age`` is in decades and ``income`` in units of 10,000 dollars. ``"nmes_services"`` has a row for
        each ``person`` and ``service``, where ``used`` is 1 for any use. ``"salamanders"`` has the ``count``
        of each of 7 species and life stages (``spp``) at 4 visits (``sample``) to 23 streams (``site``), some
        ``mined`` for coal. ``cover``, ``DOP`` (days since rain), ``Wtemp`` (water temperature) and ``DOY``
        (day of the year) are scaled.

    Returns
    -------
    pandas.DataFrame
    """
    check_choice("name", name, _LOADERS)
    return _LOADERS[name]()
