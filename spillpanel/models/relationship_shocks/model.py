"""The estimator of De Jonghe and Lewis."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import column, name_list
from spillpanel.data.storage import Stored, stamped
from spillpanel.errors import SpillpanelError, check_choice, warn
from spillpanel.formula.functions import visible_names
from spillpanel.formula.parse import parse_formula
from spillpanel.formula.selection import refuse_weights
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.models.relationship_shocks import two_way
from spillpanel.models.relationship_shocks.by_group import ShocksByGroup, fit_groups
from spillpanel.models.relationship_shocks.facts import ShockFacts
from spillpanel.models.relationship_shocks.impact_matrix import (
    TEXTBOOK,
    diagonalise,
    label,
    read_labelling,
)
from spillpanel.models.relationship_shocks.moments import Moments
from spillpanel.models.relationship_shocks.preparation import PreparedRegister, Steps, prepare
from spillpanel.models.relationship_shocks.register import IdColumns, Register, specify
from spillpanel.models.relationship_shocks.results import PARAMETERS, RelationshipShocksResults
from spillpanel.models.relationship_shocks.streaming import PeriodReader, Streamed
from spillpanel.results.hypothesis import HypothesisTest


class RelationshipShocks(Stored):
    """Demand and supply curves, and a shock of each kind for every relationship.

    The method of De Jonghe and Lewis (2026) serves any market in which each buyer (``firm``) deals
    with several sellers (``bank``) and the reverse. Build a model with `from_formula`.

    Parameters
    ----------
    formula : str
        As in `from_formula`.
    columns : IdColumns
        The columns of ids, which `from_formula` gathers.
    time_effects : bool
        As in `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> register = spp.simulate.relationship_design(120, 4, firms=5000).draw(seed=0).data
    >>> result = spp.RelationshipShocks.from_formula(
    ...     "dp + dq ~ 1", register, firm="firm", bank="bank", time="period").fit()
    >>> result.impact.shape, result.shocks.columns.tolist()
    ((2, 2), ['demand', 'supply'])
    """

    def __init__(self, formula: str, columns: IdColumns, time_effects: bool) -> None:
        if not isinstance(columns, IdColumns):
            raise SpillpanelError("Build the model with RelationshipShocks.from_formula.")
        check_choice("time_effects=", time_effects, [True, False])
        self._formula = parse_formula(formula).text
        self._columns = columns
        self._time_effects = time_effects
        self._specification: Specification | None = None
        # The caller's positions of a subgroup's rows.
        self._subset: np.ndarray | None = None
        self._streamed: Streamed | None = None
        self._built: tuple[Register, Moments] | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        firm: Hashable = "firm",
        bank: Hashable = "bank",
        time: Hashable | None = None,
        *,
        time_effects: bool = True,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> RelationshipShocks:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            The changes in price and in quantity, and controls to partial out: ``"dp + dq ~ x"``.
        data : DataFrame, or what `prepare` returns
            One row for each firm, bank and period.
        firm, bank, time : str
            The columns of ids. Without ``time``, a frame is one period, and a prepared register
            keeps its own periods.
        time_effects : bool
            Subtract each period's means.
        weights : None
            Refused: the moments are over pairs of relationships.
        subset : str or Series, optional
            The rows to fit, as for `DataFrame.query` or as true and false. Lags use all rows.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        RelationshipShocks
            The model, ready to fit.
        """
        refuse_weights(
            weights,
            "RelationshipShocks",
            "its moments are covariances between pairs of relationships, and a row's weight does "
            "not say what a pair weighs. Compare size classes with fit_by() or subset=.",
        )
        if isinstance(data, PreparedRegister):
            time = data._time if time is None else time
            data = data.data
        model = cls(formula, IdColumns(firm, bank, time), time_effects)
        model._specification = specify(
            formula, data, model._columns, visible_names(context), subset
        )
        model._built = model._finish(model._read())
        return model

    @classmethod
    def from_periods(
        cls,
        formula: str,
        periods: Any,
        firm: Hashable = "firm",
        bank: Hashable = "bank",
        time: Hashable | None = None,
        *,
        context: Mapping[str, Any] | None = None,
    ) -> RelationshipShocks:
        """As `from_formula`, for a register too large for memory. The estimates are the same.

        No row is kept; get a period's shocks from ``result.shocks_of(frame)``.

        Parameters
        ----------
        formula : str
            As in `from_formula`.
        periods : list, iterator or callable
            One frame for each period, or a function that returns an iterator of them. With controls
            it is read twice.
        firm, bank, time : str
            The columns of ids. Without ``time``, each frame counts as one period.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        RelationshipShocks
            The model, ready to fit.

        Notes
        -----
        With controls, every period needs the same categories, and ``absorb()`` must include the
        time column. What needs all rows, such as the bootstrap, is not available.

        Examples
        --------
        >>> import spillpanel as spp
        >>> register = spp.simulate.relationship_design(120, 3, firms=5000).draw(seed=0).data
        >>> frames = (rows for _, rows in register.groupby("period"))
        >>> spp.RelationshipShocks.from_periods("dp + dq ~ 1", frames).fit().nobs == len(register)
        True
        """
        model = cls(formula, IdColumns(firm, bank, time), time_effects=True)
        reader = PeriodReader(formula, model._columns, visible_names(context))
        model._streamed = reader.accumulate(periods)
        return model

    @staticmethod
    def prepare(
        data: Any,
        price: Hashable,
        quantity: Hashable,
        firm: Hashable = "firm",
        bank: Hashable = "bank",
        time: Hashable = "time",
        *,
        price_change: str | None = "difference",
        quantity_change: str | None = "midpoint",
        percent: bool = True,
        sum_contracts: bool = True,
        consecutive: bool = True,
        min_banks: int = 2,
        winsorize: float | None = 0.05,
        lagged: str | Sequence[Hashable] = (),
        freq: int | str | None = None,
    ) -> PreparedRegister:
        """Turn levels into the changes ``dp`` and ``dq``. The defaults are the paper's steps.

        Parameters
        ----------
        data : DataFrame
            A row for each contract, or each relationship, and period.
        price, quantity, firm, bank, time : str
            Its columns.
        price_change, quantity_change : {"difference", "log", "midpoint", None}
            None takes the column to be a change already.
        percent : bool
            Multiply log and midpoint growth by 100.
        sum_contracts : bool
            Sum a relationship's quantities in a period, and weight its prices by them. Other
            columns keep the first contract's value.
        consecutive : bool
            Keep only changes from the period before; if False, from the last one seen.
        min_banks : int
            Keep firms with this many banks in the period.
        winsorize : float or None
            Clip each change at this quantile of its period, and at one minus it.
        lagged : str or list, optional
            Columns whose earlier value is wanted as a control, named ``lag_*``.
        freq : int or str, optional
            The step between periods, as in `Panel`. Dates in one period become the last of them.

        Returns
        -------
        PreparedRegister
            The rows with their changes, and the count of each step.
        """
        names = name_list(lagged)
        switches = percent, sum_contracts, consecutive
        steps = Steps(price_change, quantity_change, *switches, min_banks, winsorize, names, freq)
        return prepare(data, price, quantity, IdColumns(firm, bank, time), steps)

    @property
    def formula(self) -> str:
        """The formula, as text."""
        return self._formula

    @property
    def endog_names(self) -> list[str]:
        """The names of the changes in price and in quantity."""
        return [term.name for term in parse_formula(self._formula).outcomes]

    @property
    def exog_names(self) -> list[str]:
        """The parameters' names."""
        return list(PARAMETERS)

    def fit(self, cov_type: str = "agent", labelling: Any = "paper") -> RelationshipShocksResults:
        """Estimate the curves, from all periods pooled.

        Parameters
        ----------
        cov_type : {"agent", "agent_time"}
            Cluster by bank and by firm, which allows serial correlation; or by those and period.
        labelling : {"paper", "unit-free", "variance-ratio"} or 2 x 2 array
            Which shock is demand, and with what signs: the labelling nearest to the textbook's
            signs, in the data's units or free of them; the shock that varies more within firms
            than within banks; or the labelling nearest to your own matrix.

        Returns
        -------
        RelationshipShocksResults
            The curves and the shocks.
        """
        result = self._fit(cov_type, labelling)
        warn(*result.warnings)
        return result

    def fit_by(
        self, by: Any = None, cov_type: str = "agent", labelling: Any = "paper"
    ) -> ShocksByGroup:
        """Fit each period, or each group of the columns ``by``, by itself.

        A group that cannot be fitted is marked, and the rest survive. To keep the labels steady,
        pass the pooled ``impact`` as ``labelling``.

        Parameters
        ----------
        by : str or list, optional
            Columns of the data, never roles. By default, the model's column of periods.
        cov_type : {"agent", "agent_time"}
            As in `fit`.
        labelling : str or 2 x 2 array, default "paper"
            As in `fit`.

        Returns
        -------
        ShocksByGroup
            Each group's result.
        """
        names = name_list(self._columns.time if by is None else by)
        if not names:
            raise SpillpanelError(
                "The model has no periods. Name the column to split by, with by=."
            )
        register = self._read()
        keys = [column(self._frame, name, "by= column").take(register.positions) for name in names]

        def fit(rows: np.ndarray) -> RelationshipShocksResults:
            part = copy.copy(self)
            part._subset = register.positions.take(rows)
            part._built = part._finish(register.take(rows))
            return part._fit(cov_type, labelling)

        groups = fit_groups(keys, fit)
        warn(*groups.warnings)
        return groups

    def two_way_test(
        self, method: str = "paper", *, cov_type: str = "agent", draws: int = 499, seed: Any = 0
    ) -> HypothesisTest:
        """The result's `two_way_test`, which also works where the curves cannot be estimated.

        Parameters
        ----------
        method : {"paper", "bootstrap"}
            The paper's statistic rejects too often. The bootstrap holds its level.
        cov_type : {"agent", "agent_time"}
            As in `fit`.
        draws : int, default 499
            The bootstrap's draws.
        seed : int, default 0
            The bootstrap's seed.

        Returns
        -------
        HypothesisTest
            A small p-value rejects two-way fixed effects.
        """
        check_choice("method=", method, ["paper", "bootstrap"])
        sides = self._moments.clustered(cov_type)
        if method == "paper":
            test = two_way.papers_test(sides)
        else:
            test = two_way.bootstrap_test(self._register, cov_type, draws, seed)
        warn(*test.warnings)
        return test

    def __repr__(self) -> str:
        return f"<RelationshipShocks: {self.formula}>"

    def __getstate__(self) -> dict[str, Any]:
        return stamped({**self.__dict__, "_built": None})

    @property
    def _frame(self) -> pd.DataFrame:
        return self._with_rows().panels[ONLY_GROUP]._frame

    @property
    def _register(self) -> Register:
        self._built = self._built or self._finish(self._read())
        return self._built[0]

    @property
    def _moments(self) -> Moments:
        if self._streamed is not None:
            return self._streamed.moments
        self._built = self._built or self._finish(self._read())
        return self._built[1]

    def _with_rows(self) -> Specification:
        if self._specification is None:
            raise SpillpanelError(
                "This needs the rows, which from_periods does not keep. For a period's shocks, use "
                "result.shocks_of(frame)."
            )
        return self._specification

    def _read(self) -> Register:
        register = Register.read(self._with_rows(), self._columns)
        if self._subset is None:
            return register
        return register.take(np.flatnonzero(np.isin(register.positions, self._subset)))

    def _finish(self, register: Register) -> tuple[Register, Moments]:
        register.remove_effects(self._time_effects, parse_formula(self._formula).intercept)
        register = register.partialled()
        return register, Moments.of(register)

    def _fit(self, cov_type: str, labelling: Any) -> RelationshipShocksResults:
        rule = read_labelling(labelling)
        moments = self._moments
        sides = moments.clustered(cov_type)
        spread = np.sqrt(np.diag(moments.cov).clip(0))
        if not spread.all():
            raise SpillpanelError(
                f"{self.endog_names[spread.argmin()]} does not vary once the controls and means "
                "are removed. Check that column, and the right side of the formula."
            )
        impact = label(diagonalise(sides[0].matrix, sides[1].matrix, spread), rule, spread)
        cov = impact.covariance(*sides)
        if min(side.clusters for side in sides) < 2:
            cov = np.full_like(cov, np.nan)
        inverse = np.linalg.inv(impact.matrix)
        shock_cov = inverse @ moments.cov @ inverse.T
        parsed = parse_formula(self._formula)
        partialled = [term.name for term in parsed.regressors]
        partialled += [f"effects of {term.name}" for term in parsed.absorbed]
        facts = ShockFacts(
            columns=self._columns,
            rows=moments.rows,
            lost=moments.lost,
            n_banks=len(moments.sides[0].agents),
            n_firms=len(moments.sides[1].agents),
            periods=moments.periods,
            partialled=["period means", *partialled] if self._time_effects else partialled,
            clusters=[side.clusters for side in sides],
            effective=[side.effective_clusters for side in sides],
            labelling=rule if isinstance(rule, str) else "own target",
            signs=impact.signs.tolist(),
            textbook=bool((np.sign(impact.matrix) == TEXTBOOK).all()),
            gap_z=impact.gap_z(cov),
            shock_sd=np.sqrt(np.diag(shock_cov)).tolist(),
            two_way=two_way.papers_test(sides),
            shock_cov=shock_cov.tolist(),
        )
        return RelationshipShocksResults(self, impact.params, cov, cov_type, facts, moments)
