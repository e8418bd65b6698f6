"""The rules that turn a list of links into weights."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.frames import refuse_rows
from spillpanel.data.labels import check_one_spelling, encode_ids, match
from spillpanel.data.limits import MOST_SIMULATED, check_range
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.networks.links import Links

REPEATED = "repeated links merged"
ZERO_WEIGHT = "zero-weight links dropped"
_LARGEST = 1e305


def read_weights(values: pd.Series, role: str) -> np.ndarray:
    """Weights as floats; text, missing, infinite and negative weights are refused."""
    if values.dtype.kind in "mMc":
        raise SpillpanelError(f"The {role} holds {values.dtype} values. Convert them to numbers.")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    text = np.isnan(numbers) & values.notna().to_numpy()
    if text.any():
        problem = f"The {role} holds text like {shown(values.iloc[text.argmax()])}"
        refuse_rows(text, values.index, problem, "Convert the weights to numbers.")
    for bad, problem, remedy in (
        (np.isnan(numbers), "missing", "Fill them, with 0 for no link, or drop them."),
        (np.isinf(numbers), "infinite", "Cap or drop those links."),
        (numbers < 0, "negative", "Put those links in a network of their own, sign reversed."),
        (numbers > _LARGEST, "too large to add up", "Divide all weights by a large number."),
    ):
        refuse_rows(bad, values.index, f"The {role} is {problem}", remedy)
    # One over so small a weight would be infinite.
    return np.where(numbers < 1 / _LARGEST, 0.0, numbers)


def read_ids(ids: Any, role: str, ordered: bool = True) -> pd.Index:
    """Distinct ids in the caller's order. Unless that order matters, repeats are dropped."""
    if isinstance(ids, str) or not hasattr(ids, "__iter__"):
        raise SpillpanelError(f"Give the {role} as a list, not as {shown(ids)}.")
    if isinstance(ids, range):
        check_range(role, ids, MOST_SIMULATED)
    if ordered and isinstance(ids, set | frozenset):
        raise SpillpanelError(f"The {role} are a set, which has no order. Give them as a list.")
    if len(getattr(ids, "shape", ())) > 1:
        if ids.shape[1:] != (1,):
            raise SpillpanelError(f"The {role} have shape {ids.shape}. Give them as one column.")
        ids = np.asarray(ids)[:, 0]
    if isinstance(ids, pd.MultiIndex):
        ids = ids.to_flat_index()
    series = pd.Series(ids if isinstance(ids, np.ndarray | pd.Index | pd.Series) else list(ids))
    codes, labels = encode_ids(series, role)
    if not ordered:
        return labels
    if len(labels) < len(codes):
        raise SpillpanelError(
            f"The {role} repeat {counted(len(codes) - len(labels), 'id')}, first "
            f"{shown(series[series.duplicated()].iloc[0])}. Give each unit once."
        )
    return labels[codes]


def doubt_spellings(targets: pd.Index, sources: pd.Index) -> None:
    """Check text ids for slips. Sources that are never targets are a group of their own."""
    sides = [ids.tolist() for ids in (targets, sources) if ids.dtype.kind in "OU"]
    if len(sides) == 2 and not set(sides[1]).isdisjoint(sides[0]):
        sides = [sides[0] + sides[1]]
    for ids in sides:
        # Spaces and types are left to the matching with the data.
        texts = dict.fromkeys(map(str.strip, map(str, ids)))
        check_one_spelling(pd.Index(list(texts), dtype=object), "edge list")


def extend(known: pd.Index, ids: pd.Index, role: str) -> tuple[pd.Index, np.ndarray]:
    """``known`` followed by the ``ids`` that it lacks, and the position of each id."""
    positions = match(ids, known, role, "the network's other ids")
    new = positions < 0
    positions[new] = len(known) + np.arange(new.sum())
    if not new.any():
        return known, positions
    if known.dtype == object and ids.dtype == object:
        # append would turn Stata's labels into plain text, without their codes.
        return pd.Index(np.concatenate([known, ids[new]]), dtype=object), positions
    return known.append(ids[new]), positions


def build_links(
    target: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray | None,
    targets: pd.Index,
    sources: pd.Index,
    directed: bool,
    counts: Counter[str],
) -> Links:
    """One period's links. What the rules changed is added to ``counts``."""
    if weight is not None and not weight.all():
        kept = weight > 0
        counts[ZERO_WEIGHT] += int((~kept).sum())
        target = target[kept]
        source = source[kept]
        weight = weight[kept]
    # 32-bit positions halve the memory that every product reads.
    small = np.int32 if max(len(targets), len(sources), len(target)) < 2**31 else np.int64
    shape = len(targets), len(sources)
    if weight is None:
        matrix = _unweighted(target, source, shape, small)
    else:
        matrix = sparse.csr_array((weight, (target.astype(small), source.astype(small))), shape)
    counts[REPEATED] += len(target) - matrix.nnz
    return Links(matrix if directed else _both_ways(matrix, targets))


def _unweighted(
    target: np.ndarray, source: np.ndarray, shape: tuple[int, int], small: type
) -> sparse.csr_array:
    """One sort reads memory in order, where scipy would scatter each link into its row."""
    bits = shape[1].bit_length()
    keys = np.left_shift(target, bits, dtype=np.int64)
    keys |= source
    keys.sort()
    repeated = np.flatnonzero(keys[1:] == keys[:-1])
    keys = np.delete(keys, repeated) if len(repeated) else keys
    starts = np.append(0, np.cumsum(np.bincount(keys >> bits, minlength=shape[0])))
    keys &= (1 << bits) - 1
    return sparse.csr_array((np.ones(len(keys)), keys.astype(small), starts.astype(small)), shape)


def _both_ways(matrix: sparse.csr_array, ids: pd.Index) -> sparse.csr_array:
    mirror = matrix.T.tocsr()
    smaller = matrix.minimum(mirror)
    larger = matrix.maximum(mirror)
    clash = sparse.triu((larger - smaller).multiply(smaller > 0) > 1e-9 * larger).tocoo()
    if clash.nnz:
        first = clash.row[0]
        second = clash.col[0]
        raise SpillpanelError(
            f"The network is undirected, but for {counted(clash.nnz, 'pair')} the two directions "
            f"have different weights, first {shown(ids[first])} and {shown(ids[second])} "
            f"({matrix[first, second]:g} and {mirror[first, second]:g}). Pass directed=True, or "
            "give each pair one weight."
        )
    return sparse.csr_array(larger)


def split_by_period(period: np.ndarray) -> list[np.ndarray]:
    """The positions of each period's rows, for codes that count from 0."""
    small = period.astype(np.min_scalar_type(period.max()))  # narrow keys sort in linear time
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(period))[:-1])
