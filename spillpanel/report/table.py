"""A table for a paper."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from spillpanel.data.frames import as_frame
from spillpanel.data.limits import check_digits
from spillpanel.errors import warn
from spillpanel.report.document import Document
from spillpanel.report.layout import Layout, as_cell, joined, simple_layout


class Table(Document):
    """A finished table. It prints as text, shows as HTML in a notebook, and saves by suffix.

    Parameters
    ----------
    layout : Layout
        The cells, in the internal form that `regression_table` and `from_frame` build.
    doubts : dict, optional
        The fits' warnings, each with the columns that it concerns.
    warnings : bool
        Whether they go into LaTeX, Typst and Word.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year")
    >>> spp.regression_table(model.fit()).to_frame().index[0]
    'lag(murdrate)'
    """

    # A table stored by the first release has neither.
    _doubts: tuple[tuple[str, str], ...] = ()
    _warnings = False

    def __init__(
        self, layout: Layout, doubts: Mapping[str, str] | None = None, warnings: bool = False
    ) -> None:
        self._doubts = tuple((doubts or {}).items())
        self._warnings = warnings
        super().__init__([layout])

    @staticmethod
    def from_frame(
        frame: Any,
        digits: int = 3,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] = (),
        layout: str | None = None,
    ) -> Table:
        """Any frame as a table, with its index in the first column.

        Parameters
        ----------
        frame : DataFrame or Series
            The values. Missing ones stay empty.
        digits : int
            The number of decimals.
        caption : str, optional
            The title above the table.
        label : str, optional
            The name by which LaTeX, Typst or HTML refers to the table.
        notes : str or list of str, optional
            Text under the table.
        layout : {None, "fit", "long", "landscape"}
            As in `regression_table`.

        Returns
        -------
        Table
            One row for each of the frame's.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> spp.Table.from_frame(pd.DataFrame({"share": [0.123]}, index=["a"]), 2).to_frame()
          share
        a  0.12
        """
        frame = frame.to_frame() if isinstance(frame, pd.Series) else as_frame(frame, "table")
        remarks = [notes] if isinstance(notes, str) else list(notes)
        cells = frame_layout(frame, check_digits(digits), caption)
        return Table(replace(cells, label=label, notes=tuple(remarks), page=layout))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file in the format that its suffix names, and repeat the fits' warnings.

        Parameters
        ----------
        path : str or Path
            It ends in ``.tex``, ``.typ``, ``.html``, ``.md``, ``.txt``, ``.csv``, or, with the
            ``files`` extra, ``.docx`` or ``.xlsx``. It is written whole or not at all.
        """
        super().save(path)
        warn(*(f"{text} This concerns {where} in the saved table." for text, where in self._doubts))

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by the first column. Column groups are an outer level.

        Returns
        -------
        DataFrame
            The body of the table, with stars and parentheses as printed.
        """
        layout = self._layouts[0]
        width = len(layout.align)
        cells = [[str(cell.text) + cell.stars for cell in row.cells] for row in layout.body]
        heads = [str(cell.text) for cell in layout.header[0].cells[1:]]
        values = [line[1:] + [""] * (width - len(line)) for line in cells]
        groups = [str(group) for group in layout.groups[1:]]
        columns = pd.MultiIndex.from_arrays([groups, heads]) if groups else heads
        return pd.DataFrame(values, index=[line[0] for line in cells], columns=columns)

    def _shown(self, paper: bool = False) -> Sequence[Layout]:
        if paper and not self._warnings:
            return self._layouts
        layout = self._layouts[0]
        doubts = (joined(["Warning for ", where, f": {text}"]) for text, where in self._doubts)
        return [replace(layout, notes=(*layout.notes, *doubts))]


def frame_layout(
    frame: pd.DataFrame, digits: int, caption: str | None, rule_above: int | None = None
) -> Layout:
    """Missing values stay empty. ``rule_above`` is the position of a row that starts a part."""
    header = [_text(tuple(filter(None, frame.index.names))), *map(_text, frame.columns)]
    rows = [
        [_text(name), *("" if pd.isna(value) else as_cell(value, digits) for value in values)]
        for name, *values in frame.itertuples()
    ]
    layout = simple_layout(header, rows, caption)
    body = (replace(row, rule_above=at == rule_above) for at, row in enumerate(layout.body))
    return replace(layout, body=tuple(body))


def frame_table(
    frame: pd.DataFrame,
    digits: int,
    caption: str | None,
    label: str | None,
    notes: Sequence[str],
    rule_above: int | None = None,
) -> Table:
    layout = frame_layout(frame, digits, caption, rule_above)
    return Table(replace(layout, label=label, notes=tuple(notes)))


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(str, label))
    return label if isinstance(label, str) else str(label)
