"""Who borrows from whom, laid over the firms' accounts."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.frames import as_frame, column, column_names
from spillpanel.data.labels import check_one_spelling, match
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network

# Unmatched firms are worth a warning from this share on.
_LARGE_SHARE = 0.2


class Loans:
    """Firms-by-banks matrices of ones: one for all periods, or one for each."""

    def __init__(self, table: Any, panel: Panel, bank: Hashable) -> None:
        frame = as_frame(table, "loans")
        rows = panel._rows
        self.changing = panel.time in column_names(frame)
        names = {"firm": panel.unit, "bank": bank} | ({"time": panel.time} if self.changing else {})
        if not len(frame):
            raise SpillpanelError("The loans have no rows. Check the filter that produced them.")
        ids = {names[r]: column(frame, names[r], f"{r} column of the loans").array for r in names}
        self.table = pd.DataFrame(ids, index=frame.index.to_flat_index())
        self.table.attrs = frame.attrs  # the codes of Stata's value labels
        time = panel.time if self.changing else None
        try:
            network = Network.from_edges(self.table, bank, panel.unit, time=time, normalize=False)
        except SpillpanelError as error:
            raise SpillpanelError(f"In the loans: {error}") from None
        self.banks = network.sources.rename(bank)
        check_one_spelling(self.banks, f"bank column {shown(bank)}")
        firms = match(network.targets, rows.units, "the loans", "the accounts")
        if (firms < 0).all():
            raise SpillpanelError(
                f"None of the {len(firms):,} firms in the loans has accounts: the loans have ids "
                f"like {listed(network.targets[:3])} and the accounts {listed(rows.units[:3])}. "
                "Spell the ids the same way."
            )
        if self.changing:
            stored = network._by_period(rows.calendar, "the loans")
        else:
            stored = {0: network._links[0]}
        shape = len(rows.units), len(self.banks)
        self._matrices = {
            period: links.placed(firms, np.arange(shape[1]), shape).direct
            for period, links in stored.items()
            if period in rows.blocks
        }
        if not self._matrices:
            raise SpillpanelError(
                f"The loans' periods, like {shown(self.table[time].iloc[0])}, are not those of the "
                "accounts. For links that hold in every period, drop the loans' time column."
            )
        self.periods = [period for period in rows.blocks if self._key(period) in self._matrices]
        self._lacking = [rows.calendar.label(p) for p in rows.blocks if p not in self.periods]
        shared = int((firms >= 0).sum())
        self.unmatched = {
            "in the loans have no accounts": (len(firms) - shared, len(firms)),
            "in the accounts have no bank": (shape[0] - shared, shape[0]),
        }

    def at(self, period: int) -> sparse.csr_array:
        return self._matrices[self._key(period)]

    def first_named(self, panel: Panel) -> Loans:
        """Each firm's first row of the loans, in each period if they change."""
        bank = self.banks.name
        table = self.table.drop_duplicates([name for name in self.table if name != bank])
        first = Loans(table, panel, bank)
        # Banks that nobody names first stay, without links.
        shape = (len(panel._rows.units), len(self.banks))
        kept = self.banks.get_indexer(first.banks)
        first.banks = self.banks
        for period, matrix in first._matrices.items():
            first._matrices[period] = Links(matrix).placed(np.arange(shape[0]), kept, shape).direct
        return first

    def doubts(self) -> list[str]:
        found = [
            f"{count:,} of the {total:,} firms {what}, so they enter no bank's figures. If that "
            "is a surprise, check the spelling of the ids."
            for what, (count, total) in self.unmatched.items()
            if count >= _LARGE_SHARE * total
        ]
        if self._lacking:
            found.append(
                f"The loans change by period, but lack {counted(len(self._lacking), 'period')} of "
                f"the accounts: {listed(self._lacking)}. For links that hold in every period, "
                "drop the loans' time column."
            )
        return found

    def _key(self, period: int) -> int:
        return period if self.changing else 0
