"""What ``impacts()`` returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.report.columns import Column, Equations, Estimates
from spillpanel.report.document import Document
from spillpanel.report.foreign import Variables, variables
from spillpanel.report.layout import number, simple_layout
from spillpanel.results.hypothesis import critical_value, two_sided_pvalue

EFFECTS = ("direct", "indirect", "total")


class _Source(NamedTuple):
    """What a regression table says of the equation behind some effects."""

    outcome: str
    nobs: int
    variables: Variables


class Impacts(Document):
    """Direct, indirect and total effects. They print and save like any table.

    `regression_table` and `plot_coefficients` take them as three results.

    The direct effect is a unit's response to a rise of 1 in its own variable, feedback
    included. The total is its response when every unit's variable rises by 1, and the indirect
    effect is the difference. All are means over units.

    Attributes
    ----------
    horizon : {"long", "short"}
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate) + execs", counties.data, "county", "year").fit()
    >>> result.impacts().total.index.tolist()
    ['execs', '(unit shock)']
    """

    # Effects stored by the first release lack these.
    _title = ""
    _sources: Mapping[str, _Source] | None = None
    _fit_warnings: tuple[str, ...] = ()

    def __init__(
        self,
        frame: pd.DataFrame,
        df: np.ndarray,
        horizon: str,
        remarks: Sequence[str],
        warnings: Sequence[str],
        has_time: bool,
        result: Any,
    ) -> None:
        self._sources = {
            group: _Source(part.endog_names, part.nobs, variables(part))
            for group, part in result._parts().items()
        }
        self._fit_warnings = result.warnings
        self._frame = frame
        self._df = df
        self._horizon = horizon
        self._warnings = tuple(warnings)
        columns = [name for effect in EFFECTS for name in (effect, f"{effect}_se")]
        header = ["", *(head for effect in EFFECTS for head in (effect, "std err"))]
        caption = f"{horizon.capitalize()}-run effects" if has_time else "Effects"
        self._title = caption
        parts = {caption: frame}
        if frame.index.nlevels > 1:
            groups = frame.groupby(level=0, sort=False)
            parts = {f"{caption} on {group}": part.droplevel(0) for group, part in groups}
        layouts = []
        for title, part in parts.items():
            lines = part[columns].itertuples()
            rows = ([name, *(number(value, 4) for value in values)] for name, *values in lines)
            layouts.append(simple_layout(header, rows, title))
        super().__init__(layouts, [*remarks, *(f"Warning: {doubt}" for doubt in warnings)])

    @property
    def horizon(self) -> str:
        """Which effects these are: ``"long"`` run or ``"short"`` run."""
        return self._horizon

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about these effects."""
        return self._warnings

    @property
    def direct(self) -> pd.Series:
        """The mean response to a unit's own variable."""
        return self.to_frame()["direct"]

    @property
    def indirect(self) -> pd.Series:
        """The mean response to all other units' variable."""
        return self.to_frame()["indirect"]

    @property
    def total(self) -> pd.Series:
        """The mean response when every unit's variable rises."""
        return self.to_frame()["total"]

    def to_frame(self) -> pd.DataFrame:
        """The effects side by side.

        Returns
        -------
        DataFrame
            A row for each variable: the effects, their standard errors, and ``trace_error``, the
            simulation's part of the direct and indirect standard errors.
        """
        return self._frame.copy().set_axis(self._frame.index.copy())

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each variable and effect, with its test and ``1 - alpha`` interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The labels, then ``effect``, ``estimate``, ``std_error``, ``statistic``, ``pvalue``,
            ``conf_low`` and ``conf_high``.
        """
        estimate = self._frame[list(EFFECTS)].to_numpy().ravel()
        error = self._frame[[f"{effect}_se" for effect in EFFECTS]].to_numpy().ravel()
        df = np.repeat(self._df, len(EFFECTS))
        statistic = estimate / np.where(error > 0, error, np.nan)
        margin = critical_value(alpha, df) * error
        frame = self._frame.index.repeat(len(EFFECTS)).to_frame(index=False)
        return frame.assign(
            effect=np.tile(EFFECTS, len(self._frame)),
            estimate=estimate,
            std_error=error,
            statistic=statistic,
            pvalue=two_sided_pvalue(statistic, df),
            conf_low=estimate - margin,
            conf_high=estimate + margin,
        )

    def _columns(self) -> list[Column]:
        """Each kind of effect as a column of a regression table."""
        title = self._title or f"{self._horizon.capitalize()}-run effects"
        columns = []
        for effect in EFFECTS:
            result: Any
            if self._frame.index.nlevels == 1:
                result = self._estimates(effect, None)
            else:
                groups = self._frame.index.unique(0)
                equations = {group: self._estimates(effect, group) for group in groups}
                result = Equations(equations, (*self._fit_warnings, *self._warnings))
            columns.append(Column(result, effect.capitalize(), title))
        return columns

    def _estimates(self, effect: str, group: str | None) -> Estimates:
        def rows(alpha: float = 0.05) -> pd.DataFrame:
            tidy = self.tidy(alpha)
            tidy = tidy if group is None else tidy[tidy["group"] == group]
            return tidy[tidy["effect"] == effect].set_index("variable")

        sources = self._sources or {}
        source = next(iter(sources.values()), None) if group is None else sources.get(group)
        found = rows()
        return Estimates(
            found["estimate"],
            found["std_error"],
            found["pvalue"],
            lambda alpha: rows(alpha)[["conf_low", "conf_high"]],
            (*self._fit_warnings, *self._warnings),
            source.outcome if source else "",
            {"Observations": source.nobs} if source else {},
            source.variables._replace(lists_effects=False) if source else Variables(),
        )
