"""A fitted `SpatialFactorPanel`."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.errors import SpillpanelError
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.results import PanelResults
from spillpanel.models.spatial_factor import describe
from spillpanel.models.spatial_factor.diagnosis import diagnose
from spillpanel.models.spatial_factor.equation import Equation
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.tables import Tables
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.report.layout import Layout
from spillpanel.report.plots.scree import plot_scree
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import networks_layout, tests_layout

if TYPE_CHECKING:
    from spillpanel.models.spatial_factor.model import SpatialFactorPanel

_NO_SECOND_STAGE = (
    "The errors' factors come from the second stage, and steps=1 and mean_group=True have none. "
    "Use instrument_factors and instrument_loadings, or the default fit."
)


class SpatialFactorPanelResults(PanelResults, DynamicMethods, PlaceboMethods):
    """The estimates of a `SpatialFactorPanel`.

    ``fittedvalues`` include the effects and the errors' factors, and ``resid`` is the rest.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> result = simulate.spatial_factor_design(100, 100).draw(seed=0).fit()
    >>> result.n_factors, result.factors.shape
    ({'instruments': 2, 'errors': 3}, (100, 3))
    """

    _options: dict[str, Any]

    def __init__(self, model: SpatialFactorPanel, options: FitOptions) -> None:
        fit = Fit(model._equation, options)
        facts, doubts = diagnose(fit)
        model, nobs = model._with_names(fit.sample.names), len(fit.sample.grid.rows)
        cov_type = "mean-group" if options.mean_group else "cluster"
        super().__init__(model, fit.params, fit.cov, np.inf, nobs, cov_type, doubts)
        self._set(_options=asdict(options), _facts=facts, _cache={"tables": Tables(fit)})

    @property
    def n_factors(self) -> dict[str, int]:
        """The number of factors of the ``"instruments"`` and, after two stages, ``"errors"``."""
        return dict(self._facts["n_factors"])

    @property
    def instrument_strength(self) -> pd.Series:
        """Each instrumented term's conditional F. Below 10 is weak. A mean group has none."""
        return pd.Series(self._facts["strength"], dtype=float, name="instrument_strength")

    @property
    def eigenvalues(self) -> pd.DataFrame:
        """The leading eigenvalues behind each factor count, as shares of their sum."""
        shares = {name: pd.Series(each["shares"]) for name, each in self._facts["spectra"].items()}
        frame = pd.DataFrame(shares)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="component"))

    @property
    def factors(self) -> pd.DataFrame:
        """The errors' factors by period, each with mean square 1. Their signs are arbitrary."""
        return self._frame("factors", _NO_SECOND_STAGE)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each unit's loadings on `factors`."""
        return self._frame("loadings", _NO_SECOND_STAGE)

    @property
    def instrument_factors(self) -> pd.DataFrame:
        """The factors of the unlagged exogenous variables, by period."""
        return self._frame("instrument_factors")

    @property
    def instrument_loadings(self) -> pd.DataFrame:
        """Loadings on `instrument_factors`, by variable and unit."""
        return self._frame("instrument_loadings")

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients, of which a mean-group fit's ``params`` are the mean."""
        return self._frame(
            "unit_params", "A pooled fit has one set of slopes. Pass mean_group=True."
        )

    @property
    def sigma_f(self) -> float:
        """The standard deviation of the errors' part that is due to the factors."""
        return float(np.sqrt(self._variances()[0]))

    @property
    def sigma_e(self) -> float:
        """The standard deviation of the rest, which is ``resid``."""
        return float(np.sqrt(self._variances()[1]))

    @property
    def factor_share(self) -> float:
        """The factors' share of the errors' variance."""
        return self._variances()[0] / sum(self._variances())

    @property
    def table_rows(self) -> dict[str, Any]:
        return describe.table_rows(self)

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid. It seldom detects a wrong network.

        Examples
        --------
        >>> from spillpanel import simulate
        >>> simulate.spatial_factor_design().draw(seed=0).fit().j_test().df
        4
        """
        if not self._facts["j_test"]:
            raise SpillpanelError(f"There is no J test: {describe.missing_j_test(self)}")
        return HypothesisTest(**self._facts["j_test"])

    def plot_scree(self, *, ax: Any = None) -> Any:
        """Draw the eigenvalues, with those taken as factors filled, and return the axes.

        Examples
        --------
        >>> from spillpanel import simulate
        >>> simulate.spatial_factor_design().draw(seed=0).fit().plot_scree().get_xlabel()
        'Component (filled: taken as a factor)'
        """
        spectra = self._facts["spectra"].items()
        return plot_scree({name: (each["shares"], each["count"]) for name, each in spectra}, ax)

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        networks, remarks = networks_layout(self._facts["networks"])
        tests = {"Hansen's J (valid instruments)": self.j_test()} if self._facts["j_test"] else {}
        layouts = [describe.overview(self), describe.estimates(self, alpha), *tests_layout(tests)]
        return [*layouts, describe.eigenvalues(self), *networks], describe.remarks(self) + remarks

    def _caveats(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(self._facts["caveats"], np.ones(len(self._names), dtype=bool))

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        positions = {name: at for at, name in enumerate(self._names)}
        return {ONLY_GROUP: FittedEquation(self._full_model()._equation.design, positions)}

    def _tables(self) -> Tables:
        # A pickle holds no arrays of the data's size, so the first use after loading fits again.
        model, options = self._full_model(), FitOptions(**self._options)
        return self._cached("tables", lambda: Tables(Fit(model._equation, options)))

    def _frame(self, name: str, absent: str = "") -> pd.DataFrame:
        frames = self._tables().frames
        if name not in frames:
            raise SpillpanelError(absent)
        frame = frames[name].copy()
        return frame.set_axis(frame.index.copy()).set_axis(frame.columns.copy(), axis=1)

    def _variances(self) -> tuple[float, float]:
        if not self._facts["variances"]:
            raise SpillpanelError(_NO_SECOND_STAGE)
        return self._facts["variances"]

    def _rows_used(self) -> np.ndarray:
        return self._tables().rows

    def _level_residuals(self) -> np.ndarray:
        return self._tables().residuals

    def _references(self) -> list[str]:
        return ["cui2020", "kripfganz2025"]

    def _refit(self) -> Any:
        return partial(_refit, self.model._time_effects, FitOptions(**self._options))


def _refit(time_effects: bool, options: FitOptions, evaluator: Evaluator) -> Any:
    fit = Fit(Equation(evaluator, time_effects), options)
    return fit.sample.names, fit.params, fit.cov
