"""The rows in levels that a fit uses, and their place on a grid of periods by units."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spillpanel.data.limits import check_entries
from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.effects.grid import FirstDifferences, OrthogonalDeviations
from spillpanel.estimation.groups import Groups, varies_within
from spillpanel.formula.columns import DesignColumn, build_columns, find_levels
from spillpanel.formula.design import Design, build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.sample import EstimationSample
from spillpanel.results.facts import SampleFacts

TRANSFORMS = {"fd": FirstDifferences, "fod": OrthogonalDeviations}
_MOST_PERIODS = 1000
_LOST = {"fd": "first of a unit's run of periods", "fod": "last row of its unit"}


class Variables:
    """The formula's ``design``, and the ``sources``: the columns of each group of instruments."""

    def __init__(self, evaluator: Evaluator, time_effects: bool) -> None:
        self.time_effects = time_effects
        self.design = replace(build_design(evaluator, ONLY_GROUP, False), instruments=[])
        self.groups = evaluator.specification.instrument_lists[ONLY_GROUP]
        rows = self.design.rows
        self.sources: list[list[DesignColumn]] = []
        for group in self.groups:
            levels = find_levels(evaluator, ONLY_GROUP, group.terms, rows)
            spanned = self.design.formula.intercept
            self.sources.append(build_columns(evaluator, ONLY_GROUP, group.terms, levels, spanned))
        units = in_sample(self.design.panel._rows.unit, rows)
        if self.design.weights is not None and varies_within(self.design.weights, units):
            raise SpillpanelError(
                f"The weights ({self.design.selection.weights_name}) change within units, and "
                "DynamicPanel weighs whole units. Use each unit's first weight, as from "
                "groupby(unit)[column].transform('first')."
            )
        self.periods = max(self.design.panel._rows.blocks) + 1
        if self.periods > _MOST_PERIODS:
            raise SpillpanelError(
                f"The data span {self.periods:,} periods, and the limit is {_MOST_PERIODS:,}. This "
                "estimator is for short panels; in long ones, use regress with absorb()."
            )
        grids = 2 * (1 + len(self.design.regressors) + sum(map(len, self.sources)))
        entries = grids * self.periods * len(self.design.panel._rows.units)
        check_entries("A grid of all units and periods", entries / 2, "Use NetworkPanel.")
        self._sample: tuple[tuple[bool, str], Sample] | None = None

    def sample(self, system: bool, transform: str) -> "Sample":
        """Only the latest is kept, for a sample is as large as the data."""
        if self._sample is None or self._sample[0] != (system, transform):
            self._sample = None
            self._sample = (system, transform), Sample(self, system, transform)
        return self._sample[1]


class _Effects(Absorbed):
    """They find the regressors that cannot be estimated. The fit itself ties a unit's rows."""

    mixes_rows = True


class Sample(EstimationSample[Absorbed]):
    """``transform`` works on grids of all periods by the sample's units, ``panel_units``."""

    def __init__(self, variables: Variables, system: bool, transform: str) -> None:
        design = variables.design if system else _paired_rows(variables.design, transform)
        index = design.panel._rows
        self.design = design = replace(design, unit_effects=True)
        self.units = Groups.of(in_sample(index.unit, design.rows), "unit")
        self.time_effects = variables.time_effects
        self._shape = variables.periods, self.units.size
        self._kind = None if system else transform
        factors = self._factors[1:] if system else self._factors
        intercept = system and (design.formula.intercept or self.time_effects)
        name = "the unit and period effects" if self.time_effects else "the unit effects"
        if system:
            name = "the period effects" if self.time_effects else "the intercept"
        super().__init__(design, _Effects(factors, design.weights, intercept), name)
        self.has_intercept = intercept
        self.panel_units = np.flatnonzero(np.bincount(in_sample(index.unit, design.rows)))
        self.transform = TRANSFORMS[transform](self.spread(np.ones(len(design.rows), dtype=bool)))
        if not self.transform.present.any():
            raise _too_few_periods(design)

    @cached_property
    def in_levels(self) -> Absorbed:
        """The unit effects and any period effects, for residuals and predictions."""
        return self.effects if self._kind else Absorbed(self._factors, self.design.weights)

    @cached_property
    def unit_root_weights(self) -> np.ndarray:
        roots = np.ones(self.units.size)
        if self.design.weights is not None:
            roots[self.units.codes] = self.root_weights
        return roots

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From the sample's rows to the grid, with 0 elsewhere."""
        grid = np.zeros(self._shape, dtype=values.dtype)
        for period, rows in self.period_rows.items():
            whole = rows.stop - rows.start == self.units.size
            grid[period, slice(None) if whole else self.units.codes[rows]] = values[rows]
        return grid

    def usable_grid(self, column: DesignColumn) -> np.ndarray:
        return self.spread(in_sample(column.values, self.design.rows))

    def whole_grid(self, column: DesignColumn) -> np.ndarray:
        """A column from all rows, usable or not; NaN where a unit has no value."""
        index = self.panel._rows
        if len(index) == self._shape[0] * self._shape[1] and len(index.units) == self._shape[1]:
            return column.values.reshape(self._shape)
        periods = range(self._shape[0])
        return np.array([index.by_unit(column.values, at).take(self.panel_units) for at in periods])

    def less_regressors(self, params: np.ndarray) -> np.ndarray:
        """The outcome less the formula's terms, on the sample's rows."""
        rest = in_sample(self.design.outcomes[0].values, self.design.rows).copy()
        for slope, column in zip(params[-len(self.columns) :], self.columns, strict=True):
            rest -= slope * in_sample(column.values, self.design.rows)
        return rest

    def level_residuals(self, params: np.ndarray) -> np.ndarray:
        return self.in_levels.fit(self.less_regressors(params))[1]

    def within_outcome(self) -> np.ndarray:
        return self.level_residuals(np.zeros(len(self.columns)))

    def facts(self, n_clusters: int = 0) -> SampleFacts:
        """Difference GMM counts the transformed rows."""
        facts = super().facts(int(self.time_effects))
        if self._kind is None:
            return facts
        lost = len(self.design.rows) - int(np.count_nonzero(self.transform.present))
        return replace(facts, lost={**facts.lost, f"to the transform: {_LOST[self._kind]}": lost})

    @cached_property
    def _factors(self) -> list[Groups]:
        if not self.time_effects:
            return [self.units]
        return [self.units, Groups.of(in_sample(self.design.panel._rows.period, self.design.rows))]


def _paired_rows(design: Design, transform: str) -> Design:
    """Without the rows that enter no transformed row."""
    index = design.panel._rows
    if transform == "fod":
        units = in_sample(index.unit, design.rows)
        alone = (np.bincount(units) == 1).take(units)
    else:
        usable = np.zeros(len(index), dtype=bool)
        usable[design.rows] = True
        paired = index.earlier(usable, 1, False) | index.earlier(usable, -1, False)
        alone = ~in_sample(paired, design.rows)
    if alone.all():
        raise _too_few_periods(design)
    cause = "only row of its unit" if transform == "fod" else "no usable period before or after"
    return design.without(alone, cause)


def _too_few_periods(design: Design) -> SpillpanelError:
    index = design.panel._rows
    return SpillpanelError(
        f"There are too few periods: no unit has two usable rows to take a difference of. The data "
        f"have {counted(len(index.blocks), 'period')} with a step of "
        f"{index.calendar.describe_step()}, and each lag uses up one. Add periods or use fewer "
        "lags; for a panel with gaps, pass transform='fod'."
    )
