"""What ``result.common_factors`` holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import name_list
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_choice, unknown
from spillpanel.models.connectedness.kernels.dynamic_factors import standardize
from spillpanel.models.connectedness.kernels.hallin_liska import CONSTANTS, Selection
from spillpanel.report.layout import Layout, simple_layout
from spillpanel.report.plots.common_factors import plot_factors, plot_stability
from spillpanel.results.summary import Summary, fixed


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CommonFactors(Stored):
    """The common factors that were taken out before the VAR, and what they left.

    Attributes
    ----------
    method : {"dynamic", "auto", "hierarchical"}
    n_factors : int
        For the hierarchical model, the global and the block factors together.
    description : str
    warnings : tuple of str

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import spillpanel as spp
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame(rng.normal(size=(500, 1)) + rng.normal(size=(500, 30)))
    >>> common = spp.Connectedness(frame, factors="auto").fit().common_factors
    >>> common.description
    'dynamic, 1 (Hallin-Liska)'
    >>> common.factors.shape, common.remainder.shape
    ((500, 1), (500, 30))
    """

    method: str
    n_factors: int
    description: str
    warnings: tuple[str, ...]
    _data: pd.DataFrame
    _remainder: pd.DataFrame
    _groups: pd.Series | None
    _factors: pd.DataFrame
    _settings: tuple[tuple[str, str], ...]  # rows of the summary, as printed
    _selection: Selection | None = None
    _parameters: pd.DataFrame | None = None
    _n_global: int = 1
    _loadings: pd.DataFrame | None = None  # if a level has several factors

    @property
    def remainder(self) -> pd.DataFrame:
        """What is left, in the data's units. Any block factors are the last columns."""
        return self._remainder.copy()

    @property
    def standardized(self) -> pd.DataFrame:
        """What enters the VAR: `remainder`, in standard deviations of the original series."""
        variances = self._data.var()
        if self._groups is not None and self._remainder.shape[1] > len(variances):
            own, blocks = np.split(self._groups.to_numpy(), [len(variances)])
            variances = np.append(variances, variances.groupby(own).mean().loc[blocks])
        return self._remainder / np.sqrt(np.asarray(variances))

    @property
    def groups(self) -> pd.Series | None:
        """The group of each column of `remainder`."""
        return None if self._groups is None else self._groups.copy()

    @property
    def common(self) -> pd.DataFrame:
        """What was taken out of each series, its mean included."""
        return self._data - self._series_remainder()

    @property
    def factors(self) -> pd.DataFrame:
        """The posterior means of hierarchical factors, the global ones first.

        Dynamic factors are known only up to a filter. They are shown by the leading principal
        components of the standardized common component, with variance 1.
        """
        return self._factors.copy()

    @property
    def intervals(self) -> pd.DataFrame:
        """The ranges of the penalty's constant in which all subpanels find the same count."""
        selection = self._needs("auto", "intervals", self._selection)
        rows = [(*found, found.width, found == selection.chosen) for found in selection.intervals]
        return pd.DataFrame(rows, columns=["n_factors", "start", "end", "width", "chosen"])

    @property
    def posterior(self) -> pd.DataFrame:
        """The mean, standard deviation and split R-hat of each hierarchical parameter."""
        return self._needs("hierarchical", "posterior", self._parameters).copy()

    @property
    def rhat(self) -> pd.Series:
        """Each parameter's split R-hat, which is near 1 once the sampler has converged."""
        return self._needs("hierarchical", "rhat", self._parameters)["rhat"].copy()

    @property
    def loadings(self) -> pd.Series | pd.DataFrame:
        """Of each standardized series on its block factor, then of these on the global factor.

        If a level has several factors, it is a frame with a column for the first, second, ...
        """
        if self._loadings is not None:
            return self._loadings.copy()
        means = self._needs("hierarchical", "loadings", self._parameters).loc["loading", "mean"]
        return pd.Series(means.to_numpy(), self._remainder.columns, name="loading", copy=True)

    def r_squared(self, by_group: bool = False) -> pd.Series:
        """The share of each series' variance that was taken out, or its mean in each group.

        For the hierarchical model that is the global factor's share; see `variance_shares`.

        Parameters
        ----------
        by_group : bool, default False
            Give the mean in each group.

        Returns
        -------
        Series
            A share for each series or group.
        """
        shares = 1 - self._series_remainder().var(axis=0) / self._data.to_numpy().var(axis=0)
        return self._grouped(pd.Series(shares, self._data.columns, name="r_squared"), by_group)

    def r_squared_by_factor(self) -> pd.DataFrame:
        """The mean R-squared of a group's series on a constant and one factor, for every factor.

        Returns
        -------
        DataFrame
            A row for each factor, with any global ones last. A column for each group, and ``All``.

        Examples
        --------
        >>> import numpy as np, pandas as pd, spillpanel as spp
        >>> rng = np.random.default_rng(0)
        >>> frame = pd.DataFrame(rng.normal(size=(500, 1)) + rng.normal(size=(500, 30)))
        >>> spp.Connectedness(frame, factors=1).common_factors.r_squared_by_factor().round(1)
                  All
        Factor 1  0.5
        """
        factors = self._factors
        if self.method == "hierarchical":
            factors = factors.take(np.roll(np.arange(self.n_factors), -self._n_global), axis=1)
        series, paths = (standardize(frame.to_numpy())[0] for frame in (self._data, factors))
        shares = pd.DataFrame((series.T @ paths / (len(series) - 1)) ** 2, columns=factors.columns)
        parts = [] if self._groups is None else [self._by_group(shares).mean().T]
        return pd.concat([*parts, shares.mean().to_frame("All")], axis=1)

    def variance_shares(self, by_group: bool = False) -> pd.DataFrame:
        """The global factors' R-squared, what the series' block factors add to it, and the rest.

        Parameters
        ----------
        by_group : bool, default False
            Give the mean in each group.

        Returns
        -------
        DataFrame
            ``global``, ``block`` and ``own``, for each series or group.
        """
        self._needs("hierarchical", "variance_shares()", self._parameters)
        overall, blocks = np.split(self._factors.to_numpy(), [self._n_global], axis=1)
        blocks = blocks - overall @ np.linalg.lstsq(overall, blocks, rcond=None)[0]
        codes, owners = np.split(pd.factorize(self._groups)[0], [self._data.shape[1]])
        remainder = self._series_remainder()
        added = np.empty(len(codes))
        for block in np.unique(owners):
            basis = np.linalg.qr(blocks[:, owners == block])[0]
            parts = basis.T @ remainder[:, codes == block]
            added[codes == block] = (parts**2).sum(axis=0) / len(basis)
        shares = self.r_squared().to_frame("global")
        shares["block"] = added / self._data.to_numpy().var(axis=0)
        shares["own"] = 1 - shares.sum(axis=1)
        return self._grouped(shares, by_group)

    def plot(self, ax: Any = None, *, factors: Any = None) -> Any:
        """Draw the factors over time, one above the other.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        factors : str or list, optional
            The factors to draw. By default, all.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        if not self.n_factors:
            raise SpillpanelError("No common factor was found. plot_stability() shows why.")
        for name in name_list(factors):
            if name not in list(self._factors):
                raise unknown("factor", name, list(self._factors))
        return plot_factors(self._factors[name_list(factors) or list(self._factors)], ax)

    def plot_stability(self, ax: Any = None) -> Any:
        """Hallin and Liska's count against the penalty's constant, and its stability intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        selection = self._needs("auto", "plot_stability()", self._selection)
        spans = [(i.start, i.end, i == selection.chosen) for i in selection.intervals]
        return plot_stability(CONSTANTS, selection.counts, spans, ax)

    def summary(self) -> Summary:
        """The settings, the variance explained, any stability intervals, and the warnings.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        periods, width = self._data.shape
        rows = [("Factors", self.description), ("Series", f"{width:,}")]
        rows += [("Periods", f"{periods:,}"), *self._settings]
        layouts = [simple_layout(None, rows, "Common factors"), self._shares_layout()]
        if self._selection is not None:
            header = ["Stable count", "constant from", "to", "width", "chosen"]
            layouts.append(simple_layout(header, self.intervals.itertuples(index=False)))
        return Summary(layouts, [f"Warning: {doubt}" for doubt in self.warnings])

    def _shares_layout(self) -> Layout:
        hierarchical = self._parameters is not None
        shares = self.variance_shares() if hierarchical else self.r_squared().to_frame("common")
        parts = [] if self._groups is None else list(self._by_group(shares))
        rows = [
            [str(name), len(part), *(fixed(share, 3) for share in part.mean())]
            for name, part in [*parts, ("All", shares)]
        ]
        return simple_layout(["Mean share of variance", "series", *shares.columns], rows)

    def _series_remainder(self) -> np.ndarray:
        return self._remainder.to_numpy()[:, : self._data.shape[1]]

    def _series_groups(self) -> pd.Series:
        if self._groups is None:
            raise SpillpanelError("by_group=True needs groups. Pass groups= to the model.")
        return self._groups.iloc[: self._data.shape[1]]

    def _by_group(self, values: Any) -> Any:
        groups = pd.Index(self._series_groups(), tupleize_cols=False)
        return values.groupby(groups, sort=False, observed=True)

    def _grouped(self, values: Any, by_group: bool) -> Any:
        check_choice("by_group=", by_group, [True, False])
        return self._by_group(values).mean() if by_group else values

    def _needs(self, method: str, name: str, value: Any) -> Any:
        if value is None:
            raise SpillpanelError(f"Only a model with factors={method!r} has {name}.")
        return value

    @property
    def _removed(self) -> int:
        """The factors that leave the series. Those of blocks stay in them."""
        return self._n_global if self.method == "hierarchical" else self.n_factors

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
