"""How many of the levels of several sets of fixed effects are free."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spillpanel.estimation.effects.absorbed import connected_sets
from spillpanel.estimation.groups import Groups

_MOST_DENSE_LEVELS = 2000
_ROUNDING = 1e-10


def free_levels(factors: Sequence[Groups]) -> int:
    """The rank of the factors' dummies, which span the constant.

    With three sets or more that have many levels, it is reghdfe's upper bound: only what two sets
    share is taken off.
    """
    kept: list[Groups] = []
    for groups in sorted(factors, key=lambda groups: -groups.size):
        if all(groups.around(finer) is None for finer in kept):
            kept.append(groups)
    if len(kept) > 2 and sum(groups.size for groups in kept[1:]) <= _MOST_DENSE_LEVELS:
        return kept[0].size + _added_rank(kept[0], kept[1:])
    return sum(
        groups.size - max((_count_sets(earlier, groups) for earlier in kept[:at]), default=0)
        for at, groups in enumerate(kept)
    )


def _count_sets(first: Groups, second: Groups) -> int:
    """Each connected set makes one level redundant (Abowd, Creecy and Kramarz 2002)."""
    return int(connected_sets(first.codes, second.codes)[0].max()) + 1


def _added_rank(first: Groups, others: Sequence[Groups]) -> int:
    """The rank of the others' dummies once the first's are swept out."""
    dummies = sparse.hstack([_dummies(groups) for groups in others], format="csr")
    ties = _dummies(first).T @ dummies
    means = ties.multiply(1 / np.bincount(first.codes)[:, None])
    gram = (dummies.T @ dummies).toarray()
    scale = np.sqrt(np.diag(gram))
    swept = (gram - (ties.T @ means).toarray()) / np.outer(scale, scale)
    return int((np.linalg.eigvalsh(swept) > _ROUNDING).sum())


def _dummies(groups: Groups) -> sparse.csr_array:
    rows = len(groups.codes)
    return sparse.csr_array((np.ones(rows), groups.codes, np.arange(rows + 1)), (rows, groups.size))
