"""A fitted `RelationshipShocks`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.pairs import PAIR
from spillpanel.errors import SpillpanelError, check_choice, listed, warn
from spillpanel.formula.functions import visible_names
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.models.regression.model import regress
from spillpanel.models.regression.results import RegressionResults
from spillpanel.models.relationship_shocks import describe
from spillpanel.models.relationship_shocks.controls import control_regressions
from spillpanel.models.relationship_shocks.facts import ShockFacts
from spillpanel.models.relationship_shocks.impact_matrix import SHOCKS
from spillpanel.models.relationship_shocks.moments import Moments
from spillpanel.models.relationship_shocks.register import Register
from spillpanel.models.relationship_shocks.scaled_impact import scaled_impact
from spillpanel.models.relationship_shocks.shocks import (
    means,
    read_roles,
    sample_weights,
    variation,
)
from spillpanel.models.relationship_shocks.two_way import two_way_effects
from spillpanel.report.layout import Layout, number
from spillpanel.report.plots.curves import plot_curves
from spillpanel.report.table import Table
from spillpanel.results.base import Results
from spillpanel.results.hypothesis import HypothesisTest

PARAMETERS = ("A11", "A21", "A12", "A22", "within_firm_demand", "within_firm_supply")
# A default that is known by identity, so it means the role whatever the columns are called.
_FIRMS = ["firm"]
_EFFECTS = ["firm_effect", "bank_effect", "two_way_residual"]


class RelationshipShocksResults(Results):
    """The curves and shocks of a `RelationshipShocks` model.

    ``params`` holds the impact matrix by columns, then each shock's covariance between the
    relationships of a firm. Within a bank, that covariance is set to 1 or -1. ``resid`` is the two
    changes less controls and means: what the shocks explain.

    Examples
    --------
    >>> import spillpanel as spp
    >>> result = spp.simulate.relationship_design(120, 4, firms=5000).draw(seed=0).fit()
    >>> result.slopes().index.tolist()
    ['supply', 'demand']
    """

    _facts: ShockFacts

    def __init__(
        self,
        model: Any,
        params: np.ndarray,
        cov: np.ndarray,
        cov_type: str,
        facts: ShockFacts,
        moments: Moments,
    ) -> None:
        doubts = [*dict.fromkeys(moments.doubts), *describe.doubts(facts)]
        super().__init__(model, params, cov, np.inf, moments.nobs, cov_type, doubts)
        self._set(_facts=facts)

    @property
    def impact(self) -> pd.DataFrame:
        """What a shock of 1, by column, does to the changes in price and quantity, by row."""
        return pd.DataFrame(self._matrix().copy(), list(self.model.endog_names), SHOCKS)

    @property
    def within_bank_signs(self) -> pd.Series:
        """Each shock's covariance between the relationships of a bank: 1 or -1."""
        return pd.Series(self._facts.signs, SHOCKS, name="within_bank_signs")

    @property
    def gap_z(self) -> float:
        """The gap between the eigenvalues over its error. Near zero, the curves are arbitrary."""
        return self._facts.gap_z

    @property
    def n_error_clusters(self) -> int:
        """The clusters of the errors: the smaller of the counts within banks and within firms."""
        return min(self._facts.clusters)

    @property
    def effective_clusters(self) -> pd.Series:
        """How many equal clusters would be as informative, within banks and within firms."""
        return pd.Series(self._facts.effective, ["bank", "firm"], name="effective_clusters")

    @property
    def rows_lost(self) -> dict[str, int]:
        """The rows outside the sample, each counted under the first cause that applies."""
        return dict(self._facts.lost)

    @property
    def shocks(self) -> pd.DataFrame:
        """Each relationship's ``demand`` and ``supply`` shock, in the caller's index and order."""
        return self._labelled_rows(self._shocks(self._register()), SHOCKS)

    def shocks_of(self, period: Any) -> pd.DataFrame:
        """For a model from `from_periods`, the shocks of one period's frame.

        Parameters
        ----------
        period : DataFrame
            All the rows of one period.

        Returns
        -------
        DataFrame
            ``demand`` and ``supply``, in the frame's index.
        """
        streamed = self._full_model()._streamed
        if streamed is None:
            raise SpillpanelError("shocks_of is for from_periods. This fit's are in result.shocks.")
        register = streamed.reader.read(period).partialled(streamed.slopes)
        index = getattr(period, "index", pd.RangeIndex(len(period))).take(register.positions)
        return pd.DataFrame(self._shocks(register).T, index, SHOCKS)

    def shock_means(
        self,
        by: str | Sequence[str] = _FIRMS,
        standardize: bool = False,
        *,
        weights: Any = None,
        changes: bool = False,
        fixed_effects: bool = False,
    ) -> pd.DataFrame:
        """The shocks' means by firm, bank or period, or by several of those.

        Parameters
        ----------
        by : str or list, optional
            The roles ``"firm"``, ``"bank"`` and ``"period"``, or their columns. By default, the
            firms. A name that is one role's and another role's column is refused.
        standardize : bool, default False
            First divide each shock by its standard deviation, as the paper does.
        weights : str or Series, optional
            Weigh each relationship, as by its loan volume. A row of weight 0 does not count.
        changes : bool, default False
            Also average the changes in price and quantity, less controls and means.
        fixed_effects : bool, default False
            Also average the columns of `fixed_effects`.

        Returns
        -------
        DataFrame
            Each group's ``demand``, ``supply`` and number of ``relationships``.
        """
        register = self._register()
        roles = _FIRMS if by is _FIRMS else read_roles(by, self._facts.columns)
        check_choice("changes=", changes, [True, False])
        check_choice("fixed_effects=", fixed_effects, [True, False])
        columns = dict(zip(SHOCKS, self._shocks(register, standardize), strict=True))
        if fixed_effects:
            columns |= dict(zip(_EFFECTS, self._two_way_effects(), strict=True))
        if changes:
            if taken := {*columns, "relationships"}.intersection(self.model.endog_names):
                raise SpillpanelError(
                    f"The means already have a column {listed(taken)}. Rename that change, and "
                    "fit again."
                )
            columns |= dict(zip(self.model.endog_names, register.values, strict=True))
        panel = self._full_model()._with_rows().panels[ONLY_GROUP]
        by_row = sample_weights(panel, weights, register)
        return means(pd.DataFrame(columns), by_row, register, roles)

    def fixed_effects(self) -> pd.DataFrame:
        """Khwaja and Mian's split of the change in quantity, beside our shocks, for each row.

        ``firm_effect`` is usually read as demand and ``bank_effect`` as supply. The banks' effects
        average zero in each period's connected market.

        Returns
        -------
        DataFrame
            The shocks, ``firm_effect``, ``bank_effect`` and ``two_way_residual``.
        """
        values = np.vstack([self._shocks(self._register()), self._two_way_effects()])
        return self._labelled_rows(values, SHOCKS + _EFFECTS)

    def with_shocks(self, standardize: bool = True, fixed_effects: bool = False) -> pd.DataFrame:
        """The sample's rows of the data, with the shocks, and on request the two-way effects.

        Parameters
        ----------
        standardize : bool, default True
            Divide each shock by its standard deviation.
        fixed_effects : bool, default False
            Add the columns of `fixed_effects`.

        Returns
        -------
        DataFrame
            A copy of the rows, in the caller's index and order.
        """
        new = self.fixed_effects() if fixed_effects else self.shocks
        if standardize:
            new[SHOCKS] /= self._facts.shock_sd
        frame = self._full_model()._frame
        if len(taken := new.columns.intersection(frame.columns)):
            raise SpillpanelError(
                f"The data already have {listed(taken)}. Rename those columns, and fit again."
            )
        rows = frame.take(np.sort(self._register().positions)).drop(columns=PAIR, errors="ignore")
        return rows.assign(**{name: values.to_numpy() for name, values in new.items()})

    def variation_table(self, *, caption: str | None = None, label: str | None = None) -> Table:
        """How standardised demand varies between and within firms, and supply for banks.

        Parameters
        ----------
        caption : str, optional
            The table's caption.
        label : str, optional
            Its label, for cross-references.

        Returns
        -------
        Table
            Quantiles of the means and standard deviations in firm-periods and bank-periods.
        """
        register = self._register()
        return variation(self._shocks(register, standardize=True), register, caption, label)

    def regress(
        self, formula: str, *, cluster_by: Any = "both", context: Mapping[str, Any] | None = None
    ) -> RegressionResults:
        """`regress` on `with_shocks`, by default with errors clustered by both firm and bank.

        The errors ignore that the shocks and the effects were estimated.

        Parameters
        ----------
        formula : str
            It may use the data's columns, the standardised ``demand`` and ``supply``, and the
            columns of `fixed_effects`.
        cluster_by : str, list or None, default "both"
            The columns to cluster by. ``"both"`` stands for those of the firms and the banks;
            a column of that name is ``["both"]``.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        RegressionResults
            The fitted regression.
        """
        data = self.with_shocks(fixed_effects=any(name in str(formula) for name in _EFFECTS))
        if isinstance(cluster_by, str) and cluster_by == "both":
            cluster_by = [self._facts.columns.firm, self._facts.columns.bank]
        return regress(formula, data, cluster_by=cluster_by, context=visible_names(context))

    def control_regressions(self) -> dict[str, RegressionResults]:
        """Each change's regression on the controls and effects, clustered by firm and by bank.

        Their coefficients are the paper's Gamma. `regression_table` takes the dict as it is.

        Returns
        -------
        dict
            A `RegressionResults` for the change in price, and one for that in quantity.

        Examples
        --------
        >>> import spillpanel as spp
        >>> rows = spp.simulate.relationship_design(120, 4, firms=5000).draw(seed=0).data
        >>> rows = rows.eval("large = firm % 2").eval("dq = dq + 3 * large")
        >>> model = spp.RelationshipShocks.from_formula("dp + dq ~ large", rows, time="period")
        >>> model.fit().control_regressions()["dq"].params.round().to_dict()
        {'large': 3.0}
        """
        return control_regressions(self._full_model())

    def scaled_impact(self, alpha: float = 0.05) -> pd.DataFrame:
        """What a shock of one standard deviation does to price and quantity.

        Unlike `impact`, it can be compared between samples. The errors are by the delta method,
        with the covariance of the two changes held fixed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``, by shock and response.

        Examples
        --------
        >>> import spillpanel as spp
        >>> result = spp.simulate.relationship_design(120, 4, firms=5000).draw(seed=0).fit()
        >>> round(result.scaled_impact().loc[("demand", "dp"), "estimate"])
        34
        """
        shock_cov = self._facts.shock_cov
        if shock_cov is None:
            inverse = np.linalg.inv(self._matrix())
            shock_cov = inverse @ self._full_model()._moments.cov @ inverse.T
        names = self.model.endog_names
        return scaled_impact(self._matrix(), self._cov[:4, :4], np.array(shock_cov), names, alpha)

    def slopes(self) -> pd.DataFrame:
        """Each curve's ``slope`` (price over quantity), ``elasticity`` and ``angle`` in degrees.

        Demand shocks trace the supply curve, and supply shocks the demand curve. The errors, in
        ``*_se``, are by the delta method; for a steep curve trust only the angle's.

        Returns
        -------
        DataFrame
            A row for the ``supply`` curve, and one for the ``demand`` curve.
        """
        rows = []
        for at, (price, quantity) in enumerate(self._matrix().T):
            across = np.array([quantity, -price])
            error = np.sqrt(across @ self._cov[2 * at : 2 * at + 2, 2 * at : 2 * at + 2] @ across)
            angle = np.arctan(price / quantity), error / (price**2 + quantity**2)
            slope = price / quantity, error / quantity**2
            rows.append([*slope, quantity / price, error / price**2, *np.degrees(angle)])
        names = [f"{name}{end}" for name in ("slope", "elasticity", "angle") for end in ("", "_se")]
        return pd.DataFrame(rows, pd.Index(["supply", "demand"], name="curve"), names)

    def two_way_test(
        self, method: str = "paper", *, draws: int = 499, seed: Any = 0
    ) -> HypothesisTest:
        """Test what firm and bank fixed effects assume: one common shock within each.

        Parameters
        ----------
        method : {"paper", "bootstrap"}
            The paper's statistic rejects too often. The bootstrap holds its level.
        draws : int, default 499
            The bootstrap's draws.
        seed : int, default 0
            The bootstrap's seed.

        Returns
        -------
        HypothesisTest
            A small p-value rejects two-way fixed effects.

        Notes
        -----
        The paper's chi-squared statistic is minimised exactly. The bootstrap first removes
        bank-period means from the within-firm part. It then takes the combination of price and
        quantity that should have nothing in common within a bank, gives it a random sign for each
        firm, and does the same with the roles swapped.
        """
        if not isinstance(method, str) or method != "paper":
            model = self._full_model()
            return model.two_way_test(method, cov_type=self.cov_type, draws=draws, seed=seed)
        warn(*self._facts.two_way.warnings)
        return self._facts.two_way

    def plot_curves(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw both curves with their ``1 - alpha`` fans.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        return plot_curves(self.slopes(), self._matrix(), self.model.endog_names, alpha, ax)

    @property
    def table_rows(self) -> dict[str, Any]:
        """The automatic rows at the foot of a regression table."""
        return {
            **{f"Slope of {curve}": number(v, 3) for curve, v in self.slopes().slope.items()},
            "Covariance": self.cov_type,
            "Firms": self._facts.n_firms,
            "Banks": self._facts.n_banks,
            "Periods": self._facts.periods,
            "Observations": self.nobs,
        }

    def _references(self) -> list[str]:
        return ["dejonghe2026"]

    def _caveats(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(describe.caveats(self._facts), np.ones(len(PARAMETERS), dtype=bool))

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        overview = describe.overview(self._facts, self.model.endog_names, self.nobs, self.cov_type)
        estimates = super()._summary_parts(alpha)[0]
        return [overview, *estimates, describe.curves(self.slopes())], describe.remarks(self._facts)

    def _matrix(self) -> np.ndarray:
        return self._params[:4].reshape(2, 2).T

    def _register(self) -> Register:
        return self._full_model()._register

    def _two_way_effects(self) -> np.ndarray:
        return self._cached("effects", lambda: two_way_effects(self._register()))

    def _shocks(self, register: Register, standardize: bool = False) -> np.ndarray:
        shocks = np.linalg.inv(self._matrix()) @ register.values
        return shocks / np.array(self._facts.shock_sd)[:, None] if standardize else shocks

    def _labelled_rows(self, values: np.ndarray, names: list[str]) -> pd.DataFrame:
        positions = self._register().positions
        order = np.argsort(positions, kind="stable")
        index = self._full_model()._frame.index.take(positions[order])
        return pd.DataFrame(values.take(order, axis=1).T, index, names)

    def _levels(self) -> dict[str, pd.DataFrame]:
        changes = self._register().values
        parts = {"resid": changes, "fittedvalues": self.model._read().values[:2] - changes}
        return {key: self._labelled_rows(v, self.model.endog_names) for key, v in parts.items()}
