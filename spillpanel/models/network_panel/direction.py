"""The step-down test of the direction of spillover."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_alpha, check_choice, unknown
from spillpanel.report.document import Document
from spillpanel.report.layout import simple_layout
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import fixed

Direction = tuple[str, str]


@dataclass(frozen=True, repr=False)
class DirectionTest:
    """Which directions of spillover the data support. Directions are (source, target) pairs.

    Attributes
    ----------
    verdict : str
        Such as ``"banks <-> sectors at 1%"``.
    tests : dict
        Each direction's Wald test of no spillover.
    adjusted_pvalues : dict
        The smallest ``alpha`` at which each direction would be found.
    rejected : tuple
        The directions found at ``alpha``.
    alpha : float
    method : str

    Examples
    --------
    >>> import spillpanel as spp
    >>> flights = spp.datasets.load("flights")
    >>> panels = {name + "s": spp.Panel(rows, "unit", "month")
    ...           for name, rows in flights.data.groupby("group")}
    >>> result = spp.SpilloverSystem.from_formulas(
    ...     {"planes": "arr_delay ~ netlag(airports.arr_delay, serves)",
    ...      "airports": "arr_delay ~ netlag(planes.arr_delay, hosts)"},
    ...     panels, flights.networks).fit()
    >>> result.direction_test().to_frame()["source"].tolist()
    ['planes', 'airports']
    """

    verdict: str
    tests: Mapping[Direction, HypothesisTest]
    adjusted_pvalues: Mapping[Direction, float]
    rejected: tuple[Direction, ...]
    alpha: float
    method: str

    def to_frame(self) -> pd.DataFrame:
        """The tests as a table.

        Returns
        -------
        DataFrame
            One row for each direction.
        """
        return pd.DataFrame(
            {
                "source": direction[0],
                "target": direction[1],
                "statistic": test.statistic,
                "df": test.df,
                "pvalue": test.pvalue,
                "adjusted_pvalue": self.adjusted_pvalues[direction],
                "rejected": direction in self.rejected,
            }
            for direction, test in self.tests.items()
        )

    def __repr__(self) -> str:
        return self._document().to_text()

    def _repr_html_(self) -> str:
        return self._document().to_html()

    def _document(self) -> Document:
        rows = [
            [
                " -> ".join(direction),
                test._statistic_text(),
                fixed(test.pvalue, 4),
                fixed(self.adjusted_pvalues[direction], 4),
                direction in self.rejected,
            ]
            for direction, test in self.tests.items()
        ]
        header = ["Direction", "Wald test", "p", "adjusted p", "found"]
        title = f"Direction of spillover ({self.method.title()} step-down)"
        return Document([simple_layout(header, rows, title)], [f"Verdict: {self.verdict}"])


def step_down(
    tests: Mapping[Direction, HypothesisTest],
    alpha: float,
    method: str | None,
    groups: Sequence[str],
) -> DirectionTest:
    check_alpha(alpha)
    check_choice("method=", method, ["sidak", "holm", None])
    share_an_equation = len({target for _, target in tests}) < len(tests)
    if method == "sidak" and share_an_equation:
        raise SpillpanelError(
            "Two directions enter one equation, so their tests are not independent and Sidak's "
            "levels do not hold. Use method='holm'."
        )
    method = method or ("holm" if share_an_equation else "sidak")
    ranked = sorted(tests, key=lambda direction: tests[direction].pvalue)
    pvalues = np.array([tests[direction].pvalue for direction in ranked])
    remaining = np.arange(len(ranked), 0, -1)
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(remaining * np.log1p(-pvalues))
    stepped = np.maximum.accumulate(
        np.minimum(remaining * pvalues, 1) if method == "holm" else sidak
    )
    adjusted = {direction: float(stepped[ranked.index(direction)]) for direction in tests}
    rejected = tuple(direction for direction in tests if adjusted[direction] < alpha)
    verdict = f"{_arrows(rejected, groups) or 'no spillover detected'} at {100 * alpha:g}%"
    return DirectionTest(verdict, dict(tests), adjusted, rejected, alpha, method)


def read_direction(key: Any, groups: Sequence[str]) -> Direction:
    ends = [end.strip() for end in key.split("->")] if isinstance(key, str) else key
    if not isinstance(ends, list | tuple) or len(ends) != 2 or ends[0] == ends[1]:
        raise SpillpanelError(
            f"Cannot read the direction {key!r}. Name two groups, as in 'banks -> sectors'."
        )
    for end in ends:
        if end not in groups:
            raise unknown("group", end, groups)
    return ends[0], ends[1]


def _arrows(found: Sequence[Direction], groups: Sequence[str]) -> str:
    arrows = []
    for first, second in combinations(groups, 2):
        pairs = [pair for pair in ((first, second), (second, first)) if pair in found]
        if pairs:
            arrows.append((" <-> " if len(pairs) == 2 else " -> ").join(pairs[0]))
    return ", ".join(arrows)
