"""Networks between banks and industries, made from the firms that join them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.credit.columns import ratio
from spillpanel.credit.ledger import Ledger
from spillpanel.errors import SpillpanelError, check_choice, check_number, counted, warn
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network


def two_hop(ledger: Ledger, weights: Hashable | None, base_year: Any) -> Network:
    loans = ledger.loans
    weight = ledger.weights(weights)
    periods = loans.periods if base_year is None else [ledger.base_period(base_year)]
    links = []
    lenders = None
    for period in periods:
        if lenders is None or loans.changing:
            lenders = Links(loans.at(period)).normalized()
        # The network rescales each industry's row, which also leaves out firms with no bank.
        links.append(Links(ledger.members(period, weight)) @ lenders)
    labels = pd.Index(ledger.rows.period_labels.loc[periods]) if base_year is None else None
    return Network(links, ledger.industries, loans.banks, labels, normalize=True)


def exposures(ledger: Ledger, percentile: float, base_year: Any, size: str) -> dict[str, Network]:
    """The two networks of Possnig, Rotarescu and Song (2022)."""
    check_number("percentile", percentile, 0, 100)
    check_choice("size=", size, ["assets", "debt"])
    if 0 < percentile < 1:
        raise SpillpanelError(f"percentile runs from 0 to 100. Did you mean {100 * percentile:g}?")
    period = ledger.base_period(base_year)
    banks = ledger.loans.banks
    lenders = ledger.loans.at(period)
    members = {role: _sizes(ledger, role, period) for role in dict.fromkeys(["debt", size])}
    lent = sparse.csr_array((members["debt"] @ lenders).T)
    of_bank = _strongest(lent, lent.sum(axis=1), percentile)
    of_industry = _strongest(members[size] @ lenders, members[size].sum(axis=1), percentile)
    return {
        "lenders": Network([of_industry], ledger.industries, banks, None, normalize=True),
        "borrowers": Network([of_bank], banks, ledger.industries, None, normalize=True),
    }


def _sizes(ledger: Ledger, role: str, period: int) -> sparse.csr_array:
    members = ledger.members(period, ledger.item(role))
    missing = np.isnan(members.data)
    if missing.any():
        warn(
            f"In {ledger.rows.calendar.label(period)}, {ledger.items[role]!r} is missing for "
            f"{counted(int(missing.sum()), 'firm')}. They are left out of the exposures."
        )
        members.data[missing] = 0.0
    return members


def _strongest(amounts: sparse.csr_array, totals: np.ndarray, percentile: float) -> Links:
    """Unweighted links where a row's share is above a percentile of all positive shares."""
    entries = amounts.tocoo()
    # Rounded, so that equal shares tie whatever the order of their sums.
    shares = ratio(entries.data, totals.take(entries.row)).round(14)
    kept = entries.data > 0
    if percentile and kept.any():
        kept &= shares > np.percentile(shares[kept], percentile)
    if not kept.any():
        raise SpillpanelError(
            f"None of the {counted(len(shares), 'positive exposure')} is above percentile "
            f"{percentile:g}. Lower it (0 keeps every link), or choose another base_year."
        )
    places = entries.row[kept], entries.col[kept]
    return Links(sparse.csr_array((np.ones(int(kept.sum())), places), shape=amounts.shape))
