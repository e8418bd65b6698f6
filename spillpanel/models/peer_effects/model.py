"""Peer effects on several layers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.frames import name_list
from spillpanel.errors import warn
from spillpanel.formula.specification import Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.peer_effects.equation import PeerEquation
from spillpanel.models.peer_effects.fitting import PeerFit, PeerOptions
from spillpanel.models.peer_effects.results import PeerEffectsResults
from spillpanel.networks.network import Network


class PeerEffects(FormulaModel[PeerEquation]):
    """A cross-section in which outcomes respond to peers' mean outcomes and covariates.

    Each network is a layer, such as friends or classmates. ``netmean`` of the outcome is
    instrumented by the covariates of peers of peers. Build a model with `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> columbus = spp.datasets.load("columbus")
    >>> model = spp.PeerEffects.from_formula(
    ...     "CRIME ~ INC + HOVAL + netmean(CRIME, border)", columbus.data,
    ...     unit="id", networks=columbus.networks)
    >>> model.fit(steps=1).params.round(3).tolist()
    [43.528, -0.999, -0.266, 0.461]
    """

    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self._names = self._equation.names

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        unit: Hashable | None = None,
        networks: Mapping[str, Network] | None = None,
        *,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> PeerEffects:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + netmean(x, friends) + netmean(y, friends) + absorb(school)"``.
        data : DataFrame
            One row for each unit.
        unit : str, optional
            The column of ids. By default, the frame's named index.
        networks : dict, optional
            The layers, under the names that the formula uses.
        weights : str or Series, optional
            Analytic weights. Rows whose weight is zero or missing are dropped; negative is refused.
        subset : str or Series, optional
            The rows to fit, as for `DataFrame.query` or as true and false. Peers' means are
            computed first, on all rows.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        PeerEffects
        """
        panel = CrossSection(data, unit, numbered=unit is None and not networks)
        return cls(Specification.of(formula, panel, networks, context, weights, subset))

    def fit(
        self,
        steps: int = 2,
        instrument_order: int = 2,
        constrained: bool = False,
        *,
        cov_type: str | None = None,
        cluster_by: Any = None,
        positive: str | Sequence[str] = (),
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> PeerEffectsResults:
        """Estimate the coefficients by generalised two-stage least squares.

        Parameters
        ----------
        steps : {2, 1}
            The first is two-stage least squares. The second instruments each peer term by its
            expected value under the first step's estimates.
        instrument_order : int
            The first step's instruments are products of up to this many layers with the covariates.
        constrained : bool
            Keep the sum of the peer coefficients' sizes below 1.
        cov_type : str, optional
            "robust", "HC0", "HC1", "cluster", "jackknife", "unadjusted", "network" or "source".
            None is ``"cluster"`` with ``cluster_by``, and else ``"robust"``, which here is HC0.
        cluster_by : str or list, optional
            Columns within whose groups errors may be correlated.
        positive : str or list of str, optional
            With ``constrained``, coefficients that may not be negative.
        diagnostics : bool
            Run the ``checks`` of the instruments, the isolates and the linked residuals.
        **cov_options
            The options of other covariances: ``cov_network`` and ``radius``.

        Returns
        -------
        PeerEffectsResults

        Notes
        -----
        Categories count as controls, like absorbed effects, and get no products with the layers.
        Products that repeat others are listed in ``dropped_instruments``. Without a peer term or a
        bracket, the fit is least squares. Hansen's J and the conditional F are the first step's;
        the F is the lower of the usual one and one that follows each error into the means that hold
        it.

        The constraint is a sum of at most 0.999, in both steps. If the free first step is unstable,
        the second takes its instruments from one that is constrained to 0.95, with a warning.
        Nearer to 1, the expected outcomes are almost constant, and make poor instruments.
        """
        errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
        options = PeerOptions(
            steps, instrument_order, constrained, tuple(name_list(positive)), errors, diagnostics
        )
        result = PeerEffectsResults(self, options, PeerFit(self._equation, options).finish())
        warn(*result.warnings)
        return result

    def _build(self) -> PeerEquation:
        return PeerEquation(self._specification)
