"""Sums of a series-by-series table over groups of series."""

import numpy as np
import pandas as pd

from spillpanel.data.labels import encode
from spillpanel.estimation.groups import group_sums

SCALES = ("pair", "receiver", "sum")


class Grouping:
    def __init__(self, groups: pd.Series) -> None:
        self.codes, self.labels = encode(groups)
        self.sizes = np.bincount(self.codes)

    def sums(self, table: np.ndarray) -> np.ndarray:
        """Receiving by sending groups, of a table whose diagonal is zero."""
        by_sender = group_sums(table, self.codes, len(self.sizes))
        return group_sums(by_sender.T, self.codes, len(self.sizes)).T

    def stacked_sums(self, tables: np.ndarray) -> np.ndarray:
        """`sums` for each of many tables, whose diagonals are left out."""
        members = np.eye(len(self.sizes))[self.codes]
        own = np.diagonal(tables, axis1=1, axis2=2) @ members
        return members.T @ tables @ members - own[:, None] * np.eye(len(self.sizes))

    def scaled(self, sums: np.ndarray, scale: str, net: bool = False) -> np.ndarray:
        """The last two axes are those of `sums`. A group of one has no pair within it."""
        sums = sums - np.swapaxes(sums, -1, -2) if net else sums
        if scale == "pair":
            pairs = np.outer(self.sizes, self.sizes) - np.diag(self.sizes)
            return sums / np.where(pairs, pairs, np.nan)
        return sums / self.sizes[:, None] if scale == "receiver" else sums

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.labels.rename("receiver"), self.labels.rename("sender"))
