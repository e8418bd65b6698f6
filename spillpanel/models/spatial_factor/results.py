"""A fitted `SpatialFactorPanel`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.errors import SpillpanelError
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.first_stage import FirstStage, NamedInstruments, first_stages
from spillpanel.linear.results import LinearResults, PanelResults
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.small_sample import ManyUnits
from spillpanel.linear.summary import Description
from spillpanel.models.spatial_factor.describe import describe, missing_j_test
from spillpanel.models.spatial_factor.equation import Equation, Sample
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.tables import Tables
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.report.plots.scree import plot_scree
from spillpanel.results.hypothesis import HypothesisTest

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

    _options: FitOptions

    @property
    def n_factors(self) -> dict[str, int]:
        """The number of factors of the ``"instruments"`` and, after two stages, ``"errors"``."""
        return dict(self._facts.own.n_factors)

    @property
    def eigenvalues(self) -> pd.DataFrame:
        """The leading eigenvalues behind each factor count, as shares of their sum."""
        shares = {name: pd.Series(each.shares) for name, each in self._facts.own.spectra.items()}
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
        """The automatic rows at the foot of a regression table."""
        rows = super().table_rows
        if self._options.errors == ErrorOptions():
            del rows["Covariance"]
        return rows

    @property
    def first_stage(self) -> FirstStage:
        """Each instrumented term's pooled regression on the instruments, free of the factors."""
        fit = Fit(self._full_model()._equation, self._options)
        sample = fit.sample
        names = fit.instruments.names
        values = fit.moments.instruments.blocks[0].values
        return first_stages(
            [(sample.columns[at], fit.moments.regressors[at]) for at in sample.instrumented],
            NamedInstruments(names, values, ~np.isin(names, self._names)),
            fit.covariance,
            ManyUnits(sample),
            self._facts.sample,
            self._facts.instruments.strength,
        )

    def predict(self, data: None = None) -> pd.Series:
        """The fitted values, with the effects and the errors' factors.

        Parameters
        ----------
        data : None
            New rows are refused: their factors are unknown.

        Returns
        -------
        Series
        """
        if data is not None:
            raise SpillpanelError(
                "This model cannot predict new rows, whose factors are unknown. For what a change "
                "in a covariate does, use impacts()."
            )
        return self.fittedvalues

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid. It seldom detects a wrong network.

        With ``cov_type="unadjusted"`` it is Sargan's form, for errors of one variance.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from spillpanel import simulate
        >>> simulate.spatial_factor_design().draw(seed=0).fit().j_test().df
        4
        """
        if test := self._facts.tests.get("hansen"):
            return test
        raise SpillpanelError(missing_j_test(self._facts))

    def plot_scree(self, *, ax: Any = None) -> Any:
        """Draw the eigenvalues, with those taken as factors filled.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from spillpanel import simulate
        >>> simulate.spatial_factor_design().draw(seed=0).fit().plot_scree().get_xlabel()
        'Component (filled: taken as a factor)'
        """
        return plot_scree(self._facts.own.spectra, ax)

    def _free_effects(self) -> int | None:
        """Factors and the units' own slopes also shrink the residuals, by no agreed count."""
        if self._options.mean_group or self.n_factors.get("errors"):
            return None
        return super()._free_effects()

    def _describe_method(self) -> Description:
        return describe(self._facts, self._options)

    def _estimator_variants(self) -> list[Variant]:
        options = self._options
        variants: list[Variant] = [
            {"weight": "stata"},
            {"weight": "paper"},
            {"steps": 1},
            {"mean_group": True},
            {"criterion": "ratio"},
            {"criterion": "ic2"},
            {"standardize": not options.standardize},
            {"instrument_lags": options.instrument_lags + 1},
        ]
        if self._facts.sample.networks:
            variants.append({"spatial_order": options.spatial_order + 1})
        return variants

    def _refitted(self, variant: Variant) -> LinearResults:
        """An option of the variant also resets those that would contradict it."""
        reset: dict[str, Any] = {"diagnostics": True}
        if variant.keys() & {"weight", "steps", "mean_group"}:
            reset |= {"weight": "stata", "steps": 2, "mean_group": False}
        if variant.keys() & {"steps", "mean_group", "criterion"}:
            reset["error_factors"] = None
        if "criterion" in variant:
            reset["instrument_factors"] = None
        return super()._refitted({**reset, **variant})

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        positions = {name: at for at, name in enumerate(self._names)}
        return {ONLY_GROUP: FittedEquation(self._full_model()._equation.design, positions)}

    def _tables(self) -> Tables:
        # A pickle holds no arrays of the data's size, so the first use after loading fits again.
        model = self._full_model()
        return self._cached("tables", lambda: Tables(Fit(model._equation, self._options)))

    def _frame(self, name: str, absent: str = "") -> pd.DataFrame:
        frames = self._tables().frames
        if name not in frames:
            raise SpillpanelError(absent)
        frame = frames[name].copy()
        return frame.set_axis(frame.index.copy()).set_axis(frame.columns.copy(), axis=1)

    def _variances(self) -> tuple[float, float]:
        if not self._facts.own.variances:
            raise SpillpanelError(_NO_SECOND_STAGE)
        return self._facts.own.variances

    def _sample(self) -> Sample:
        return self._tables().sample

    def _level_residuals(self) -> np.ndarray:
        return self._tables().residuals

    def _references(self) -> list[str]:
        return ["cui2020", "kripfganz2025"]

    def _refit(self) -> Any:
        return partial(_refit, self.model._time_effects, self._options)


def _refit(time_effects: bool, options: FitOptions, evaluator: Evaluator) -> Any:
    fit = Fit(Equation(evaluator, time_effects), options)
    return fit.sample.names, fit.params, fit.variance().matrix
