"""One equation's sample with its effects removed: what every instrument set starts from."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.effects.forward import ForwardDeviations
from spillpanel.estimation.effects.helmert import SampleRows
from spillpanel.estimation.effects.within import Within
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import Design, build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import Specification
from spillpanel.linear.policies import is_steady
from spillpanel.linear.sample import EstimationSample, marked
from spillpanel.threads import shared_cores


class Equation(EstimationSample[ForwardDeviations]):
    """Adds the centred ``sources`` of the instruments, and their raw ``source_columns``.

    ``exogenous`` marks the regressors that are their own instruments after the transform.
    """

    def __init__(
        self, specification: Specification, group: str, design: Design, effects: ForwardDeviations
    ) -> None:
        self.specification = specification
        self.group = group
        self.effects = effects
        self.layout = effects.rows
        self.effects_name = "the unit effects"
        if effects.cells is not None:
            periods = "period" if design.formula.cluster is None else "cluster-period"
            self.effects_name = f"the unit and {periods} effects"
        self._check_size(1)
        super().__init__(design, self.effects, self.effects_name)
        self._check_size(len(self.columns))
        within = isinstance(effects, Within)
        self.exogenous = np.array([within or c.term.timing == "exog" for c in self.columns])
        self.holds_outcome = self._hold_outcome(self.columns)
        self._choose_sources()

    @classmethod
    def build(cls, evaluator: Evaluator, group: str, time_effects: bool) -> Equation:
        panel = evaluator.specification.panels[group]
        with shared_cores(len(panel)):
            design = build_design(evaluator, group, unit_effects=True)
            unit = in_sample(panel._rows.unit, design.rows)
            layout = SampleRows(unit, in_sample(panel._rows.period, design.rows), design.weights)
            effects = ForwardDeviations(layout, design.clusters if time_effects else None)
            return cls(evaluator.specification, group, design, effects)

    def for_method(self, method: str) -> Equation:
        """This equation, or for a method that starts from the within fit, that fit's."""
        return self if method == "iv" else self._within

    @cached_property
    def _within(self) -> Equation:
        return Equation(self.specification, self.group, self.design, Within(self.effects))

    def delays(self, min_depth: int) -> np.ndarray:
        """For each source, how many of its newest values are no valid instruments."""
        endog = np.array([column.term.timing == "endog" for column in self.source_columns])
        return endog + np.where(self._hold_outcome(self.source_columns), min_depth - 1, 0)

    @cached_property
    def units(self) -> Groups:
        return self.layout.units

    @property
    def panel_units(self) -> np.ndarray:
        """The panel's code for each of the sample's units."""
        return self.layout.given_units

    @property
    def inflation(self) -> float:
        """What makes up for the variance that residuals lose with the period effects."""
        return self.layout.n_transformed / (self.layout.n_transformed - self.effects.rank)

    @property
    def in_levels(self) -> Absorbed:
        return self.effects.in_levels

    def policy_terms(self) -> list[str]:
        """The predetermined covariates that look like a policy or a trend."""
        plain = [c.term.timing is None and not c.term.endogenous for c in self.columns]
        candidates = marked(self.columns, plain & ~self.holds_outcome & ~self.exogenous)
        return [c.name for c in candidates if is_steady(c, self.panel, self.panel_units)]

    def within(self, values: np.ndarray) -> np.ndarray:
        """One variable on the sample's rows, less its least-squares fit on all the effects."""
        return self.effects.in_levels.fit(values)[1]

    def level_residuals(self, params: np.ndarray) -> np.ndarray:
        residuals = self.design.outcomes[0].values.copy()
        for coefficient, column in zip(params, self.columns, strict=True):
            residuals -= coefficient * column.values
        return self.within(in_sample(residuals, self.design.rows))

    def within_outcome(self) -> np.ndarray:
        return self.within(in_sample(self.design.outcomes[0].values, self.design.rows))

    def level_slopes(self, weights: np.ndarray) -> np.ndarray:
        """Each raw regressor's sum over the sample, under ``weights``."""
        return np.array([in_sample(c.values, self.design.rows) @ weights for c in self.columns])

    def raw_sources(self, used: np.ndarray, period: int) -> np.ndarray:
        """The ``used`` sources' values for the sample's units, in dropped rows too; else 0."""
        index = self.panel._rows
        values = [
            index.by_unit(c.values, period).take(self.panel_units)
            for c in marked(self.source_columns, used)
        ]
        return np.nan_to_num(np.array(values), copy=False)

    def _hold_outcome(self, columns: list[DesignColumn]) -> np.ndarray:
        group = self.group
        return np.array([self.specification.carries_outcome(group, c.term, group) for c in columns])

    def _check_size(self, n_regressors: int) -> None:
        rows = self.layout
        clusters = self.effects.n_clusters
        if rows.n_units - clusters <= n_regressors:
            raise SpillpanelError(
                f"The sample is too small: {counted(rows.n_units, 'unit')} in "
                f"{counted(clusters, 'cluster')}. Units are compared within their cluster, so "
                f"units minus clusters must exceed the {counted(n_regressors, 'regressor')}. "
                "Use more units, coarser clusters or fewer regressors."
            )
        if rows.n_transformed - self.effects.rank <= n_regressors:
            raise SpillpanelError(
                f"The sample is too small: {self.effects_name} and the regressors use up all "
                f"{rows.n_rows:,} rows. Use more periods or units, or coarser clusters."
            )

    def _choose_sources(self) -> None:
        """Exogenous regressors instrument themselves; outside instruments stand in for the rest."""
        design = self.design
        candidates = [*design.regressors, *design.instruments]
        exogenous = self.kept & [not column.term.endogenous for column in design.regressors]
        used = np.append(exogenous, np.ones(len(design.instruments), dtype=bool))
        if design.instruments:
            chosen = self.centred[used]
            redundant = np.flatnonzero(used)[~independent_columns(chosen @ chosen.T)]
            redundant = redundant[redundant >= len(exogenous)]
            used[redundant] = False
            if len(redundant):
                names = listed(candidates[at].name for at in redundant)
                self.doubts.append(
                    f"Dropped {counted(len(redundant), 'instrument')}, absorbed by the period "
                    f"effects or collinear with others: {names}."
                )
        self.sources = self.centred if used.all() else self.centred[used]
        self.source_columns = marked(candidates, used)
        self.exogenous_sources = np.array([c.term.timing == "exog" for c in self.source_columns])
        self.endogenous = [column.name for column in self.columns if column.term.endogenous]
        self.outside_names = [c.name for c in marked(design.instruments, used[len(exogenous) :])]
        if len(self.sources) < len(self.columns):
            inside = counted(len(self.endogenous), "endogenous regressor")
            outside = counted(len(self.outside_names), "usable outside instrument")
            raise SpillpanelError(
                f"The model is not identified: {inside} ({listed(self.endogenous)}) but {outside}. "
                "Add instruments that are not regressors and vary within clusters, as in "
                "[x ~ z1 + z2]."
            )
