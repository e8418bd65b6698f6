"""What spillover could a design detect?"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.data.limits import MOST_EFFECT_SIZES, check_range
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_alpha, check_number, listed, warn
from spillpanel.formula.restrictions import find_name
from spillpanel.report.layout import number, simple_layout
from spillpanel.results.summary import Summary, fixed
from spillpanel.simulate.design import Design
from spillpanel.simulate.fitted import fitted_design
from spillpanel.simulate.measures import mean_and_error, performance
from spillpanel.simulate.replications import Experiment, Replications, named_fits

_PILOT = 10
_STANDARD_ERRORS = np.array([1.0, 2.0, 3.0, 4.0, 5.0])


def power_analysis(
    design: Any,
    term: str | None = None,
    spillovers: Sequence[float] | None = None,
    *,
    fit: Any = None,
    replications: int = 500,
    power: float = 0.8,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> PowerAnalysis:
    """Simulate spillovers of several sizes, and count how often the test of none rejects.

    Parameters
    ----------
    design : Design or result
        `network_design` of your network; or a fit, which stands for its `fitted_design`.
    term : str, optional
        The coefficient to vary. By default, the only network term.
    spillovers : list of float, optional
        Its values, all of one sign. By default, 1 to 5 standard errors. Zero is always added.
    fit : function or dict, optional
        One fit, as in `monte_carlo`.
    replications : int
        For each value.
    power : float
        The power at which a spillover counts as detectable.
    alpha : float, default 0.05
        The level of the test.
    seed : int, optional
        The result for a seed does not depend on the number of workers.
    n_jobs : int, optional
        The number of processes, or -1 for all cores. None follows ``joblib.parallel_config``.
    checkpoint : path, optional
        A file that keeps finished fits, and from which the same call resumes.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after two seconds.

    Returns
    -------
    PowerAnalysis
        The power at each value, and the smallest detectable spillover.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> network = simulate.random_network("chung-lu", 300, degree=4, seed=0)
    >>> design = simulate.network_design(network, periods=5, own_lag=0.0)
    >>> found = simulate.power_analysis(design, replications=20, seed=0)
    >>> 0.02 < found.minimum_detectable < 0.2
    True
    """
    check_alpha(alpha)
    if not alpha < check_number("power", power) < 1:
        raise SpillpanelError(
            f"power must lie between alpha and 1, not {power}. For 80%, pass 0.8."
        )
    design = design if isinstance(design, Design) else fitted_design(design)
    term = _term(design, term)
    fits = named_fits(fit)
    if len(fits) > 1:
        raise SpillpanelError("A power analysis takes one fit. Run it once for each.")

    def experiment(values: Sequence[float]) -> Experiment:
        return Experiment([design.with_truth({term: v}) for v in values], fits, [term], {}, alpha)

    if spillovers is None:
        # Its own seed keeps the grid the same when a checkpoint supplies the seed.
        pilot = experiment([0.0]).run(_PILOT, seed=0, n_jobs=1, progress=progress and None)[0]
        spread = np.nanmedian(pilot.values[..., 1])
        spillovers = [float(f"{value:.2g}") for value in spread * _STANDARD_ERRORS]
    check_range("spillovers", spillovers, MOST_EFFECT_SIZES)
    values = _grid(spillovers)
    runs = experiment(values).run(
        replications, seed=seed, n_jobs=n_jobs, checkpoint=checkpoint, progress=progress
    )
    found = PowerAnalysis(term, values, runs, power, alpha, design.description)
    warn(*found.warnings)
    return found


class PowerAnalysis(Stored):
    """Power at each size of spillover. It prints its summary.

    Attributes
    ----------
    minimum_detectable : float
        The spillover at which size-adjusted power reaches the target, by interpolation; NaN if
        none of the values does.
    term, description : str
    seed : int
    warnings : tuple of str

    Examples
    --------
    >>> from spillpanel import simulate
    >>> network = simulate.random_network("erdos-renyi", 300, degree=4, seed=0)
    >>> design = simulate.network_design(network, periods=5, own_lag=0.0)
    >>> found = simulate.power_analysis(design, spillovers=[0.5], replications=20, seed=0)
    >>> float(found.to_frame().loc[0.5, "power"])
    1.0
    """

    def __init__(
        self,
        term: str,
        values: list[float],
        runs: Sequence[Replications],
        target: float,
        alpha: float,
        description: str,
    ) -> None:
        self.term = term
        self.description = description
        self.seed = runs[0].seed
        self._values = values
        self._target = target
        self._alpha = alpha
        fits = [run.values[~np.isnan(run.values[:, 0, 0, 0]), 0, 0] for run in runs]
        size = mean_and_error((fits[0][:, 2] > 0) | (fits[0][:, 3] < 0))
        self._rows = [(len(fits[0]), *size, alpha, 0.0)]
        for value, found in zip(values[1:], fits[1:], strict=True):
            figures = performance(found, value, 0.0, fits[0], alpha)
            self._rows.append((len(found), *figures["power"], *figures["adjusted_power"]))
        self.minimum_detectable = self._crossing()
        self.warnings = tuple(self._doubts(runs, *size))

    def to_frame(self) -> pd.DataFrame:
        """The power at each spillover. At 0 it is the size.

        Returns
        -------
        DataFrame
            By spillover: ``replications``, and ``power`` and ``adjusted_power`` with their errors.
        """
        columns = ["replications", "power", "power_se", "adjusted_power", "adjusted_power_se"]
        return pd.DataFrame(self._rows, pd.Index(self._values, name="spillover"), columns)

    def summary(self) -> Summary:
        """The table of power, and the smallest detectable spillover.

        Returns
        -------
        Summary
            It prints, and saves in several formats.
        """
        header = ["Spillover", "fits", "power", "error", "adjusted power", "error"]
        rows = [
            [number(value, 4), count, *(fixed(figure, 3) for figure in figures)]
            for value, (count, *figures) in zip(self._values, self._rows, strict=True)
        ]
        test = f"A {100 * self._alpha:g}% test of the right size"
        verdict = f"{test} has {self._target:.0%} power at about {self.minimum_detectable:.2g}."
        remarks = [verdict] if np.isfinite(self.minimum_detectable) else []
        remarks += [f"{self.description}. Seed {self.seed}. Errors are those of the simulation."]
        layout = simple_layout(header, rows, f"Power to detect {self.term}")
        return Summary([layout], remarks + [f"Warning: {doubt}" for doubt in self.warnings])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the power curves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        from spillpanel.report.plots.monte_carlo import plot_power

        return plot_power(self.to_frame(), self.term, self._target, self.minimum_detectable, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _crossing(self) -> float:
        frame = self.to_frame()
        reached = np.flatnonzero(frame["adjusted_power"] >= self._target)
        if not len(reached):
            return np.nan
        pair = frame.iloc[reached[0] - 1 : reached[0] + 1]
        # On the normal's scale a power curve is nearly straight.
        edge = np.minimum(0.5 / pair["replications"].to_numpy(), (1 - self._target) / 2)
        heights = special.ndtri(np.clip(pair["adjusted_power"].to_numpy(), edge, 1 - edge))
        return float(np.interp(special.ndtri(self._target), heights, pair.index))

    def _doubts(self, runs: Sequence[Replications], size: float, error: float) -> list[str]:
        parts = [
            run.problems.assign(replication=run.problems["replication"] + at * len(run.values))
            for at, run in enumerate(runs)
        ]
        values = np.concatenate([run.values for run in runs])
        doubts = Replications(values, values, pd.concat(parts), self.seed).doubts()
        if size > self._alpha + 3 * error:
            doubts.append(
                f"With no spillover the test rejects in {size:.0%} of the replications, so its raw "
                "power flatters it. Read the adjusted power."
            )
        if np.isnan(self.minimum_detectable):
            doubts.append(
                f"No value up to {self._values[-1]:g} reaches {self._target:.0%} power. Try larger "
                "spillovers=."
            )
        return doubts


def _term(design: Design, term: str | None) -> str:
    names = list(design._truth)
    if term is not None:
        return names[find_name(term, names)]
    linked = [name for name in names if "netlag(" in name or "netmean(" in name]
    if len(linked) != 1:
        raise SpillpanelError(f"Name the coefficient with term=: one of {listed(linked or names)}.")
    return linked[0]


def _grid(spillovers: Any) -> list[float]:
    values = {check_number("A spillover", value) for value in np.ravel(spillovers).tolist()} - {0.0}
    if len(set(np.sign(list(values)))) != 1:
        raise SpillpanelError("spillovers= needs values other than 0, all of one sign.")
    return [0.0, *sorted(values, key=abs)]
