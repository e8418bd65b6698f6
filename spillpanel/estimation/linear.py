"""Rank-revealing linear algebra that does not depend on the variables' units."""

from collections.abc import Iterable

import numpy as np

# An eigenvalue of a unit-diagonal Gram matrix below this share of the largest counts as zero.
GRAM_TOLERANCE = 1e-12
# Below this share, forming the Gram matrix has cost too many digits.
_GRAM_IS_ACCURATE = 1e-7


def inverse_norms(squares: np.ndarray) -> np.ndarray:
    """One over the root of each sum of squares; 0 for a zero."""
    return np.divide(1.0, np.sqrt(np.abs(squares)), out=np.zeros(squares.shape), where=squares > 0)


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Mark each variable that is no linear combination of those before it."""
    scale = inverse_norms(np.diag(gram))
    remainder = gram * np.outer(scale, scale)
    kept = np.zeros(len(gram), dtype=bool)
    for position in range(len(gram)):
        pivot = remainder[position, position]
        if pivot > GRAM_TOLERANCE:
            kept[position] = True
            remainder -= np.outer(remainder[position], remainder[position] / pivot)
    return kept


def whitener(gram: np.ndarray) -> np.ndarray:
    """``T``, with one row for each independent direction, such that ``T gram T' = I``."""
    scale = inverse_norms(np.diag(gram))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > GRAM_TOLERANCE * values.max(initial=0.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def orthonormalizer(gram: np.ndarray, pieces: Iterable[np.ndarray]) -> np.ndarray:
    """`whitener`, accurate even for nearly collinear variables.

    ``pieces`` are the variables in chunks of rows, and are read only in that case.
    """
    scale = inverse_norms(np.diag(gram))
    root = whitener(gram)
    lengths = np.linalg.norm(root * np.sqrt(np.diag(gram)), axis=1)
    if len(root) == np.count_nonzero(scale) and (lengths**-2 > _GRAM_IS_ACCURATE).all():
        return root
    triangle = np.empty((0, len(gram)))
    for piece in pieces:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece.T * scale]), mode="r"))
    _, singular, right = np.linalg.svd(triangle, full_matrices=False)
    kept = singular > 1e-10 * singular[0]
    return right[kept] / singular[kept, None] * scale
