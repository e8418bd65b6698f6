"""Generalised two-stage least squares, free or constrained."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from spillpanel.data.limits import check_at_most
from spillpanel.errors import SpillpanelError, check_choice, check_count, counted, listed
from spillpanel.estimation.iv.first_stage import WEAK_BELOW
from spillpanel.estimation.least_squares import TwoStage, clustered_covariance, with_intercept
from spillpanel.estimation.linear import independent_columns
from spillpanel.estimation.stability import dies_out
from spillpanel.formula.cross_section import cluster_names, error_clusters
from spillpanel.formula.restrictions import find_name
from spillpanel.linear.collinearity import perfect_fit_doubts
from spillpanel.models.peer_effects.equation import PeerEquation
from spillpanel.results.hypothesis import chi2_test

MARGIN = 0.001
# At the very edge of stability, expected outcomes are nearly constant, and useless instruments.
_MARGIN_FOR_INSTRUMENTS = 0.05
_MOST_CONSTRAINED_TERMS = 14
_MOST_ORDER = 50
_FEW_CLUSTERS = 30
_SHARE_ABSORBED = 0.1


@dataclass(frozen=True)
class PeerOptions:
    steps: int
    instrument_order: int
    constrained: bool
    cov_type: str | None
    cluster_by: Any
    positive: tuple[str, ...]

    def __post_init__(self) -> None:
        check_choice("steps=", check_count("steps", self.steps), [1, 2])
        check_at_most("instrument_order", self.instrument_order, 1, _MOST_ORDER)
        check_choice("constrained=", self.constrained, [True, False])
        check_choice("cov_type=", self.cov_type, ["robust", "cluster", "unadjusted", None])
        names = cluster_names(self.cluster_by)
        if len(names) > 1 or (self.cov_type and (self.cov_type == "cluster") != bool(names)):
            raise SpillpanelError(
                "Clustered errors need cluster_by= with one column, and other errors none."
            )
        if self.positive and not self.constrained:
            raise SpillpanelError("positive= adds constraints. Pass constrained=True with it.")


class PeerFit:
    """``params`` and ``cov`` include any intercept; ``slopes`` do not."""

    def __init__(self, equation: PeerEquation, options: PeerOptions) -> None:
        self.equation, self.options = equation, options
        self.doubts: list[str] = []
        self._clusters = error_clusters(equation.panel, equation.design.rows, options.cluster_by)
        self.cov_type = options.cov_type or ("cluster" if self._clusters else "robust")
        self._reach = equation.reach()
        stage = self._first_step()
        self.facts = self._describe(stage)
        limits = self._limits(options.positive) if options.constrained else None
        if options.steps == 2 and equation.peers.any():
            stage = self._second_step(stage, limits)
        self.slopes = stage.params(limits)
        self.residuals = stage.residuals(self.slopes)
        self.facts["binding"] = not np.array_equal(self.slopes, stage.params())
        self.facts["peer_sum"] = self._peer_sum(self.slopes)
        self.params, self.cov = self._covariance(stage)
        self._doubt_estimates()

    def _first_step(self) -> TwoStage:
        equation = self.equation
        names, instruments = equation.instruments(self.options.instrument_order)
        kept = independent_columns(instruments @ instruments.T)
        self._dropped = [name for name, keep in zip(names, kept, strict=True) if not keep]
        spare, needed = kept.sum() - (~equation.endogenous).sum(), equation.endogenous.sum()
        if spare < needed:
            raise self._unidentified(f"{counted(int(spare), 'instrument')} for {needed}")
        if kept.sum() + max(equation.levels, default=1) >= len(equation.outcome):
            raise SpillpanelError(
                f"The sample is too small: {len(equation.outcome):,} rows for {kept.sum():,} "
                "instruments. Use a lower instrument_order, or fewer covariates."
            )
        instruments = instruments if kept.all() else instruments[kept]
        return self._identified(TwoStage(instruments, equation.regressors, equation.outcome))

    def _second_step(self, first: TwoStage, limits: Any) -> TwoStage:
        """Instrument the peer terms by their values at the outcomes that step one expects."""
        equation = self.equation
        slopes = first.params(limits)
        if not self._is_stable(slopes):
            self.doubts.append(
                "In the first step the peer coefficients' sizes sum to "
                f"{self._peer_sum(slopes):.3g}, which is unstable. The second step's instruments "
                "use a constrained first step."
            )
            slopes = first.params(self._limits((), _MARGIN_FOR_INSTRUMENTS))
        design, peers = equation.design, equation.peers
        outside = equation.endogenous & ~peers
        instruments = equation.regressors.copy()
        instruments[outside] = first.fitted(outside)
        # In levels, effects included: all of the outcome but the peer terms and the errors.
        own = design.stack(design.outcomes)[0] - first.residuals(slopes)
        own -= slopes[peers] @ design.stack([equation.columns[at] for at in np.flatnonzero(peers)])
        own -= slopes[outside] @ (equation.regressors[outside] - instruments[outside])
        expected = equation.feedback(slopes).settle(equation.on_members(own))
        instruments[peers] = equation.residualise(equation.peer_terms(expected))
        return self._identified(TwoStage(instruments, equation.regressors, equation.outcome))

    def _identified(self, stage: TwoStage) -> TwoStage:
        if not stage.identified:
            raise self._unidentified("instruments that are unrelated to a combination of its")
        return stage

    def _unidentified(self, shortage: str) -> SpillpanelError:
        equation = self.equation
        names = [
            c.name for c, own in zip(equation.columns, equation.endogenous, strict=True) if own
        ]
        cause = (
            "Peer effects need exogenous covariates, whose values among peers of peers are the "
            "instruments. Add one, raise instrument_order=, or add outside instruments."
        )
        if self._dropped:
            cause = (
                f"Peers of peers bring nothing new: {listed(self._dropped, 4)} only repeat other "
                "columns. That is so in one layer of equal-sized groups, or if everyone is linked "
                "to everyone. Add a layer, drop the netmean of a covariate, or use groups of "
                "different sizes."
            )
        terms = "endogenous term" + "s" * (len(names) > 1)
        return SpillpanelError(
            f"The model is not identified: it has {shortage} {terms} ({listed(names)}). {cause}"
        )

    def _describe(self, stage: TwoStage) -> dict[str, Any]:
        equation, groups = self.equation, next(iter(self._clusters), None)
        strength = np.full(len(equation.columns), np.nan)
        strength[equation.endogenous] = stage.strength(
            equation.endogenous, groups, equation.exposure
        )
        spare = stage.rank - len(equation.columns)
        statistic = stage.hansen(groups) if spare else None
        null = "the first step's instruments are valid"
        return {
            "n_instruments": stage.rank + equation.intercept,
            "dropped_instruments": self._dropped,
            "strength": [np.nan] * equation.intercept + strength.tolist(),
            "hansen": statistic and asdict(chi2_test("Hansen's J test", null, statistic, spare)),
            "error_groups": None if groups is None else int(groups.max()) + 1,
        }

    def _limits(
        self, positive: tuple[str, ...], margin: float = MARGIN
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the peer coefficients' sizes stays below 1: one row for each set of signs."""
        equation, count = self.equation, int(self.equation.peers.sum())
        if count > _MOST_CONSTRAINED_TERMS:
            raise SpillpanelError(
                f"The constraint takes up to {_MOST_CONSTRAINED_TERMS} peer terms, not {count}. "
                "Use fewer, or steps=1 without constrained=."
            )
        names = [column.name for column in equation.columns]
        stability = np.zeros((2**count, len(names)))
        stability[:, equation.peers] = list(product([-1, 1], repeat=count))
        stability[:, equation.peers] *= self._reach.max(axis=1)
        signs = -np.eye(len(names))[[find_name(name, names) for name in positive]]
        bounds = np.repeat([1 - margin, 0], [len(stability), len(signs)])
        rows = np.vstack([stability, signs])
        return rows[rows.any(axis=1)], bounds[rows.any(axis=1)]

    def _peer_sum(self, slopes: np.ndarray) -> float:
        return float((np.abs(slopes[self.equation.peers]) @ self._reach).max())

    def _is_stable(self, slopes: np.ndarray) -> bool:
        if self._peer_sum(slopes) < 1:
            return True
        # On layers that are not normalised, a few large rows overstate the feedback.
        if np.allclose(self._reach.max(axis=1), 1):
            return False
        feedback = self.equation.feedback(slopes)
        return dies_out(feedback.dot, next(iter(feedback.blocks.values())).stop)

    def _covariance(self, stage: TwoStage) -> tuple[np.ndarray, np.ndarray]:
        equation, params, influence = self.equation, self.slopes, stage.influence()
        if equation.intercept:
            design = equation.design
            columns = [*design.outcomes, *equation.columns]
            means = np.array([column.values[design.rows].mean() for column in columns])
            params, influence = with_intercept(params, influence, means)
        plain = self.cov_type == "unadjusted"
        influence *= np.sqrt(np.mean(self.residuals**2)) if plain else self.residuals
        return params, clustered_covariance(influence, self._clusters)

    def _doubt_estimates(self) -> None:
        equation, facts, rows = self.equation, self.facts, len(self.residuals)
        self.doubts += perfect_fit_doubts(self.residuals, equation.outcome)
        strengths = zip(equation.names, facts["strength"], strict=True)
        weak = [f"{name} (F = {value:.1f})" for name, value in strengths if value < WEAK_BELOW]
        if weak:
            self.doubts.append(
                f"The instruments are weak for {', '.join(weak)}; an F below {WEAK_BELOW} means "
                "that estimates and errors can mislead. Dense layers, and covariates that explain "
                "little, are the usual causes."
            )
        if facts["binding"]:
            self.doubts.append(
                "A constraint binds, so the estimates are not normally distributed, and their "
                "standard errors, tests and intervals are not valid."
            )
        elif not self._is_stable(self.slopes):
            self.doubts.append(
                f"The peer coefficients' sizes sum to {facts['peer_sum']:.3g}. From 1 on the model "
                "may be unstable, with no equilibrium. Check the instruments, or pass "
                "constrained=True."
            )
        groups = facts["error_groups"]
        if groups and groups < _FEW_CLUSTERS:
            self.doubts.append(f"With only {groups} clusters, the standard errors are too small.")
        if not groups and sum(equation.levels) > _SHARE_ABSORBED * rows:
            self.doubts.append(
                f"{sum(equation.levels):,} effects are absorbed from {rows:,} rows, which makes "
                "these standard errors too small. Pass cluster_by= the absorbed column."
            )
