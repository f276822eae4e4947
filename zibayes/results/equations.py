"""Fits that solve estimating equations instead of maximising the likelihood."""

from functools import cached_property
from typing import Any

import numpy as np

from zibayes.exceptions import raise_doubts
from zibayes.inference.bootstrap import Resampler, warm_start
from zibayes.results.wald import WaldFit

_WORDS = {"gee": "by generalised estimating equations", "ipw": "by inverse-probability weighting"}


class EquationFit(WaldFit):
    """A fit by GEE or by inverse-probability weighting, with a sandwich covariance and no log-likelihood."""

    _options: dict[str, Any]  # the arguments of `gee` or `ipw`
    _facts: list[str]

    @classmethod
    def _of(cls, model: Any, method: str, **options: Any) -> "EquationFit":
        structure, estimator = model._estimator(method, **options)
        found, facts = estimator.estimate()
        own = {"_gaussian": found.gaussian, "_options": options, "_facts": facts, "_estimator": estimator}
        return cls(model, structure, method, found.converged, raise_doubts(found.doubts), **own)

    @cached_property
    def _estimator(self) -> Any:
        return self.model._estimator(self.method, **self._options)[1]

    @property
    def _row_weights(self) -> np.ndarray:
        return self._estimator.row_weights

    def _resampler(self) -> Resampler:
        return self._estimator.resampler(warm_start(self._structure.problem, self._gaussian))

    def _description(self) -> tuple[str, list[str]]:
        selection = [f"selection: {self._options['selection']}"] if "selection" in self._options else []
        return _WORDS[self.method], [*selection, *self._facts]

    @property
    def _has_joint_law(self) -> bool:
        return self.method != "gee"
