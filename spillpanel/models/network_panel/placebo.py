"""The estimate against relabelled networks."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.evaluate import Evaluator
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.results.base import Results
from spillpanel.results.placebo import Placebo, carries_network, network_names
from spillpanel.results.placebo_outcome import PlaceboTest


class PlaceboMethods(Results):
    """Shared by the results of one equation and of a system."""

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

        In each draw, the units of a cluster trade places in the network and keep their own data.

        Parameters
        ----------
        network : str, Network or list
            As named in the formula. The networks of a list are relabelled together.
        draws : int
        seed : int, optional
            The draws for a seed do not depend on the number of workers.
        n_jobs : int, optional
            The number of processes, or -1 for all cores. None follows ``joblib.parallel_config``.
        checkpoint : path, optional
            A file that keeps finished draws, and from which the same call resumes.
        progress : bool, optional
            By default, a bar appears once the draws have taken two seconds.
        """
        specification = self._full_model()._specification
        parts = list(getattr(self, "equations", {"": self}).values())
        names = network_names(specification, [part._full_model()._group for part in parts], network)
        refits, residuals, tested = [], {}, []
        for part in parts:
            model = part.model
            marked = [
                carries_network(specification, model._group, column.term, names)
                for column in model._equation.columns
            ]
            tested += marked
            if any(marked):
                settings = model._group, model._time_effects, part._options, model.exog_names
                refits.append(_EquationRefit(*settings, marked))
                residuals[model._group] = _sorted_residuals(part)
        if not refits:
            raise SpillpanelError(
                f"No estimated coefficient uses {listed(names)}: it appears only in instruments "
                "or dropped terms. Name a network that a regressor uses."
            )
        at = np.flatnonzero(tested)
        terms = [self._names[position] for position in at]
        placebo = Placebo(specification, names, terms, _Refit(refits), residuals)
        options = {"seed": seed, "n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
        return placebo.run(self._params[at], self._cov[np.ix_(at, at)], draws, **options)


@dataclass(frozen=True)
class _EquationRefit:
    group: str
    time_effects: bool
    options: dict[str, Any]
    names: list[str]
    tested: list[bool]

    def __call__(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        equation = Equation(evaluator, self.group, self.time_effects)
        differing = {column.name for column in equation.columns} ^ set(self.names)
        if differing:
            raise SpillpanelError(
                f"The relabelled network changes whether {listed(sorted(differing))} can be "
                "estimated."
            )
        fit = Fit(equation, replace(FitOptions(**self.options), diagnostics=False))
        cov = fit.covariance()[0]
        return fit.estimate.params[self.tested], cov[np.ix_(self.tested, self.tested)]


@dataclass(frozen=True)
class _Refit:
    equations: list[_EquationRefit]

    def __call__(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        params, covs = zip(*(refit(evaluator) for refit in self.equations), strict=True)
        return np.concatenate(params), covs[0] if len(covs) == 1 else block_diag(*covs)


def _sorted_residuals(result: Any) -> np.ndarray:
    used = result.in_sample.to_numpy()
    residuals = np.full(len(used), np.nan)
    residuals[used] = result.resid.to_numpy()
    return residuals.take(result.model._equation.panel._rows.order)
