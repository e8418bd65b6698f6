"""The estimate against relabelled networks."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.models.spatial_factor.equation import Equation
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.results.base import Results
from spillpanel.results.placebo import Placebo, carries_network, network_names
from spillpanel.results.placebo_outcome import PlaceboTest


class PlaceboMethods(Results):
    _options: dict[str, Any]

    def placebo(
        self,
        network: Any,
        draws: int = 999,
        seed: Any = None,
        *,
        n_jobs: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> PlaceboTest:
        """Fit again on random relabellings of a network, and compare the network's coefficients.

        In each draw, units trade places in the network and keep their own data. The instruments
        follow the relabelled network, and the factors are counted anew.

        Parameters
        ----------
        network : str, Network or list
            As named in the formula. The networks of a list are relabelled together.
        draws : int
        seed, n_jobs, checkpoint, progress
            As in `NetworkPanelResults.placebo`.

        Examples
        --------
        >>> from spillpanel import simulate
        >>> result = simulate.spatial_factor_design().draw(seed=0).fit()
        >>> result.placebo("W", draws=19, seed=0).pvalue
        0.05
        """
        model = self._full_model()
        specification, equation = model._specification, model._equation
        names = network_names(specification, [ONLY_GROUP], network)
        terms = [
            column.name
            for column in equation.design.regressors
            if column.name in self._names
            and carries_network(specification, ONLY_GROUP, column.term, names)
        ]
        if not terms:
            raise SpillpanelError(
                f"No estimated coefficient uses {listed(names)}: it appears only in instruments "
                "or dropped terms. Name a network that a regressor uses."
            )
        at = [self._names.index(term) for term in terms]
        refit = _Refit(model._time_effects, self._options, list(self._names), at)
        placebo = Placebo(specification, names, terms, refit, {ONLY_GROUP: self._row_residuals()})
        options = {"seed": seed, "n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
        return placebo.run(self._params[at], self._cov[np.ix_(at, at)], draws, **options)

    def _row_residuals(self) -> np.ndarray:
        """A residual for each of the panel's sorted rows, or NaN."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Refit:
    time_effects: bool
    options: dict[str, Any]
    names: list[str]
    tested: list[int]

    def __call__(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        fit = Fit(Equation(evaluator, self.time_effects), FitOptions(**self.options))
        differing = set(fit.sample.names) ^ set(self.names)
        if differing:
            raise SpillpanelError(
                f"The relabelled network changes whether {listed(sorted(differing))} can be "
                "estimated."
            )
        return fit.params[self.tested], fit.cov[np.ix_(self.tested, self.tested)]
