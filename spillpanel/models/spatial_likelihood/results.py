"""A fitted `SpatialPanel`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.design import INTERCEPT
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.neighbours import one_network
from spillpanel.linear.results import LinearResults
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.summary import Description
from spillpanel.models.spatial_likelihood.describe import describe
from spillpanel.models.spatial_likelihood.diagnosis import least_squares, lm_statistics
from spillpanel.models.spatial_likelihood.equation import Equation
from spillpanel.models.spatial_likelihood.fitting import Fit, FitOptions
from spillpanel.models.spatial_likelihood.kernels.factors import maximise_with_factors, residuals_at
from spillpanel.models.spatial_likelihood.kernels.likelihood import Likelihood
from spillpanel.models.spatial_likelihood.roles import ERROR, Roles
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.results.hypothesis import HypothesisTest, chi2_test


class SpatialPanelResults(LinearResults, DynamicMethods, PlaceboMethods):
    """The estimates of a `SpatialPanel`.

    ``resid`` holds the independent errors: what the regressors, effects, factors and the
    neighbours' errors leave.

    Examples
    --------
    >>> import spillpanel as spp
    >>> columbus = spp.datasets.load("columbus")
    >>> result = spp.SpatialPanel.from_formula(
    ...     "CRIME ~ netmean(CRIME, border) + INC + HOVAL",
    ...     columbus.data, "id", networks=columbus.networks).fit()
    >>> round(result.llf, 2), round(result.aic, 2)
    (-182.67, 375.35)
    """

    _options: FitOptions

    @property
    def llf(self) -> float:
        """The log-likelihood at its maximum, before any bias step."""
        return self._facts.own.llf

    @property
    def sigma2(self) -> float:
        """The errors' variance."""
        return self._facts.own.sigma2

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the coefficients, the variance and any factors.

        It leaves out the effects, so compare only fits with the same ``effects`` and sample.
        """
        return 2 * self._facts.own.parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the counts of `aic` and ``nobs``."""
        return float(np.log(self.nobs) * self._facts.own.parameters - 2 * self.llf)

    @property
    def n_units(self) -> int:
        """The units in the sample."""
        return self._facts.sample.panel.units if self._facts.sample.panel else self.nobs

    @property
    def n_periods(self) -> int:
        """The periods in the sample."""
        return self._facts.sample.panel.periods if self._facts.sample.panel else 1

    @property
    def factors(self) -> pd.DataFrame:
        """The errors' factors by period, each with mean square 1. Their signs are arbitrary."""
        return self._factor_frames()[0]

    @property
    def loadings(self) -> pd.DataFrame:
        """Each unit's loadings on `factors`, after any spatial error's filter."""
        return self._factor_frames()[1]

    def lm_tests(self, network: str | None = None) -> pd.DataFrame:
        """Lagrange multiplier tests of a spatial lag and a spatial error, after least squares.

        "Robust" means robust to the other term, not to unequal variances.

        Parameters
        ----------
        network : str, optional
            The network of both alternatives. By default, the model's own, or its only one.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for the rows ``"lag"``, ``"error"``,
            ``"robust lag"`` and ``"robust error"``.

        Examples
        --------
        >>> import spillpanel as spp
        >>> columbus = spp.datasets.load("columbus")
        >>> result = spp.SpatialPanel.from_formula(
        ...     "CRIME ~ INC + HOVAL", columbus.data, "id", networks=columbus.networks).fit()
        >>> result.lm_tests()["statistic"].round(2).tolist()
        [8.9, 5.21, 3.74, 0.04]
        """
        if self._options.factors:
            raise SpillpanelError(
                "The LM tests do not allow for factors. Use lr_test(), or factors=0."
            )
        equation = self._sample()
        own = equation.lag_network or equation.error_network
        if network is not None or own is None:
            own = one_network(equation, network)
            if equation.lag_network not in (None, own):
                raise SpillpanelError(
                    f"The formula's spatial lag is not on {network!r}. Leave that term out, to "
                    "test another network."
                )
        error = own if network is not None else equation.error_network or own
        statistics = pd.Series(lm_statistics(equation, self._options.correction, (own, error)))
        frame = pd.DataFrame(
            {"statistic": statistics, "df": 1, "pvalue": special.chdtrc(1, statistics)}
        )
        return frame.rename_axis("test")

    def lr_test(self, restricted: SpatialPanelResults | None = None) -> HypothesisTest:
        """The likelihood-ratio test against a smaller model. It assumes errors of one variance.

        Parameters
        ----------
        restricted : SpatialPanelResults, optional
            A fit on the same rows with fewer terms, or the error model within a Durbin model. By
            default, this model without its spatial lag and spatial error.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import spillpanel as spp
        >>> columbus = spp.datasets.load("columbus")
        >>> result = spp.SpatialPanel.from_formula("CRIME ~ INC + HOVAL", columbus.data, "id",
        ...     networks=columbus.networks, error="border").fit()
        >>> round(result.lr_test().statistic, 2)
        7.26
        """
        own = self._facts.own
        if restricted is None:
            names = [name for name in (own.spatial, own.error_network and ERROR) if name]
            if not names:
                raise SpillpanelError("The model has no spatial term to test. Pass a smaller fit.")
            null = " = ".join([*names, "0"])
            return chi2_test(
                "Likelihood-ratio test",
                null,
                max(2 * (self.llf - self._plain_llf()), 0),
                len(names),
            )
        self._require_nested(restricted)
        df = len(self._names) - len(restricted._names)
        statistic = max(2 * (self.llf - restricted.llf), 0)
        return chi2_test("Likelihood-ratio test", "the smaller model holds", statistic, df)

    def predict(self, data: None = None) -> pd.Series:
        """The fitted values, given the neighbours' outcomes.

        Parameters
        ----------
        data : None
            New rows are refused: their neighbours' outcomes are unknown.

        Returns
        -------
        Series
        """
        if data is not None:
            raise SpillpanelError(
                "This model does not predict new rows, whose outcomes all depend on each other. "
                "For what a change does, use impacts() or impulse_response()."
            )
        return self.fittedvalues

    def _plain_llf(self) -> float:
        """With the same effects and factors, and both spatial coefficients at 0."""
        full = self._fit().likelihood
        if not self._options.factors:
            point = least_squares(full)
            residuals, _ = residuals_at(full, point, 0)
        else:
            values = np.delete(
                full.values, [] if full.spatial is None else [1 + full.spatial], axis=0
            )
            plain = Likelihood(values, None, full.layout.without_networks())
            point = maximise_with_factors(plain, self._options.factors)
            residuals, _ = residuals_at(plain, point, self._options.factors)
        return float(full.layout.log_density(residuals @ residuals))

    def _require_nested(self, other: Any) -> None:
        if not isinstance(other, SpatialPanelResults):
            raise SpillpanelError(
                f"lr_test takes another SpatialPanel's result, not a {type(other).__name__}."
            )
        ours, theirs = (
            {
                "outcomes": (result.endog_names, round(result.outcome_mean, 10)),
                "rows": result.nobs,
                "effects": result._facts.own.effects,
                "factors": result._options.factors,
                "corrections": round(result._facts.own.n_errors, 6),
            }
            for result in (self, other)
        )
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise SpillpanelError(
                f"The two fits differ in their {' and '.join(differing)}, so their likelihoods "
                "cannot be compared. Fit both on the same rows with the same options, and if only "
                "one has a lagged outcome or isolates, with correction=False."
            )
        extra = set(other._names) - set(self._names)
        network = other._facts.own.error_network
        if network != self._facts.own.error_network and network is not None:
            # An error model is the Durbin model whose neighbours' slopes follow from the own ones.
            terms = [
                self.endog_names,
                *(name for name in other._names if name not in (ERROR, INTERCEPT)),
            ]
            implied = {f"netmean({term}, {network})" for term in terms} <= set(self._names)
            extra = extra - {ERROR} if implied and ERROR not in self._names else extra | {ERROR}
        if extra or len(other._names) >= len(self._names):
            beyond = f", which has {listed(sorted(extra))}" if extra else ""
            raise SpillpanelError(
                f"This model does not contain the other{beyond}. Call lr_test on the larger fit, "
                "or compare their aic."
            )

    def _factor_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        factors = self._fit().final.factors
        if factors is None:
            raise SpillpanelError("The fit has no factors. Pass factors= to fit.")
        equation = self._sample()
        index = equation.panel._rows
        root = np.sqrt(len(factors.paths))
        columns = pd.RangeIndex(1, len(factors.sizes) + 1, name="factor")
        periods = pd.Index(
            index.period_labels.loc[equation.calendar_positions], name=equation.panel.time
        )
        units = index.units[np.unique(index.unit[equation.design.rows])]
        loadings = pd.DataFrame(factors.loadings * factors.sizes / root, units, columns)
        return pd.DataFrame(factors.paths * root, periods, columns), loadings

    def _fit(self) -> Fit:
        # A pickle holds no arrays of the data's size, so the first use after loading fits again.
        return self._cached("fit", lambda: Fit(self._full_model()._equation, self._options))

    def _free_effects(self) -> int | None:
        return None if self._options.factors else super()._free_effects()

    def _level_residuals(self) -> np.ndarray:
        return self._fit().final.residuals

    def _describe_method(self) -> Description:
        return describe(self._facts, self._options, self.aic, self.bic)

    def _estimator_variants(self) -> list[Variant]:
        factors = [{"factors": count} for count in range(3)] if self.n_periods > 1 else []
        return [{"cov_type": "robust"}, {"correction": not self._options.correction}, *factors]

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        design = self._design()
        positions = {name: at for at, name in enumerate(self._names)}
        return {ONLY_GROUP: FittedEquation(design, positions, design.formula.intercept)}

    def _references(self) -> list[str]:
        works = {
            "ord1975": True,
            "lee2010": any(self._facts.own.effects) and self._options.correction,
            "yu2008": self._facts.own.stepped and not self._options.factors,
            "shi2017": self._options.factors > 0,
        }
        return [work for work, used in works.items() if used]

    def _refit(self) -> Any:
        model = self._full_model()
        options = replace(self._options, diagnostics=False)
        return partial(_refit, model._equation.roles, model._effects, model._error, options)


def _refit(
    roles: Roles, effects: str, error: str | None, options: FitOptions, evaluator: Evaluator
) -> Any:
    fit = Fit(Equation(evaluator, roles, effects, error), options)
    return fit.equation.names, fit.params, fit.variance().matrix
