"""Curves for each period or subgroup."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import combine_codes, encode_ids
from spillpanel.data.periods import build_calendar
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, shown
from spillpanel.networks.edges import split_by_period
from spillpanel.parallel.runner import summarise_messages
from spillpanel.progress import progress_bar
from spillpanel.report.layout import number, simple_layout
from spillpanel.report.plots.curves import plot_slopes
from spillpanel.report.plots.shock_impacts import plot_impacts
from spillpanel.results.collection import ResultsByKey
from spillpanel.results.summary import Summary


class ShocksByGroup(ResultsByKey):
    """What `RelationshipShocks.fit_by` returns: a dict of the groups that could be fitted.

    Attributes
    ----------
    failures : dict
        The message of each group that could not.
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> design = spp.simulate.relationship_design(120, periods=3, impact=[[2, -1], [1, 3]])
    >>> design.draw(seed=0).model.fit_by().to_frame().index.tolist()
    [0, 1, 2]
    """

    @property
    def shocks(self) -> pd.DataFrame:
        """Each row's shocks under its own group's curves, in the caller's index and order."""
        positions = [np.sort(result._register().positions) for result in self.values()]
        shocks = pd.concat([result.shocks for result in self.values()])
        return shocks.take(np.argsort(np.concatenate(positions)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, with its parameters and curves, or else its ``error``.

        Returns
        -------
        DataFrame
            Indexed by group.
        """
        rows: dict[Any, Any] = {key: {"error": message} for key, message in self.failures.items()}
        for key, result in self.items():
            curves = {f"{c}_{name}": v for (c, name), v in result.slopes().stack().items()}
            checks = {"gap_z": result.gap_z, "warnings": len(result.warnings), "error": None}
            rows[key] = {"nobs": result.nobs, **result.params, **curves, **checks}
        frame = pd.DataFrame([rows[key] for key in self._keys], self._index())
        return frame[[*frame.columns.drop("error"), "error"]]

    def summary(self) -> Summary:
        """Each group's angles, with the groups that failed or raised doubts marked.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        header = ["", "rows", "supply angle", "std err", "demand angle", "std err", "gap z", "note"]
        rows: list[list[Any]] = []
        for key in self._keys:
            name = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            if key in self.failures:
                rows.append([name, *[""] * 6, "failed"])
                continue
            result = self[key]
            figures = [*result.slopes()[["angle", "angle_se"]].to_numpy().ravel(), result.gap_z]
            note = counted(len(result.warnings), "warning") if result.warnings else ""
            rows.append([name, result.nobs, *(number(value, 2) for value in figures), note])
        layout = simple_layout(header, rows, "Curves by group, in degrees")
        return Summary([layout], [f"Warning: {doubt}" for doubt in self.warnings])

    def scaled_impact(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's responses to shocks of one standard deviation; NaN for one that failed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            The columns of a result's ``scaled_impact``, by group, shock and response.
        """
        found = {key: result.scaled_impact(alpha) for key, result in self.items()}
        blank = next(iter(found.values())) * np.nan
        frames = [found.get(key, blank) for key in self._keys]
        return pd.concat(frames, keys=self._keys, names=self._names)

    def plot_impact(
        self, response: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw `scaled_impact` by group, with intervals.

        Parameters
        ----------
        response : str, optional
            The name of the change in price or in quantity. By default both, one above the other.
        alpha : float, default 0.05
            One minus the coverage.
        ax : matplotlib Axes, optional
            Where to draw one ``response``. By default, a new figure.

        Returns
        -------
        matplotlib Axes, or an array of two
            The axes drawn on.
        """
        frame = self.scaled_impact(alpha)
        check_choice("response=", response, [*frame.index.unique(-1), None])
        return plot_impacts(frame, response, alpha, ax)

    def plot_slopes(self, measure: str = "angle", *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each group's curves, with intervals.

        Parameters
        ----------
        measure : {"angle", "slope", "elasticity"}
            What to draw of each curve.
        alpha : float, default 0.05
            One minus the coverage.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        return plot_slopes(self.to_frame(), measure, alpha, ax)


def fit_groups(columns: Sequence[pd.Series], fit: Callable[[np.ndarray], Any]) -> ShocksByGroup:
    """``fit`` takes a group's positions in ``columns``."""
    parts = [_in_order(*encode_ids(c, f"by= column {shown(c.name)}")) for c in columns]
    results = {}
    failures = {}
    keys = []
    groups = split_by_period(combine_codes([codes for codes, _ in parts]))
    for rows in progress_bar(groups, unit="group", leave=False):
        names = [labels[codes[rows[:1]]].tolist()[0] for codes, labels in parts]
        keys.append(tuple(names) if len(names) > 1 else names[0])
        try:
            results[keys[-1]] = fit(rows)
        except SpillpanelError as error:
            failures[keys[-1]] = str(error)
    causes = summarise_messages(pd.Series(failures.values()).value_counts(), "group")
    if not results:
        raise SpillpanelError(f"No group could be fitted. {causes}")
    doubts = []
    if failures:
        count = f"{len(failures):,} of {len(keys):,}"
        doubts.append(f"{count} groups failed: {listed(failures)}. {causes}")
    if heard := [doubt for result in results.values() for doubt in result.warnings]:
        doubts.append(summarise_messages(pd.Series(heard).value_counts(), "group"))
    return ShocksByGroup(keys, [column.name for column in columns], results, failures, doubts)


def _in_order(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Periods spelled as text go by the calendar; anything else stays sorted."""
    try:
        order = np.argsort(build_calendar(labels, None, "groups")[1], kind="stable")
    except SpillpanelError:
        return codes, labels
    return np.argsort(order).take(codes), labels.take(order)
