"""A design that mimics a fitted network panel."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted
from spillpanel.formula.columns import build_columns
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Node
from spillpanel.formula.specification import Specification
from spillpanel.models.network_panel.equations_results import EquationsResults
from spillpanel.models.network_panel.model import NetworkPanel
from spillpanel.models.network_panel.system import SpilloverSystem
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design, Sample


def fitted_design(result: Any) -> Design:
    """Simulate outcomes from a `NetworkPanel` or `SpilloverSystem` fit, on its own data.

    The estimates are the truth. Networks, clusters, covariates, gaps, first periods and the
    estimated effects stay as they are. Each error is the row's residual with a random sign, so it
    keeps its size and is independent of the others. Samples fit with the result's options.

    Parameters
    ----------
    result : NetworkPanelResults or SpilloverSystemResults
        A fit that still has its data.

    Returns
    -------
    Design

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income)", counties.data, "county", "year").fit()
    >>> spp.simulate.fitted_design(result).draw(seed=0).fit().nobs == result.nobs
    True
    """
    if not isinstance(result, EquationsResults):
        raise SpillpanelError(
            f"Pass what NetworkPanel.fit or SpilloverSystem.fit returns, not a "
            f"{type(result).__name__}."
        )
    return _FittedDesign(result)


class _Equation:
    """What stays fixed of one equation: on its sample's rows, the effects and the errors' sizes."""

    def __init__(self, result: Any, specification: Specification) -> None:
        equation = result._sample()
        design = equation.design
        self.group = result.model._group
        self.names = result._names
        self.rows = design.rows
        self.levels = design.levels
        formula = specification.formulas[self.group]
        self.terms = [*formula.regressors, *formula.instruments]
        self.outcome = _outcome_column(specification, self.group)
        self.observed = design.outcomes[0].values
        residuals = equation.level_residuals(result._params)
        explained = result._params @ design.stack(equation.columns)
        self.effects = self.observed[self.rows] - explained - residuals
        counts = equation.layout.counts[equation.layout.unit]
        self.sizes = residuals * np.sqrt(counts / (counts - 1) * equation.inflation)
        self.periods = {step.period: step.rows for step in equation.layout.periods}

    def explained(self, evaluator: Evaluator, params: np.ndarray, rows: np.ndarray) -> np.ndarray:
        columns = build_columns(evaluator, self.group, self.terms, self.levels, True)
        values = {column.name: column.values for column in columns}
        return params @ np.array([values[name][rows] for name in self.names])


class _FittedDesign(Design):
    def __init__(self, result: Any) -> None:
        model = result._full_model()
        parts = result._parts()
        self._specification = specification = model._specification
        self._is_system = isinstance(model, SpilloverSystem)
        self._time_effects = {group: part.model._time_effects for group, part in parts.items()}
        self._equations = [_Equation(part, specification) for part in parts.values()]
        self._options = dict(vars(next(iter(parts.values()))._options))
        errors = self._options.pop("errors")
        self._options |= {"cov_type": errors.cov_type, **errors.keywords}
        if self._is_system:
            columns = {g: p._options.errors.keywords.get("cluster_by") for g, p in parts.items()}
            self._options["cluster_by"] = columns
        self._refuse_same_period()
        about = f"outcomes from a fit to {counted(result.nobs, 'row')}, on its own networks"
        super().__init__(result.params.to_dict(), about)

    def _draw(self, rng: np.random.Generator) -> Sample:
        specification = self._specification
        equations = self._equations
        outcomes: dict[Node, np.ndarray] = {e.outcome: e.observed.copy() for e in equations}
        ends = np.cumsum([len(equation.names) for equation in equations])
        params = np.split(np.array(list(self._truth.values())), ends[:-1])
        steps = [
            (period + specification.period_offset(equations[0].group, equation.group), at, part)
            for at, equation in enumerate(equations)
            for period, part in equation.periods.items()
        ]
        for _, at, part in sorted(steps, key=lambda step: step[:2]):
            equation = equations[at]
            rows = equation.rows[part]
            values = equation.explained(Evaluator(specification).given(outcomes), params[at], rows)
            errors = equation.sizes[part] * rng.choice([-1.0, 1.0], len(rows))
            outcomes[equation.outcome][rows] = values + equation.effects[part] + errors
        frames = {group: panel.frame for group, panel in specification.panels.items()}
        for equation in equations:
            order = specification.panels[equation.group]._rows.order
            simulated = np.empty(len(order))
            simulated[order] = outcomes[equation.outcome]
            frames[equation.group][equation.outcome.name] = simulated
        data = frames if self._is_system or len(frames) > 1 else frames[equations[0].group]
        networks = dict(specification.networks)
        build = partial(_build, specification, self._time_effects, self._is_system)
        return Sample(data, networks, self.truth, self.description, build, self._options)

    def _refuse_same_period(self) -> None:
        outcomes = {(e.outcome.group, e.outcome.name) for e in self._equations}
        for equation in self._equations:
            for term in self._specification.formulas[equation.group].regressors:
                uses = self._specification.uses(equation.group, term)
                if (
                    term.endogenous
                    or term.timing == "endog"
                    or any(u.delay <= 0 and u[:2] in outcomes for u in uses)
                ):
                    raise SpillpanelError(
                        f"{term.name} is set together with the outcome, and the fit does not say "
                        "how. Fit without it, or write a design as a function of your own."
                    )


def _outcome_column(specification: Specification, group: str) -> Column:
    term = specification.formulas[group].outcomes[0]
    node = specification.nodes[group][term.factors[0]]
    if len(term.factors) > 1 or not isinstance(node, Column):
        raise SpillpanelError(
            f"The outcome {term.name} is computed in the formula, so it cannot be simulated. Make "
            "it a column of the data, and fit again."
        )
    return node


def _build(
    old: Specification,
    time_effects: dict[str, bool],
    is_system: bool,
    data: Any,
    networks: Mapping[str, Network],
) -> Any:
    frames = data if isinstance(data, Mapping) else dict.fromkeys(old.panels, data)
    panels = {group: Panel(frame, *old.panels[group]._arguments) for group, frame in frames.items()}
    specification = Specification(old.texts, panels, networks, old.context, old.selections)
    if is_system:
        return SpilloverSystem(specification, time_effects)
    return NetworkPanel(Evaluator(specification), *next(iter(time_effects.items())))
