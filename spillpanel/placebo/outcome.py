"""What ``placebo`` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_choice, counted, listed
from spillpanel.formula.restrictions import find_name
from spillpanel.report.layout import number, simple_layout
from spillpanel.report.plots.placebo import plot_placebo
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import Summary, fixed

# A draw that repeats the real network must count as a tie, whatever the rounding.
_TIE = 1 - 1e-7


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PlaceboTest(HypothesisTest, Stored):
    """A fit's network coefficients against those from randomly relabelled networks.

    Attributes
    ----------
    statistic, df, pvalue
        The joint test: the Wald statistic of all tested coefficients, their number, and the share
        of networks, the real one included, whose statistic is at least as large.
    networks : tuple of str
    relabel : {"both", "sources"}
        The ends of the links that traded places.
    seed : int
        The seed that repeats the draws, also if none was given.
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate) + netlag(murdrate, border) + cluster_time(state)",
    ...     counties.data, unit="county", time="year", networks=counties.networks).fit()
    >>> placebo = result.placebo("border", draws=19, seed=0)
    >>> placebo.df, placebo.draws.shape, placebo.n_failed
    (1, (19, 1), 0)
    """

    networks: tuple[str, ...]
    seed: int
    relabel: str = "both"
    _terms: tuple[str, ...]
    # Each holds the coefficients, their t statistics and the Wald statistic.
    _observed: np.ndarray
    _drawn: np.ndarray
    _failures: dict[int, str]

    @property
    def params(self) -> pd.Series:
        """The real estimates of the coefficients that use the networks."""
        return self._by_term(self._observed[: self.df], "params")

    @property
    def tvalues(self) -> pd.Series:
        """Their t statistics."""
        return self._by_term(self._observed[self.df : -1], "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """For each, the share of networks, the real one included, with ``|t|`` as large."""
        pvalues = permutation_pvalues(self._observed, self._drawn)
        return self._by_term(pvalues[self.df : -1], "pvalues")

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates in each draw that could be fitted."""
        return self._by_draw(self._drawn[:, : self.df], self._terms)

    @property
    def draw_tvalues(self) -> pd.DataFrame:
        """Their t statistics."""
        return self._by_draw(self._drawn[:, self.df : -1], self._terms)

    @property
    def draw_statistics(self) -> pd.Series:
        """Their joint Wald statistics."""
        return self._by_draw(self._drawn[:, -1:], ["statistic"])["statistic"]

    @property
    def failures(self) -> dict[int, str]:
        """The message of each draw that could not be fitted. The p-values leave these out."""
        return dict(self._failures)

    @property
    def n_failed(self) -> int:
        """The number of draws that could not be fitted."""
        return len(self._failures)

    def tidy(self) -> pd.DataFrame:
        """One row for each coefficient, with the median and the middle 95% of its draws.

        Returns
        -------
        DataFrame
            ``term``, ``estimate``, ``statistic``, ``pvalue``, ``placebo_median``, ``placebo_low``
            and ``placebo_high``.
        """
        columns = {"estimate": self.params, "statistic": self.tvalues, "pvalue": self.pvalues}
        for name, share in {"median": 0.5, "low": 0.025, "high": 0.975}.items():
            columns[f"placebo_{name}"] = self.draws.quantile(share)
        return pd.DataFrame(columns).rename_axis("term").reset_index()

    def summary(self) -> Summary:
        """The table, the joint test and any warning.

        Returns
        -------
        Summary
            It prints, and saves in several formats.
        """
        header = ["", "coef", "t", "placebo p", "placebo median", "2.5%", "97.5%"]
        rows = [
            [term, number(estimate, 4), fixed(t, 3), fixed(p, 4), *(number(v, 4) for v in spread)]
            for term, estimate, t, p, *spread in self.tidy().itertuples(index=False)
        ]
        least = 1 / (1 + len(self._drawn))
        ends = " of the sources" if self.relabel == "sources" else ""
        remarks = [
            f"Joint test: Wald = {self.statistic:.3f} on {counted(self.df, 'coefficient')}, "
            f"p = {self.pvalue:.4f}.",
            f"{counted(len(self._drawn), 'relabelling')}{ends} within clusters, "
            f"{self.n_failed:,} failed, seed {self.seed}. No p-value can be below {least:.2g}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return Summary([simple_layout(header, rows, f"{self.name}, H0: {self.null}")], remarks)

    def plot(self, term: str | None = None, *, scale: str = "statistic", ax: Any = None) -> Any:
        """Draw a histogram of the draws, with a line at the real value.

        Parameters
        ----------
        term : str, optional
            The coefficient to show. By default the only one, or else the joint test.
        scale : {"statistic", "estimate"}
            Show what the p-value compares, or the coefficient itself.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        check_choice("scale=", scale, ["statistic", "estimate"])
        if term is None and self.df > 1 and scale == "statistic":
            label = f"Wald statistic of {self.df} coefficients"
            return plot_placebo(self._drawn[:, -1], self.statistic, self.pvalue, label, ax)
        if term is None and self.df > 1:
            raise SpillpanelError(f"Choose the estimate to show with term=: {listed(self._terms)}.")
        at = 0 if term is None else find_name(term, self._terms)
        column, kind = (at, "Coefficient") if scale == "estimate" else (self.df + at, "t statistic")
        label = f"{kind} of {self._terms[at]}"
        pvalue = self.pvalues.iloc[at]
        return plot_placebo(self._drawn[:, column], self._observed[column], pvalue, label, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # The inherited comparison would overlook the draws.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def _by_term(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._terms), name=name, copy=True)

    def _by_draw(self, values: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
        numbers = np.delete(np.arange(len(values) + self.n_failed), list(self._failures))
        return pd.DataFrame(values, pd.Index(numbers, name="draw"), list(columns), copy=True)


def permutation_pvalues(observed: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """For each column, the share of values as large as the observed one, itself included."""
    return (1 + (np.abs(drawn) >= _TIE * np.abs(observed)).sum(axis=0)) / (1 + len(drawn))
