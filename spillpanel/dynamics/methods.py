"""How far a shock travels."""

from typing import Any

import pandas as pd

from spillpanel.dynamics.impacts import Impacts
from spillpanel.dynamics.impulse import ImpulseResponse
from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.system import Dynamics
from spillpanel.results.base import Results


class DynamicMethods(Results):
    """For every family whose outcomes respond to each other through networks."""

    def impulse_response(
        self,
        shock: Any,
        horizon: int = 10,
        *,
        size: float = 1.0,
        cumulative: bool = False,
        period: Any = None,
        bands: str = "delta",
        draws: int = 400,
        seed: Any = 0,
    ) -> ImpulseResponse:
        """Follow a one-time shock to some units' outcomes along every network and group.

        Covariates and the unit and period effects do not respond.

        Parameters
        ----------
        shock : id, list, dict, Series or str
            Units that get a shock of 1, a dict or Series of sizes by unit, or ``"all"``. In a
            system, also a group's name, or a dict from groups to any of these.
        horizon : int
            The last period to follow. The shock falls in period 0.
        size : float
            Multiplies the shock.
        cumulative : bool
            Sum over the horizons, which gives the response to a lasting shock.
        period : period label, optional
            The period whose units, networks, clusters and interacted variables hold throughout. By
            default, the last of the sample.
        bands : {"delta", "percentile"}
            ``"delta"`` is symmetric, and too narrow at long horizons. ``"percentile"`` draws
            coefficients from the estimates' distribution, and takes quantiles of their responses.
        draws, seed : int
            The number of draws for percentile bands, and their seed.

        Returns
        -------
        ImpulseResponse
            Each unit's path and each group's mean, with standard errors.

        Notes
        -----
        Percentile draws are normal, or t if the fit's tests are. Explosive draws count. Those whose
        same-period feedback does not settle are left out, with a warning if they exceed 1%.

        The period's units with an outcome take part. As in the fit, absent sources are left out and
        the other weights rescaled. One equation of a system refuses this method if it responds to
        another's outcome.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income) + netlag(income, border) + cluster_time(state)",
        ...     counties.data, "county", "year", counties.networks).fit()
        >>> result.impulse_response({1001: 2.0}, horizon=1).responses[1001].round(1).tolist()
        [2.0, 1.1]
        """
        dynamics = self._dynamics(period)
        return dynamics.impulse_response(shock, horizon, size, cumulative, bands, draws, seed)

    def impacts(
        self,
        horizon: str = "long",
        *,
        period: Any = None,
        exact: bool | None = None,
        probes: int | None = None,
        seed: Any = 0,
    ) -> Impacts:
        """The direct, indirect and total effects of each covariate, and of a shock of 1.

        A covariate's lags and network terms count together, as one variable.

        Parameters
        ----------
        horizon : {"long", "short"}
            Where a lasting rise of 1 leads in the end, or in the same period. The long run is
            refused if the spectral radius is 1 or more.
        period : period label, optional
            The period whose units, networks, clusters and interacted variables hold throughout. By
            default, the last of the sample.
        exact : bool, optional
            Whether direct effects use the exact trace or a simulated one. By default it is exact
            for groups of up to 3,500 units.
        probes : int, optional
            The number of random vectors of a simulated trace.
        seed : int, default 0
            For the random vectors.

        Returns
        -------
        Impacts
            The mean effects, with standard errors.

        Notes
        -----
        A covariate that enters only with a lag has no short-run effect. With ``lead(x)`` beside a
        lagged outcome, the outcome moves before x does, so the short run is refused.

        The exact trace is quick on a network like borders. On one whose links go anywhere, its time
        grows with the square of the units.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "murdrate ~ lag(murdrate) + execs + netmean(execs, border)",
        ...     counties.data, "county", "year", counties.networks).fit()
        >>> result.impacts("short").direct.index.tolist()
        ['execs', '(unit shock)']
        """
        return self._dynamics(period).impacts(horizon, exact, probes, seed)

    def systemic_importance(self, on: str | None = None, *, period: Any = None) -> pd.DataFrame:
        """For each unit, what its shock of 1 does in all: summed over units and horizons.

        The sum includes the unit itself. It is refused if the spectral radius is 1 or more.

        Parameters
        ----------
        on : str, optional
            In a system, count only this group's responses. Give it if the groups' outcomes are
            on different scales.
        period : period label, optional
            The period whose units, networks, clusters and interacted variables hold throughout. By
            default, the last of the sample.

        Returns
        -------
        DataFrame
            ``importance`` and ``std_error``, indexed by unit, or by group and unit.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income) + netlag(income, border) + cluster_time(state)",
        ...     counties.data, "county", "year", counties.networks).fit()
        >>> result.systemic_importance().columns.tolist()
        ['importance', 'std_error']
        """
        return self._dynamics(period).systemic_importance(on)

    def spectral_radius(self, *, period: Any = None) -> float:
        """The factor by which the most lasting shock shrinks each period. Below 1 is stable.

        With no lagged outcome, or with same-period feedback that does not settle, it is the
        radius of that feedback.

        Parameters
        ----------
        period : period label, optional
            The period whose units, networks, clusters and interacted variables hold throughout. By
            default, the last of the sample.

        Returns
        -------
        float
            The largest modulus among the eigenvalues.

        Notes
        -----
        On a large network whose largest eigenvalues lie close together, this is a measured rate of
        decay, and a warning says so. That rate runs high on networks without cycles.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income) + netlag(income, border) + cluster_time(state)",
        ...     counties.data, "county", "year", counties.networks).fit()
        >>> 0 < result.spectral_radius() < 1
        True
        """
        return self._dynamics(period).spectral_radius()

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        """Each group's design, with the places of its columns in ``params``."""
        raise NotImplementedError

    def _dynamics(self, period: Any) -> Dynamics:
        specification = self._full_model()._specification
        by_group = hasattr(self, "equations")
        return Dynamics(self, specification, self._fitted_equations(), period, by_group)
