"""Ids that are nearly equal, and so are probably one id with a slip of the pen."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import counted, shown

_SHOWN = 3
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def similar_groups(labels: pd.Index) -> list[tuple[Any, ...]]:
    """The sets of ``labels`` that agree after NFKC and case folding, spaces and a last stop."""
    if labels.dtype.kind not in "OU" or len(labels) < 2:
        return []
    keys = _folded(labels)
    if len(set(keys)) == len(keys):
        return []
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    repeated = np.flatnonzero(np.bincount(codes).take(codes) > 1)
    repeated = repeated[np.argsort(codes[repeated], kind="stable")]
    starts = np.flatnonzero(np.diff(codes[repeated])) + 1
    return list(map(tuple, np.split(labels.to_numpy(object)[repeated], starts)))


def similar_doubts(labels: pd.Index, role: str) -> list[str]:
    groups = similar_groups(labels)
    if not groups:
        return []
    examples = "; ".join(" and ".join(map(shown, group[:_SHOWN])) for group in groups[:_SHOWN])
    rest = "" if len(groups) <= _SHOWN else " Panel.similar_ids lists them all."
    return [
        f"Nearly equal ids count as different in the {role} ({counted(len(groups), 'case')}): "
        f"{examples}.{rest} If they are the same, give them one spelling; if not, number them."
    ]


def _folded(labels: pd.Index) -> list[str]:
    """All labels are folded as one text, which is many times faster than one by one."""
    texts = list(map(str, labels.tolist()))
    joined = "\0".join(texts)
    if joined.count("\0") >= len(texts):
        joined = "\0".join(text.replace("\0", "") for text in texts)
    if not joined.isascii():
        joined = unicodedata.normalize("NFKC", _INVISIBLE.sub("", joined))
    joined = unicodedata.normalize("NFKC", joined.casefold())
    joined = " ".join(f"\0{joined}\0".split())
    joined = joined.replace("\0 ", "\0").replace(" \0", "\0").replace(".\0", "\0")
    return joined.split("\0")[1:-1]
