"""How well the instruments explain each regressor.

Strength is a conditional F (Sanderson and Windmeijer, 2016) in the effective form of Montiel Olea
and Pflueger (2013): what the instruments explain of a regressor beyond the other regressors, over
what irrelevant instruments would explain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spillpanel.estimation.groups import Groups, chunks, sums_of_squares
from spillpanel.estimation.iv.instruments import Block, Products, Scores
from spillpanel.estimation.iv.solver import Moments
from spillpanel.estimation.linear import inverse_norms, orthonormalizer
from spillpanel.threads import in_threads

WEAK_BELOW = 10
Pieces = Callable[[], Iterator[tuple[slice, np.ndarray]]]
# From scores, which sum themselves by group, to the covariance of their total.
Meat = Callable[[Callable[[Groups], np.ndarray]], np.ndarray]
# A row whose leverage is this close to 1 is fitted by itself alone.
_FULL_LEVERAGE = 1e-9


class PeriodStages(NamedTuple):
    """Sums from regressions of the regressors on a basis that has its own columns in each period.

    ``explained`` and ``with_outcome`` are the fitted values times themselves and times the outcome.
    ``noise`` and ``own`` are the residuals, weighted by leverage, times themselves and times the
    outcome and the regressors.
    """

    rank: int
    explained: np.ndarray
    with_outcome: np.ndarray
    noise: np.ndarray
    own: np.ndarray

    @classmethod
    def total(cls, periods: list[PeriodStages]) -> PeriodStages:
        return cls._make(map(sum, zip(*periods, strict=True)))

    def products(self) -> Products:
        """Those of the fitted values, which meet the regressors as they meet themselves."""
        return Products(self.explained, self.explained, self.with_outcome)

    def strength(self) -> np.ndarray:
        inverse = _inverse(self.explained)
        noise = np.einsum("jk,kl,jl->j", inverse, self.noise, inverse)
        # Of the basis, the other regressors use up one direction each.
        return _ratio(np.diag(inverse), noise * (self.rank - len(inverse) + 1) / self.rank)

    def bias(self, params: np.ndarray) -> np.ndarray:
        """The bias of two-stage least squares that comes from each row helping to fit itself."""
        return _inverse(self.explained) @ (self.own @ np.append(1, -params))


def fit_stage(
    outcome: np.ndarray,
    regressors: np.ndarray,
    pieces: Pieces,
    fitted: np.ndarray,
    measure: bool = True,
    leave_one_out: bool = False,
) -> PeriodStages:
    """Fill in one period's ``fitted`` values. Without ``measure``, noise and own sums stay 0."""
    size = len(regressors)
    sums = [
        [np.dot(values, piece.T) for values in (piece, regressors[:, chunk], outcome[chunk])]
        for chunk, piece in pieces()
    ]
    gram, cross, target = (np.add.reduce(part) for part in zip(*sums, strict=True))
    root = orthonormalizer(gram, (piece for _, piece in pieces()))
    loadings = cross @ root.T
    coefficients = loadings @ root
    weighted = np.zeros((size, 2 * size + 1))
    for chunk, piece in pieces():
        if not (measure or leave_one_out):
            np.matmul(coefficients, piece, out=fitted[:, chunk])
            continue
        values, whitened = np.split(np.vstack([coefficients, root]) @ piece, [size])
        leverage = np.einsum("kn,kn->n", whitened, whitened)
        # The residuals, the outcome and the regressors, so that one product gives all their sums.
        variables = np.empty((2 * size + 1, len(leverage)))
        variables[size] = outcome[chunk]
        variables[-size:] = regressors[:, chunk]
        residuals = np.subtract(variables[-size:], values, out=variables[:size])
        levered = residuals * leverage
        weighted += np.dot(levered, variables.T)
        if leave_one_out:
            alone = leverage > 1 - _FULL_LEVERAGE
            values -= levered / np.where(alone, 1.0, 1 - leverage)
            values *= ~alone
        fitted[:, chunk] = values
    noise, own = np.hsplit(weighted, [size])
    return PeriodStages(len(root), loadings @ loadings.T, loadings @ (root @ target), noise, own)


def stages_on_blocks(moments: Moments) -> PeriodStages:
    """The first stages on instruments of which each belongs to one period."""

    def fit(block: Block) -> PeriodStages:
        regressors = moments.regressors[:, block.rows]
        pieces = partial(_in_chunks, block.values)
        return fit_stage(
            moments.outcome[block.rows], regressors, pieces, np.empty(regressors.shape)
        )

    blocks = (block for block in moments.instruments.blocks if len(block.values))
    return PeriodStages.total(in_threads(fit, blocks))


def conditional_f(
    moments: Moments,
    chosen: list[int],
    meat: Meat,
    exposure: Callable[[np.ndarray, np.ndarray], Scores] | None = None,
) -> np.ndarray:
    """The strength of the regressors at the ``chosen`` positions.

    Regressors that are means of other rows' outcomes share those rows' errors, which the usual F
    overlooks. ``exposure(weights, instruments)`` then gives the scores by which each row's error
    enters the products of the instruments with that sum of regressors. The lower F counts.
    """
    loadings = moments.loadings
    inverse = _inverse(loadings.T @ loadings)
    # Each regressor's residual on the others, less what the instruments fit of it.
    unexplained = inverse[chosen] @ moments.regressors
    unexplained -= moments.instruments.times(inverse[chosen] @ loadings.T @ moments.root)
    scaled = loadings * inverse_norms(sums_of_squares(loadings.T))
    noise = []
    for at, residuals in zip(chosen, unexplained, strict=True):
        # The instruments that the other regressors leave free.
        basis = np.linalg.qr(np.delete(scaled, at, 1), mode="complete")[0]
        free = basis[:, len(inverse) - 1 :].T @ moments.root
        spread = np.trace(meat(partial(Scores(moments.instruments, residuals), mix=free)))
        if exposure is not None:
            shared = exposure(inverse[at], moments.instruments.times(free))
            spread = max(spread, np.trace(meat(shared)))
        noise.append(spread)
    return _ratio(np.diag(inverse)[chosen], np.array(noise))


def _in_chunks(block: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    return ((chunk, block[:, chunk]) for chunk in chunks(block.shape[1]))


def _inverse(gram: np.ndarray) -> np.ndarray:
    scale = np.outer(*[inverse_norms(np.diag(gram))] * 2)
    values, vectors = np.linalg.eigh(gram * scale)
    # A direction that is lost to rounding must count as the weakest, not be skipped.
    return (vectors / np.maximum(values, 1e-16)) @ vectors.T * scale


def _ratio(explained: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.divide(explained, noise, out=np.full(len(noise), np.inf), where=noise > 0)
