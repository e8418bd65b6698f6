"""Rank-revealing linear algebra that does not depend on the variables' units."""

from collections.abc import Iterable
from typing import NamedTuple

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


class Margins(NamedTuple):
    """For each variable, the length of its rounding as ``stored``, and of that of ``arithmetic``.

    A variable ``computed`` from earlier ones shares their stored rounding, so that cannot make it
    look independent. If it is also ``close``, it is looked at beyond the Gram matrix's digits.
    """

    stored: np.ndarray
    arithmetic: np.ndarray
    computed: np.ndarray
    close: np.ndarray


def columns_beyond_rounding(root: np.ndarray, margins: Margins) -> np.ndarray:
    """`independent_columns` of ``root' root``, by Gram-Schmidt, with a margin for each variable."""
    rest = root.T.copy()
    lengths = np.linalg.norm(rest, axis=1)
    # Each row of the rest is this combination of the variables, and inherits their rounding so.
    mix = np.eye(len(rest))
    kept = np.zeros(len(rest), dtype=bool)
    for at in range(len(rest)):
        left = np.linalg.norm(rest[at])
        if left > np.sqrt(GRAM_TOLERANCE) * lengths[at]:
            kept[at] = margins.computed[at] or left > np.abs(mix[at]) @ margins.stored
        else:
            kept[at] = margins.close[at] and left > np.abs(mix[at]) @ margins.arithmetic
        if kept[at]:
            slopes = rest[at + 1 :] @ rest[at] / left**2
            rest[at + 1 :] -= np.outer(slopes, rest[at])
            mix[at + 1 :] -= np.outer(slopes, mix[at])
    return kept


def inverse_cholesky(gram: np.ndarray) -> np.ndarray | None:
    """Row j turns the variables into the j-th less its fit on those before, scaled to length 1.

    None if the Gram matrix is singular to its last digits.
    """
    scale = inverse_norms(np.diag(gram))
    try:
        return np.linalg.inv(np.linalg.cholesky(gram * np.outer(scale, scale))) * scale
    except np.linalg.LinAlgError:
        return None


def least_remainder(gram: np.ndarray) -> float:
    """The smallest share of a variable's sum of squares that those before it leave."""
    scale = inverse_norms(np.diag(gram))
    try:
        return float(np.diag(np.linalg.cholesky(gram * np.outer(scale, scale))).min() ** 2)
    except np.linalg.LinAlgError:
        return 0.0


def gram_root(gram: np.ndarray) -> np.ndarray:
    """A matrix ``R`` with ``R'R = gram``."""
    scale = inverse_norms(np.diag(gram))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * np.sqrt(np.diag(gram))


def triangular_factor(pieces: Iterable[np.ndarray], scale: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition of variables times ``scale``, which come in chunks of rows."""
    triangle = np.empty((0, len(scale)))
    for piece in pieces:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece.T * scale]), mode="r"))
    return triangle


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
    _, singular, right = np.linalg.svd(triangular_factor(pieces, scale), full_matrices=False)
    kept = singular > 1e-10 * singular[0]
    return right[kept] / singular[kept, None] * scale
