"""What ``impulse_response()`` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import Record
from spillpanel.dynamics.percentiles import Band, DrawnResponses, percentile_band
from spillpanel.dynamics.shocks import find_units
from spillpanel.errors import SpillpanelError, check_choice, counted
from spillpanel.report.document import Document
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.report.plots.responses import plot_responses
from spillpanel.results.hypothesis import critical_value

SUBSETS = ("all", "shocked", "others")


@dataclass(frozen=True)
class Paths(Record):
    """Responses and their standard errors: a row for each horizon, a column for each label."""

    labels: pd.Index
    values: np.ndarray
    errors: np.ndarray

    def take(self, columns: np.ndarray) -> Paths:
        return Paths(self.labels[columns], self.values[:, columns], self.errors[:, columns])

    def where(self, level: str, label: str) -> np.ndarray:
        return np.flatnonzero(self.labels.get_level_values(level) == label)

    def delta_band(self, alpha: float, df: float) -> Band:
        margins = float(critical_value(alpha, df)) * self.errors
        return Band(self.values - margins, self.values + margins)

    def tidy(self, band: Band) -> pd.DataFrame:
        horizons = len(self.values)
        frame = self.labels.repeat(horizons).to_frame(index=False)
        return frame.assign(
            horizon=np.tile(np.arange(horizons), len(self.labels)),
            response=self.values.T.ravel(),
            std_error=self.errors.T.ravel(),
            conf_low=band.low.T.ravel(),
            conf_high=band.high.T.ravel(),
        )


class ImpulseResponse(Document):
    """The path of every unit's outcome after a shock, against its path without the shock.

    It prints and saves the groups' mean responses like any table. Bands are pointwise. Standard
    errors are by the delta method, whichever the bands.

    Attributes
    ----------
    bands : {"delta", "percentile"}
    period : str
        The period whose units, networks and clusters are held fixed.
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income) + netlag(income, border)",
    ...     counties.data, "county", "year", counties.networks).fit()
    >>> response = result.impulse_response(1001, horizon=4)
    >>> response.responses.shape, response.means("shocked")["response"].tolist()[0]
    ((5, 2197), 1.0)
    """

    # For percentile bands only.
    _drawn: DrawnResponses | None = None
    _drawn_means: np.ndarray | None = None

    def __init__(
        self,
        units: Paths,
        means: Paths,
        shock: np.ndarray,
        outcomes: Mapping[str, str],
        *,
        df: float,
        period: str,
        cumulative: bool,
        remarks: Sequence[str],
        warnings: Sequence[str],
        drawn: DrawnResponses | None = None,
        drawn_means: np.ndarray | None = None,
    ) -> None:
        self._drawn = drawn
        self._drawn_means = drawn_means
        self._units = units
        self._means = means
        self._shock = shock
        self._df = df
        self._outcomes = dict(outcomes)
        self._period = period
        self._warnings = tuple(warnings)
        self._noun = "Cumulative response" if cumulative else "Response"
        layouts = [self._layout(group) for group in outcomes]
        if drawn is not None:
            method = (
                f"Bands are percentiles of {drawn.params.shape[1]:,} draws of the coefficients."
            )
            remarks = [method, *remarks]
        super().__init__(layouts, [*remarks, *(f"Warning: {doubt}" for doubt in warnings)])

    @property
    def bands(self) -> str:
        """How the bands are found: ``"delta"`` or ``"percentile"``."""
        return "delta" if self._drawn is None else "percentile"

    @property
    def period(self) -> str:
        """The period whose units, networks and clusters are held fixed."""
        return self._period

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about these responses."""
        return self._warnings

    @property
    def shock(self) -> pd.Series:
        """The shock to each unit."""
        return pd.Series(self._shock, index=self._units.labels.copy(), name="shock", copy=True)

    @property
    def responses(self) -> pd.DataFrame:
        """A row for each horizon, and a column for each unit, or each group and unit."""
        horizons = pd.RangeIndex(len(self._units.values), name="horizon")
        return pd.DataFrame(self._units.values, horizons, self._units.labels.copy(), copy=True)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each unit and horizon, with its error and ``1 - alpha`` band.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the bands.

        Returns
        -------
        DataFrame
            The labels, then ``horizon``, ``response``, ``std_error``, ``conf_low`` and
            ``conf_high``.
        """
        if self._drawn is None:
            return self._units.tidy(self._units.delta_band(alpha, self._df))
        return self._units.tidy(self._drawn.band(alpha))

    def means(self, units: str = "all", alpha: float = 0.05) -> pd.DataFrame:
        """Each group's mean response at each horizon.

        Parameters
        ----------
        units : {"all", "shocked", "others"}
            The units to average.
        alpha : float, default 0.05
            One minus the coverage of the bands.

        Returns
        -------
        DataFrame
            The labels, then ``horizon``, ``response``, ``std_error``, ``conf_low`` and
            ``conf_high``.
        """
        check_choice("units=", units, SUBSETS)
        columns = self._means.where("units", units)
        frame = self._means.take(columns).tidy(self._band_of_means(columns, alpha))
        by_group = self._units.labels.nlevels > 1
        return frame.drop(columns=["units"] if by_group else ["group", "units"])

    def plot(self, ax: Any = None, *, units: Any = "all", alpha: float = 0.05) -> Any:
        """Draw responses with their ``1 - alpha`` bands.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        units : {"all", "shocked", "others"} or list
            The units to average in each group; or ids, in a system (group, id) pairs, to draw
            one by one.
        alpha : float, default 0.05
            One minus the coverage of the bands.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        if isinstance(units, str) and units in SUBSETS:
            columns = self._means.where("units", units)
            paths = self._means.take(columns)
            band = self._band_of_means(columns, alpha)
            subset = {"all": "all units", "shocked": "shocked units", "others": "other units"}
            names = [f"{self._name(group)}, mean of {subset[units]}" for group, _ in paths.labels]
        else:
            columns = self._find(units)
            paths = self._units.take(columns)
            band = self._band_of_units(columns, alpha)
            names = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in paths.labels]
        if not names:
            raise SpillpanelError(f"units={units!r} leaves nothing to draw. Choose other units.")
        kind = "band" if self._drawn is None else "percentile band"
        label = f"{self._noun}, with {100 * (1 - alpha):g}% {kind}"
        return plot_responses(names, paths.values, band.low, band.high, label, ax)

    def _band_of_means(self, columns: np.ndarray, alpha: float) -> Band:
        if self._drawn_means is None or not len(columns):
            return self._means.take(columns).delta_band(alpha, self._df)
        return percentile_band(self._drawn_means[:, columns], alpha)

    def _band_of_units(self, columns: np.ndarray, alpha: float) -> Band:
        if self._drawn is None or not len(columns):
            return self._units.take(columns).delta_band(alpha, self._df)
        return self._drawn.band_of(columns, alpha)

    def _find(self, units: Any) -> np.ndarray:
        several = pd.api.types.is_list_like(units) and not isinstance(units, tuple)
        ids = pd.Index(list(units) if several else [units], tupleize_cols=False)
        return find_units(ids, self._units.labels.to_flat_index(), "", self._period)

    def _name(self, group: str) -> str:
        return f"{group}: {self._outcomes[group]}" if group else self._outcomes[group]

    def _layout(self, group: str) -> Layout:
        columns = self._means.where("group", group)
        paths = self._means.take(columns)
        beside = {"std err": paths.errors}
        if self._drawn is not None:
            band = self._band_of_means(columns, 0.05)
            beside = {"2.5%": band.low, "97.5%": band.high}
        subsets = list(paths.labels.get_level_values("units"))
        shown = range(len(subsets) if len(subsets) == len(SUBSETS) else 1)
        header = ["horizon", *(head for at in shown for head in (subsets[at], *beside))]
        rows = [
            [str(horizon), *(number(part[at], 4) for at in shown for part in parts)]
            for horizon, parts in enumerate(zip(paths.values, *beside.values(), strict=True))
        ]
        shock = self._shock
        if self._units.labels.nlevels > 1:
            shock = shock[self._units.labels.get_level_values(0) == group]
        caption = (
            f"Mean {self._noun.lower()} of {self._name(group)} "
            f"({np.count_nonzero(shock):,} of {counted(len(shock), 'unit')} shocked)"
        )
        return simple_layout(header, rows, caption)
