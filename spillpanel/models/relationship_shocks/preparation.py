"""From contracts in levels to relationships' changes, with every step counted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column, refuse_rows
from spillpanel.data.labels import combine_codes
from spillpanel.data.periods import build_calendar
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_count,
    check_number,
    listed,
    shown,
    warn,
)
from spillpanel.formula import values as factor_values
from spillpanel.models.relationship_shocks.register import IdColumns, id_doubts, read_ids
from spillpanel.report.layout import simple_layout
from spillpanel.report.table import Table

_CHANGES = ["difference", "log", "midpoint", None]


@dataclass(frozen=True, repr=False, eq=False)
class PreparedRegister:
    """What `RelationshipShocks.prepare` returns. It prints the count of each step.

    Attributes
    ----------
    data : DataFrame
        A row for each relationship and period, with the changes in ``dp`` and ``dq``.
    counts : dict
        The rows at the start, those lost at each step, those left, and the values clipped.

    Examples
    --------
    >>> import pandas as pd
    >>> import spillpanel as spp
    >>> loans = pd.DataFrame({"f": 1, "b": "A", "t": [1, 2], "rate": [3, 4], "loan": [90, 110]})
    >>> found = spp.RelationshipShocks.prepare(loans, "rate", "loan", "f", "b", "t", min_banks=1)
    >>> found.data[["dp", "dq"]].values.tolist()
    [[1.0, 20.0]]
    """

    data: pd.DataFrame
    counts: dict[str, int]
    _time: Hashable | None = None

    def table(self) -> Table:
        """The counts, for a paper's data appendix.

        Returns
        -------
        Table
            A row for each step.
        """
        return Table(simple_layout(["Step", "count"], self.counts.items(), "Preparation"))

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()


@dataclass(frozen=True)
class Steps:
    """The options of `RelationshipShocks.prepare`."""

    price_change: str | None
    quantity_change: str | None
    percent: bool
    sum_contracts: bool
    consecutive: bool
    min_banks: int
    winsorize: float | None
    lagged: Sequence[Hashable]
    freq: int | str | None

    def __post_init__(self) -> None:
        check_choice("price_change=", self.price_change, _CHANGES)
        check_choice("quantity_change=", self.quantity_change, _CHANGES)
        for name in ("percent", "sum_contracts", "consecutive"):
            check_choice(f"{name}=", getattr(self, name), [True, False])
        check_count("min_banks", self.min_banks)
        check_number("winsorize", self.winsorize or 0, 0, 0.49)


def prepare(
    data: Any, price: Hashable, quantity: Hashable, columns: IdColumns, steps: Steps
) -> PreparedRegister:
    frame = as_frame(data, "data")
    if column(frame, price, "price column").name == column(frame, quantity, "quantity column").name:
        raise SpillpanelError(f"price= and quantity= both name {shown(price)}. Name two columns.")
    new = ["dp", "dq", *(f"lag_{name}" for name in steps.lagged)]
    taken = [name for name in new if name in frame.columns and name not in (price, quantity)]
    if taken:
        raise SpillpanelError(
            f"The data already have {listed(taken)}, which would be replaced. Rename them."
        )
    if columns.time is None or not len(frame):
        raise SpillpanelError("Changes need rows, and the column of periods in time=.")
    firm, bank, time = read_ids(frame, columns).values()
    role = f"time column {shown(columns.time)}"
    calendar, periods = build_calendar(time.labels, steps.freq, role)
    warn(*id_doubts(firm, bank), *calendar.doubts)
    period = periods.take(time.codes)
    pair = combine_codes([firm.codes, bank.codes])
    order = np.argsort(pair * (period.max() + 1) + period, kind="stable")
    levels = np.array([_numbers(frame, name).take(order) for name in (price, quantity)])
    if steps.quantity_change is not None:
        problem = f"The quantity {shown(quantity)} is negative"
        refuse_rows(levels[1] < 0, frame.index.take(order), problem, "Correct or drop those rows.")
    if steps.price_change == "midpoint":
        problem = f"Midpoint growth would have the wrong sign: the price {shown(price)} is negative"
        refuse_rows(levels[0] < 0, frame.index.take(order), problem, "Use a difference.")
    counts = {"Rows at the start": len(frame)}
    rows, levels = _sum_contracts(order, pair[order], period[order], levels, steps, counts)
    at, changes = _changes(pair[rows], period[rows], levels, steps, counts)
    cell = combine_codes([firm.codes[rows[at]], period[rows[at]]]) if len(at) else at
    several = np.bincount(cell).take(cell) >= steps.min_banks
    if steps.min_banks > 1:
        counts[f"Lost: firm has fewer than {steps.min_banks} banks"] = int((~several).sum())
    at = at[several]
    changes = changes[:, several]
    counts["Rows left"] = len(at)
    if not len(at):
        lost = "; ".join(f"{step}: {count:,}" for step, count in counts.items())
        raise SpillpanelError(f"No row is left ({lost}). Check the ids, and the step with freq=.")
    if steps.winsorize:
        _winsorize(changes, period[rows[at]], steps.winsorize, counts)
    prepared = frame.take(rows[at])
    if len(np.unique(periods)) < len(periods):
        # The model takes each date for a period, so the dates in one must agree.
        last = pd.Series(np.arange(len(periods))).groupby(periods).transform("max").to_numpy()
        if columns.time not in prepared.columns:
            prepared = prepared.reset_index(columns.time)
        prepared[columns.time] = time.labels.take(last.take(time.codes[rows[at]]))
    for name, values in zip([price, quantity, "dp", "dq"], [*levels[:, at], *changes], strict=True):
        prepared[name] = values
    for name in steps.lagged:
        earlier = column(frame, name, "lagged= column").array.take(rows[at - 1])
        summed = {price: levels[0], quantity: levels[1]}
        prepared[f"lag_{name}"] = summed[name][at - 1] if name in summed else earlier
    return PreparedRegister(prepared, counts, columns.time)


def _numbers(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    """A column as floats. An infinity, such as a unit value at zero quantity, counts as missing."""
    values = factor_values.from_series(column(frame, name))
    if not factor_values.is_numeric(values):
        raise factor_values.text_error(values, shown(name))
    return np.where(np.isinf(values), np.nan, values.astype(float))


def _sum_contracts(
    rows: np.ndarray,
    pair: np.ndarray,
    period: np.ndarray,
    levels: np.ndarray,
    steps: Steps,
    counts: dict[str, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each relationship in each period, its weighted price and its quantity."""
    first = np.append(True, (pair[1:] != pair[:-1]) | (period[1:] != period[:-1]))
    repeats = int((~first).sum())
    if repeats and not (steps.sum_contracts and steps.quantity_change):
        raise SpillpanelError(
            f"{repeats:,} rows repeat a firm, bank and period. Pass levels with "
            "sum_contracts=True, or keep one row for each."
        )
    if steps.sum_contracts:
        counts["Merged into their relationship"] = repeats
    if not repeats:
        return rows, levels
    starts = np.flatnonzero(first)
    price, quantity = levels
    weight = np.where(np.isnan(price), 0.0, quantity)
    priced = np.add.reduceat(weight, starts)
    paid = np.add.reduceat(np.nan_to_num(price) * weight, starts)
    alone = np.diff(np.append(starts, len(rows))) == 1
    mean = np.divide(paid, priced, out=np.full(len(starts), np.nan), where=priced > 0)
    return rows[starts], np.array(
        [np.where(alone, price[starts], mean), np.add.reduceat(quantity, starts)]
    )


def _changes(
    pair: np.ndarray, period: np.ndarray, levels: np.ndarray, steps: Steps, counts: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have both changes, and those changes."""
    at = np.arange(len(pair))
    kinds = (steps.price_change, steps.quantity_change)
    if any(kinds) or steps.lagged:
        follows = (pair[1:] == pair[:-1]) & ((np.diff(period) == 1) | (not steps.consecutive))
        at = 1 + np.flatnonzero(follows)
        when = "in the period before" if steps.consecutive else "earlier"
        counts[f"Lost: relationship not seen {when}"] = len(pair) - len(at)
    changes = np.empty((2, len(at)))
    scale = 100 if steps.percent else 1
    for out, values, kind in zip(changes, levels, kinds, strict=True):
        now = values[at]
        before = values[at - 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            if kind == "log":
                out[:] = scale * (np.log(now) - np.log(before))
            elif kind == "midpoint":
                out[:] = 2 * scale * (now - before) / (now + before)
            else:
                out[:] = now - before if kind else now
    known = np.isfinite(changes).all(axis=0)
    counts["Lost: a change is missing or undefined"] = int((~known).sum())
    return at[known], changes[:, known]


def _winsorize(
    changes: np.ndarray, period: np.ndarray, share: float, counts: dict[str, int]
) -> None:
    for name, values in zip(("dp", "dq"), changes, strict=True):
        by_period = pd.Series(values).groupby(period)
        low, high = (by_period.transform("quantile", q).to_numpy() for q in (share, 1 - share))
        counts[f"Clipped values of {name}"] = int(((values < low) | (values > high)).sum())
        np.clip(values, low, high, out=values)
