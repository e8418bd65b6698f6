"""Several groups of units that spill over onto each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spillpanel.data.frames import name_list
from spillpanel.data.panel import Panel
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, listed, unknown, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.selection import read_selection
from spillpanel.formula.specification import Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.neighbours import formula_networks
from spillpanel.models.network_panel.checks import check_formula, check_simultaneity
from spillpanel.models.network_panel.model import NetworkPanel
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.system_results import SpilloverSystemResults, naming_group
from spillpanel.networks.network import Network


class SpilloverSystem(Stored):
    """One `NetworkPanel` equation for each group, linked by networks across the groups.

    Build a system with `from_formulas`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> flights = spp.datasets.load("flights")
    >>> groups = flights.data.groupby("group")
    >>> system = spp.SpilloverSystem.from_formulas(
    ...     {"planes": "arr_delay ~ lag(arr_delay) + netlag(airports.arr_delay, serves)",
    ...      "airports": "arr_delay ~ lag(arr_delay) + netlag(planes.arr_delay, hosts)"},
    ...     data={"planes": groups.get_group("plane"), "airports": groups.get_group("airport")},
    ...     unit="unit", time="month", networks=flights.networks)
    >>> system.fit()["airports"].nobs
    913
    """

    def __init__(
        self, specification: Specification, time_effects: bool | Mapping[str, bool]
    ) -> None:
        if not isinstance(specification, Specification):
            raise SpillpanelError("Build the model with SpilloverSystem.from_formulas.")
        groups = list(specification.formulas)
        self._specification = specification
        self._time_effects = _by_group("time_effects=", time_effects, groups, True)
        for group in groups:
            with naming_group(group):
                check_formula(specification, group, self._time_effects[group])
        doubts = check_simultaneity(specification)
        evaluator = Evaluator(specification)
        self._models = {}
        for group, effects in self._time_effects.items():
            with naming_group(group):
                self._models[group] = NetworkPanel(evaluator, group, effects, doubts[group])

    @classmethod
    def from_formulas(
        cls,
        formulas: Mapping[str, str],
        data: Mapping[str, Any],
        networks: Mapping[str, Network] | None = None,
        *,
        unit: Any = None,
        time: Any = None,
        time_effects: bool | Mapping[str, bool] = True,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> SpilloverSystem:
        """Build the system.

        Parameters
        ----------
        formulas : dict
            Each group's formula. In a network term, ``group.column`` is another group's column.
        data : dict
            Each group's `Panel` or frame. A group with data but no formula is only a source.
        networks : dict, optional
            The networks, under the names that the formulas use.
        unit, time : str, optional
            For frames, the columns that identify a row.
        time_effects : bool or dict
            As in `NetworkPanel.from_formula`, for all groups or by group.
        weights, subset : str, Series or dict, optional
            As in `NetworkPanel.from_formula`, for all groups or by group.
        context : dict, optional
            Functions and constants for the formulas. By default, those of the calling scope.

        Returns
        -------
        SpilloverSystem
        """
        if not isinstance(formulas, Mapping) or not isinstance(data, Mapping) or not formulas:
            raise SpillpanelError(
                "Give the formulas and the data as dicts by group, such as {'banks': 'y ~ lag(y)'} "
                "and {'banks': Panel(...)}."
            )
        if not all(isinstance(group, str) and group for group in data):
            raise SpillpanelError(f"Group names must be text, not {listed(data)}. Rename them.")
        lacking = [group for group in formulas if group not in data]
        if lacking:
            raise SpillpanelError(
                f"There is a formula but no data for {listed(lacking)}; data= has {listed(data)}. "
                "Use the same group names in both."
            )
        panels = {}
        for group, table in data.items():
            with naming_group(group):
                panels[group] = table if isinstance(table, Panel) else Panel(table, unit, time)
        names = visible_names(context)
        weights = _by_group("weights=", weights, list(formulas), None)
        subset = _by_group("subset=", subset, list(formulas), None)
        selections = {}
        for group in formulas:
            with naming_group(group):
                selections[group] = read_selection(
                    panels[group], weights[group], subset[group], names
                )
        return cls(Specification(formulas, panels, networks, names, selections), time_effects)

    @property
    def formula(self) -> dict[str, str]:
        """Each group's formula."""
        return {group: model.formula for group, model in self._models.items()}

    @property
    def endog_names(self) -> list[str]:
        """The outcomes, each as ``group.name``."""
        return [f"{group}.{model.endog_names}" for group, model in self._models.items()]

    @property
    def exog_names(self) -> list[str]:
        """All regressors, each as ``group.name``."""
        models = self._models.items()
        return [f"{group}.{name}" for group, model in models for name in model.exog_names]

    def fit(
        self,
        instruments: str | None = None,
        cov_type: Any = None,
        steps: int = 2,
        *,
        method: str = "iv",
        min_depth: int = 1,
        max_depth: int | None = None,
        collapse: bool = False,
        leave_one_out: bool = False,
        cluster_by: Any = None,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> SpilloverSystemResults:
        """Fit each equation by itself.

        Parameters
        ----------
        instruments, steps, method, min_depth, max_depth, collapse, leave_one_out
            As in `NetworkPanel.fit`.
        diagnostics, **cov_options
            The same. A ``cov_network`` of the formulas holds for the equations that use it, and the
            others keep their default errors.
        cov_type, cluster_by : str or dict, optional
            The same, for all groups or by group.

        Returns
        -------
        SpilloverSystemResults
        """
        errors = self._errors(cov_type, cluster_by, cov_options)
        shared = FitOptions(
            instruments,
            steps,
            max_depth,
            collapse,
            leave_one_out,
            diagnostics,
            ErrorOptions(),
            method,
            min_depth,
        )
        equations = {}
        for group, model in self._models.items():
            with naming_group(group):
                equations[group] = model._fit(replace(shared, errors=errors[group]))
        result = SpilloverSystemResults(self, equations)
        warn(*result.warnings)
        return result

    def _errors(
        self, cov_type: Any, cluster_by: Any, options: Mapping[str, Any]
    ) -> dict[str, ErrorOptions]:
        groups = list(self._models)
        kinds = _by_group("cov_type=", cov_type, groups, None)
        columns = _by_group("cluster_by=", cluster_by, groups, None)
        named = name_list(options.get("cov_network"))
        used = {group: formula_networks(self._models[group]._equation) for group in groups}
        errors = {}
        for group in groups:
            elsewhere = [
                name for other in groups for name in used[other] if name not in used[group]
            ]
            own = [name for name in named if name not in elsewhere]
            left_out = isinstance(cov_type, Mapping) and group not in cov_type
            if left_out or (named and not own):
                errors[group] = ErrorOptions.of(None, cluster_by=columns[group])
                continue
            chosen = {**options, "cov_network": own} if own != named else options
            errors[group] = ErrorOptions.of(kinds[group], cluster_by=columns[group], **chosen)
        return errors

    def _rebuilt(self, specification: Specification) -> SpilloverSystem:
        return SpilloverSystem(specification, self._time_effects)

    def __repr__(self) -> str:
        return f"<SpilloverSystem: {self.formula}>"


def _by_group(option: str, value: Any, groups: list[str], default: Any) -> dict[str, Any]:
    """An option that is given once for all groups, or as a dict for some of them."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(groups, value)
    for group in value:
        if group not in groups:
            raise unknown(f"group in {option}", group, groups)
    return {group: value.get(group, default) for group in groups}
