"""Several tables of shares side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice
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


def rank_correlations(results: Any, measure: str = "net") -> pd.DataFrame:
    """Spearman's correlations between several connectedness fits, over the series they share.

    Parameters
    ----------
    results : dict or list
        Two or more fits.
    measure : {"net", "to_others", "from_others", "pairwise"}
        What is ranked: a measure for each series, or the share for each pair.

    Returns
    -------
    DataFrame
        Fits by fits.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> model = spp.Connectedness(pd.DataFrame(np.random.default_rng(0).normal(size=(300, 5))))
    >>> spp.rank_correlations({h: model.fit(horizon=h) for h in (5, 10)}).round(2).values.tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    check_choice("measure", measure, _MEASURES)
    if not isinstance(results, Mapping):
        results = dict(enumerate(results, 1)) if np.iterable(results) else {}
    if len(results) < 2 or not all(isinstance(result, Spillovers) for result in results.values()):
        raise SpillpanelError("Pass two or more results of Connectedness, as a dict or a list.")
    columns = {
        key: result.pairs().set_index(["sender", "receiver"])["share"]
        if measure == "pairwise"
        else getattr(result, measure)
        for key, result in results.items()
    }
    shared = pd.concat(columns, axis=1, join="inner")
    if len(shared) < 3:
        raise SpillpanelError(f"The fits share only {len(shared)} series. Use the same names.")
    return shared.corr(method="spearman")
