"""A fitted `PeerEffects`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillpanel.dynamics.impacts import Impacts
from spillpanel.dynamics.system import Dynamics
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.iv.first_stage import WEAK_BELOW
from spillpanel.linear.results import EquationResults
from spillpanel.models.peer_effects.fitting import PeerFit, PeerOptions
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import estimates_layout, fixed, networks_layout, tests_layout

if TYPE_CHECKING:
    from spillpanel.models.peer_effects.model import PeerEffects


class PeerEffectsResults(EquationResults):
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

    _options: dict[str, Any]

    def __init__(self, model: PeerEffects, options: PeerOptions) -> None:
        equation = model._equation
        fit = PeerFit(equation, options)
        doubts, nobs = [*equation.doubts, *fit.doubts], len(fit.residuals)
        super().__init__(model, fit.params, fit.cov, np.inf, nobs, fit.cov_type, doubts)
        outcome = equation.design.stack(equation.design.outcomes)[0]
        outcome -= outcome.mean() if equation.centred else 0.0
        left = fit.residuals @ fit.residuals
        fits = {"rsquared": 1 - left / (outcome @ outcome)}
        fits["within"] = 1 - left / (equation.outcome @ equation.outcome)
        self._set(_options=asdict(options), _facts=equation.facts() | fit.facts | fits)

    @property
    def rsquared(self) -> float:
        """One minus the residuals' share of the outcome's variation. It may be negative."""
        return float(self._facts["rsquared"])

    @property
    def rsquared_within(self) -> float:
        """The same, for the variation that the absorbed effects leave."""
        return float(self._facts["within"])

    @property
    def n_instruments(self) -> int:
        """The rank of the first step's instruments, the intercept included."""
        return self._facts["n_instruments"]

    @property
    def dropped_instruments(self) -> list[str]:
        """The products of layers and covariates that only repeated others."""
        return list(self._facts["dropped_instruments"])

    @property
    def instrument_strength(self) -> pd.Series:
        """Each endogenous term's conditional F in the first step. Below 10 is weak."""
        return self._labelled(self._facts["strength"], "instrument_strength").dropna()

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the first step's instruments are valid."""
        if not self._facts["hansen"]:
            raise SpillpanelError(
                "Hansen's test needs more instruments than coefficients, and fewer than clusters; "
                f"this fit has {self.n_instruments:,} for {len(self._names):,}. Change "
                "instrument_order=."
            )
        return HypothesisTest(**self._facts["hansen"])

    def social_multiplier(self) -> HypothesisTest:
        """The mean rise in outcomes when everyone's own incentive rises by 1, tested against 1.

        If everyone has peers in every layer, it is one over one minus the peer coefficients' sum.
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

        A cross-section has one horizon, so ``"long"`` and ``"short"`` agree. The other options
        are as in `NetworkPanelResults.impacts`.
        """
        return self._dynamics().impacts(horizon, exact, probes, seed)

    def systemic_importance(self) -> pd.DataFrame:
        """For each unit, the sum of all responses to its shock of 1: the key players."""
        return self._dynamics().systemic_importance(None)

    def spectral_radius(self) -> float:
        """The factor by which each round of responses shrinks. Below 1 is stable."""
        return self._dynamics().spectral_radius()

    @property
    def table_rows(self) -> dict[str, Any]:
        facts = self._facts
        return {
            **{f"Effects for {name}": True for name in facts["absorbed"]},
            "Estimator": self._estimator(),
            **({"Number of instruments": self.n_instruments} if facts["endogenous"] else {}),
            "Covariance": self.cov_type,
            **({"Clustered by": self._options["cluster_by"]} if facts["error_groups"] else {}),
            "R-squared": fixed(self.rsquared, 3),
            "Observations": self.nobs,
        }

    def _references(self) -> list[str]:
        return ["manta2023"]

    def _dynamics(self) -> Dynamics:
        equation = self._full_model()._equation
        return Dynamics(self, equation.specification, equation.fitted_equation(equation.intercept))

    def _level_residuals(self) -> np.ndarray:
        equation = self._full_model()._equation
        return equation.outcome - self._params[equation.intercept :] @ equation.regressors

    def _caveats(self) -> dict[str, np.ndarray]:
        weak = np.array(self._facts["strength"]) < WEAK_BELOW
        return {
            "The instruments are weak, so this test may reject too often.": weak,
            "A constraint binds, so this test is not valid.": np.full_like(
                weak, self._facts["binding"]
            ),
        }

    def _estimator(self) -> str:
        if not self._facts["endogenous"]:
            return "least squares"
        name = "generalised 2SLS" if self._options["steps"] == 2 else "2SLS"
        return name + ", constrained" * self._options["constrained"]

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        facts, extra = self._facts, None
        networks, remarks = networks_layout(facts["networks"])
        if facts["endogenous"]:
            extra = {"F": ["" if np.isnan(f) else number(f, 1) for f in facts["strength"]]}
            remarks.insert(
                0, f"F is the strength of a term's instruments. Below {WEAK_BELOW} is weak."
            )
        if self.dropped_instruments:
            count, names = (
                counted(len(self.dropped_instruments), "instrument"),
                self.dropped_instruments,
            )
            remarks.append(f"Dropped {count} that only repeated others: {listed(names)}.")
        tests = {"Hansen's J (valid instruments)": self.j_test()} if facts["hansen"] else {}
        estimates = estimates_layout(self.tidy(alpha), "z", alpha, extra=extra)
        return [self._overview(), estimates, *tests_layout(tests), *networks], remarks

    def _overview(self) -> Layout:
        facts, options = self._facts, self._options
        rows = [*self._sample_rows(), ("Estimator", self._estimator())]
        rows += [("Effects", f"{name} ({count:,})") for name, count in facts["absorbed"].items()]
        if facts["endogenous"]:
            layers = counted(options["instrument_order"], "layer")
            rows.append(("Endogenous", ", ".join(facts["endogenous"])))
            rows.append(("Instruments", f"{self.n_instruments:,} (products of up to {layers})"))
            rows.append(("Sum of peer effects", f"{facts['peer_sum']:.3f} in absolute value"))
        by = f" (by {options['cluster_by']}, {facts['error_groups'] or 0:,} groups)"
        within = f" ({self.rsquared_within:.3f} within)" if facts["absorbed"] else ""
        rows.append(("R-squared", f"{self.rsquared:.3f}{within}"))
        rows.append(("Covariance", self.cov_type + by * bool(facts["error_groups"])))
        return simple_layout(None, rows, "Peer effects")
