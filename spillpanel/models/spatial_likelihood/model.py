"""Spatial lag, Durbin and error models by maximum likelihood."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.panel import Panel, as_panel
from spillpanel.errors import SpillpanelError, check_choice, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.spatial_likelihood.diagnosis import finish
from spillpanel.models.spatial_likelihood.equation import EFFECTS, Equation
from spillpanel.models.spatial_likelihood.fitting import Fit, FitOptions
from spillpanel.models.spatial_likelihood.results import SpatialPanelResults
from spillpanel.models.spatial_likelihood.roles import read_roles
from spillpanel.networks.network import Network


class SpatialPanel(FormulaModel[Equation]):
    """Neighbours' outcomes, covariates and errors of the same period, by maximum likelihood.

    It fits a cross-section or a panel, static or dynamic, with effects and common factors. The
    covariates must be strictly exogenous. Build a model with `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> columbus = spp.datasets.load("columbus")
    >>> model = spp.SpatialPanel.from_formula(
    ...     "CRIME ~ netmean(CRIME, border) + INC + HOVAL",
    ...     columbus.data, "id", networks=columbus.networks)
    >>> model.fit().params.round(3).tolist()
    [45.603, 0.423, -1.049, -0.266]
    """

    def __init__(
        self, specification: Specification, effects: str | None, error: str | None
    ) -> None:
        super().__init__(specification)
        check_choice("effects=", effects, [*EFFECTS, None])
        one_period = isinstance(specification.panels[ONLY_GROUP], CrossSection)
        if one_period and effects not in (None, "none"):
            raise SpillpanelError(
                f"effects={effects!r} needs a panel. Pass time=, or for a cross-section "
                "effects='none'."
            )
        self._effects = effects or ("none" if one_period else "unit")
        self._error = error
        self._built = self._build()
        self._names = self._built.names

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        networks: Mapping[str, Network] | None = None,
        effects: str | None = None,
        error: str | None = None,
        *,
        freq: int | str | None = None,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> SpatialPanel:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            ``"y ~ netmean(y, W) + x"`` is the lag model, and ``+ netmean(x, W)`` makes it Durbin's.
            A dynamic one adds ``lag(y)``, ``netmean(lag(y), W)`` or both.
        data : Panel or DataFrame
            One row for each unit and period.
        unit, time, freq : optional
            As in `Panel`, for a frame. Without periods, the data are a cross-section.
        networks : dict, optional
            The networks, under the names that the formula and ``error`` use.
        effects : {"unit", "time", "both", "none"}
            The fixed effects: by default ``"unit"``, or on a cross-section ``"none"``, which has
            an intercept.
        error : str, optional
            The network along which errors are correlated. Its coefficient is named ``error``.
        weights : None
            Refused: the likelihood gives all errors one variance.
        subset : str or Series, optional
            The periods to fit, as for `DataFrame.query`. It may not drop units.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        SpatialPanel
        """
        indexed = unit is None and getattr(getattr(data, "index", None), "nlevels", 1) == 2
        if time is not None or freq is not None or indexed or isinstance(data, Panel):
            panel = as_panel(data, unit, time, freq)
        else:
            panel = CrossSection(data, unit)
        return cls(
            Specification.of(formula, panel, networks, context, weights, subset), effects, error
        )

    def fit(
        self,
        factors: int = 0,
        correction: bool = True,
        cov_type: str | None = None,
        *,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> SpatialPanelResults:
        """Maximise the likelihood.

        Parameters
        ----------
        factors : int
            The number of common factors in the errors. One too many does far less harm than one
            too few.
        correction : bool
            Remove the bias that estimated effects and factors cause. False gives the likelihood
            with dummies, as splm and spreg do by default.
        cov_type : {"unadjusted", "robust"}
            The default assumes independent errors of one variance. ``"robust"`` allows any
            variance and serial correlation within a unit.
        diagnostics : bool
            Check the residuals, for the summary and its warnings.
        **cov_options
            Refused with the reason: the other models' covariances do not apply.

        Returns
        -------
        SpatialPanelResults
        """
        options = FitOptions(
            factors, correction, diagnostics, ErrorOptions.of(cov_type, **cov_options)
        )
        fit = Fit(self._equation, options)
        result = SpatialPanelResults(self, options, finish(fit))
        result._cached("fit", lambda: fit)
        warn(*result.warnings)
        return result

    def _rebuilt(self, specification: Specification) -> SpatialPanel:
        return SpatialPanel(specification, self._effects, self._error)

    def _build(self) -> Equation:
        has_periods = not isinstance(self._specification.panels[ONLY_GROUP], CrossSection)
        roles = read_roles(self._specification, self._error, has_periods)
        return Equation(Evaluator(self._specification), roles, self._effects, self._error)
