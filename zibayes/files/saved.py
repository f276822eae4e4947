"""Open a saved fit."""

import os
from typing import Any

import numpy as np

from zibayes.context import quietly
from zibayes.exceptions import ZibayesError
from zibayes.models.catalogue import MODELS
from zibayes.results import archive
from zibayes.results.bootstrap import BootstrapFit
from zibayes.results.equations import EquationFit
from zibayes.results.fit import Fit
from zibayes.results.posterior import PosteriorFit
from zibayes.results.storage import read_bytes
from zibayes.results.wald import LikelihoodFit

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


def _rebuild(record: dict[str, Any]) -> Fit:
    with quietly():
        model = MODELS[record["model"]](data=archive.unpack_frame(record["data"]), **record["arguments"])
    fit = _restore(model, record["fit"])
    structure = fit._structure
    same_names = [list(name) for name in structure.names] == record["coefficients"]
    if not same_names or not np.allclose(
        archive.fingerprint(structure.sample.rows), record["design"], rtol=1e-8, atol=0
    ):
        raise ZibayesError("Its formulas no longer give the design matrix that it was fitted to.")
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
