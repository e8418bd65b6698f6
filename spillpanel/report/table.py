"""A table for a paper."""

from __future__ import annotations

import pandas as pd

from spillpanel.report.document import Document
from spillpanel.report.layout import Layout


class Table(Document):
    """A finished table. It prints as text, shows as HTML in a notebook, and saves by suffix.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year")
    >>> spp.regression_table(model.fit()).to_frame().index[0]
    'lag(murdrate)'
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__([layout])

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by the first column."""
        layout = self._layouts[0]
        width = len(layout.align)
        cells = [[str(cell.text) + cell.stars for cell in row.cells] for row in layout.body]
        heads = [str(cell.text) for cell in layout.header[0].cells[1:]]
        values = [line[1:] + [""] * (width - len(line)) for line in cells]
        return pd.DataFrame(values, index=[line[0] for line in cells], columns=heads)
