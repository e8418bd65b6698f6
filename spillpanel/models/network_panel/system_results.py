"""A fitted `SpilloverSystem`."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.errors import SpillpanelError, unknown
from spillpanel.formula.restrictions import find_name
from spillpanel.linear.neighbours import formula_networks
from spillpanel.linear.sensitivity import Sensitivity
from spillpanel.models.network_panel.direction import DirectionTest, read_direction, step_down
from spillpanel.models.network_panel.equations_results import EquationsResults
from spillpanel.models.network_panel.results import NetworkPanelResults
from spillpanel.report.layout import Layout
from spillpanel.results.hypothesis import HypothesisTest


class SpilloverSystemResults(EquationsResults):
    """The estimates of a `SpilloverSystem`. ``result[group]`` is one equation's result.

    The system's own ``params`` are named ``group.term``. Tests across equations take the
    equations' errors to be independent.

    Examples
    --------
    >>> import spillpanel as spp
    >>> flights = spp.datasets.load("flights")
    >>> panels = {name + "s": spp.Panel(rows, "unit", "month")
    ...           for name, rows in flights.data.groupby("group")}
    >>> own = " + lag(arr_delay) + hour + cluster_time(cluster)"
    >>> result = spp.SpilloverSystem.from_formulas(
    ...     {"planes": "arr_delay ~ netlag(airports.arr_delay, serves)" + own,
    ...      "airports": "arr_delay ~ netlag(planes.arr_delay, hosts)" + own},
    ...     panels, flights.networks).fit()
    >>> result.direction_test().verdict
    'planes <-> airports at 5%'
    """

    _equations: dict[str, NetworkPanelResults]
    _groups: list[str]
    _directions: dict[tuple[str, str], list[str]]

    def __init__(self, model: Any, equations: dict[str, NetworkPanelResults]) -> None:
        parts = equations.values()
        names = [f"{group}.{name}" for group, part in equations.items() for name in part._names]
        super().__init__(
            model,
            np.concatenate([part._params for part in parts]),
            block_diag(*(part._cov for part in parts)),
            np.concatenate([part._df for part in parts]),
            sum(part.nobs for part in parts),
            ", ".join(dict.fromkeys(part.cov_type for part in parts)),
            [f"{group}: {doubt}" for group, part in equations.items() for doubt in part.warnings],
        )
        specification = model._specification
        directions = {
            (source, target): [
                column.name
                for column in equations[target]._sample().columns
                if specification.carries_outcome(target, column.term, source)
            ]
            for source in equations
            for target in equations
            if source != target
        }
        groups = list(dict.fromkeys([*equations, *specification.panels]))
        self._set(_names=tuple(names), _equations=equations, _groups=groups, _directions=directions)

    @property
    def equations(self) -> dict[str, NetworkPanelResults]:
        """Each group's result."""
        return dict(self._equations)

    @property
    def n_error_clusters(self) -> int:
        """The clusters of the errors, in the equation that has fewest."""
        return min(part.n_error_clusters for part in self._equations.values())

    @property
    def checks(self) -> pd.DataFrame:
        """Each equation's checks, by group: ``statistic``, ``pvalue`` and ``flagged``."""
        return pd.concat(
            {group: part.checks for group, part in self._equations.items()}, names=["group"]
        )

    @property
    def unmatched_ids(self) -> pd.DataFrame:
        """Each equation's ids that a network and the data do not share, with its ``group``."""
        parts = [part.unmatched_ids.assign(group=group) for group, part in self._equations.items()]
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    def sensitivity(
        self, term: str, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Sensitivity:
        """Refit one coefficient's equation under each covariance and estimator that applies.

        Parameters
        ----------
        term : str
            The coefficient's name, as ``group.term``.
        n_jobs, progress : optional
            As in `NetworkPanelResults.sensitivity`.

        Returns
        -------
        Sensitivity
        """
        places = [(part, name) for part in self._equations.values() for name in part._names]
        part, name = places[find_name(term, self._names)]
        return part.sensitivity(name, n_jobs=n_jobs, progress=progress)

    def moran_test(self, network: str | None = None) -> HypothesisTest:
        """Moran's I of the residuals of the equation whose units a network reaches.

        For links from another group, units are tied by the sources that they share.

        Parameters
        ----------
        network : str, optional
            The network's name. Needed if the formulas have several.

        Returns
        -------
        HypothesisTest
        """
        reached = [
            (part, name)
            for part in self._parts().values()
            for name in formula_networks(part._sample())
            if network in (None, name)
        ]
        if len(reached) != 1:
            raise SpillpanelError(
                "Name a network that one equation uses, or choose the equation, as in "
                "result[group].moran_test(network)."
            )
        return reached[0][0].moran_test(reached[0][1])

    def __getitem__(self, group: str) -> NetworkPanelResults:
        if group not in self._equations:
            raise unknown("equation", group, self._equations)
        return self._equations[group]

    def __iter__(self) -> Iterator[str]:
        return iter(self._equations)

    def __len__(self) -> int:
        return len(self._equations)

    def direction_test(
        self,
        alpha: float = 0.05,
        terms: Mapping[Any, str | Sequence[str]] | None = None,
        method: str | None = None,
    ) -> DirectionTest:
        """Test which groups spill over onto which, at family-wise error ``alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance of finding any direction that is not there.
        terms : dict, optional
            A direction, as ``"banks -> sectors"`` or ``("banks", "sectors")``, and the terms of
            the target's equation that carry it. Directions left out use the terms that hold the
            source's outcome; an empty list removes one.
        method : {None, "sidak", "holm"}
            Sidak's levels need independent tests; Holm's hold under any dependence. None picks
            Sidak's unless two directions enter one equation.

        Returns
        -------
        DirectionTest
        """
        directions = dict(self._directions)
        if terms is not None and not isinstance(terms, Mapping):
            raise SpillpanelError("Give terms= as a dict, such as {'banks -> sectors': ['term']}.")
        for key, names in (terms or {}).items():
            source, target = read_direction(key, self._groups)
            directions[source, target] = [names] if isinstance(names, str) else list(names)
        tests = {}
        for (source, target), names in directions.items():
            if names:
                known = self[target]._names
                selection = np.eye(len(known))[[find_name(name, known) for name in names]]
                tests[source, target] = self[target].wald_test(selection)
        if not tests:
            raise SpillpanelError(
                "No equation has a term with another equation's outcome, so there is no direction "
                "to test. Name the terms, as in terms={'banks -> sectors': ['term']}."
            )
        return step_down(tests, alpha, method, self._groups)

    def remove_data(self) -> SpilloverSystemResults:
        """Drop everything that has the size of the data, from every equation, in place.

        Returns
        -------
        SpilloverSystemResults
            This result.
        """
        for equation in self._equations.values():
            equation.remove_data()
        return super().remove_data()

    def _without_data(self) -> SpilloverSystemResults:
        light = copy.copy(self)
        light._set(_equations={group: copy.copy(part) for group, part in self._equations.items()})
        return light.remove_data()

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        parts = [equation._summary_parts(alpha) for equation in self._equations.values()]
        remarks = dict.fromkeys(remark for part in parts for remark in part[1])
        return [layout for part in parts for layout in part[0]], list(remarks)

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        equations: dict[str, FittedEquation] = {}
        start = 0
        for part in self._equations.values():
            equations |= part._fitted_equations(start)
            start += len(part._names)
        return equations

    def _references(self) -> list[str]:
        return [key for part in self._equations.values() for key in part._references()]

    def _parts(self) -> dict[str, Any]:
        return self._equations

    def _terms(self) -> dict[str, list[str]]:
        return {
            f"{group}.{term}": [f"{group}.{name}" for name in names]
            for group, part in self._equations.items()
            for term, names in part._terms().items()
        }

    def _caveats(self) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for group, part in self._equations.items():
            for caveat, marks in part._caveats().items():
                hit = np.isin(
                    self._names, [f"{group}.{term}" for term in np.array(part._names)[marks]]
                )
                found[caveat] = found.get(caveat, False) | hit
        return found

    def _joined(self, parts: Mapping[str, pd.Series], names: list[str]) -> pd.Series:
        filled = {group: part for group, part in parts.items() if len(part)} or parts
        if len({part.index.nlevels for part in filled.values()}) > 1:
            filled = {g: part.set_axis(part.index.to_flat_index()) for g, part in filled.items()}
        return pd.concat(filled, names=["group", *names])

    def _levels(self) -> dict[str, pd.Series]:
        return {
            name: pd.concat({group: getattr(self[group], name) for group in self}, names=["group"])
            for name in ("resid", "fittedvalues")
        }


@contextmanager
def naming_group(group: str) -> Iterator[None]:
    """Say in which group of a system an error arose."""
    try:
        yield
    except SpillpanelError as error:
        raise SpillpanelError(f"In group {group!r}: {error}") from error.__cause__
