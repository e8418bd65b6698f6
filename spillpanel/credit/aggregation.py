"""From firms to industries and to banks."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.credit.columns import Names, name_list, numbers, ratio
from spillpanel.credit.ledger import Ledger
from spillpanel.data.frames import column_names
from spillpanel.data.labels import match
from spillpanel.data.panel import Panel, as_panel
from spillpanel.errors import SpillpanelError, counted, listed, shown, warn

# Sums a value of every sorted row into a table of periods by groups.
Summer = Callable[[np.ndarray], np.ndarray]
# Named tables of periods by groups. A list, so that a repeated name can be refused.
Figures = list[tuple[Any, np.ndarray]]


def by_industry(
    ledger: Ledger, means: Names, weights: Hashable, totals: Names, herfindahl: Hashable
) -> pd.DataFrame:
    size = len(ledger.industries)

    def total(values: np.ndarray) -> np.ndarray:
        blocks = ledger.rows.blocks.values()
        return np.array([np.bincount(ledger.industry[b], values[b], size) for b in blocks])

    figures = _means(ledger, total, name_list(means), weights)
    for name in name_list(totals):
        known, values = _split(numbers(ledger.panel, name))
        figures.append((f"total_{name}", np.where(total(known) > 0, total(values), np.nan)))
    if herfindahl is not None:
        sizes = _split(numbers(ledger.panel, herfindahl, "herfindahl= column", signed=False))[1]
        figures.append(("herfindahl", ratio(total(sizes**2), total(sizes) ** 2)))
    figures.append(("n_firms", total(np.ones(len(ledger.rows))).astype(int)))
    return _frame(figures, ledger.industries, pd.Index(ledger.rows.period_labels))


def by_bank(ledger: Ledger, means: list[Any], weights: Hashable, accounts: Any) -> pd.DataFrame:
    rows = ledger.rows
    loans = ledger.loans

    def total(values: np.ndarray) -> np.ndarray:
        return np.array([loans.at(p).T @ rows.by_unit(values, p, 0.0) for p in loans.periods])

    figures = _means(ledger, total, means, weights)
    figures.append(("n_firms", total(np.ones(len(rows))).astype(int)))
    if accounts is None:
        return _frame(figures, loans.banks, pd.Index(rows.period_labels.loc[loans.periods]))
    try:
        if not isinstance(accounts, Panel):
            accounts = as_panel(accounts, loans.banks.name, ledger.panel.time)
    except SpillpanelError as error:
        raise SpillpanelError(f"In the banks' accounts: {error}") from None
    return _beside_accounts(ledger, figures, accounts)


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1 where a value is known, and the values with 0 for the missing."""
    known = ~np.isnan(values)
    return known.astype(float), np.where(known, values, 0.0)


def _means(ledger: Ledger, total: Summer, names: list[Any], weights: Hashable) -> Figures:
    weight = None if weights is None else ledger.weights(weights)
    figures = []
    for name in names:
        known, values = _split(numbers(ledger.panel, name))
        if weight is not None:
            known *= weight
            values *= weight
        figures.append((name, ratio(total(values), total(known))))
    return figures


def _refuse_repeats(names: list[Any]) -> None:
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise SpillpanelError(
            f"The result would have two columns named {listed(repeated)}. Give the firms' column "
            f"another name, as in firms.assign(firm_value={shown(repeated[0])})."
        )


def _frame(figures: Figures, groups: pd.Index, periods: pd.Index) -> pd.DataFrame:
    """One row for each group and period that has firms."""
    _refuse_repeats([groups.name, periods.name, *(name for name, _ in figures)])
    index = pd.MultiIndex.from_product([groups, periods])
    frame = pd.DataFrame({name: values.T.ravel() for name, values in figures}, index)
    return frame[frame["n_firms"] > 0].copy()


def _beside_accounts(ledger: Ledger, figures: Figures, banks: Panel) -> pd.DataFrame:
    """The banks' own rows, with their borrowers' figures where there are any."""
    rows = banks._rows
    _refuse_repeats([*column_names(banks._frame), *(name for name, _ in figures)])
    bank = match(rows.units, ledger.loans.banks, "the banks' accounts", "the loans")
    located = ledger.rows.calendar.locate(banks.periods, "time column of the banks' accounts")
    period = pd.Index(ledger.loans.periods).get_indexer(located)
    _check_overlap(ledger, banks, bank, period)
    row_period = np.searchsorted(rows.period_labels.index, rows.period)
    at = period.take(row_period), bank.take(rows.unit)
    frame = banks._frame.iloc[rows.order].drop(columns=[banks.unit, banks.time], errors="ignore")
    frame.index = pd.MultiIndex.from_arrays([rows.units[rows.unit], banks.periods[row_period]])
    for name, values in figures:
        # Position -1, for an unmatched bank or period, reads the padding.
        frame[name] = np.pad(values, (0, 1), constant_values=0 if name == "n_firms" else np.nan)[at]
    return frame.iloc[np.argsort(rows.unit, kind="stable")].copy()


def _check_overlap(ledger: Ledger, banks: Panel, bank: np.ndarray, period: np.ndarray) -> None:
    lenders = ledger.loans.banks
    for found, noun, ours, theirs in (
        (bank, "bank", banks.units, lenders),
        (period, "period", banks.periods, ledger.panel.periods),
    ):
        if (found < 0).all():
            raise SpillpanelError(
                f"The banks' accounts share no {noun} with the firms and their loans: they have "
                f"{listed(ours, 3)} against {listed(theirs, 3)}. Spell them the same way."
            )
    if len(np.unique(period[period >= 0])) < (period >= 0).sum():
        raise SpillpanelError(
            "The banks' accounts have several periods within one of the firms'. Keep one for each."
        )
    for lost, problem in (
        (banks.units[bank < 0], "accounts but no loans, so the firm means are missing"),
        (lenders.delete(bank[bank >= 0]), "loans but no accounts, so no rows"),
    ):
        if len(lost):
            warn(f"For {counted(len(lost), 'bank')} there are {problem}: {listed(lost, 5)}.")
