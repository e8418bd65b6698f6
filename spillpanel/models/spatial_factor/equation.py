"""What a formula gives before any option is known, and the sample that the options leave."""

from functools import cached_property
from itertools import product

import numpy as np

from spillpanel.data.limits import MOST_COLUMNS, check_entries
from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.groups import Groups
from spillpanel.formula.design import FIRST_PERIODS, Design, build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.sample import EstimationSample, marked
from spillpanel.models.spatial_factor.gaps import bridge_gaps
from spillpanel.models.spatial_factor.grid import Grid
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.roles import Path, Source, find_sources, is_instrumented


class Equation:
    """The formula's columns on all rows of the panel, and the ``sources`` of its instruments."""

    def __init__(self, evaluator: Evaluator, time_effects: bool) -> None:
        self.specification = specification = evaluator.specification
        self.formula = specification.formulas[ONLY_GROUP]
        self.time_effects = time_effects or self.formula.cluster is not None
        design = build_design(evaluator, ONLY_GROUP, unit_effects=True)
        self.design, self.bridged = bridge_gaps(evaluator, design)
        self.sources, self.doubts = find_sources(specification, self.design)
        terms = specification.network_terms(ONLY_GROUP)
        self.networks = {term.network: specification.aligned(term) for term in terms}

    def paths(self, source: Source, order: int) -> list[Path]:
        """The spatial lags of a source that are instruments, shortest first."""
        found = [path for n in range(order + 1) for path in product(self.networks, repeat=n)]
        found += [path for _, path in source.typed + source.asked]
        return sorted(dict.fromkeys(found), key=len)


class _UnitEffects(Absorbed):
    def _recentre(self, values: np.ndarray) -> None:
        """Start from one of each unit's own values, so that its constant series is exactly 0."""
        self.factors[0].subtract(values, values.take(self._one_row, axis=1))

    @cached_property
    def _one_row(self) -> np.ndarray:
        units = self.factors[0]
        rows = np.empty(units.size, dtype=np.intp)
        rows[units.codes] = np.arange(len(units.codes))
        return rows


class Sample(EstimationSample[Absorbed]):
    """The rows that have their instruments' lags, also as a ``grid``."""

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.equation = equation
        _check_instruments(equation, options)
        design = _select_rows(equation, options)
        self.grid = Grid(design)
        _check_size(*self.grid.shape, len(design.regressors))
        index = design.panel._rows
        self.units = Groups.of(in_sample(index.unit, design.rows), "unit")
        factors = [self.units]
        if equation.time_effects:
            factors.append(
                Groups.of(in_sample(index.period, design.rows)) & Groups.of(design.clusters)
            )
        name = "the unit and period effects" if equation.time_effects else "the unit effects"
        super().__init__(design, _UnitEffects(factors), name)
        self.has_intercept = design.formula.intercept
        self.doubts += equation.doubts
        dropped = {column.name for column in marked(design.regressors, ~self.kept)}
        self.sources = [s for s in equation.sources if s.name not in dropped or len(s.typed) > 1]
        instrumented = [is_instrumented(equation.specification, c.term) for c in self.columns]
        self.instrumented = np.flatnonzero(instrumented).tolist()

    def lagged(self, sources: list[Source], lag: int) -> np.ndarray:
        """The sources' lag on the grid. It is taken before the effects are removed."""
        earlier = (self.grid.index.earlier(s.values, lag) if lag else s.values for s in sources)
        values = np.array([in_sample(part, self.design.rows) for part in earlier])
        return self.grid.lay_out(self.effects.remove(values))


def _select_rows(equation: Equation, options: FitOptions) -> Design:
    design = equation.design
    index = design.panel._rows
    lacking = np.zeros(len(design.rows), dtype=bool)
    count = 0
    for source in equation.sources:
        lags = source.lags(options.instrument_lags)
        count += len(lags) * len(equation.paths(source, options.spatial_order))
        for lag in lags - {0}:
            lacking |= in_sample(
                index.earlier(np.isnan(source.values), lag, fill=True), design.rows
            )
    if lacking.all():
        raise SpillpanelError(
            f"No row has its instruments' lags: the data have "
            f"{counted(len(index.blocks), 'period')}. Lower instrument_lags=."
        )
    early = design.rows < index.blocks[index.period[design.rows[lacking.argmin()]]].start
    design = design.without(early, FIRST_PERIODS).without(
        lacking[~early], "missing a lag of an instrument"
    )
    unit = in_sample(index.unit, design.rows)
    lengths = np.bincount(unit)
    least = count + 1 if options.mean_group else 2
    if options.mean_group and lengths.max() < least:
        raise SpillpanelError(
            f"The mean group fits each unit alone, which needs more periods than its {count} "
            f"instruments, and the sample has {lengths.max()}. Use fewer covariates or "
            "instrument_lags=, or the pooled estimator."
        )
    return design.without((lengths < least).take(unit), f"unit has under {least} rows")


def _check_instruments(equation: Equation, options: FitOptions) -> None:
    index = equation.design.panel._rows
    paths = sum(len(equation.networks) ** n for n in range(options.spatial_order + 1))
    count = paths * sum(len(s.lags(options.instrument_lags)) for s in equation.sources)
    remedy = "Lower instrument_lags= or spatial_order=, or use fewer covariates."
    if count > MOST_COLUMNS:
        raise SpillpanelError(
            f"There would be {count:,} instruments, and the limit is {MOST_COLUMNS:,}. {remedy}"
        )
    job = f"{count:,} instruments on {len(index.units):,} units by {len(index.blocks):,} periods"
    check_entries(job, count * len(index.units) * len(index.blocks), remedy)


def _check_size(periods: int, units: int, count: int) -> None:
    if periods < 3 or units <= count + 1:
        raise SpillpanelError(
            f"The sample is too small: {counted(units, 'unit')} and "
            f"{counted(periods, 'period')} after the lags. This model needs at least 3 periods "
            f"and, for {counted(count, 'regressor')}, {count + 2} units; it is meant for far "
            "more of both."
        )
