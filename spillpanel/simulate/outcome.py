"""What a Monte Carlo study returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.restrictions import find_name
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.results.summary import Summary, fixed
from spillpanel.simulate.measures import MEASURES, mean_and_error, performance
from spillpanel.simulate.replications import COLUMNS, Experiment, Replications

_HEADS = ["bias", "RMSE", "coverage", "length", "size", "power", "adj. power"]


class MonteCarloResults(Stored):
    """An estimator's record on simulated data. It prints its summary.

    Attributes
    ----------
    replications, seed : int
    description : str
    warnings : tuple of str

    Examples
    --------
    >>> from spillpanel import simulate
    >>> design = simulate.bank_industry_design(industries=100, periods=4)
    >>> study = simulate.monte_carlo(design, replications=5, seed=0)
    >>> study.n_failed, len(study.estimates)
    (0, 70)
    """

    def __init__(
        self,
        experiment: Experiment,
        runs: Sequence[Replications],
        truth: Sequence[float],
        nulls: Sequence[float],
        at_null: Sequence[bool],
        description: str,
    ) -> None:
        run = runs[0]
        self.replications = len(run.values)
        self.seed = run.seed
        self.description = description
        doubts = [f"Under the null: {doubt}" for other in runs[1:] for doubt in other.doubts()]
        self.warnings = (*run.doubts(), *doubts)
        self._fits = list(experiment.fits)
        self._terms = list(experiment.terms)
        self._statistic_names = list(experiment.statistics)
        self._alpha = experiment.alpha
        self._values = run.values
        self._statistics = run.statistics
        self._problems = run.problems.to_dict("list")
        self._truth = list(truth)
        self._nulls = list(nulls)
        self._null_values = [
            runs[-1].values[:, :, at] if used else None for at, used in enumerate(at_null)
        ]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each replication, fit and term, with the estimate, its error and interval."""
        labels = [range(self.replications), self._fits, self._terms]
        index = pd.MultiIndex.from_product(labels, names=["replication", "fit", "term"])
        frame = pd.DataFrame(self._values.reshape(len(index), -1), index, COLUMNS)
        return frame.dropna().reset_index()

    @property
    def failures(self) -> pd.DataFrame:
        """The replication, fit and message of each failure."""
        problems = pd.DataFrame(self._problems)
        return problems[problems.pop("kind") == "failure"].reset_index(drop=True)

    @property
    def n_failed(self) -> int:
        """The number of failed fits."""
        return len(self.failures)

    @property
    def statistics(self) -> pd.DataFrame:
        """The ``mean`` of each of the extra statistics, and its simulation error ``mean_se``."""
        rows = {
            (fit, name): mean_and_error(values[~np.isnan(values)])
            for at, fit in enumerate(self._fits)
            for name, values in zip(self._statistic_names, self._statistics[:, at].T, strict=True)
        }
        return self._frame(rows, "statistic", ["mean", "mean_se"])

    def to_frame(self) -> pd.DataFrame:
        """A row for each term, or each fit and term. Each figure has its error in ``*_se``.

        Returns
        -------
        DataFrame
            The columns are ``truth``, ``replications`` (those that gave an estimate), ``bias``,
            ``rmse``, ``coverage``, ``length``, ``size``, ``power`` and ``adjusted_power``.
        """
        rows = {}
        for place, fit in enumerate(self._fits):
            for at, term in enumerate(self._terms):
                values = _complete(self._values[:, place, at])
                if len(values):
                    null = self._null_values[at]
                    null = None if null is None else _complete(null[:, place])
                    found = performance(values, self._truth[at], self._nulls[at], null, self._alpha)
                    figures = (figure for measure in MEASURES for figure in found[measure])
                    rows[fit, term] = self._truth[at], len(values), *figures
        columns = [name for measure in MEASURES for name in (measure, f"{measure}_se")]
        return self._frame(rows, "term", ["truth", "replications", *columns])

    def summary(self) -> Summary:
        """The figures with their simulation errors, and the counts of failures and warnings.

        Returns
        -------
        Summary
            It prints, and saves in several formats.
        """
        frame = self.to_frame()
        parts = [("", frame)] if len(self._fits) == 1 else frame.groupby("fit", sort=False)
        layouts = [self._layout(fit, part) for fit, part in parts]
        rows = [
            [": ".join(np.atleast_1d(label)), number(mean, 4), number(error, 4)]
            for label, mean, error in self.statistics.itertuples()
        ]
        if rows:
            layouts.append(simple_layout(["Statistic", "mean", "simulation error"], rows))
        nulls = "0" if not any(self._nulls) else "the values of null="
        remarks = [
            f"{self.description}. {self.replications:,} replications, seed {self.seed}.",
            f"Simulation errors in parentheses. Tests at {100 * self._alpha:g}%; power is against "
            f"{nulls}, and adjusted power uses the simulated critical value.",
        ]
        return Summary(layouts, remarks + [f"Warning: {doubt}" for doubt in self.warnings])

    def plot_box(self, term: str | None = None, *, ax: Any = None) -> Any:
        """Box plots of the estimates minus the truth.

        Parameters
        ----------
        term : str, optional
            The coefficient to show. By default, all.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        from spillpanel.report.plots.monte_carlo import plot_boxes

        chosen = range(len(self._terms)) if term is None else [find_name(term, self._terms)]
        errors = {
            self._terms[at]: {fit: v[:, 0] - self._truth[at] for fit, v in self._by_fit(at).items()}
            for at in chosen
        }
        return plot_boxes(errors, self._fits, ax)

    def plot_qq(self, term: str | None = None, *, ax: Any = None) -> Any:
        """A term's t statistics at the truth, against the normal's quantiles.

        Parameters
        ----------
        term : str, optional
            The coefficient to show. Needed if there are several.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        from spillpanel.report.plots.monte_carlo import plot_quantiles

        if term is None and len(self._terms) > 1:
            raise SpillpanelError(f"Name the term to plot: one of {listed(self._terms)}.")
        at = 0 if term is None else find_name(term, self._terms)
        found = {fit: (v[:, 0] - self._truth[at]) / v[:, 1] for fit, v in self._by_fit(at).items()}
        return plot_quantiles(found, self._terms[at], ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _by_fit(self, at: int) -> dict[str, np.ndarray]:
        found = {fit: _complete(self._values[:, place, at]) for place, fit in enumerate(self._fits)}
        return {fit: values for fit, values in found.items() if len(values)}

    def _frame(self, rows: dict[Any, Any], level: str, columns: list[str]) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(list(rows), names=["fit", level])
        frame = pd.DataFrame(list(rows.values()), index, columns)
        return frame.droplevel("fit") if len(self._fits) == 1 else frame

    def _layout(self, fit: Any, frame: pd.DataFrame) -> Layout:
        rows: list[list[Any]] = []
        for line in frame.reset_index().itertuples():
            pairs = [(getattr(line, name), getattr(line, f"{name}_se")) for name in MEASURES]
            cells = [fixed(value, 3) if np.isfinite(value) else "" for value, _ in pairs]
            errors = [f"({error:.3f})" if np.isfinite(error) else "" for _, error in pairs]
            rows.append([line.term, f"{line.truth:g}", line.replications, *cells])
            rows.append(["", "", "", *errors])
        title = f"Monte Carlo: {fit}" if fit else "Monte Carlo"
        return simple_layout(["", "truth", "fits", *_HEADS], rows, title)


def _complete(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values[:, 0])]
