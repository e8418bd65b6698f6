"""What a formula gives before any option is known, and the sample that the options leave."""

from __future__ import annotations

from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np

from spillpanel.data.limits import MOST_COLUMNS, check_entries
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.linear import independent_columns
from spillpanel.estimation.panel_iv import cross
from spillpanel.formula.design import build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.models.spatial_factor.gaps import bridge_gaps
from spillpanel.models.spatial_factor.grid import Grid
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.roles import Path, Source, find_sources, is_instrumented

INTERCEPT = "Intercept"


class Equation:
    """The formula's columns on all rows of the panel, and the ``sources`` of its instruments."""

    def __init__(self, evaluator: Evaluator, time_effects: bool) -> None:
        self.specification = specification = evaluator.specification
        self.formula = specification.formulas[ONLY_GROUP]
        self.panel = specification.panels[ONLY_GROUP]
        self.time_effects = time_effects or self.formula.cluster is not None
        design = build_design(evaluator, ONLY_GROUP, unit_effects=True)
        if len(design.outcomes) != 1:
            raise SpillpanelError("The outcome gives several columns. Use an outcome with one.")
        if self.formula.intercept and INTERCEPT in (c.name for c in design.regressors):
            raise SpillpanelError(f"{INTERCEPT} is the name of the constant. Rename the column.")
        self.design, self.bridged = bridge_gaps(evaluator, design)
        self.sources, doubts = find_sources(specification, self.design)
        self.doubts = [*design.doubts, *doubts]
        terms = specification.network_terms(ONLY_GROUP)
        self.networks = {term.network: specification.aligned(term) for term in terms}

    def paths(self, source: Source, order: int) -> list[Path]:
        """The spatial lags of a source that are instruments, shortest first."""
        found = [path for n in range(order + 1) for path in product(self.networks, repeat=n)]
        found += [path for _, path in source.typed + source.asked]
        return sorted(dict.fromkeys(found), key=len)


class Sample:
    """The ``outcome`` and ``regressors`` without their effects, on the ``grid``."""

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.equation, self.doubts = equation, list(equation.doubts)
        design = equation.design
        self.lost = dict(design.lost)
        self._check_instruments(options)
        self.grid = grid = self._select_rows(options)
        self._check_size()
        self.outcome = grid.within(grid.lay_out(design.outcomes[0].values))
        if not self.outcome.any():
            raise SpillpanelError(
                f"The outcome {design.outcomes[0].name} does not vary once the {self.effects} "
                "are removed. Use an outcome that changes within units."
            )
        regressors = np.empty((len(design.regressors), *grid.shape))
        for column, out in zip(design.regressors, regressors, strict=True):
            out[:] = grid.within(grid.lay_out(column.values))
        kept = self._independent(regressors)
        self.columns = [c for c, keep in zip(design.regressors, kept, strict=True) if keep]
        self.regressors = regressors if kept.all() else regressors[kept]
        dropped = {c.name for c in design.regressors} - {c.name for c in self.columns}
        self.sources = [s for s in equation.sources if s.name not in dropped or len(s.typed) > 1]
        self.names = [INTERCEPT] * equation.formula.intercept + [c.name for c in self.columns]
        self.instrumented = [
            at
            for at, c in enumerate(self.columns)
            if is_instrumented(equation.specification, c.term)
        ]

    @property
    def effects(self) -> str:
        return "unit and period effects" if self.equation.time_effects else "unit effects"

    def lagged(self, source: Source, lag: int) -> np.ndarray:
        """A source's lag, taken before the effects are removed."""
        values = self.grid.index.earlier(source.values, lag) if lag else source.values
        return self.grid.within(self.grid.lay_out(values))

    def facts(self) -> dict[str, Any]:
        """Plain values that describe the sample, for a result to keep without the data."""
        equation, grid = self.equation, self.grid
        calendar, cluster = grid.index.calendar, equation.formula.cluster
        return {
            "rows": len(equation.panel),
            "lost": {cause: count for cause, count in self.lost.items() if count},
            "units": grid.shape[1],
            "unit_name": equation.panel.unit,
            "periods": grid.shape[0],
            "span": [calendar.label(int(grid.periods[at])) for at in (0, -1)],
            "step": calendar.describe_step(),
            "holes": grid.holes,
            "bridged": list(equation.bridged),
            "time_effects": equation.time_effects,
            "cluster_name": None if cluster is None else cluster.name,
            "instrumented": [self.columns[at].name for at in self.instrumented],
            "networks": {name: asdict(facts) for name, facts in equation.design.networks.items()},
        }

    def _select_rows(self, options: FitOptions) -> Grid:
        equation, design = self.equation, self.equation.design
        index, rows = equation.panel._rows, design.rows
        kept, count = np.ones(len(rows), dtype=bool), 0
        for source in equation.sources:
            lags, absent = source.lags(options.instrument_lags), np.isnan(source.values)
            count += len(lags) * len(equation.paths(source, options.spatial_order))
            for lag in lags - {0}:
                kept &= ~in_sample(index.earlier(absent, lag, fill=True), rows)
        if not kept.any():
            raise SpillpanelError(
                f"No row has its instruments' lags: the data have "
                f"{counted(len(index.blocks), 'period')}. Lower instrument_lags=."
            )
        start = int(np.searchsorted(rows, index.blocks[index.period[rows[kept.argmax()]]].start))
        cause = "first periods, needed for lags"
        self.lost[cause] = self.lost.get(cause, 0) + start
        self.lost["missing a lag of an instrument"] = int(np.count_nonzero(~kept[start:]))
        unit = in_sample(index.unit, rows)
        lengths = np.bincount(unit[kept], minlength=len(index.units))
        least = count + 1 if options.mean_group else 2
        if options.mean_group and lengths.max() < least:
            raise SpillpanelError(
                f"The mean group fits each unit alone, which needs more periods than its {count} "
                f"instruments, and the sample has {lengths.max()}. Use fewer covariates or "
                "instrument_lags=, or the pooled estimator."
            )
        short = kept & (lengths < least).take(unit)
        self.lost[f"unit has under {least} rows"] = int(short.sum())
        kept &= ~short
        clusters = design.clusters[kept] if equation.time_effects else None
        return Grid(index, rows if kept.all() else rows[kept], clusters)

    def _check_instruments(self, options: FitOptions) -> None:
        equation, index = self.equation, self.equation.panel._rows
        paths = sum(len(equation.networks) ** n for n in range(options.spatial_order + 1))
        count = paths * sum(len(s.lags(options.instrument_lags)) for s in equation.sources)
        remedy = "Lower instrument_lags= or spatial_order=, or use fewer covariates."
        if count > MOST_COLUMNS:
            raise SpillpanelError(
                f"There would be {count:,} instruments, and the limit is {MOST_COLUMNS:,}. {remedy}"
            )
        job = (
            f"{count:,} instruments on {len(index.units):,} units by {len(index.blocks):,} periods"
        )
        check_entries(job, count * len(index.units) * len(index.blocks), remedy)

    def _check_size(self) -> None:
        (periods, units), count = self.grid.shape, len(self.equation.design.regressors)
        if periods < 3 or units <= count + 1:
            raise SpillpanelError(
                f"The sample is too small: {counted(units, 'unit')} and "
                f"{counted(periods, 'period')} after the lags. This model needs at least 3 periods "
                f"and, for {counted(count, 'regressor')}, {count + 2} units; it is meant for far "
                "more of both."
            )

    def _independent(self, regressors: np.ndarray) -> np.ndarray:
        gram = cross(regressors, regressors)
        kept, absorbed = independent_columns(gram), np.diag(gram) == 0
        names = np.array([c.name for c in self.equation.design.regressors], dtype=object)
        if not kept.any():
            raise SpillpanelError(
                f"No regressor is left: the {self.effects} absorb {listed(names)}. Use regressors "
                "that change within units."
            )
        causes = {f"absorbed by the {self.effects}": absorbed}
        causes["collinear with earlier regressors once the effects are removed"] = ~kept & ~absorbed
        self.doubts += [
            f"Dropped {counted(int(dropped.sum()), 'regressor')}, {cause}: "
            f"{listed(names[dropped], 50)}. Leave them out of the formula to silence this."
            for cause, dropped in causes.items()
            if dropped.any()
        ]
        return kept
