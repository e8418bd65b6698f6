"""Which firms are distressed, and which are zombies. A status is 1, 0 or NaN."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spillpanel.credit.columns import flags, numbers, ratio
from spillpanel.credit.ledger import Ledger
from spillpanel.data.frames import column, column_names, refuse_rows
from spillpanel.data.labels import encode
from spillpanel.data.limits import MOST_WINDOW, check_at_most
from spillpanel.data.periods import OFF_CALENDAR
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_number,
    counted,
    shown,
    warn,
)

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Rules:
    """The options of `Firms.classify`."""

    definition: str
    coverage_below: float
    run: int
    window: int
    leverage_quantile: float
    coverage_quantile: float
    prime_coverage: float
    benchmark: str
    no_benchmark: str
    age: Hashable | None
    older_than: float | None
    exits: Hashable | None
    exit_year: Hashable | None

    def __post_init__(self) -> None:
        check_choice("zombie definition", self.definition, ["coverage", "subsidised", "leverage"])
        check_choice("benchmark=", self.benchmark, ["median", "mean"])
        check_choice("no_benchmark=", self.no_benchmark, ["missing", "economy"])
        check_at_most("run", self.run, 1, MOST_WINDOW)
        check_at_most("window", self.window, 1, MOST_WINDOW)
        check_number("coverage_below", self.coverage_below)
        check_number("prime_coverage", self.prime_coverage)
        check_number("leverage_quantile", self.leverage_quantile, 0, 1)
        check_number("coverage_quantile", self.coverage_quantile, 0, 1)
        if (self.age is None) != (self.older_than is None):
            raise SpillpanelError("Give age= and older_than= together: age='age', older_than=10.")
        if self.older_than is not None:
            check_number("older_than", self.older_than)
        if self.exits is not None and self.exit_year is not None:
            raise SpillpanelError("Give either exits= or exit_year=, not both.")


def classify(ledger: Ledger, rules: Rules) -> tuple[Columns, Columns]:
    """The ratios and the statuses, on the ledger's sorted rows."""
    ratios = _ratios(ledger, rules)
    statuses = {}
    if "leverage" in ratios:
        statuses["distressed"] = _distressed(ledger, ratios, rules)
    if rules.definition == "coverage":
        # Possnig, Rotarescu and Song (2022): low coverage in every year of the run.
        low = _below(ratios["coverage"], rules.coverage_below)
        zombie = np.floor(_window_mean(ledger.rows, low, rules.run))
    else:
        zombie = _subsidised(ledger, ratios, statuses["distressed"], rules)
    if rules.older_than is not None:
        zombie = zombie * _below(rules.older_than, numbers(ledger.panel, rules.age, "age= column"))
    if np.isnan(zombie).all():
        years = rules.run if rules.definition == "coverage" else rules.window
        warn(
            f"No firm has a known status. It takes complete accounts for {counted(years, 'year')} "
            "in a row."
        )
    exits = _exits(ledger, rules)
    # Products keep NaN, so both parts are known for the same firms and their shares add up.
    parts = {"exiting": zombie * exits, "staying": zombie * (1 - exits)}
    return ratios, {**statuses, "zombie": zombie, "exits": exits, **parts}


def _ratios(ledger: Ledger, rules: Rules) -> Columns:
    ebit = ledger.item("ebit")
    interest = ledger.item("interest")
    coverage = ratio(ebit, interest)
    coverage[(interest == 0) & ~np.isnan(ebit)] = np.inf
    present = column_names(ledger.panel._frame)
    complete = all(ledger.items[role] in present for role in ("debt", "assets"))
    if rules.definition == "coverage" and not complete:
        return {"coverage": coverage}
    debt = ledger.item("debt")
    leverage = ratio(debt, ledger.item("assets"))
    return {"coverage": coverage, "leverage": leverage, "interest_rate": ratio(interest, debt)}


def _distressed(ledger: Ledger, ratios: Columns, rules: Rules) -> np.ndarray:
    leverage = _window_mean(ledger.rows, ratios["leverage"], rules.window)
    indebted = _below(_among_peers(ledger, leverage, rules.leverage_quantile), leverage)
    if rules.definition == "leverage":
        return indebted
    coverage = _window_mean(ledger.rows, ratios["coverage"], rules.window)
    return indebted * _below(coverage, _among_peers(ledger, coverage, rules.coverage_quantile))


def _subsidised(
    ledger: Ledger, ratios: Columns, distressed: np.ndarray, rules: Rules
) -> np.ndarray:
    """Possnig, Rotarescu and Song (2025): distressed, and paying less than the prime firms."""
    rate = ratios["interest_rate"]
    prime_rate = np.where(ratios["coverage"] > rules.prime_coverage, rate, np.nan)
    quantile = 0.5 if rules.benchmark == "median" else None
    benchmark = _among_peers(ledger, prime_rate, quantile)
    if rules.no_benchmark == "economy":
        overall = _among_peers(ledger, prime_rate, quantile, pooled=True)
        benchmark = np.where(np.isnan(benchmark), overall, benchmark)
    zombie = np.where(distressed == 1, _below(rate, benchmark), distressed)
    # Keeping the healthy firms alone would make such an industry look free of zombies.
    lacking = np.isnan(benchmark) & ~np.isnan(distressed)
    if lacking.any():
        zombie[lacking] = np.nan
        _warn_of_no_benchmark(ledger, lacking, rules)
    return zombie


def _warn_of_no_benchmark(ledger: Ledger, lacking: np.ndarray, rules: Rules) -> None:
    industry = ledger.industry[lacking]
    period = ledger.rows.period[lacking]
    cells = len(np.unique(period * len(ledger.industries) + industry))
    other = ", or pass no_benchmark='economy'" if rules.no_benchmark == "missing" else ""
    warn(
        f"No firm with debt has coverage above {rules.prime_coverage:g} in "
        f"{counted(cells, 'industry-year')}, first {shown(ledger.industries[industry[0]])} in "
        f"{ledger.rows.calendar.label(period[0])}. Without a benchmark rate, zombie status is "
        f"missing in {counted(len(period), 'row')}. Lower prime_coverage={other}."
    )


def _exits(ledger: Ledger, rules: Rules) -> np.ndarray:
    """Whether each row's firm fails in the next period."""
    rows = ledger.rows
    if rules.exits is not None:
        return flags(ledger.panel, rules.exits, "exits= column")
    if rules.exit_year is not None:
        return (_exit_periods(ledger, rules.exit_year) == rows.period + 1).astype(float)
    last = np.zeros(len(rows.units), dtype=np.intp)
    for period, block in rows.blocks.items():
        last[rows.unit[block]] = period
    return np.where(rows.period == rows.period[-1], np.nan, rows.period == last.take(rows.unit))


def _exit_periods(ledger: Ledger, name: Hashable) -> np.ndarray:
    """The period in which each row's firm fails, from whichever of its rows name one."""
    rows = ledger.rows
    role = f"exit_year= column {shown(name)}"
    years = column(ledger.panel._frame, name, "exit_year= column")
    codes, labels = encode(years)
    if not len(labels):
        return np.full(len(rows), OFF_CALENDAR)
    periods = np.append(rows.calendar.locate(labels, role), OFF_CALENDAR).take(codes[rows.order])
    named = codes[rows.order] >= 0
    index = years.index[rows.order]
    remedy = "Give each firm its year of failure, or leave it missing. For a flag, use exits=."
    refuse_rows(named & (periods < 0), index, f"The {role} is before or off the calendar", remedy)
    by_firm = np.full(len(rows.units), OFF_CALENDAR)
    by_firm[rows.unit[named]] = periods[named]
    failure = by_firm.take(rows.unit)
    refuse_rows(named & (periods != failure), index, f"The {role} changes within a firm", remedy)
    return failure


def _below(left: np.ndarray | float, right: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, np.less(left, right))


def _window_mean(rows: RowIndex, values: np.ndarray, length: int) -> np.ndarray:
    total = values
    for steps in range(1, length):
        total = total + rows.earlier(values, steps)
    return total / length


def _among_peers(
    ledger: Ledger, values: np.ndarray, quantile: float | None, pooled: bool = False
) -> np.ndarray:
    """For each row, a quantile (or the mean) of the known values in its industry and period."""
    result = np.empty(len(values))
    size = len(ledger.industries)
    industry = ledger.industry.astype(np.min_scalar_type(size))  # narrow keys sort in linear time
    if pooled:
        industry[:] = 0
    for block in ledger.rows.blocks.values():
        known = ~np.isnan(values[block])
        group = industry[block][known]
        seen = values[block][known]
        counts = np.bincount(group, minlength=size)
        if quantile is None:
            figures = ratio(np.bincount(group, seen, size), counts)
        else:
            figures = _quantiles(seen, group, counts, quantile)
        result[block] = figures.take(industry[block])
    return result


def _quantiles(
    values: np.ndarray, group: np.ndarray, counts: np.ndarray, quantile: float
) -> np.ndarray:
    """Each group's linearly interpolated quantile. Unlike numpy's, it allows infinite values."""
    order = np.argsort(values)
    order = order.take(np.argsort(group.take(order), kind="stable"))
    filled = counts > 0
    starts = (np.cumsum(counts) - counts)[filled]
    # Rounded, because 0.7 * 10 must name a firm, not a point beside it.
    position = (quantile * (counts[filled] - 1)).round(9)
    low = values[order[starts + np.floor(position).astype(int)]]
    high = values[order[starts + np.ceil(position).astype(int)]]
    apart = high > low
    low[apart] += (position[apart] % 1) * (high[apart] - low[apart])
    figures = np.full(len(counts), np.nan)
    figures[filled] = low
    return figures
