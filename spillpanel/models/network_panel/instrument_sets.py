"""The sets that ``instruments=`` names."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spillpanel.estimation.effects.helmert import (
    PeriodRows,
    backward_deviations,
    narrow,
    select,
)
from spillpanel.estimation.groups import chunks
from spillpanel.estimation.iv.history import history_instruments
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.strength import PeriodStages, fit_stage
from spillpanel.linear.first_stage import NamedInstruments
from spillpanel.linear.sample import marked
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.options import PROJECTIONS, FitOptions
from spillpanel.threads import in_threads


class Basis:
    """The sources (a), their squares (b), each unit's previous squares (c), and any exog() term."""

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        rows = equation.layout
        self._sources = rows.delayed(equation.sources, equation.delays(options.min_depth))
        self._exogenous = equation.regressors[equation.exogenous]
        self._parts = PROJECTIONS.index(options.instruments) + 1
        self.count = self._parts * len(self._sources) + len(self._exogenous)
        if self._parts == 3:
            self._previous = np.empty(rows.n_rows, dtype=np.intp)
            latest = np.full(rows.n_units, -1)
            for step in rows.periods:
                self._previous[step.rows] = latest[step.units]
                latest[step.units] = np.arange(step.rows.start, step.rows.stop)

    def pieces(self, step: PeriodRows) -> Iterator[tuple[slice, np.ndarray]]:
        """The basis on each chunk of a period's transformed rows."""
        count = len(self._sources)
        size = self._parts * count
        for chunk in chunks(len(step.later)):
            kept = narrow(step.kept, chunk)
            piece = np.empty((self.count, chunk.stop - chunk.start))
            piece[:count] = select(self._sources[:, step.rows], kept)
            if self._parts >= 2:
                np.square(piece[:count], out=piece[count : 2 * count])
            if self._parts == 3:
                previous = select(self._previous[step.rows], kept)
                piece[2 * count : size] = self._sources[:, previous] ** 2 * (previous >= 0)
            step.weigh(piece[:size], chunk)
            piece[size:] = self._exogenous[:, step.out][:, chunk]
            yield chunk, piece


def build_instruments(
    equation: Equation, options: FitOptions
) -> tuple[Instruments, PeriodStages | None]:
    """The set of the options and, for a projection, the regressions that gave it."""
    if options.instruments not in PROJECTIONS or equation.exogenous.all():
        return fixed_instruments(equation, options, options.collapse), None
    # Possnig, Rotarescu and Song (2022): the regressors' fitted values, period by period.
    basis = Basis(equation, options)
    fitted = np.empty(equation.regressors.shape)

    def project(step: PeriodRows) -> PeriodStages:
        block = fitted[:, step.out]
        regressors = equation.regressors[:, step.out]
        stage = fit_stage(
            equation.outcome[step.out],
            regressors,
            partial(basis.pieces, step),
            block,
            options.diagnostics,
            options.leave_one_out,
        )
        block[equation.exogenous] = regressors[equation.exogenous]
        equation.effects.as_instruments(block, step)
        return stage

    stages = PeriodStages.total(in_threads(project, equation.layout.steps))
    return Instruments.dense(fitted), stages


def fixed_instruments(equation: Equation, options: FitOptions, collapse: bool) -> Instruments:
    """Instruments that owe nothing to the errors: for a projection, its basis."""
    rows = equation.layout
    if equation.exogenous.all():
        return Instruments.dense(equation.regressors)
    if options.instruments in PROJECTIONS:
        basis = Basis(equation, options)
        values = np.empty((basis.count, len(equation.outcome)))
        for step in rows.steps:
            for chunk, piece in basis.pieces(step):
                values[:, step.out][:, chunk] = piece
        return _free_of_effects(equation, values)
    exogenous = equation.regressors[equation.exogenous]
    used = ~equation.exogenous_sources
    delays = equation.delays(options.min_depth)[used]
    if options.instruments == "gmm":
        values_in = partial(equation.raw_sources, used)
        return history_instruments(
            equation.effects, values_in, delays, exogenous, options.max_depth, collapse
        )
    sources = equation.sources if used.all() else equation.sources[used]
    parts = []
    if options.instruments != "backward":
        parts.append(rows.drop_last(sources).copy())
    if options.instruments != "levels":
        parts.append(backward_deviations(sources, rows))
    parts = [rows.delayed(part, delays, transformed=True) for part in parts]
    for part in parts:
        for step in rows.steps:
            step.weigh(part[:, step.out])
    values = parts[0] if len(parts) == 1 and not len(exogenous) else np.vstack([exogenous, *parts])
    return _free_of_effects(equation, values)


def named_instruments(equation: Equation, options: FitOptions) -> NamedInstruments:
    """`fixed_instruments`, collapsed, with a name for each."""
    instruments = fixed_instruments(equation, options, collapse=True)
    exogenous = [column.name for column in marked(equation.columns, equation.exogenous)]
    delays = equation.delays(options.min_depth)
    sources = [
        _earlier(c.name, delay) for c, delay in zip(equation.source_columns, delays, strict=True)
    ]
    own = [
        name for name, fixed in zip(sources, equation.exogenous_sources, strict=True) if not fixed
    ]
    if equation.exogenous.all():
        names = exogenous
    elif options.instruments in PROJECTIONS:
        forms = ["level", "square", "previous square"][: PROJECTIONS.index(options.instruments) + 1]
        names = [f"{name}, {form}" for form in forms for name in sources] + exogenous
    elif options.instruments == "gmm":
        columns = marked(equation.source_columns, ~equation.exogenous_sources)
        depths = range((instruments.count - len(exogenous)) // len(columns))
        names = exogenous + [
            f"{_earlier(c.name, depth)}, level" for depth in depths for c in columns
        ]
    else:
        forms = {"levels": ["level"], "backward": ["backward"], "pooled": ["level", "backward"]}[
            str(options.instruments)
        ]
        names = exogenous + [f"{name}, {form}" for form in forms for name in own]
    return NamedInstruments(
        names, instruments.times(np.eye(instruments.count)), ~np.isin(names, exogenous)
    )


def _earlier(name: str, periods: int) -> str:
    return {0: name, 1: f"lag({name})"}.get(periods, f"lag({name}, {periods})")


def _free_of_effects(equation: Equation, values: np.ndarray) -> Instruments:
    remove = equation.effects.as_instruments
    in_threads(lambda step: remove(values[:, step.out], step), equation.layout.steps)
    return Instruments.dense(values)
