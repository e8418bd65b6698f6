"""The one estimation sample: an equation's outcome and regressors, free of their effects."""

from __future__ import annotations

import copy
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from spillpanel.data.frames import column
from spillpanel.data.labels import encode, encode_ids, spelling_doubts
from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.effects.rank import free_levels
from spillpanel.estimation.groups import Groups, cross_products, varies_within
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import least_remainder
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import INTERCEPT, Design, in_sample
from spillpanel.formula.values import as_ids
from spillpanel.linear.collinearity import kept_regressors
from spillpanel.linear.descriptives import variable_labels
from spillpanel.results.facts import Goodness, PanelFacts, SampleFacts


class Effects(Protocol):
    """A way to remove effects: `Absorbed` or `ForwardDeviations`."""

    mixes_rows: bool

    def remove(self, values: np.ndarray) -> np.ndarray:
        """The variables free of the effects, each row times the root of its weight."""

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """Of one entry for each row of the sample, those of the rows that `remove` returns."""


_FIRST_VALUE = "Give each unit its first value; periods can be a second way of clustering"
_Effects = TypeVar("_Effects", bound=Effects)


class EstimationSample(Generic[_Effects]):
    """A design less its ``effects``, which messages call ``effects_name``.

    Attributes
    ----------
    outcome, regressors, outside : the transformed variables; ``outside`` are the instruments.
    columns : the regressors' raw counterparts, without the dropped ones.
    kept : marks them among the design's regressors.
    centred : the design's regressors and instruments, as the effects' removal left them.
    """

    # Whether the fit can tell regressors apart beyond the digits of their cross products.
    solves_finely = False
    # The least share of a regressor's squares that earlier ones leave, if it `solves_finely`.
    least_remainder = 1.0

    def __init__(self, design: Design, effects: _Effects, effects_name: str) -> None:
        self.design = design
        self.panel = design.panel
        self.effects = effects
        self.effects_name = effects_name
        self.doubts = list(design.doubts)
        self.cluster_doubts: dict[str, list[str]] = {}
        self._clusters: dict[Hashable, Groups] = {}
        if len(design.outcomes) != 1:
            raise SpillpanelError("The outcome gives several columns. Use an outcome with one.")
        values = design.stack([*design.outcomes, *design.regressors, *design.instruments])
        transformed = effects.remove(values)
        self.centred = values[1:]
        self.outcome = transformed[0]
        if not self.outcome.any():
            raise SpillpanelError(
                f"The outcome {design.outcomes[0].name} does not vary apart from {effects_name}. "
                "Use another outcome, or coarser effects."
            )
        regressors, self.outside = np.split(transformed[1:], [len(design.regressors)])
        self.kept = self._independent(regressors)
        self.columns = marked(design.regressors, self.kept)
        self.regressors = regressors if self.kept.all() else regressors[self.kept]
        self.has_intercept = design.formula.intercept and not (
            design.absorbed or design.unit_effects
        )

    @property
    def slope_names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def names(self) -> list[str]:
        return [INTERCEPT, *self.slope_names] if self.has_intercept else self.slope_names

    @cached_property
    def root_weights(self) -> np.ndarray:
        weights = self.design.weights
        return np.ones(len(self.design.rows)) if weights is None else np.sqrt(weights)

    @cached_property
    def rows(self) -> Groups:
        """Each transformed row as a group of its own."""
        return Groups(np.arange(len(self.outcome)), len(self.outcome), "row")

    @cached_property
    def units(self) -> Groups:
        if not self.design.has_periods:
            return self.rows
        units = in_sample(self.panel._rows.unit, self.design.rows)
        return Groups.of(self.effects.on_rows(units), "unit")

    @cached_property
    def periods(self) -> Groups:
        periods = self.effects.on_rows(in_sample(self.panel._rows.period, self.design.rows))
        return Groups.of(periods, str(self.panel.time))

    @cached_property
    def calendar_positions(self) -> np.ndarray:
        """Where each of the `periods` lies in the calendar."""
        return np.array(list(self.period_rows))

    @cached_property
    def period_rows(self) -> dict[int, slice]:
        """For the calendar position of each of the `periods`, its transformed rows."""
        index = self.panel._rows
        periods = self.effects.on_rows(in_sample(index.period, self.design.rows))
        bounds = [*np.searchsorted(periods, list(index.blocks)).tolist(), len(periods)]
        spans = zip(index.blocks, pairwise(bounds), strict=True)
        return {at: slice(start, stop) for at, (start, stop) in spans if stop > start}

    def clusters(self, name: Hashable, or_periods: bool = False) -> Groups:
        """The transformed rows' groups in a column. This is the one reader of ``cluster_by=``.

        Where the effects mix a unit's rows, the groups must be whole units, ``or_periods``.
        """
        role = f"cluster_by= column {shown(name)}"
        values = column(self.panel._frame, name, "cluster_by= column")
        if (name, or_periods) not in self._clusters:
            values = values.take(in_sample(self.panel._rows.order, self.design.rows))
            if self.effects.mixes_rows:
                codes, labels = encode(as_ids(values))
                self.cluster_doubts[str(name)] = spelling_doubts(labels, role)
                periods = in_sample(self.panel._rows.period, self.design.rows)
                if not or_periods or codes.min() < 0 or varies_within(codes, periods):
                    self._require_whole_units(codes, role)
            else:
                codes, labels = encode_ids(values, role)
                self.cluster_doubts[str(name)] = spelling_doubts(labels, role)
            groups = Groups.of(self.effects.on_rows(codes), str(name))
            if groups.size < 2:
                raise SpillpanelError(
                    f"The {role} has {counted(groups.size, 'value')} in the sample. Cluster on a "
                    "finer column."
                )
            units = self.units if self.design.unit_effects else None
            if units and groups.size == units.size and groups.around(units) is not None:
                groups = units
            self._clusters[name, or_periods] = groups
        return self._clusters[name, or_periods]

    def residual_df(self, ways: Sequence[Groups] = ()) -> int:
        """Rows less coefficients and effects. As in reghdfe, effects inside clusters are free."""
        factors = self.effects.factors if isinstance(self.effects, Absorbed) else []
        costly = [f for f in factors if all(way.around(f) is None for way in ways)]
        effects = sum(factor.size - 1 for factor in costly)
        constants = int(bool(factors) or self.has_intercept)
        free = len(self.outcome) - len(self.columns) - constants - effects
        if free < 1:
            raise SpillpanelError(
                "The sample is too small: the coefficients and effects use up all "
                f"{len(self.outcome):,} rows. Use more rows, or fewer terms."
            )
        return free

    def means(self) -> np.ndarray:
        """The weighted means of the outcome and the regressors, in levels."""
        columns = [*self.design.outcomes, *self.columns]
        values = (in_sample(column.values, self.design.rows) for column in columns)
        return np.array([np.average(part, weights=self.design.weights) for part in values])

    def with_intercept(self, fit: LinearFit) -> LinearFit:
        """A fit of the slopes, with the intercept first if there is one."""
        return fit.with_intercept(self.means(), self.root_weights) if self.has_intercept else fit

    def regression_of(
        self, column: DesignColumn, values: np.ndarray, regressors: np.ndarray, names: Sequence[str]
    ) -> EstimationSample[_Effects]:
        """The same rows and clusters, for another regression on transformed variables."""
        other = copy.copy(self)
        other.outcome = values
        other.regressors = regressors
        other.columns = [replace(column, name=name) for name in names]
        return other

    def on_levels(self, outcome: np.ndarray) -> EstimationSample[Absorbed]:
        """The same rows before any transform, with another ``outcome`` and no regressor."""
        other = object.__new__(EstimationSample)
        effects = Absorbed([], constant=False)
        vars(other).update(design=self.design, panel=self.panel, effects=effects, outcome=outcome)
        return other

    def level_residuals(self, params: np.ndarray) -> np.ndarray:
        """Each row's residual at ``params``, whose last entries are the slopes."""
        return self.unweighted(self.outcome - params[-len(self.columns) :] @ self.regressors)

    def unweighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.design.weights is None else values / self.root_weights

    def goodness(self, residuals: np.ndarray) -> Goodness:
        """The R-squared of some `level_residuals`."""
        design = self.design
        outcome = in_sample(design.outcomes[0].values, design.rows)
        mean = float(np.average(outcome, weights=design.weights))
        if self.has_intercept or design.absorbed or design.unit_effects:
            outcome = outcome - mean
        left = self._squares(residuals)
        within = 1 - left / self._squares(self.within_outcome())
        return Goodness(1 - left / self._squares(outcome), within, mean)

    def free_effects(self) -> int:
        """The rank of the effects and the constant that `level_residuals` are free of."""
        effects: Any = getattr(self, "in_levels", self.effects)
        return max(free_levels(effects.factors), int(effects.constant))

    def within_outcome(self) -> np.ndarray:
        """The outcome in levels, less its effects."""
        return self.unweighted(self.outcome)

    def facts(self, n_clusters: int = 0) -> SampleFacts:
        """``n_clusters`` is the number of groups that have their own period effects."""
        design = self.design
        cluster = design.formula.cluster
        terms: dict[str, list[str]] = {}
        for own in (own for own in self.columns if own.name != own.term.name):
            terms.setdefault(own.term.name, []).append(own.name)
        return SampleFacts(
            rows=len(self.panel),
            lost=dict(design.lost),
            networks=design.networks,
            absorbed={groups.name: groups.size for groups in design.absorbed},
            panel=self._panel_facts() if design.has_periods else None,
            unit_effects=design.unit_effects,
            n_clusters=n_clusters,
            cluster_name=None if cluster is None else cluster.name,
            weights=design.selection.weights_name,
            subset=design.selection.subset_name,
            terms=terms,
            labels=variable_labels(design),
            # Counting takes a pass over the rows, so it waits, but a first stage keeps no rows.
            free_effects=self.free_effects() if design.absorbed and design.instruments else None,
        )

    def perfect_fit_doubts(self, residuals: np.ndarray) -> list[str]:
        """The doubt, if the outcome itself is collinear with the regressors."""
        if residuals @ residuals > 1e-22 * (self.outcome @ self.outcome):
            return []
        return [
            "The fit is perfect, so the standard errors are rounding error. Check whether a "
            "regressor is the outcome under another name."
        ]

    def _squares(self, values: np.ndarray) -> float:
        weights = self.design.weights
        return float(values @ (values if weights is None else values * weights))

    def _panel_facts(self) -> PanelFacts:
        index = self.panel._rows
        starts = np.searchsorted(self.design.rows, [block.start for block in index.blocks.values()])
        periods = np.array(list(index.blocks))[np.diff(starts, append=len(self.design.rows)) > 0]
        holes = self.units.size * len(periods) - len(self.design.rows)
        first, last = map(index.calendar.label, periods[[0, -1]].tolist())
        step = index.calendar.describe_step()
        return PanelFacts(
            self.units.size,
            self.panel.unit,
            len(periods),
            first,
            last,
            step,
            holes,
            self.panel.time,
        )

    def _independent(self, regressors: np.ndarray) -> np.ndarray:
        """Mark the regressors to keep, and name the others in a doubt."""
        gram = cross_products(regressors, regressors)
        kept = kept_regressors(self.design, regressors, gram, self.solves_finely)
        if self.solves_finely and kept.any():
            self.least_remainder = least_remainder(gram[np.ix_(kept, kept)])
        absorbed = np.diag(gram) == 0
        names = np.array([column.name for column in self.design.regressors], dtype=object)
        if not kept.any():
            raise SpillpanelError(
                f"No regressor is left: {listed(names)} would be absorbed by {self.effects_name}. "
                "Use regressors with variation of their own, or coarser effects."
            )
        causes = {
            f"absorbed by {self.effects_name}": absorbed,
            "collinear with earlier regressors once the effects are removed": ~kept & ~absorbed,
        }
        self.doubts += [
            f"Dropped {counted(int(dropped.sum()), 'regressor')}, {cause}: "
            f"{listed(names[dropped], 50)}. Leave them out of the formula to silence this."
            for cause, dropped in causes.items()
            if dropped.any()
        ]
        if any(re.search(r"\*\* *\d", name) for name in names[~kept & ~absorbed]):
            self.doubts[-1] += (
                " The powers of a large number differ only in their last digits: to keep them, "
                "subtract a typical value first, as in I((year - 2015) ** 3)."
            )
        return kept

    def _require_whole_units(self, codes: np.ndarray, role: str) -> None:
        index = self.panel._rows
        units = in_sample(index.unit, self.design.rows)
        last = np.empty(len(index.units), dtype=np.intp)
        last[units] = codes
        for wrong, fault, remedy in (
            (codes < 0, "is missing for", "Fill it in, or drop those rows"),
            (last[units] != codes, "changes within", _FIRST_VALUE),
        ):
            if wrong.any():
                found = np.unique(units[wrong])
                raise SpillpanelError(
                    f"The {role} {fault} {counted(len(found), 'unit')}, first "
                    f"{shown(index.units[found[0]])}. Errors are clustered on whole units. "
                    f"{remedy}."
                )


def absorbed_effects(design: Design) -> tuple[Absorbed, str]:
    """The effects of ``absorb()`` or else any intercept, and their name."""
    name = "the absorbed effects" if design.absorbed else "the intercept"
    return Absorbed(design.absorbed, design.weights, design.formula.intercept), name


def marked(columns: Sequence[DesignColumn], marks: np.ndarray) -> list[DesignColumn]:
    return [columns[at] for at in np.flatnonzero(marks).tolist()]
