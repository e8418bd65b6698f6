"""Generalised two-stage least squares, free or constrained."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from spillpanel.data.limits import check_at_most
from spillpanel.errors import SpillpanelError, check_choice, check_count, counted, listed
from spillpanel.estimation.iv.instruments import Instruments, Scores
from spillpanel.estimation.iv.solver import Limits, Moments, UnidentifiedError
from spillpanel.estimation.iv.strength import WEAK_BELOW, conditional_f
from spillpanel.estimation.linear import independent_columns
from spillpanel.estimation.stability import dies_out
from spillpanel.formula.restrictions import find_name
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.instrument_tests import hansen_test
from spillpanel.linear.results import FinishedFit
from spillpanel.linear.sample import marked
from spillpanel.linear.shared_shocks import Findings
from spillpanel.linear.small_sample import SmallSample
from spillpanel.models.peer_effects.equation import PeerEquation
from spillpanel.models.peer_effects.error_checks import check_errors
from spillpanel.results.facts import Facts, InstrumentFacts

WEAK = "The instruments are weak, so this test may reject too often."
BINDING = "A constraint binds, so this test is not valid."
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
    positive: tuple[str, ...]
    errors: ErrorOptions
    diagnostics: bool = True

    def __post_init__(self) -> None:
        check_choice("steps=", check_count("steps", self.steps), [1, 2])
        check_at_most("instrument_order", self.instrument_order, 1, _MOST_ORDER)
        check_choice("constrained=", self.constrained, [True, False])
        check_choice("diagnostics=", self.diagnostics, [True, False])
        if self.positive and not self.constrained:
            raise SpillpanelError("positive= adds constraints. Pass constrained=True with it.")


class PeerFacts(NamedTuple):
    """``peer_sum`` adds up the sizes of the peer coefficients."""

    dropped_instruments: list[str]
    peer_sum: float


class PeerFit:
    """The steps of Manta (2023). ``first`` is the moments of step one, which the tests use."""

    def __init__(self, equation: PeerEquation, options: PeerOptions) -> None:
        self.equation = equation
        self.options = options
        self.doubts = list(equation.doubts)
        self._covariance = options.errors.covariance("robust")
        self._reach = equation.reach()
        limits = self._limits(options.positive) if options.constrained else None
        try:
            self.first = last = self._first_step()
            self._free_first = free = self.first.solve()
            if options.steps == 2 and equation.peers.any():
                last = self._second_step(limits)
                free = last.solve()
        except UnidentifiedError:
            raise self._unidentified(
                "instruments that are unrelated to a combination of its"
            ) from None
        self.estimate = free if limits is None else last.solve(limits=limits)
        self._binding = not np.array_equal(self.estimate.params, free.params)

    def finish(self) -> FinishedFit:
        equation = self.equation
        fit = equation.with_intercept(self.estimate)
        variance = self._covariance.estimate(fit, SmallSample(equation))
        strength = self._strength()
        weak = {term: value for term, value in strength.items() if value < WEAK_BELOW}
        n_instruments = self.first.rank + len(fit.params) - len(equation.columns)
        hansen = hansen_test(
            self.first,
            self._free_first.moment_scores,
            self._covariance,
            equation,
            "the first step's",
        )
        found = Findings([], [])
        if self.options.diagnostics:
            found = check_errors(
                equation, self.estimate, self._instruments, self._covariance, variance, hansen
            )
        facts = Facts(
            equation.facts(),
            variance.facts,
            InstrumentFacts(n_instruments, equation.endogenous_names, strength=strength),
            PeerFacts(self._dropped, self._peer_sum(self.estimate.params)),
            tests={"hansen": hansen} if hansen else {},
            caveats={WEAK: list(weak), BINDING: equation.names if self._binding else []},
            goodness=equation.goodness(equation.unweighted(fit.residuals)),
            checks=found.checks,
        )
        doubts = [*self.doubts, *self._doubts(facts, weak), *found.doubts]
        return FinishedFit(fit.params, variance, facts, doubts)

    def _first_step(self) -> Moments:
        equation = self.equation
        names, instruments, *_ = equation.instruments(self.options.instrument_order)
        kept = independent_columns(instruments @ instruments.T)
        self._dropped = [name for name, keep in zip(names, kept, strict=True) if not keep]
        spare = kept.sum() - (~equation.endogenous).sum()
        needed = equation.endogenous.sum()
        if spare < needed:
            raise self._unidentified(f"{counted(int(spare), 'instrument')} for {needed}")
        if kept.sum() + max(equation.levels, default=1) >= len(equation.outcome):
            raise SpillpanelError(
                f"The sample is too small: {len(equation.outcome):,} rows for {kept.sum():,} "
                "instruments. Use a lower instrument_order, or fewer covariates."
            )
        self._instruments = instruments if kept.all() else instruments[kept]
        return self._moments(self._instruments)

    def _second_step(self, limits: Limits | None) -> Moments:
        """Instrument the peer terms by their values at the outcomes that step one expects."""
        equation = self.equation
        first = self._free_first if limits is None else self.first.solve(limits=limits)
        if not self._is_stable(first.params):
            self.doubts.append(
                "In the first step the peer coefficients' sizes sum to "
                f"{self._peer_sum(first.params):.3g}, which is unstable. The second step's "
                "instruments use a constrained first step."
            )
            first = self.first.solve(limits=self._limits((), _MARGIN_FOR_INSTRUMENTS))
        design = equation.design
        peers = equation.peers
        outside = equation.endogenous & ~peers
        instruments = equation.regressors.copy()
        instruments[outside] = first.instruments.times(
            self.first.loadings.T[outside] @ self.first.root
        )
        # In levels, effects included: all of the outcome but the peer terms and the errors.
        errors = first.residuals + first.params[outside] @ (
            equation.regressors[outside] - instruments[outside]
        )
        own = design.stack(design.outcomes)[0] - equation.unweighted(errors)
        own -= first.params[peers] @ design.stack(marked(equation.columns, peers))
        expected = equation.feedback(first.params).settle(equation.on_members(own))
        instruments[peers] = equation.effects.remove(equation.peer_terms(expected))
        return self._moments(instruments)

    def _moments(self, instruments: np.ndarray) -> Moments:
        equation = self.equation
        return Moments(
            equation.outcome, equation.regressors, Instruments.dense(instruments), refine=True
        )

    def _unidentified(self, shortage: str) -> SpillpanelError:
        names = self.equation.endogenous_names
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
        terms = "endogenous terms" if len(names) > 1 else "endogenous term"
        return SpillpanelError(
            f"The model is not identified: it has {shortage} {terms} ({listed(names)}). {cause}"
        )

    def _strength(self) -> dict[str, float]:
        equation = self.equation

        def exposure(weights: np.ndarray, instruments: np.ndarray) -> Scores:
            reached = Instruments.dense(equation.exposure(weights, instruments))
            return Scores(reached, self._free_first.residuals)

        chosen = np.flatnonzero(equation.endogenous).tolist()
        meat = partial(self._covariance.meat, sample=equation)
        strength = conditional_f(self.first, chosen, meat, exposure)
        return dict(zip(equation.endogenous_names, strength.tolist(), strict=True))

    def _limits(self, positive: tuple[str, ...], margin: float = MARGIN) -> Limits:
        """The sum of the peer coefficients' sizes stays below 1: one row for each set of signs."""
        equation = self.equation
        count = int(equation.peers.sum())
        if count > _MOST_CONSTRAINED_TERMS:
            raise SpillpanelError(
                f"The constraint takes up to {_MOST_CONSTRAINED_TERMS} peer terms, not {count}. "
                "Use fewer, or steps=1 without constrained=."
            )
        names = equation.slope_names
        stability = np.zeros((2**count, len(names)))
        stability[:, equation.peers] = list(product([-1, 1], repeat=count))
        stability[:, equation.peers] *= self._reach.max(axis=1)
        signs = -np.eye(len(names))[[find_name(name, names) for name in positive]]
        bounds = np.repeat([1 - margin, 0], [len(stability), len(signs)])
        rows = np.vstack([stability, signs])
        return Limits(rows[rows.any(axis=1)], bounds[rows.any(axis=1)])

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

    def _doubts(self, facts: Facts, weak: dict[str, float]) -> Iterator[str]:
        equation = self.equation
        yield from equation.perfect_fit_doubts(self.estimate.residuals)
        if weak:
            terms = ", ".join(f"{term} (F = {value:.1f})" for term, value in weak.items())
            yield (
                f"The instruments are weak for {terms}; an F below {WEAK_BELOW} means that "
                "estimates and errors can mislead. Dense layers, and covariates that explain "
                "little, are the usual causes. Add covariates that move the outcome."
            )
        if self._binding:
            yield (
                "A constraint binds, so the estimates are not normally distributed, and their "
                "standard errors, tests and intervals are not valid."
            )
        elif not self._is_stable(self.estimate.params):
            yield (
                f"The peer coefficients' sizes sum to {facts.own.peer_sum:.3g}. From 1 on the "
                "model may be unstable, with no equilibrium. Check the instruments, or pass "
                "constrained=True."
            )
        errors = facts.errors
        if errors.cov_type == "cluster" and not errors.by_row and errors.n_clusters < _FEW_CLUSTERS:
            remedy = " Add cov_type='jackknife'." if len(errors.clusters) == 1 else ""
            yield (
                f"With only {errors.n_clusters} clusters, the standard errors are too small."
                + remedy
            )
        rows = len(equation.outcome)
        if (
            errors.by_row
            and errors.cov_type != "HC1"
            and sum(equation.levels) > _SHARE_ABSORBED * rows
        ):
            yield (
                f"{sum(equation.levels):,} effects are absorbed from {rows:,} rows, which makes "
                "these standard errors too small. Pass cluster_by= the absorbed column."
            )
