"""The estimate against relabelled networks."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spillpanel.errors import SpillpanelError, check_choice, listed
from spillpanel.formula.evaluate import Evaluator
from spillpanel.linear.covariances.by_source import BySource
from spillpanel.linear.covariances.linked import Linked
from spillpanel.linear.neighbours import chosen_networks
from spillpanel.placebo.outcome import PlaceboTest
from spillpanel.placebo.refits import Placebo, carries_network, network_names
from spillpanel.results.base import Results


class PlaceboMethods(Results):
    """For panel families. Each of a result's ``_parts`` supplies a ``_refit``."""

    def placebo(
        self,
        network: Any,
        draws: int = 999,
        seed: Any = None,
        *,
        relabel: str = "both",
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
            The number of relabelled networks.
        seed : int, optional
            The draws for a seed do not depend on the number of workers.
        relabel : {"both", "sources"}
            The ends of the links that trade places. For links from another group, ``"sources"``
            leaves the targets in place, which allows for shocks that a source's targets share.
        n_jobs : int, optional
            The number of processes, or -1 for all cores. None follows ``joblib.parallel_config``.
        checkpoint : path, optional
            A file that keeps finished draws, and from which the same call resumes.
        progress : bool, optional
            By default, a bar appears once the draws have taken two seconds.

        Returns
        -------
        PlaceboTest

        Notes
        -----
        Draws keep the options of the fit, and skip its checks. The p-values leave out draws that
        could not be fitted. In a system, every equation with a tested coefficient is fitted again.

        Where fewer than five units share a history of clusters and absences, they trade by usual
        cluster and first and last period, or else by usual cluster. Units with no link trade places
        too. Ids with no data keep their places, also in the middle of a product.
        ``relabel="sources"`` is refused for links within one group.

        Examples
        --------
        >>> from spillpanel import simulate
        >>> result = simulate.spatial_factor_design().draw(seed=0).fit()
        >>> result.placebo("W", draws=19, seed=0).pvalue
        0.05
        """
        check_choice("relabel=", relabel, ["both", "sources"])
        specification = self._full_model()._specification
        parts = list(self._parts().values())
        names = network_names(specification, [part._full_model()._group for part in parts], network)
        refits = []
        residuals = {}
        allowed_for = {}
        tested = []
        for part in parts:
            model = part.model
            design = part._design()
            carriers = {
                column.name
                for column in design.regressors
                if carries_network(specification, model._group, column.term, names)
            }
            marked = [name in carriers for name in part._names]
            tested += marked
            if any(marked):
                refits.append(_EquationRefit(part._refit(), list(part._names), marked))
                residuals[model._group] = np.full(len(design.panel), np.nan)
                residuals[model._group][design.rows] = part._level_residuals()
                allowed_for[model._group] = _allowed_for(part)
        if not refits:
            raise SpillpanelError(
                f"No estimated coefficient uses {listed(names)}: it appears only in instruments "
                "or dropped terms. Name a network that a regressor uses."
            )
        at = np.flatnonzero(tested)
        terms = [self._names[position] for position in at]
        placebo = Placebo(
            specification, names, terms, _Refit(refits), residuals, allowed_for, relabel
        )
        options = {"seed": seed, "n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
        return placebo.run(self._params[at], self._cov[np.ix_(at, at)], draws, **options)


def _allowed_for(part: Any) -> list[str]:
    """The networks that a fit's covariance follows. In a draw it follows them as relabelled."""
    covariance = part._options.errors.covariance("cluster")
    if isinstance(covariance, Linked):
        return list(chosen_networks(part._sample(), covariance.cov_network))
    if isinstance(covariance, BySource):
        return [covariance.network(part._sample()).name]
    return []


@dataclass(frozen=True)
class _EquationRefit:
    """``fit`` gives all names, estimates and their covariance, and must pickle."""

    fit: Callable[[Evaluator], tuple[list[str], np.ndarray, np.ndarray]]
    names: list[str]
    tested: list[bool]

    def __call__(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        names, params, cov = self.fit(evaluator)
        differing = set(names) ^ set(self.names)
        if differing:
            raise SpillpanelError(
                f"The relabelled network changes whether {listed(sorted(differing))} can be "
                "estimated."
            )
        return params[self.tested], cov[np.ix_(self.tested, self.tested)]


@dataclass(frozen=True)
class _Refit:
    equations: list[_EquationRefit]

    def __call__(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        params, covs = zip(*(refit(evaluator) for refit in self.equations), strict=True)
        return np.concatenate(params), covs[0] if len(covs) == 1 else block_diag(*covs)
