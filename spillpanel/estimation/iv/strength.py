"""How well the instruments explain each regressor.

Strength is a conditional F (Sanderson and Windmeijer, 2016) in the effective form of Montiel Olea
and Pflueger (2013): what the instruments explain of a regressor beyond the other regressors, over
what irrelevant instruments would explain.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spillpanel.estimation.groups import Groups, chunks, sums_of_squares
from spillpanel.estimation.iv.instruments import Scores
from spillpanel.estimation.iv.solver import Moments
from spillpanel.estimation.linear import inverse_norms, orthonormalizer

WEAK_BELOW = 10
Pieces = Callable[[], Iterator[tuple[slice, np.ndarray]]]
# From scores, which sum themselves by group, to the covariance of their total.
Meat = Callable[[Callable[[Groups], np.ndarray]], np.ndarray]
# A row whose leverage is this close to 1 is fitted by itself alone.
_FULL_LEVERAGE = 1e-9


class PeriodStages:
    """Regressions of the regressors on a basis that has its own columns in each period.

    With ``measure``, it keeps the sums behind `strength` and `bias`.
    """

    def __init__(self, outcome: np.ndarray, regressors: np.ndarray, measure: bool) -> None:
        self._outcome = outcome
        self._regressors = regressors
        self._measure = measure
        size = len(regressors)
        self.rank = 0
        self._explained, self._noise, self._own_regressors = np.zeros((3, size, size))
        self._own_outcome = np.zeros(size)

    def fit(
        self, rows: slice, pieces: Pieces, fitted: np.ndarray, leave_one_out: bool = False
    ) -> None:
        """Fill in the ``fitted`` values on one period's ``rows``, whose basis is in ``pieces``."""
        targets = self._regressors[:, rows]
        sums = [(piece @ piece.T, targets[:, chunk] @ piece.T) for chunk, piece in pieces()]
        gram, cross = (np.add.reduce(part) for part in zip(*sums, strict=True))
        root = orthonormalizer(gram, (piece for _, piece in pieces()))
        loadings = cross @ root.T
        self.rank += len(root)
        self._explained += loadings @ loadings.T
        coefficients = loadings @ root
        for chunk, piece in pieces():
            values = np.matmul(coefficients, piece, out=fitted[:, chunk])
            if not (self._measure or leave_one_out):
                continue
            whitened = root @ piece
            leverage = np.einsum("kn,kn->n", whitened, whitened)
            residuals = targets[:, chunk] - values
            own = residuals * leverage
            self._noise += own @ residuals.T
            self._own_outcome += own @ self._outcome[rows][chunk]
            self._own_regressors += own @ targets[:, chunk].T
            if leave_one_out:
                alone = leverage > 1 - _FULL_LEVERAGE
                fitted[:, chunk] -= own / np.where(alone, 1.0, 1 - leverage)
                fitted[:, chunk] *= ~alone

    def strength(self) -> np.ndarray:
        inverse = _inverse(self._explained)
        noise = np.einsum("jk,kl,jl->j", inverse, self._noise, inverse)
        # Of the basis, the other regressors use up one direction each.
        return _ratio(np.diag(inverse), noise * (self.rank - len(inverse) + 1) / self.rank)

    def bias(self, params: np.ndarray) -> np.ndarray:
        """The bias of two-stage least squares that comes from each row helping to fit itself."""
        return _inverse(self._explained) @ (self._own_outcome - self._own_regressors @ params)


def stages_on_blocks(moments: Moments) -> PeriodStages:
    """The first stages on instruments of which each belongs to one period."""
    stages = PeriodStages(moments.outcome, moments.regressors, measure=True)
    for rows, block, _ in moments.instruments.blocks:
        if len(block):
            pieces = partial(_in_chunks, block)
            stages.fit(rows, pieces, np.empty(moments.regressors[:, rows].shape))
    return stages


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
