"""The firms' accounts, industries and loans as arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.credit.columns import numbers, ratio
from spillpanel.credit.loans import Loans
from spillpanel.data.panel import Panel
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, counted, listed, shown, warn


@dataclass(frozen=True)
class Ledger:
    """``industry`` holds each sorted row's code, and ``items`` the user's name for each item."""

    panel: Panel
    industry: np.ndarray
    industries: pd.Index
    items: Mapping[str, Hashable]
    known_loans: Loans | None

    @property
    def rows(self) -> RowIndex:
        return self.panel._rows

    @property
    def loans(self) -> Loans:
        if self.known_loans is None:
            raise SpillpanelError("This needs the list of who borrows from whom. Pass loans=.")
        return self.known_loans

    def item(self, role: str) -> np.ndarray:
        """EBIT, interest, debt or assets. Only EBIT may be negative."""
        return numbers(self.panel, self.items[role], f"{role}= column", signed=role == "ebit")

    def weights(self, name: Hashable | None) -> np.ndarray:
        """Each row's fixed weight: 1, or its firm's mean of a column over time."""
        if name is None:
            return np.ones(len(self.rows))
        values = numbers(self.panel, name, "weights= column", signed=False)
        unit = self.rows.unit
        known = ~np.isnan(values)
        means = ratio(np.bincount(unit, np.where(known, values, 0.0)), np.bincount(unit, known))
        unweighed = np.isnan(means)
        if unweighed.any():
            warn(
                f"{shown(name)} is missing in every period for "
                f"{counted(int(unweighed.sum()), 'firm')}, first "
                f"{shown(self.rows.units[unweighed.argmax()])}. They get no weight."
            )
        return np.where(unweighed, 0.0, means).take(unit)

    def members(self, period: int, weights: np.ndarray | None = None) -> sparse.csr_array:
        """Industries by firms, holding the ``weights`` of the firms with accounts in a period."""
        block = self.rows.blocks[period]
        entries = np.ones(block.stop - block.start) if weights is None else weights[block]
        places = self.industry[block], self.rows.unit[block]
        return sparse.csr_array((entries, places), (len(self.industries), len(self.rows.units)))

    def base_period(self, label: Any) -> int:
        """The period with this label; by default the first with accounts and loans."""
        periods = self.loans.periods
        if label is None:
            return periods[0]
        period = int(self.rows.calendar.locate(pd.Index([label]), "year")[0])
        if period not in periods:
            raise SpillpanelError(
                f"There are no accounts with loans in {shown(label)}. Choose one of "
                f"{listed(self.rows.period_labels.loc[periods], 20)}."
            )
        return period
