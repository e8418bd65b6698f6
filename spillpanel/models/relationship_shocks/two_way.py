"""The two-way fixed-effects model: its test, and its estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spillpanel.data.limits import MOST_DRAWS, check_at_most
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.groups import Groups, demean, group_sums
from spillpanel.models.relationship_shocks.moments import sums_by_agent
from spillpanel.models.relationship_shocks.pair_moments import PairMoments, cell_sums
from spillpanel.models.relationship_shocks.register import SIDES, Register
from spillpanel.results.draws import draw_in_batches
from spillpanel.results.hypothesis import HypothesisTest, chi2_test

_NULL = "one kind of shock is common within banks, and one within firms"
_TOO_FEW = "The test needs more than 3 banks and 3 firms with pairs, so it cannot be computed."
_OVER_REJECTS = (
    "The paper's two-way test rejects too often, in simulations up to nine times in ten when banks "
    "differ in size. Do not trust a small p-value without two_way_test(method='bootstrap')."
)


def papers_test(sides: Sequence[PairMoments]) -> HypothesisTest:
    # De Jonghe and Lewis (2026): with two-way effects, each side's covariance has rank one.
    statistic = sum(side.rank_one()[0] for side in sides)
    test = chi2_test("Test of two-way fixed effects", _NULL, statistic, 2)
    return replace(test, warnings=(_TOO_FEW if np.isnan(statistic) else _OVER_REJECTS,))


def bootstrap_test(register: Register, cov_type: str, draws: int, seed: Any) -> HypothesisTest:
    draws = check_at_most("draws", draws, 19, MOST_DRAWS)
    sides = [_SideUnderNull(register, side, cov_type == "agent") for side in SIDES]
    statistic = sum(side.statistic for side in sides)
    name = f"Test of two-way fixed effects (bootstrap, {draws:,} draws)"
    if np.isnan(statistic):
        return HypothesisTest(name, _NULL, statistic, 2, np.nan, "bootstrap", warnings=(_TOO_FEW,))

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.array([sum(side.draw(rng) for side in sides) for _ in range(count)])

    drawn = draw_in_batches(draw, draws, 20 * len(register.positions), seed)
    pvalue = (1 + np.count_nonzero(~(drawn < statistic))) / (1 + draws)
    return HypothesisTest(name, _NULL, statistic, 2, float(pvalue), "bootstrap")


class _SideUnderNull:
    """Under the null, one combination of price and quantity has nothing common within an agent.

    Giving it a random sign for each partner makes that true, and keeps the rest of its pattern.
    """

    def __init__(self, register: Register, side: str, by_agent: bool) -> None:
        self._cell, self._n_cells = register.cells(side)
        self._agent = register.ids[side].codes if by_agent else self._cell
        self._partner = register.ids["firm" if side == "bank" else "bank"]
        # Few banks' means would otherwise pass for something common within firms.
        self._centre = register.cells("bank")[0] if side == "firm" else register.ids["time"].codes
        changes = register.values / register.values.std(axis=1, keepdims=True)
        demean(changes, self._centre)
        self.statistic, common = self._moments(changes).rank_one()
        self._free = np.array([-common[1], common[0]]) @ changes
        self._common = common @ changes
        self._common -= self._free * (self._common @ self._free) / (self._free @ self._free)

    def draw(self, rng: np.random.Generator) -> float:
        signs = rng.choice([-1.0, 1.0], len(self._partner.labels))
        changes = np.vstack([self._common, self._free * signs.take(self._partner.codes)])
        demean(changes[1:], self._centre)
        return self._moments(changes).rank_one()[0]

    def _moments(self, changes: np.ndarray) -> PairMoments:
        sums = cell_sums(changes, self._cell, self._n_cells)
        return PairMoments.of(sums_by_agent(sums, self._cell, self._agent))


def two_way_effects(register: Register) -> np.ndarray:
    """Each row's firm-period effect, bank-period effect and residual, for the change in quantity.

    The banks' effects average zero over each set of rows that shared banks and firms tie together.
    """
    firm, n_firms = register.cells("firm")
    bank, n_banks = register.cells("bank")
    effects = Absorbed([Groups(firm, n_firms), Groups(bank, n_banks)])
    (by_firm, by_bank), residuals = effects.fit(register.values[1])
    size = n_firms + n_banks
    ties = sparse.coo_array((np.ones(len(firm), dtype=bool), (firm, bank + n_firms)), (size, size))
    count, labels = csgraph.connected_components(ties, directed=False)
    market = labels.take(firm)
    supply = by_bank.take(bank)
    level = (group_sums(supply[None], market, count)[0] / np.bincount(market)).take(market)
    return np.vstack([by_firm.take(firm) + level, supply - level, residuals])
