"""Fits that solve estimating equations instead of maximising the likelihood."""

from typing import Any

import numpy as np

from zibayes.design.formula import parse_terms
from zibayes.exceptions import raise_doubts
from zibayes.inference.bootstrap import Resampler
from zibayes.inference.gee import Equations
from zibayes.inference.ipw import Weighting
from zibayes.results.structure import Structure
from zibayes.results.wald import WaldFit

_WORDS = {"gee": "by generalised estimating equations", "ipw": "by inverse-probability weighting"}


class EquationFit(WaldFit):
    """A fit by GEE or by inverse-probability weighting, with a sandwich covariance and no log-likelihood."""

    _options: dict[str, Any]  # the arguments of `gee` or `ipw`
    _facts: list[str]
    _estimator: Equations | Weighting

    @classmethod
    def _of(cls, model: Any, method: str, **options: Any) -> "EquationFit":
        structure, estimator = model._estimator(method, **options)
        found, facts = estimator.estimate()
        own = {"_gaussian": found.gaussian, "_options": options, "_facts": facts, "_estimator": estimator}
        return cls(model, structure, method, found.converged, raise_doubts(found.doubts), **own)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"options": self._options, "facts": self._facts}

    @classmethod
    def _restored(cls, model: Any, state: dict[str, Any]) -> tuple[Structure, dict[str, Any]]:
        structure, estimator = model._estimator(state["method"], **state["options"])
        own = {"_options": state["options"], "_facts": state["facts"], "_estimator": estimator}
        return structure, cls._restored_law(structure, state) | own

    @property
    def _further_columns(self) -> list[str]:
        if self.method == "ipw":
            return parse_terms(
                self._options["selection"], self._structure.design.source.columns, "selection"
            ).columns
        return [self._options["occasion"]] if self._options["occasion"] else []

    @property
    def _row_weights(self) -> np.ndarray:
        return self._estimator.row_weights

    def _resampler(self) -> Resampler:
        return self._estimator.resampler(self._gaussian)

    def _description(self) -> tuple[str, list[str]]:
        selection = [f"selection: {self._options['selection']}"] if "selection" in self._options else []
        return _WORDS[self.method], [*selection, *self._facts]
