"""A fitted `PeerEffects`."""

from typing import Any

import pandas as pd

from spillpanel.dynamics.impacts import Impacts
from spillpanel.dynamics.system import Dynamics
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.linear.first_stage import FirstStage, first_stages
from spillpanel.linear.prediction import predict_rows
from spillpanel.linear.results import LinearResults
from spillpanel.linear.sample import marked
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.small_sample import SmallSample
from spillpanel.linear.summary import Description
from spillpanel.models.peer_effects.fitting import PeerOptions
from spillpanel.results.hypothesis import HypothesisTest


class PeerEffectsResults(LinearResults):
    """The estimates of a `PeerEffects` model.

    Examples
    --------
    >>> import spillpanel as spp
    >>> columbus = spp.datasets.load("columbus")
    >>> result = spp.PeerEffects.from_formula(
    ...     "CRIME ~ INC + HOVAL + netmean(CRIME, border)", columbus.data,
    ...     unit="id", networks=columbus.networks).fit(steps=1)
    >>> round(result.social_multiplier().estimate, 2)
    1.86
    """

    _options: PeerOptions

    @property
    def dropped_instruments(self) -> list[str]:
        """The products of layers and covariates that only repeated others."""
        return list(self._facts.own.dropped_instruments)

    @property
    def first_stage(self) -> FirstStage:
        """Each endogenous term's regression on the first step's instruments."""
        equation = self._sample()
        chosen = equation.endogenous
        return first_stages(
            list(zip(marked(equation.columns, chosen), equation.regressors[chosen], strict=True)),
            equation.instruments(self._options.instrument_order),
            self._options.errors.covariance("robust"),
            SmallSample(equation),
            self._facts.sample,
            self._facts.instruments.strength,
        )

    def predict(self, data: Any = None, networks: Any = None) -> pd.Series:
        """Predict each unit's outcome from its covariates and its peers' observed outcomes.

        Peers do not respond here. For what a change does once they have, use `impacts`.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; without them, the fitted values. The fitted data supply the peers, except
            where a new row has the same id.
        networks : dict, optional
            Networks that replace the fit's, as for new units.

        Returns
        -------
        Series
            Under the index of ``data``.
        """
        if data is None:
            return self._in_sample_prediction(networks)
        equation = self._sample()
        return predict_rows(equation.specification, equation, self._params, data, networks)

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the first step's instruments are valid.

        Returns
        -------
        HypothesisTest
        """
        if test := self._facts.tests.get("hansen"):
            return test
        raise SpillpanelError(
            "Hansen's test needs more instruments than coefficients, and fewer than clusters; "
            f"this fit has {self.n_instruments:,} for {len(self._names):,}. Change "
            "instrument_order=."
        )

    def social_multiplier(self) -> HypothesisTest:
        """The mean rise in outcomes when everyone's own incentive rises by 1.

        If everyone has peers in every layer, it is one over one minus the peer coefficients' sum.

        Returns
        -------
        HypothesisTest
            Its ``estimate``, tested against 1.
        """
        return self._dynamics().multiplier()

    def impacts(
        self,
        horizon: str = "long",
        *,
        exact: bool | None = None,
        probes: int | None = None,
        seed: Any = 0,
    ) -> Impacts:
        """Each covariate's direct, indirect and total effect, once all peers have responded.

        Parameters
        ----------
        horizon : {"long", "short"}
            A cross-section has one horizon, so the two agree.
        exact, probes, seed : optional
            As in `NetworkPanelResults.impacts`.

        Returns
        -------
        Impacts
        """
        return self._dynamics().impacts(horizon, exact, probes, seed)

    def systemic_importance(self) -> pd.DataFrame:
        """For each unit, the sum of all responses to its shock of 1: the key players.

        Returns
        -------
        DataFrame
            ``importance`` and ``std_error``, by unit.
        """
        return self._dynamics().systemic_importance(None)

    def spectral_radius(self) -> float:
        """The factor by which each round of responses shrinks.

        Returns
        -------
        float
            Below 1 is stable.
        """
        return self._dynamics().spectral_radius()

    def _estimator_variants(self) -> list[Variant]:
        if not self._sample().peers.any():
            return []
        order = self._options.instrument_order
        return [
            {"steps": 1},
            {"steps": 2},
            *({"instrument_order": other} for other in (order - 1, order + 1) if other),
            {"constrained": not self._options.constrained},
        ]

    def _refitted(self, variant: Variant) -> LinearResults:
        free = {"positive": ()} if "constrained" in variant else {}
        return super()._refitted({**free, "diagnostics": True, **variant})

    def _references(self) -> list[str]:
        return ["manta2023"]

    def _dynamics(self) -> Dynamics:
        equation = self._full_model()._equation
        return Dynamics(self, equation.specification, equation.fitted_equation(list(self._names)))

    def _describe_method(self) -> Description:
        options = self._options
        endogenous = self._facts.instruments.endogenous
        if not endogenous:
            return Description(
                "Peer effects", [("Estimator", "least squares")], {"Estimator": "least squares"}
            )
        estimator = "generalised 2SLS" if options.steps == 2 else "2SLS"
        if options.constrained:
            estimator += ", constrained"
        layers = counted(options.instrument_order, "layer")
        rows = [
            ("Estimator", estimator),
            ("Endogenous", ", ".join(endogenous)),
            ("Instruments", f"{self.n_instruments:,} (products of up to {layers})"),
            ("Sum of peer effects", f"{self._facts.own.peer_sum:.3f} in absolute value"),
        ]
        remarks = []
        if dropped := self.dropped_instruments:
            count = counted(len(dropped), "instrument")
            remarks.append(f"Dropped {count} that only repeated others: {listed(dropped)}.")
        table_rows = {"Estimator": estimator, "Number of instruments": self.n_instruments}
        return Description("Peer effects", rows, table_rows, remarks)
