"""How well the instruments explain each regressor.

Strength is a conditional F (Sanderson and Windmeijer, 2016) in the effective form of Montiel Olea
and Pflueger (2013): what the instruments explain of a regressor beyond the other regressors, over
what irrelevant instruments would explain, with errors clustered by unit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from spillpanel.estimation.effects.helmert import add_at, chunks
from spillpanel.estimation.groups import sums_of_squares
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.linear import inverse_norms, orthonormalizer, whitener

WEAK_BELOW = 10
Pieces = Callable[[], Iterator[tuple[slice, np.ndarray]]]
# A row whose leverage is this close to 1 is fitted by itself alone.
_FULL_LEVERAGE = 1e-9


class PeriodStages:
    """Regressions of the regressors on a basis that has its own columns in each period.

    With ``measure``, it keeps the sums behind `strength` and `bias`.
    """

    def __init__(self, outcome: np.ndarray, regressors: np.ndarray, measure: bool) -> None:
        self._outcome, self._regressors, self._measure = outcome, regressors, measure
        size = len(regressors)
        self.rank = 0
        self._explained, self._noise = np.zeros((size, size)), np.zeros((size, size))
        self._own_outcome, self._own_regressors = np.zeros(size), np.zeros((size, size))

    def fit(self, rows: slice, pieces: Pieces, leave_one_out: bool = False) -> np.ndarray:
        """The fitted values on one period's ``rows``, whose basis comes in ``pieces``."""
        targets, outcome = self._regressors[:, rows], self._outcome[rows]
        sums = [(piece @ piece.T, targets[:, chunk] @ piece.T) for chunk, piece in pieces()]
        gram, cross = (np.add.reduce(part) for part in zip(*sums, strict=True))
        root = orthonormalizer(gram, (piece for _, piece in pieces()))
        loadings = cross @ root.T
        self.rank += len(root)
        self._explained += loadings @ loadings.T
        coefficients, fitted = loadings @ root, np.empty(targets.shape)
        for chunk, piece in pieces():
            values = fitted[:, chunk] = coefficients @ piece
            if not (self._measure or leave_one_out):
                continue
            whitened = root @ piece
            leverage = np.einsum("kn,kn->n", whitened, whitened)
            residuals = np.subtract(targets[:, chunk], values, out=values)
            own = residuals * leverage
            self._noise += own @ residuals.T
            self._own_outcome += own @ outcome[chunk]
            self._own_regressors += own @ targets[:, chunk].T
            if leave_one_out:
                alone = leverage > 1 - _FULL_LEVERAGE
                fitted[:, chunk] -= own / np.where(alone, 1.0, 1 - leverage)
                fitted[:, chunk] *= ~alone
        return fitted

    def strength(self) -> np.ndarray:
        inverse = _inverse(self._explained)
        noise = np.einsum("jk,kl,jl->j", inverse, self._noise, inverse)
        # Of the basis, the other regressors use up one direction each.
        return _ratio(np.diag(inverse), noise * (self.rank - len(inverse) + 1) / self.rank)

    def bias(self, params: np.ndarray) -> np.ndarray:
        """The bias of two-stage least squares that comes from each row helping to fit itself."""
        return _inverse(self._explained) @ (self._own_outcome - self._own_regressors @ params)


def stages_on_blocks(
    instruments: Instruments, outcome: np.ndarray, regressors: np.ndarray
) -> PeriodStages:
    """The first stages on instruments of which each belongs to one period."""
    stages = PeriodStages(outcome, regressors, measure=True)
    for step, block, _ in instruments:
        if len(block):
            stages.fit(step.out, _in_chunks(block))
    return stages


def pooled_strength(instruments: Instruments, regressors: np.ndarray) -> np.ndarray:
    """Each regressor's strength under instruments that run through the periods."""
    root = whitener(instruments.gram())
    inverse, fits, directions = conditional_directions(root, root @ instruments.cross(regressors))
    size, free = directions.shape[:2]
    unused = directions.reshape(size * free, -1)
    noise = np.zeros(size)
    for units in chunks(instruments.rows.n_units):
        scores = np.zeros((size * free, units.stop - units.start))
        for step, block, position in instruments:
            part, own = step.among(units)
            residuals = inverse @ regressors[:, step.out][:, part]
            residuals -= fits[:, position] @ block[:, part]
            products = unused[:, position] @ block[:, part]
            products.reshape(size, free, -1)[:] *= residuals[:, None, :]
            add_at(scores, own, products)
        noise += sums_of_squares(scores).reshape(size, free).sum(axis=1)
    return _ratio(np.diag(inverse), noise)


def conditional_directions(
    root: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each regressor, three sets of weights.

    The first combine the regressors into its residual on the others, and the second the
    instruments into that residual's fit. The third are the instruments that the others leave free.
    """
    inverse, size = _inverse(loadings.T @ loadings), loadings.shape[1]
    scaled = loadings * inverse_norms(sums_of_squares(loadings.T))
    complete = (np.linalg.qr(np.delete(scaled, at, 1), mode="complete")[0] for at in range(size))
    unused = np.stack([basis[:, size - 1 :].T @ root for basis in complete])
    return inverse, inverse @ loadings.T @ root, unused


def _in_chunks(block: np.ndarray) -> Pieces:
    return lambda: ((chunk, block[:, chunk]) for chunk in chunks(block.shape[1]))


def _inverse(gram: np.ndarray) -> np.ndarray:
    scale = np.outer(*[inverse_norms(np.diag(gram))] * 2)
    values, vectors = np.linalg.eigh(gram * scale)
    # A direction that is lost to rounding must count as the weakest, not be skipped.
    return (vectors / np.maximum(values, 1e-16)) @ vectors.T * scale


def _ratio(explained: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.divide(explained, noise, out=np.full(len(noise), np.inf), where=noise > 0)
