"""A fitted `RelationshipShocks`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice, warn
from spillpanel.formula.parse import parse_formula
from spillpanel.models.relationship_shocks import describe, two_way
from spillpanel.models.relationship_shocks.impact_matrix import TEXTBOOK, diagonalise, label
from spillpanel.models.relationship_shocks.shocks import SHOCKS, ShockMethods
from spillpanel.report.layout import Layout, number
from spillpanel.results.hypothesis import HypothesisTest

if TYPE_CHECKING:
    from spillpanel.models.relationship_shocks.model import RelationshipShocks

PARAMETERS = ("A11", "A21", "A12", "A22", "within_firm_demand", "within_firm_supply")


class RelationshipShocksResults(ShockMethods):
    """The curves and shocks of a `RelationshipShocks` model.

    ``params`` holds the impact matrix by columns, then each shock's covariance between the
    relationships of a firm. Within a bank, that covariance is set to 1 or -1.

    Examples
    --------
    >>> import spillpanel as spp
    >>> result = spp.simulate.relationship_design(banks=60, periods=4).draw(seed=0).fit()
    >>> result.slopes().index.tolist()
    ['supply', 'demand']
    """

    def __init__(self, model: RelationshipShocks, cov_type: str, labelling: Any) -> None:
        rule, moments = _read_labelling(labelling), model._moments
        sides, spread = moments.clustered(cov_type), np.sqrt(np.diag(moments.cov).clip(0))
        if not spread.all():
            raise SpillpanelError(
                f"{model.endog_names[spread.argmin()]} does not vary once the controls and means "
                "are removed. Check that column, and the right side of the formula."
            )
        impact = label(diagonalise(sides[0].matrix, sides[1].matrix, spread), rule, spread)
        cov = impact.covariance(*sides)
        if min(side.clusters for side in sides) < 2:
            cov = np.full_like(cov, np.nan)
        contrast, inverse = impact.signs * [1, -1], np.linalg.inv(impact.matrix)
        parsed, error = parse_formula(model.formula), contrast @ cov[4:, 4:] @ contrast
        facts = moments.facts() | {
            "signs": impact.signs.tolist(),
            "textbook": bool((np.sign(impact.matrix) == TEXTBOOK).all()),
            "gap_z": float(contrast @ impact.variances / np.sqrt(error)) if error > 0 else np.nan,
            "clusters": [side.clusters for side in sides],
            "effective": [side.effective_clusters for side in sides],
            "shock_sd": np.sqrt(np.diag(inverse @ moments.cov @ inverse.T)).tolist(),
            "two_way": asdict(two_way.papers_test(sides)),
            "labelling": rule if isinstance(rule, str) else "own target",
            "columns": list(model._columns),
            "partialled": ["period means"] * model._time_effects
            + [term.name for term in parsed.regressors]
            + [f"effects of {term.name}" for term in parsed.absorbed],
        }
        doubts = [*dict.fromkeys(moments.doubts), *describe.doubts(facts)]
        super().__init__(model, impact.params, cov, np.inf, moments.nobs, cov_type, doubts)
        self._set(_facts=facts)

    @property
    def impact(self) -> pd.DataFrame:
        """What a shock of 1, by column, does to the changes in price and quantity, by row."""
        return pd.DataFrame(self._matrix().copy(), list(self.model.endog_names), SHOCKS)

    @property
    def within_bank_signs(self) -> pd.Series:
        """Each shock's covariance between the relationships of a bank: 1 or -1."""
        return pd.Series(self._facts["signs"], SHOCKS, name="within_bank_signs")

    @property
    def gap_z(self) -> float:
        """The gap between the eigenvalues over its error. Near zero, the curves are arbitrary."""
        return self._facts["gap_z"]

    @property
    def effective_clusters(self) -> pd.Series:
        """How many equal clusters would be as informative, within banks and within firms."""
        return pd.Series(self._facts["effective"], ["bank", "firm"], name="effective_clusters")

    @property
    def rows_lost(self) -> dict[str, int]:
        """The rows outside the sample, each counted under the first cause that applies."""
        return dict(self._facts["lost"])

    def slopes(self) -> pd.DataFrame:
        """Each curve's ``slope`` (price over quantity), ``elasticity`` and ``angle`` in degrees.

        Demand shocks trace the supply curve, and supply shocks the demand curve. The errors, in
        ``*_se``, are by the delta method; for a steep curve trust only the angle's.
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
        draws, seed
            For the bootstrap.
        """
        if not isinstance(method, str) or method != "paper":
            model = self._full_model()
            return model.two_way_test(method, cov_type=self.cov_type, draws=draws, seed=seed)
        test = HypothesisTest(**self._facts["two_way"])
        warn(*test.warnings)
        return test

    def plot_curves(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw both curves with their ``1 - alpha`` fans, and return the axes."""
        from spillpanel.report.plots.curves import plot_curves

        return plot_curves(self.slopes(), self._matrix(), self.model.endog_names, alpha, ax)

    @property
    def table_rows(self) -> dict[str, Any]:
        slopes, facts = self.slopes()["slope"], self._facts
        return {
            **{f"Slope of {curve}": number(slope, 3) for curve, slope in slopes.items()},
            "Covariance": self.cov_type,
            **{"Firms": facts["firm"], "Banks": facts["bank"], "Periods": facts["periods"]},
            "Observations": self.nobs,
        }

    def _references(self) -> list[str]:
        return ["dejonghe2026"]

    def _caveats(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(describe.caveats(self._facts), np.ones(len(PARAMETERS), dtype=bool))

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        estimates = super()._summary_parts(alpha)[0]
        return [describe.overview(self), *estimates, describe.curves(self)], describe.remarks(self)


def _read_labelling(labelling: Any) -> str | np.ndarray:
    if isinstance(labelling, str):
        check_choice("labelling=", labelling, ["paper", "unit-free", "variance-ratio"])
        return labelling
    try:
        target = np.array(labelling, dtype=float)
    except (TypeError, ValueError):
        target = np.empty(0)
    if target.shape != (2, 2) or not np.isfinite(target).all() or not target.any():
        raise SpillpanelError(
            "A target for labelling= must be a 2 x 2 matrix of numbers: price and quantity by "
            "demand and supply, like result.impact."
        )
    return target
