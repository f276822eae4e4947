"""Open a saved fit."""

import os
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from zibayes.context import quietly
from zibayes.exceptions import ZibayesError
from zibayes.inference.priors import NORMAL, Choice
from zibayes.models.base import Model
from zibayes.models.catalogue import MODELS
from zibayes.results import archive
from zibayes.results.bootstrap import BootstrapFit
from zibayes.results.equations import EquationFit
from zibayes.results.fit import Fit
from zibayes.results.posterior import PosteriorFit
from zibayes.results.storage import read_bytes
from zibayes.results.wald import LikelihoodFit

_OTHER_DESIGN = "Its formulas no longer give the design matrix that it was fitted to."
_KINDS: dict[str, type[Fit]] = {
    "mle": LikelihoodFit,
    "map": LikelihoodFit,
    "posterior": PosteriorFit,
    "ipw": EquationFit,
    "gee": EquationFit,
    "bootstrap": BootstrapFit,
}


def _restore(model: Any, state: dict[str, Any]) -> Fit:
    if "original" in state:
        state = state | {"original": _restore(model, state["original"])}
    kind = _KINDS[state["method"]]
    structure, own = kind._restored(model, state)
    return kind(model, structure, state["method"], state["converged"], state["warnings"], **own)


def _by_part(priors: Iterable[tuple[str, str, Choice]]) -> dict[str, dict[str, Choice]]:
    nested: dict[str, dict[str, Choice]] = {}
    for part, term, prior in priors:
        nested.setdefault(part, {})[term] = prior
    return nested


def _model(record: dict[str, Any]) -> Model:
    """The model, with the priors that it had when it was saved."""
    build = partial(MODELS[record["model"]], data=archive.unpack_frame(record["data"]), **record["arguments"])
    if record["format"] > 1:
        try:
            return build(priors=_by_part(record["priors"]))
        except ZibayesError:
            build()  # raises, unless the fault is that the priors' terms are no longer the model's
            raise ZibayesError(_OTHER_DESIGN) from None
    # Format 1 holds only the priors that were stated. The defaults that filled the rest are now "normal".
    if record["arguments"]["priors"] is None:
        return build(priors=NORMAL)
    structure = build()._structure
    stated = zip(structure.names, structure.stated_priors, strict=True)
    return build(priors=_by_part((part, term, prior or NORMAL) for (part, term), prior in stated))


def _rebuild(record: dict[str, Any]) -> Fit:
    with quietly():
        model = _model(record)
    fit = _restore(model, record["fit"])
    structure = fit._structure
    terms = structure.aliases if record["format"] == 1 else [term for _, term in structure.names]
    names = [[part, term] for (part, _), term in zip(structure.names, terms, strict=True)]
    same_names = names == record["coefficients"]
    if not same_names or not np.allclose(
        archive.fingerprint(structure.sample.rows), record["design"], rtol=1e-8, atol=0
    ):
        raise ZibayesError(_OTHER_DESIGN)
    fit.summary()  # any array of the wrong shape fails here, and not later
    return fit


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that ``fit.save`` wrote, in this or any earlier version. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        With its model and data, so it can do all that it could before.
    """
    content = read_bytes(path)
    try:
        return _rebuild(archive.unpack(content))
    except ZibayesError as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ZibayesError(f"Cannot load {os.fspath(path)}. It is damaged ({error!r}).") from None
