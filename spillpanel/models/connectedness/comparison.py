"""Several tables of shares side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.errors import SpillpanelError, check_choice, unknown
from spillpanel.models.connectedness.describe import FLOOR
from spillpanel.models.connectedness.spillovers import Spillovers
from spillpanel.report.table import frame_layout
from spillpanel.results.collection import ResultsByKey
from spillpanel.results.summary import Summary

_MEASURES = ["net", "to_others", "from_others", "pairwise"]


class SpilloversByKey(ResultsByKey):
    """A dict of `Spillovers`, by frequency band or sub-period. It prints their totals.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    >>> list(spp.Connectedness(series).fit().frequency_bands([5, 20]))
    ['up to 5', '5 to 20', 'over 20']
    """

    def to_frame(self) -> pd.DataFrame:
        """Each ``total`` beside its ``noise_floor``; missing where the fit failed.

        Returns
        -------
        DataFrame
            A row for each band or sub-period.
        """
        rows = [
            (self[key].total, self[key].noise_floor) if key in self else (np.nan, np.nan)
            for key in self._keys
        ]
        index = pd.Index(self._keys, name=self._names[0], tupleize_cols=False)
        return pd.DataFrame(rows, index, ["total", "noise_floor"])

    def summary(self) -> Summary:
        """The totals, and any failure or warning.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        frame = self.to_frame().round(2).set_axis(["total", "noise floor"], axis=1)
        layout = frame_layout(frame, 2, "Connectedness, in percent")
        return Summary([layout], [FLOOR, *(f"Warning: {doubt}" for doubt in self.warnings)])


def rank_correlations(
    results: Any,
    measure: str = "net",
    *,
    from_group: Any = None,
    to_group: Any = None,
    groups: Any = None,
    baseline: Any = None,
) -> pd.DataFrame:
    """Spearman's correlations between several connectedness fits, over the series they share.

    Parameters
    ----------
    results : dict or list
        Two or more fits.
    measure : {"net", "to_others", "from_others", "pairwise"}
        What is ranked: a measure for each series, or the share for each pair.
    from_group, to_group : label, optional
        Count only what one group sends to another; by default, all series. ``"to_others"`` and
        ``"net"`` then rank the senders by their mean share, and ``"from_others"`` the receivers.
    groups : dict or Series, optional
        Other groups than the models'.
    baseline : label, optional
        Compare each other fit with this one, and give p-values. A list's fits count from 1.

    Returns
    -------
    DataFrame
        Fits by fits. With a ``baseline``, each other fit's ``correlation``, the ``pvalue`` of no
        correlation, and the number ``ranked``. The test takes what is ranked to be independent.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> model = spp.Connectedness(pd.DataFrame(np.random.default_rng(0).normal(size=(300, 5))))
    >>> spp.rank_correlations({h: model.fit(horizon=h) for h in (5, 10)}).round(2).values.tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    check_choice("measure", measure, _MEASURES)
    if groups is not None and from_group is None and to_group is None:
        raise SpillpanelError("groups= needs from_group= or to_group=. Pass one, or leave it out.")
    if not isinstance(results, Mapping):
        results = dict(enumerate(results, 1)) if np.iterable(results) else {}
    if len(results) < 2 or not all(isinstance(result, Spillovers) for result in results.values()):
        raise SpillpanelError("Pass two or more results of Connectedness, as a dict or a list.")
    columns = {
        key: _ranked(result, measure, from_group, to_group, groups)
        for key, result in results.items()
    }
    shared = pd.concat(columns, axis=1, join="inner")
    if len(shared) < 3:
        remedy = "Use the same names."
        if from_group is not None or to_group is not None:
            remedy = "Use the same names, and a group of 3 series or more."
        raise SpillpanelError(f"The fits share only {len(shared)} series. {remedy}")
    correlations = shared.corr(method="spearman")
    if baseline is None:
        return correlations
    if not pd.api.types.is_hashable(baseline) or baseline not in results:
        raise unknown("baseline", baseline, list(results))
    at = list(results).index(baseline)
    found = correlations.iloc[np.arange(len(results)) != at, at]
    # The two-sided t test on n - 2 degrees of freedom, as an incomplete beta function.
    pvalues = special.betainc((len(shared) - 2) / 2, 0.5, (1 - found**2).clip(lower=0))
    return pd.DataFrame({"correlation": found, "pvalue": pvalues, "ranked": len(shared)})


def _ranked(
    result: Spillovers, measure: str, from_group: Any, to_group: Any, groups: Any
) -> pd.Series:
    """One fit's figures. A series does not count among its own partners."""
    if from_group is None and to_group is None and measure != "pairwise":
        return getattr(result, measure)
    senders = _members(result, from_group, groups)
    receivers = _members(result, to_group, groups)
    chosen = np.outer(receivers, senders)
    np.fill_diagonal(chosen, False)
    if measure == "pairwise":
        shares = result.pairs().set_index(["sender", "receiver"])["share"]
        return shares[chosen[~np.eye(len(chosen), dtype=bool)]]
    table = result.net_pairwise if measure == "net" else result.table
    return table.where(chosen).mean(axis=1 if measure == "from_others" else 0).dropna()


def _members(result: Spillovers, group: Any, groups: Any) -> np.ndarray:
    if group is None:
        return np.ones(len(result._names), dtype=bool)
    grouping = result._grouping(groups)
    if not pd.api.types.is_hashable(group) or group not in grouping.labels:
        raise unknown("group", group, grouping.labels)
    return grouping.codes == grouping.labels.get_loc(group)
