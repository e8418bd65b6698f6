"""The spatial dynamic panel with common factors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from spillpanel.data.panel import as_panel
from spillpanel.errors import check_choice, warn
from spillpanel.formula.design import INTERCEPT
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.selection import refuse_weights
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.spatial_factor.diagnosis import finish
from spillpanel.models.spatial_factor.equation import Equation
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.models.spatial_factor.results import SpatialFactorPanelResults
from spillpanel.models.spatial_factor.roles import check_formula
from spillpanel.models.spatial_factor.tables import Tables
from spillpanel.networks.network import Network


class SpatialFactorPanel(FormulaModel[Equation]):
    """A panel in which neighbours act in the same period, and unobserved factors move all units.

    Terms that hold the outcome are instrumented by time and spatial lags of the exogenous
    variables, cleared of their factors. The method, from Cui, Sarafidis and Yamagata (2020),
    needs many units and many periods. Build a model with `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> sample = spp.simulate.spatial_factor_design(200, 100).draw(seed=0)
    >>> model = spp.SpatialFactorPanel.from_formula(
    ...     "y ~ lag(y) + netmean(y, W) + x1 + x2",
    ...     sample.data, unit="unit", time="period", networks=sample.networks)
    >>> model.fit().params[["lag(y)", "x1"]].round(1).tolist()
    [0.4, 3.0]
    """

    def __init__(self, specification: Specification, time_effects: bool) -> None:
        super().__init__(specification)
        refuse_weights(
            specification.selections[ONLY_GROUP].weights,
            "SpatialFactorPanel",
            "its factors are principal components in which every row counts alike, and its second "
            "stage chooses its own weight. Use NetworkPanel or regress, or compare size classes "
            "with subset=.",
        )
        check_choice("time_effects=", time_effects, [True, False])
        check_formula(specification)
        self._time_effects = time_effects
        design = self._equation.design
        slopes = [column.name for column in design.regressors]
        self._names = [INTERCEPT, *slopes] if design.formula.intercept else slopes

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        networks: Mapping[str, Network] | None = None,
        *,
        time_effects: bool = False,
        freq: int | str | None = None,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> SpatialFactorPanel:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ lag(y) + netmean(y, W) + x1 + [x2 ~ z]"``.
        data : Panel or DataFrame
            One row for each unit and period.
        unit, time, freq : optional
            As in `Panel`, for a frame.
        networks : dict, optional
            The networks, under the names that the formula uses.
        time_effects : bool
            Remove period effects as well as unit effects. ``cluster_time`` implies it.
        weights : None
            Refused: the factors are principal components in which every row counts alike.
        subset : str or Series, optional
            The rows to fit, as for `DataFrame.query` or as true and false. Lags and network terms
            are computed first, on all rows.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        SpatialFactorPanel
        """
        panel = as_panel(data, unit, time, freq)
        return cls(
            Specification.of(formula, panel, networks, context, weights, subset), time_effects
        )

    def fit(
        self,
        instrument_lags: int = 1,
        max_factors: int = 4,
        standardize: bool = False,
        mean_group: bool = False,
        *,
        steps: int = 2,
        weight: str = "stata",
        criterion: str = "ratio",
        instrument_factors: int | None = None,
        error_factors: int | None = None,
        spatial_order: int = 1,
        double_defactor: bool | None = None,
        cov_type: str | None = None,
        cluster_by: Any = None,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> SpatialFactorPanelResults:
        """Estimate the coefficients.

        Parameters
        ----------
        instrument_lags : int
            How many time lags of the exogenous variables are instruments.
        max_factors : int
            The most factors that ``criterion`` may find. 0 removes none.
        standardize : bool
            Scale the exogenous variables in each period before finding their factors. Use it
            when their units of measurement differ.
        mean_group : bool
            Fit each unit alone and average, for slopes that differ between units.
        steps : {2, 1}
            The second stage also removes the factors of the first stage's residuals.
        weight : {"stata", "paper"}
            The second stage is GMM with a weight clustered by unit, or two-stage least squares.
        criterion : {"ratio", "ic1", "ic2", "ic3"}
            Count factors by the eigenvalue ratio, or by one of Bai and Ng's criteria.
        instrument_factors, error_factors : int, optional
            A fixed number of factors, in place of the count.
        spatial_order : int
            Instruments pass through up to this many of the formula's networks in a row.
        double_defactor : bool, optional
            Clear all instruments of the unlagged variables' factors too. By default, only for
            the mean group.
        cov_type : {None, "cluster", "network", "driscoll-kraay", "robust", "HC1", "unadjusted"}
            By default, errors are clustered by unit. The choice changes no coefficient.
            ``"unadjusted"``, with ``weight="paper"``, is the paper's homoskedastic variance and J.
            ``"HC0"`` is ``"robust"``.
        cluster_by : str or list, optional
            Columns within whose groups errors may be correlated.
        diagnostics : bool
            Run the ``checks`` of the instruments, the count of factors and the linked residuals.
        **cov_options
            The options of other covariances: ``cov_network``, ``radius`` and ``cov_lags``.

        Returns
        -------
        SpatialFactorPanelResults

        Notes
        -----
        With ``[x ~ z]``, the time and spatial lags of x are instrumented too. Beside any other x,
        ``lag(x)`` adds one more lag to the instruments. If the formula has ``netmean(x, W)`` for
        every covariate, ``spatial_order=2`` brings in the neighbours' neighbours.

        The eigenvalue ratio finds at least one factor, and Bai and Ng's criteria may find none. All
        lags get the largest of their counts, and never over half the data's rank. In the mean
        group, a slope that a unit's data cannot identify counts as 0, with a warning.

        With missing rows, the factors come from the EM algorithm, and each unit is cleared of them
        over its own periods. In a regressor ``netmean(..., W)``, a neighbour with a gap counts with
        its fitted value from its own mean and the factors, because rescaling the other weights
        would shrink the coefficient. Before a unit's first value, after its last, and inside other
        terms, the weights are rescaled as usual.
        """
        options = FitOptions(
            instrument_lags,
            max_factors,
            standardize,
            mean_group,
            steps,
            weight,
            criterion,
            instrument_factors,
            error_factors,
            spatial_order,
            double_defactor,
            ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options),
            diagnostics,
        )
        fit = Fit(self._equation, options)
        result = SpatialFactorPanelResults(self._with_names(fit.sample.names), options, finish(fit))
        result._cached("tables", lambda: Tables(fit))
        warn(*result.warnings)
        return result

    def _build(self) -> Equation:
        return Equation(Evaluator(self._specification), self._time_effects)

    def _rebuilt(self, specification: Specification) -> SpatialFactorPanel:
        return SpatialFactorPanel(specification, self._time_effects)
