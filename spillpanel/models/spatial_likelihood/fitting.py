"""From an equation and the options of ``fit`` to estimates, with their bias step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spillpanel.errors import SpillpanelError, check_choice, check_count, counted, listed
from spillpanel.linear.covariances.base import ErrorOptions, Variance
from spillpanel.models.spatial_likelihood.equation import Equation
from spillpanel.models.spatial_likelihood.kernels.bias import Persistence, score_bias
from spillpanel.models.spatial_likelihood.kernels.factors import maximise_with_factors
from spillpanel.models.spatial_likelihood.kernels.information import Information
from spillpanel.models.spatial_likelihood.kernels.likelihood import Point
from spillpanel.models.spatial_likelihood.roles import ERROR
from spillpanel.results.facts import ErrorFacts

_FEW_PERIODS = 10
_NEAR_EDGE = 1e-3
_WEIGHT_THAT_MATTERS = 0.01


@dataclass(frozen=True)
class FitOptions:
    factors: int
    correction: bool
    diagnostics: bool
    errors: ErrorOptions

    def __post_init__(self) -> None:
        check_count("factors", self.factors, 0)
        check_choice("correction=", self.correction, [True, False])
        check_choice("diagnostics=", self.diagnostics, [True, False])
        if self.errors.keywords or self.errors.cov_type not in (None, "unadjusted", "robust"):
            raise SpillpanelError(
                "SpatialPanel takes cov_type='unadjusted' or 'robust', which allows any variance "
                "and serial correlation within a unit. Errors that are correlated across units "
                "bias the likelihood's estimates, so model them with error= or factors=."
            )

    @property
    def cov_type(self) -> str:
        return self.errors.cov_type or "unadjusted"


class Fit:
    """``at_maximum`` and ``final`` are the information before and after any bias step."""

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.equation = equation
        self.options = options
        self.likelihood = likelihood = equation.likelihood(options.correction)
        layout = likelihood.layout
        # Effects of the units, or factors, make lagged outcomes move with the residuals.
        self.nickell = equation.roles.dynamic and (layout.unit_effects or options.factors > 0)
        self._check_sample()
        if options.factors:
            point = maximise_with_factors(likelihood, options.factors)
        else:
            point = likelihood.maximise()
        self.at_maximum = self.final = Information(likelihood, point, options.factors)
        self.llf = float(
            likelihood.value(self.final.squares, likelihood.lag_of(point), point.error)
        )
        uncentred = layout.time_effects and not all(layout.centred)
        self.stepped = options.correction and (self.nickell or uncentred or options.factors > 0)
        self.lags = equation.lags()
        if self.stepped and not any(self._at_edge(self.at_maximum)):
            self.final = self._after_step()
        # The fit is on centred variables, and this puts the intercept back.
        self._uncentre = np.eye(self.final.size)
        self.params = _coefficients(self.final)
        if equation.has_intercept:
            means = equation.means()
            self._uncentre[0, 1 : len(means)] = -means[1:]
            self.params = self._uncentre @ self.params
            self.params[0] += means[0]

    @property
    def is_perfect(self) -> bool:
        """The search works on products of the variables, so it ends at the root of rounding."""
        return bool(self.final.squares < 1e-13 * (self.equation.outcome @ self.equation.outcome))

    def variance(self) -> Variance:
        matrix = self._inverse(self.final)[:-1, :-1]
        robust = self.options.cov_type == "robust"
        if robust:
            matrix = matrix @ self.final.robust_meat() @ matrix
        by_row = not robust or not self.equation.design.has_periods
        count = len(self.equation.outcome) if by_row else self.equation.units.size
        facts = ErrorFacts(self.options.cov_type, count, {}, by_row)
        return Variance(self._uncentre @ matrix @ self._uncentre.T, np.inf, facts)

    def doubts(self, errors: np.ndarray) -> Iterator[str]:
        """``errors`` are the coefficients' standard errors."""
        if self.is_perfect:
            yield from self.equation.perfect_fit_doubts(np.zeros(1))
            return
        for name, low, high in self._at_edge(self.final):
            yield (
                f"The estimate of {name} is at the edge of its stable range, {low:.4g} to "
                f"{high:.4g}, so its standard error and the impacts mean little. Trends or shocks "
                "that many units share cause this: pass effects='both' or factors=, or model the "
                "outcome's change."
            )
        if (lost := self.equation.weight_lost()) >= _WEIGHT_THAT_MATTERS:
            yield (
                f"{lost:.0%} of the link weight comes from units that are absent from the sample. "
                "That is right if they did not exist. If they are only unobserved, the spatial "
                "coefficients shrink towards zero: fill in their rows, or keep the periods that "
                "are complete."
            )
        if self.nickell:
            yield from self._dynamic_doubts(errors)

    def _dynamic_doubts(self, errors: np.ndarray) -> Iterator[str]:
        periods = self.likelihood.layout.periods
        by_gmm = "DynamicPanel, with endog() around netmean() of the outcome"
        if not self.options.correction:
            yield (
                f"With correction=False, an own lag comes out too low, by up to {2 / periods:.2f}. "
                f"Pass correction=True, or use {by_gmm}."
            )
            return
        moves = np.abs(_coefficients(self.final) - _coefficients(self.at_maximum))
        # The step leaves a bias of the order of its own length over the number of periods.
        left = [at for at in self.lags if moves[at] / periods > errors[at]]
        if periods < _FEW_PERIODS or left:
            yield (
                f"With only {counted(periods, 'period')} for {self.equation.units.size:,} units, "
                "the bias step leaves part of the lagged outcome's bias, and tests reject too "
                f"often. Use {by_gmm}."
            )
        radii = [
            Persistence(each, self.lags).radius
            for each in (self.at_maximum, self.final)
            if self.lags
        ]
        if max(radii, default=0) > 1 - 1 / periods:
            yield (
                f"The outcome is near a unit root: its spectral radius is {max(radii):.3f}, over "
                f"{counted(periods, 'period')}. The bias step is then rough, and tests reject too "
                "often. Model the outcome's change, with diff()."
            )

    def _after_step(self) -> Information:
        before = self.at_maximum
        step = self._inverse(before) @ score_bias(before, self.lags)
        moved = _coefficients(before) + step[:-1]
        for at, part in zip(
            before.spatial, filter(None, self.likelihood.layout.jacobians), strict=True
        ):
            moved[at] = np.clip(moved[at], part.low, part.high)
        size = len(before.point.slopes)
        point = Point(moved[:size], float(moved[size:].sum()))
        variance = before.variance + step[-1]
        return Information(
            self.likelihood, point, self.options.factors, variance if variance > 0 else None
        )

    def _at_edge(self, information: Information) -> Iterator[tuple[str, float, float]]:
        values = _coefficients(information)
        for at, part in zip(
            information.spatial, filter(None, information.layout.jacobians), strict=True
        ):
            if max(values[at] / part.low, values[at] / part.high) > 1 - _NEAR_EDGE:
                yield self.equation.names[at], part.low, part.high

    def _inverse(self, information: Information) -> np.ndarray:
        if information.inverse is None:
            names = self.equation.names
            both = ERROR in names and self.likelihood.spatial is not None
            remedy = (
                "Add covariates, or leave out error=" if both else "Drop a regressor or a factor"
            )
            raise SpillpanelError(
                f"The data cannot tell the coefficients {listed(names)} apart: their information "
                f"matrix is singular. {remedy}."
            )
        return information.inverse

    def _check_sample(self) -> None:
        equation = self.equation
        layout = self.likelihood.layout
        factors = self.options.factors
        if (equation.roles.dynamic and not equation.balanced) or (
            factors and len(layout.layers) > 1
        ):
            what = "With factors" if factors else "With a lagged outcome"
            raise SpillpanelError(
                f"{what}, the likelihood needs the same units and network in every period, without "
                "gaps, and this sample changes. Keep the complete units or periods, or use "
                "SpatialFactorPanel, which allows holes."
            )
        if self.nickell and self.options.correction and equation.roles.other_lags:
            raise SpillpanelError(
                f"The bias step knows lag(y) and netmean(lag(y), W), and not "
                f"{equation.roles.other_lags[0].name}. Write the lags that way, pass "
                "correction=False in a long panel, or use DynamicPanel."
            )
        free = layout.rows - layout.rank
        if factors:
            periods = layout.periods - int(layout.unit_effects) - factors
            units = len(layout.layers[0].units) - int(layout.time_effects) - factors
            free = max(periods, 0) * max(units, 0)
        if free <= len(equation.names):
            raise SpillpanelError(
                f"The sample is too small: {counted(len(equation.names), 'coefficient')}, the "
                f"effects and {counted(factors, 'factor')} use up all {layout.rows:,} rows, from "
                f"{counted(layout.periods, 'period')}. Use fewer of them, or more periods."
            )


def _coefficients(information: Information) -> np.ndarray:
    return np.append(information.point.slopes, information.point.error)[: information.size]
