"""The instruments: lags of the exogenous variables without their factors, and spatial lags."""

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.factors import (
    Components,
    FactorProjection,
    count_factors,
    find_factors,
    standardize_periods,
)
from spillpanel.models.spatial_factor.equation import Sample
from spillpanel.models.spatial_factor.grid import Grid
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.roles import Path, Source

# What is left of a sum of squares below this share is rounding.
_NEGLIGIBLE = 1e-18


def count_by_rule(eigenvalues: np.ndarray, grid: Grid, options: FitOptions) -> int:
    periods, units = grid.shape
    # Near the rank of the data, the last eigenvalues collapse and every rule picks the most.
    most = min(options.max_factors, max(len(eigenvalues) // 2, 1))
    return count_factors(eigenvalues, most, options.criterion, units, periods)


def extract(panels: np.ndarray, grid: Grid, options: FitOptions, fixed: int | None) -> Components:
    """The factors of some variables: ``fixed`` of them, or as many as the options' rule finds."""
    periods, units = grid.shape

    def choose(eigenvalues: np.ndarray) -> int:
        if fixed is not None:
            return min(fixed, len(eigenvalues))
        return count_by_rule(eigenvalues, grid, options)

    most = options.max_factors if fixed is None else fixed
    if fixed and fixed >= min(periods - 1, units):
        raise SpillpanelError(
            f"With {counted(periods, 'period')} and {counted(units, 'unit')}, "
            f"{counted(fixed, 'factor')} would leave nothing of the data. Ask for fewer."
        )
    return find_factors(panels, grid.observed, most, choose)


class DefactoredInstruments:
    """``values`` is instruments by periods by units.

    ``components`` holds each lag's factors. ``loadings`` and ``spreads`` are the loadings and
    standard deviations of the variables at lag 0, by name.
    """

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self._sample = sample
        self._options = options
        grid = sample.grid
        blocks = self._blocks()
        self.components = self._factors({lag: panels for lag, (_, panels) in blocks.items()})
        self.count = max(found.count for found in self.components.values())
        projections = {
            lag: FactorProjection(found.factors, grid.observed)
            for lag, found in self.components.items()
        }
        current = {source.name: panel for source, panel in zip(*blocks[0], strict=True)}
        self.loadings = {name: projections[0].loadings(panel) for name, panel in current.items()}
        self.spreads = {name: float(np.linalg.norm(panel)) for name, panel in current.items()}
        paths = {s.name: sample.equation.paths(s, options.spatial_order) for s in sample.sources}
        size = sum(len(paths[source.name]) for sources, _ in blocks.values() for source in sources)
        self.values = np.empty((size, *grid.shape))
        self.names = [
            _name(s.name, lag, path)
            for lag, (sources, _) in blocks.items()
            for s in sources
            for path in paths[s.name]
        ]
        slots = iter(self.values)
        for lag, (sources, panels) in blocks.items():
            for source, panel in zip(sources, panels, strict=True):
                cleaned = remove_factors(projections[lag], panel)
                for path in paths[source.name]:
                    moved = cleaned
                    for name in path:
                        moved = grid.spread(sample.equation.networks[name], moved)
                    next(slots)[:] = moved
        if options.defactors_twice:
            self.remove(projections[0])

    def remove(self, projection: FactorProjection) -> None:
        """Take further factors out of every instrument, in place."""
        for panel in self.values:
            panel[:] = remove_factors(projection, panel)

    def _blocks(self) -> dict[int, tuple[list[Source], np.ndarray]]:
        """For each lag, the sources that have it and vary, and their values."""
        sample = self._sample
        found = {}
        lags = [source.lags(self._options.instrument_lags) for source in sample.sources]
        for lag in sorted(set().union(*lags)):
            wanted = [s for s, own in zip(sample.sources, lags, strict=True) if lag in own]
            panels = sample.lagged(wanted, lag)
            varies = np.array([panel.any() for panel in panels])
            flat = [source.name for source, keep in zip(wanted, varies, strict=True) if not keep]
            if flat and not lag:
                sample.doubts.append(
                    f"Dropped {counted(len(flat), 'instrument')}, absorbed by "
                    f"{sample.effects_name}: {listed(flat)}."
                )
            if varies.any():
                kept = [source for source in wanted if source.name not in flat]
                found[lag] = kept, panels[varies] if flat else panels
        if 0 not in found:
            raise SpillpanelError(
                f"No instrument is left: {sample.effects_name} absorb every exogenous variable. "
                "Add one that changes within units and differs between them."
            )
        return found

    def _factors(self, blocks: dict[int, np.ndarray]) -> dict[int, Components]:
        """Every lag gets as many factors as the lag with the most."""
        grid = self._sample.grid
        options = self._options

        def factors(lag: int, fixed: int | None) -> Components:
            panels = blocks[lag]
            if options.standardize:
                panels = standardize_periods(panels, grid.observed)
            return extract(panels, grid, options, fixed)

        found = {lag: factors(lag, options.instrument_factors) for lag in blocks}
        count = max(each.count for each in found.values())
        return {
            lag: each if each.count == count else factors(lag, count) for lag, each in found.items()
        }


def _name(source: str, lag: int, path: Path) -> str:
    name = {0: source, 1: f"lag({source})"}.get(lag, f"lag({source}, {lag})")
    return f"netmean({name}, {' @ '.join(reversed(path))})" if path else name


def remove_factors(projection: FactorProjection, panel: np.ndarray) -> np.ndarray:
    """A variable without the factors: exactly 0 if they explain all of it."""
    left = projection.remove(panel)
    return left if np.vdot(left, left) > _NEGLIGIBLE * np.vdot(panel, panel) else left * 0.0
