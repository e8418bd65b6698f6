"""Firms' accounts and their banks: where a credit study starts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from spillpanel.credit import aggregation, firm_tables, networks, status
from spillpanel.credit.columns import Names, name_list, with_columns
from spillpanel.credit.ledger import Ledger
from spillpanel.credit.loans import Loans
from spillpanel.data.frames import column, column_names, snapshot
from spillpanel.data.labels import check_one_spelling, encode_ids
from spillpanel.data.limits import MOST_HORIZON, check_range
from spillpanel.data.panel import Panel
from spillpanel.data.storage import check_format, stamped
from spillpanel.errors import SpillpanelError, counted, listed, shown, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.networks.network import Network
from spillpanel.report.table import Table


class Firms:
    """Firms' yearly accounts, and who borrows from whom. No method changes the object.

    Parameters
    ----------
    accounts : DataFrame or Panel
        One row for each firm and year.
    loans : DataFrame, optional
        One row for each firm and bank, with the ``firm`` and ``bank`` columns. If it also has
        the ``time`` column, each link holds in that year only.
    firm, time, industry, bank : str
        The columns that hold the ids.
    ebit, interest, debt, assets : str
        The columns of earnings before interest and taxes, interest paid, debt and total assets.
        Each is read only when it is needed.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Notes
    -----
    Ids and years are matched as in panels and networks. A repeated loan counts once. Printing
    counts the firms that only one table knows, and a large share warns. Negative interest, debt or
    assets are refused. ``frame`` holds the columns.

    Examples
    --------
    >>> from spillpanel import credit
    >>> from spillpanel.simulate import economy
    >>> simulated = economy(firms=2000, industries=20, banks=10, seed=0)
    >>> firms = credit.Firms(simulated.firms, simulated.loans).classify("coverage")
    >>> firms.by_industry("zombie", weights="assets", herfindahl="sales").columns.tolist()
    ['zombie', 'herfindahl', 'n_firms']
    """

    def __init__(
        self,
        accounts: Any,
        loans: Any = None,
        *,
        firm: Hashable = "firm",
        time: Hashable = "year",
        industry: Hashable = "industry",
        bank: Hashable = "bank",
        ebit: Hashable = "ebit",
        interest: Hashable = "interest",
        debt: Hashable = "debt",
        assets: Hashable = "assets",
        freq: int | str | None = None,
    ) -> None:
        panel = accounts if isinstance(accounts, Panel) else Panel(accounts, firm, time, freq)
        role = f"industry column {shown(industry)}"
        codes, industries = encode_ids(column(panel._frame, industry, "industry= column"), role)
        check_one_spelling(industries, role)
        links = None if loans is None else Loans(loans, panel, bank)
        items = {"ebit": ebit, "interest": interest, "debt": debt, "assets": assets}
        codes = codes.take(panel._rows.order)
        self._ledger = Ledger(panel, codes, industries.rename(industry), items, links)
        self._classified: tuple[str, ...] = ()
        warn(*_calendar_doubts(panel), *(links.doubts() if links else []))

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the accounts with the added columns, in the caller's order."""
        return snapshot(self._ledger.panel._frame)

    def assign(self, **expressions: str) -> Firms:
        """The firms with more columns, each written as in a formula's ``I()``.

        ``lag`` and ``diff`` follow each firm by the calendar, as in
        ``assign(growth="diff(log(sales))", roa="net_income / assets")``.

        Parameters
        ----------
        **expressions : str
            Each new column's name and its expression, which may use the ones before it.

        Returns
        -------
        Firms
            A copy with the new columns.
        """
        panel = self._ledger.panel
        context = visible_names(None)
        self._refuse_overwriting(list(expressions), [])
        for name, text in expressions.items():
            if not isinstance(text, str):
                raise SpillpanelError(
                    f"Give {name}= as text, such as 'ebit / assets'. Add ready values to the "
                    "accounts before you build Firms."
                )
            formula = {ONLY_GROUP: f"I({text}) ~ 1"}
            evaluator = Evaluator(Specification(formula, {ONLY_GROUP: panel}, None, context))
            [node] = evaluator.specification.nodes[ONLY_GROUP].values()
            panel = with_columns(panel, {name: evaluator.numbers(node)})
            warn(*evaluator.doubts)
        return self._with(panel=panel)

    def classify(
        self,
        definition: str,
        *,
        coverage_below: float = 1.0,
        run: int = 3,
        window: int = 2,
        leverage_quantile: float = 0.5,
        coverage_quantile: float = 0.5,
        prime_coverage: float = 8.5,
        benchmark: str = "median",
        no_benchmark: str = "missing",
        age: Hashable | None = None,
        older_than: float | None = None,
        exits: Hashable | None = None,
        exit_year: Hashable | None = None,
    ) -> Firms:
        """The firms with their status. A status that cannot be known is missing.

        Adds the ratios ``coverage``, ``leverage`` and ``interest_rate``, and the flags
        ``distressed``, ``zombie``, ``exits``, ``exiting`` and ``staying``.

        Parameters
        ----------
        definition : {"coverage", "subsidised", "leverage"}
            A zombie has low coverage for years; or is distressed and pays less than the
            benchmark rate; or the same, with distress judged on leverage alone.
        coverage_below, run : float, int
            For ``"coverage"``: what is low, and for how many years in a row.
        window, leverage_quantile, coverage_quantile : int, float, float
            A distressed firm's means over ``window`` years have leverage above, and coverage
            below, these quantiles of its industry and year.
        prime_coverage, benchmark : float, {"median", "mean"}
            The benchmark is this average of the rates of the firms in the industry and year
            whose coverage is above ``prime_coverage``.
        no_benchmark : {"missing", "economy"}
            Where there is no such firm: no zombie status for the whole industry and year, with a
            warning; or the benchmark of all industries in that year.
        age, older_than : str, float, optional
            A column of ages, and the age that a zombie must exceed.
        exits, exit_year : str, optional
            A flag that the firm fails in the next year; or the year in which it fails. With
            neither, a firm exits after its last row, which is unknown in the last year.

        Returns
        -------
        Firms
            A copy with the ratios and the flags.

        Notes
        -----
        ``coverage`` is EBIT / interest, and infinite if no interest is paid, even with a loss.
        ``leverage`` is debt / assets and ``interest_rate`` is interest / debt; each is missing if
        it would divide by zero. All comparisons are strict.

        A gap or a missing value in the run or the window makes the status missing, even if the
        known years look healthy. A firm without debt is no zombie; but if last year's debt makes it
        distressed, its status is missing, as it has no rate.

        ``exiting`` and ``staying`` are missing where ``exits`` is, so their shares have the same
        base. In an ``exits`` column, give survivors false, not a missing value. A firm without an
        ``exit_year`` never exits, so that column must cover the year after your last. With neither,
        mergers count as exits too.
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        ratios, flags = status.classify(self._ledger, status.Rules(**options))
        added = (*ratios, *flags)
        own = [name for name in added if name not in self._classified and name != exits]
        self._refuse_overwriting(own, list(self._ledger.items.values()))
        replaced = [name for name in own if name in column_names(self._ledger.panel._frame)]
        if replaced:
            warn(f"classify() replaces your columns {listed(replaced)}. Rename them to keep them.")
        firms = self._with(panel=with_columns(self._ledger.panel, ratios, flags))
        firms._classified = added
        return firms

    def first_bank_only(self) -> Firms:
        """The firms with only the bank that the loans name first (in each year, if by year).

        Returns
        -------
        Firms
            A copy with fewer links. Banks that nobody names first stay, without any.
        """
        return self._with(known_loans=self._ledger.loans.first_named(self._ledger.panel))

    def by_industry(
        self,
        means: Names = (),
        *,
        weights: Hashable | None = None,
        totals: Names = (),
        herfindahl: Hashable | None = None,
    ) -> pd.DataFrame:
        """Figures for each industry and year. Each uses the firms that have a value.

        Parameters
        ----------
        means : str or list
            Columns to average. The mean of a flag is a share.
        weights : str, optional
            A column whose mean over time is each firm's fixed weight. Equal by default.
        totals : str or list
            Columns to add up, as ``total_<name>``.
        herfindahl : str, optional
            The column whose concentration, from 0 to 1, becomes ``herfindahl``.

        Returns
        -------
        DataFrame
            The figures and ``n_firms``, indexed by industry and year.

        Notes
        -----
        A mean is missing if no firm has a value, and ``n_firms`` counts the firms with accounts.
        Weights are fixed so that changes of size do not move the shares. Possnig, Rotarescu and
        Song (2025) weight by assets for industries, and by debt for banks.
        """
        return aggregation.by_industry(self._ledger, means, weights, totals, herfindahl)

    def by_bank(
        self, means: Names = (), *, weights: Hashable | None = None, accounts: Any = None
    ) -> pd.DataFrame:
        """The means over each bank's borrowers.

        Parameters
        ----------
        means : str or list
            Columns to average. A firm counts in full at each of its banks.
        weights : str, optional
            A column whose mean over time is each firm's fixed weight. Equal by default.
        accounts : DataFrame or Panel, optional
            The banks' own accounts. The result then has their rows and columns too.

        Returns
        -------
        DataFrame
            The means and ``n_firms``, indexed by bank and year.
        """
        return aggregation.by_bank(self._ledger, name_list(means), weights, accounts)

    def two_hop_network(self, weights: Hashable | None = None, *, base_year: Any = None) -> Network:
        """From banks to industries: a firm's mean over its banks, then an industry's over firms.

        Parameters
        ----------
        weights : str, optional
            A column whose mean over time is each firm's fixed weight. Equal by default.
        base_year : period label, optional
            Fix the network at this year's firms. By default each year has its own.

        Returns
        -------
        Network
            Its targets are industries, and its sources banks.

        Notes
        -----
        An industry's mean covers its firms that have a bank. If a bank has no value in a year, the
        industry's other banks share its weight.
        """
        return networks.two_hop(self._ledger, weights, base_year)

    def exposure_networks(
        self, percentile: float = 25, *, base_year: Any = None, size: str = "assets"
    ) -> dict[str, Network]:
        """Two fixed, unweighted networks of the larger exposures, ready for ``networks=``.

        ``"lenders"`` runs from banks to industries, by the share of the industry's ``size`` that
        the bank's borrowers hold. ``"borrowers"`` runs from industries to banks, by the
        industry's share of the debt of the bank's borrowers.

        Parameters
        ----------
        percentile : float
            A link is kept if its share is above this percentile of all positive shares. 0 keeps
            every link.
        base_year : period label, optional
            The year in which the shares are measured; the first by default.
        size : {"assets", "debt"}
            What measures a firm's part of its industry.

        Returns
        -------
        dict of Network
            Under the names ``"lenders"`` and ``"borrowers"``.

        Notes
        -----
        Choose a base year before the estimation sample. A unit left with no link stays in the fit
        as an isolate, whose ``netlag`` is 0.
        """
        return networks.exposures(self._ledger, percentile, base_year, size)

    def status_table(
        self,
        columns: Names,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
    ) -> Table:
        """Means and medians of ``columns`` for healthy, distressed and zombie firms.

        Parameters
        ----------
        columns : str or list
            The columns of numbers to describe.
        labels : dict, optional
            New text for column names.
        digits : int
            The number of decimals.
        caption, label : str, optional
            The table's title, and its LaTeX label.

        Returns
        -------
        Table
            A column for each status.
        """
        titles = {"caption": caption, "label": label}
        return firm_tables.by_status(self._ledger, name_list(columns), labels, digits, **titles)

    def transition_table(
        self,
        horizons: int | Sequence[int] = (1, 2, 3),
        *,
        cumulative: bool = True,
        digits: int = 1,
        caption: str | None = None,
        label: str | None = None,
    ) -> Table:
        """The percent of firms of each status that have each status, or have exited, later.

        Parameters
        ----------
        horizons : int or list
            How many years later.
        cumulative : bool
            Count every exit up to then. If False, firms that exited earlier are left out.
        digits : int
            The number of decimals.
        caption, label : str, optional
            The table's title, and its LaTeX label.

        Returns
        -------
        Table
            A block for each horizon, with a row for each status at the start.
        """
        check_range("horizons", horizons, MOST_HORIZON)
        steps = name_list(horizons)
        titles = {"caption": caption, "label": label}
        return firm_tables.transitions(self._ledger, steps, cumulative, digits, **titles)

    def link_table(
        self, year: Any = None, *, caption: str | None = None, label: str | None = None
    ) -> Table:
        """How many links firms, industries and banks have in a year, and how concentrated.

        Parameters
        ----------
        year : period label, optional
            By default, the first with accounts and loans.
        caption, label : str, optional
            The table's title, and its LaTeX label.

        Returns
        -------
        Table
            A row for each kind of link, such as banks per firm.
        """
        return firm_tables.links(self._ledger, year, caption=caption, label=label)

    def __repr__(self) -> str:
        ledger = self._ledger
        loans = self._ledger.known_loans
        facts = [counted(len(ledger.rows.units), "firm"), counted(len(ledger.rows), "row")]
        facts += [counted(len(ledger.rows.blocks), "period")]
        facts += [f"{len(ledger.industries):,} industr{'ies' if ledger.industry.any() else 'y'}"]
        if loans is not None:
            kind = "links by period" if loans.changing else "fixed links"
            facts.append(f"{counted(len(loans.banks), 'bank')} ({kind})")
            facts += [f"{n:,} {what}" for what, (n, _) in loans.unmatched.items() if n]
        return f"<Firms: {', '.join(facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return stamped(self.__dict__)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.__dict__.update(check_format(stored))

    def _with(self, **changes: Any) -> Firms:
        other = object.__new__(Firms)
        vars(other).update(vars(self), _ledger=replace(self._ledger, **changes))
        return other

    def _refuse_overwriting(self, names: list[str], inputs: list[Hashable]) -> None:
        ledger = self._ledger
        needed = [ledger.panel.unit, ledger.panel.time, ledger.industries.name, *inputs]
        clashes = [name for name in names if name in needed]
        if clashes:
            raise SpillpanelError(
                f"This would overwrite {listed(clashes)}, which Firms reads. Use another name."
            )


def _calendar_doubts(panel: Panel) -> list[str]:
    calendar = panel._rows.calendar
    freq = panel._arguments[2]
    if freq is not None or (calendar.step == 1 and calendar.base in (None, "Y")):
        return []
    return [
        f"The accounts' periods step by {calendar.describe_step()}, so runs, averages and exits "
        "count such steps, not years. Pass freq= to confirm or change the step."
    ]
