"""Tables of firms' status and of their links to banks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from spillpanel.credit.columns import flags, ratio
from spillpanel.credit.ledger import Ledger
from spillpanel.credit.tables import cells, finish, finite_columns, text_for
from spillpanel.data.frames import column_names
from spillpanel.data.limits import MOST_HORIZON, check_at_most, check_digits
from spillpanel.errors import SpillpanelError, check_choice, counted
from spillpanel.report.layout import Cell, Row, row
from spillpanel.report.table import Table

_UNKNOWN = -1


def by_status(
    ledger: Ledger, columns: list[Any], labels: Mapping[Any, str] | None, digits: int, **titles: Any
) -> Table:
    state, states, notes = _states(ledger)
    values, lost = finite_columns(ledger.panel._frame, columns, digits)
    groups = values.take(ledger.rows.order).groupby(state)
    body: list[Any] = []
    for title, figures in (("Mean", groups.mean()), ("Median", groups.median())):
        figures = figures.reindex(range(len(states)))
        body.append(_heading(title))
        body += [[text_for(name, labels), *cells(figures[name], digits)] for name in columns]
    counts = np.bincount(state + 1, minlength=len(states) + 1)
    body.append(row(["Firm-years", *counts[1:]], rule_above=True))
    notes.append(f"Left out: {counted(int(counts[0]), 'firm-year')} of unknown status.")
    return finish(["", *states], body, notes + lost, **titles)


def transitions(
    ledger: Ledger, horizons: list[int], cumulative: bool, digits: int, **titles: Any
) -> Table:
    check_choice("cumulative=", cumulative, [True, False])
    check_digits(digits)
    state, states, notes = _states(ledger)
    exits = flags(ledger.panel, "exits") == 1
    body = []
    unknown = []
    for horizon in horizons or [0]:
        steps = check_at_most("horizon", horizon, 1, MOST_HORIZON)
        counts = _moves(ledger, state, len(states), exits, steps, cumulative)
        unknown.append(f"{counts[:, 0].sum():,}")
        body.append(_heading(f"After {counted(horizon, 'year')}"))
        known = np.vstack([counts[:, 1:], counts[:, 1:].sum(axis=0)])
        for name, moves in zip([*states, "All"], known, strict=True):
            body.append(row([name, *cells(100 * ratio(moves, moves.sum()), digits), moves.sum()]))
    meaning = "every exit up to then" if cumulative else "only exits in that year"
    notes.insert(0, f"Percent of each row. Exit counts {meaning}.")
    notes.append(f"Firm-years left out for want of a later status: {'; '.join(unknown)}.")
    return finish(["", *states, "Exit", "Firm-years"], body, notes, **titles)


def _moves(
    ledger: Ledger, state: np.ndarray, size: int, exits: np.ndarray, horizon: int, cumulative: bool
) -> np.ndarray:
    """Counts from each state to: unknown, each state, and exit."""
    rows = ledger.rows
    counts = np.zeros(size * (size + 2), dtype=int)
    # Past the last year only exits could be seen, which would overstate them.
    starts = [period for period in rows.blocks if period + horizon in rows.blocks]
    if not starts:
        raise SpillpanelError(
            f"No two periods of the accounts lie {horizon} apart. Give shorter horizons."
        )
    for start in starts:
        later = rows.by_unit(state, start + horizon, _UNKNOWN).copy()
        for step in reversed(range(horizon)):
            counts_as_exit = cumulative or step == horizon - 1
            later[rows.by_unit(exits, start + step, False)] = size if counts_as_exit else _UNKNOWN
        now = state[rows.blocks[start]]
        moves = now * (size + 2) + rows.on_rows(later, start) + 1
        counts += np.bincount(moves[now >= 0], minlength=len(counts))
    return counts.reshape(size, size + 2)


def _states(ledger: Ledger) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row's state, the states' names, and a note on them."""
    present = column_names(ledger.panel._frame)
    if "zombie" not in present:
        raise SpillpanelError("The firms have no status yet. Use the result of classify().")
    zombie = flags(ledger.panel, "zombie")
    if "distressed" not in present:
        return np.nan_to_num(zombie, nan=_UNKNOWN).astype(int), ["Not zombie", "Zombie"], []
    state = np.where(zombie == 0, flags(ledger.panel, "distressed"), 2 * zombie)
    note = "Distressed firms that are zombies count as zombies."
    names = ["Healthy", "Distressed", "Zombie"]
    return np.nan_to_num(state, nan=_UNKNOWN).astype(int), names, [note]


def links(ledger: Ledger, year: Any, **titles: Any) -> Table:
    period = ledger.base_period(year)
    rows = ledger.rows
    lenders = ledger.loans.at(period)
    sizes = [np.ones(len(rows))]
    if ledger.items["debt"] in column_names(ledger.panel._frame):
        sizes.append(np.nan_to_num(ledger.item("debt")))
    firms = [sparse.diags_array(rows.by_unit(size, period, 0.0)) @ lenders for size in sizes]
    industries = [ledger.members(period, size) @ lenders for size in sizes]
    views = {
        "Banks per firm": firms,
        "Banks per industry": industries,
        "Firms per bank": [matrix.T for matrix in firms],
        "Industries per bank": [matrix.T for matrix in industries],
    }
    body = []
    for name, matrices in views.items():
        degrees = (matrices[0] > 0).sum(axis=1)
        degrees = degrees[degrees > 0]
        if not len(degrees):
            raise SpillpanelError("No firm has both accounts and a bank then. Choose another year.")
        spread = cells([degrees.mean(), *np.percentile(degrees, [10, 50, 90])], 1)
        indices = cells(map(_mean_herfindahl, matrices), 3)
        body.append([name, len(degrees), *spread, degrees.max(), *indices])
    header = ["", "N", "Mean", "P10", "P50", "P90", "Max", *["HHI", "HHI (debt)"][: len(sizes)]]
    note = (
        f"Units with a link in {rows.calendar.label(period)}. HHI is the mean Herfindahl index of "
        "a unit's links, each counted once or weighted by the firm's whole debt."
    )
    return finish(header, body, [note], **titles)


def _mean_herfindahl(matrix: Any) -> float:
    indices = ratio(matrix.multiply(matrix).sum(axis=1), matrix.sum(axis=1) ** 2)
    return np.nan if np.isnan(indices).all() else float(np.nanmean(indices))


def _heading(text: str) -> Row:
    return Row((Cell(text),), rule_above=True, heading=True)
