"""The sets that ``instruments=`` names."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spillpanel.estimation.effects.helmert import (
    PeriodRows,
    SampleRows,
    backward_deviations,
    chunks,
    narrow,
    select,
)
from spillpanel.estimation.iv.history import history_instruments
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.strength import PeriodStages
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.options import PROJECTIONS, FitOptions


class Basis:
    """The sources (a), their squares (b) and each unit's previous squares (c)."""

    def __init__(self, rows: SampleRows, sources: np.ndarray, kind: str) -> None:
        self._sources = sources
        self._parts = PROJECTIONS.index(kind) + 1
        self.size = self._parts * len(sources)
        if self._parts == 3:
            self._previous = np.empty(rows.n_rows, dtype=np.intp)
            latest = np.full(rows.n_units, -1)
            for step in rows.periods:
                self._previous[step.rows] = latest[step.units]
                latest[step.units] = np.arange(step.rows.start, step.rows.stop)

    def pieces(self, step: PeriodRows) -> Iterator[tuple[slice, np.ndarray]]:
        """The basis on each chunk of a period's transformed rows."""
        count = len(self._sources)
        for chunk in chunks(len(step.later)):
            kept = narrow(step.kept, chunk)
            piece = np.empty((self.size, chunk.stop - chunk.start))
            piece[:count] = select(self._sources[:, step.rows], kept)
            if self._parts >= 2:
                np.square(piece[:count], out=piece[count : 2 * count])
            if self._parts == 3:
                previous = select(self._previous[step.rows], kept)
                piece[2 * count :] = self._sources[:, previous] ** 2 * (previous >= 0)
            yield chunk, step.weigh(piece, chunk)


def build_instruments(
    equation: Equation, options: FitOptions
) -> tuple[Instruments, PeriodStages | None]:
    """The set of the options and, for a projection, the regressions that gave it."""
    if options.instruments not in PROJECTIONS:
        return fixed_instruments(equation, options, options.collapse), None
    # Possnig, Rotarescu and Song (2022): the regressors' fitted values, period by period.
    basis = Basis(equation.layout, equation.sources, options.instruments)
    stages = PeriodStages(equation.outcome, equation.regressors, options.diagnostics)
    blocks = [
        stages.fit(step.out, partial(basis.pieces, step), options.leave_one_out)
        for step in equation.layout.steps
    ]
    return _free_of_effects(equation, blocks), stages


def fixed_instruments(equation: Equation, options: FitOptions, collapse: bool) -> Instruments:
    """Instruments that owe nothing to the errors: for a projection, its basis."""
    rows = equation.layout
    if options.instruments == "gmm":
        return history_instruments(
            equation.effects, equation.raw_sources, options.max_depth, collapse
        )
    if options.instruments in PROJECTIONS:
        basis = Basis(rows, equation.sources, options.instruments)
        blocks = [np.hstack([piece for _, piece in basis.pieces(step)]) for step in rows.steps]
        return _free_of_effects(equation, blocks)
    if options.instruments == "levels":
        values = rows.drop_last(equation.sources)
    else:
        values = backward_deviations(equation.sources, rows)
    return _free_of_effects(equation, [step.weigh(values[:, step.out]) for step in rows.steps])


def _free_of_effects(equation: Equation, blocks: list[np.ndarray]) -> Instruments:
    rows = equation.layout
    return Instruments.by_period(
        rows, list(map(equation.effects.as_instruments, blocks, rows.steps))
    )
